//! Addresses for clients that cannot reach the ones by which the members know each other.
//!
//! A client that connects to `external-port` is given each member's entry in `external-addresses`. Everyone
//! else, and every peer, gets the usual address. So does an outside client, for a member that has no entry.

use std::collections::{BTreeMap, BTreeSet};

use redoubt_commands::prelude::*;
use redoubt_commands::{Client, ClientId, Engine, Peer};
use redoubt_config::{Config, Endpoint, ExternalAddresses};
use redoubt_resp::Frame;

pub const COMMANDS: &[Command] = &[Command::new("advertise", Exactly(2), advertise)
    .flags(&[ADMIN, NOSCRIPT, LOADING, STALE, SENTINEL, SKIP_SLOWLOG])
    .doc("addresses", "Sets external-addresses, also on a Sentinel.")];

fn advertise(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let addresses = str::from_utf8(args[1]).map_err(|_| Error::SYNTAX)?;
    cx.engine.config.set("external-addresses", addresses).map_err(Error::new)?;
    reply.ok();
    Ok(())
}

pub fn is_outside(config: &Config, client: &Client) -> bool {
    matches!(client.peer, Peer::Tcp { local, .. } if config.external_port != 0 && local.port() == config.external_port)
}

/// The clients that came in by `external-port`.
pub fn outsiders(engine: &Engine) -> BTreeSet<ClientId> {
    match engine.config.external_port {
        0 => BTreeSet::new(),
        _ => BTreeSet::from_iter(engine.clients.matching(|client| is_outside(&engine.config, client))),
    }
}

/// Puts outside addresses in place of the usual ones, in what a Sentinel says.
pub struct Translator(BTreeMap<(String, String), Endpoint>);

impl Translator {
    /// `members` are entries of `SENTINEL MEMBERS`.
    pub fn new<'a>(addresses: &ExternalAddresses, members: impl Iterator<Item = &'a Frame>) -> Self {
        let entry = |member: &Frame| {
            let text = |name| Some(member.field(name)?.as_str()?.to_owned());
            Some(((text("ip")?, text("port")?), addresses.0.get(&text("name")?)?.clone()))
        };
        Self(members.filter_map(entry).collect())
    }

    fn find(&self, host: &str, port: &str) -> Option<&Endpoint> {
        self.0.get(&(host.to_owned(), port.to_owned()))
    }

    /// Translates a word of the form `host:port`.
    fn joined(&self, word: &str) -> Option<String> {
        let (host, port) = word.rsplit_once(':')?;
        let Endpoint { host, port } = self.find(host.trim_matches(['[', ']']), port)?;
        Some(if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") })
    }

    /// Translates the text of an event.
    pub fn message(&self, message: &str) -> String {
        let (mut words, mut translated) = (message.split(' ').peekable(), Vec::new());
        while let Some(word) = words.next() {
            translated.push(match words.peek().and_then(|port| self.find(word, port)) {
                Some(Endpoint { host, port }) => {
                    words.next();
                    format!("{host} {port}")
                }
                None => self.joined(word).unwrap_or_else(|| word.to_owned()),
            });
        }
        translated.join(" ")
    }

    /// Translates a reply. In each, a port is the value that follows its host.
    pub fn reply(&self, frame: &mut Frame) {
        let mut values: Vec<&mut Frame> = match frame {
            Frame::Array(items) => items.iter_mut().collect(),
            Frame::Map(fields) => fields.iter_mut().map(|(_, value)| value).collect(),
            _ => return,
        };
        let bulk = |text: String| Frame::Bulk(text.into_bytes());
        let mut at = 0;
        while at < values.len() {
            let (word, next) = (values[at].as_str(), values.get(at + 1).and_then(|next| next.as_str()));
            if let Some(Endpoint { host, port }) =
                word.zip(next).and_then(|(host, port)| self.find(host, port))
            {
                (*values[at], *values[at + 1]) = (bulk(host.clone()), bulk(port.to_string()));
                at += 1;
            } else if let Some(name) = word.and_then(|word| self.joined(word)) {
                *values[at] = bulk(name);
            } else {
                self.reply(values[at]);
            }
            at += 1;
        }
    }
}
