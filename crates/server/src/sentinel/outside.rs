//! What a Sentinel tells the clients that came in by `external-port`.

use std::collections::BTreeMap;

use redoubt_commands::{Engine, Topic};
use redoubt_config::{Endpoint, ExternalAddresses};
use redoubt_resp::Frame;

use super::watcher::Watcher;
use crate::external;

impl Watcher {
    pub fn translator(&mut self, engine: &Engine) -> Translator {
        let groups = Vec::from_iter(self.machine.groups().map(|group| group.name.to_owned()));
        let lists = Vec::from_iter(groups.iter().map(|group| {
            let answer = self.machine.command(engine.clock.uptime(), &[b"members", group.as_bytes()]);
            self.machine.reply(answer)
        }));
        let members = lists.iter().flat_map(|list| list.as_array().unwrap_or_default());
        Translator::new(&engine.config.external_addresses, members)
    }

    /// Publishes an event. Clients take the new primary's address from `+switch-master`.
    pub fn announce(&mut self, engine: &mut Engine, channel: &[u8], message: &str) {
        let outsiders = external::outsiders(engine);
        engine.publish_to(Topic::Channel, channel, message.as_bytes(), |id| !outsiders.contains(&id));
        if !outsiders.is_empty() {
            let message = self.translator(engine).message(message);
            engine.publish_to(Topic::Channel, channel, message.as_bytes(), |id| outsiders.contains(&id));
        }
    }
}

/// Puts outside addresses in place of the usual ones, in what a Sentinel says.
pub struct Translator(BTreeMap<(String, String), Endpoint>);

impl Translator {
    /// `members` are entries of `SENTINEL MEMBERS`.
    fn new<'a>(addresses: &ExternalAddresses, members: impl Iterator<Item = &'a Frame>) -> Self {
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
    fn message(&self, message: &str) -> String {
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
