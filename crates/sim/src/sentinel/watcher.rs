//! The process of a simulated Sentinel.

use std::collections::BTreeMap;

use redoubt_resp::{Frame, Reply, split_args};
use redoubt_sentinel::{self as sentinel, Directive, Effect, GroupSummary, Options, Sentinel};

use super::SENTINEL_PORT;
use crate::data_node::next_command;
use crate::{Input, Io, LinkId, Process, Time};

/// The saved `sentinel ...` lines.
#[derive(Clone, Default)]
struct StateFile(Vec<String>);

pub struct Watcher {
    pub sentinel: Sentinel,
    /// Each event's channel and message.
    pub events: Vec<(&'static str, String)>,
    /// Makes every save fail.
    pub disk_is_full: bool,
    dialled: BTreeMap<LinkId, sentinel::LinkId>,
    /// What each client has sent that is not a whole command yet.
    clients: BTreeMap<LinkId, Vec<u8>>,
}

impl Watcher {
    /// Starts from the lines of a read-only configuration file, and from the host's state file.
    pub fn boot(io: &mut Io, options: Options, config: &[String]) -> Self {
        io.listen(SENTINEL_PORT);
        let directive = |line: &String, fixed| {
            let words = split_args(line.as_bytes()).expect("the quotes balance").into_iter().skip(1);
            Directive {
                words: words.map(|word| String::from_utf8(word).expect("it is text")).collect(),
                fixed,
            }
        };
        let StateFile(saved) = io.load().unwrap_or_default();
        let fixed = config.iter().map(|line| directive(line, true));
        let lines: Vec<_> = fixed.chain(saved.iter().map(|line| directive(line, false))).collect();
        let sentinel =
            Sentinel::new(io.now(), options, io.rng().u64(..), &lines).expect("it reads its own state");
        Self {
            sentinel,
            events: Vec::new(),
            disk_is_full: false,
            dialled: BTreeMap::new(),
            clients: BTreeMap::new(),
        }
    }

    pub fn group(&self) -> GroupSummary {
        self.sentinel.groups().next().expect("one group is configured")
    }

    /// Runs a subcommand of `SENTINEL`.
    pub fn command(&mut self, io: &mut Io, words: &[&[u8]]) -> Frame {
        let answer = self.sentinel.command(io.now(), words);
        self.carry_out_effects(io);
        self.sentinel.reply(answer)
    }

    fn serve(&mut self, io: &mut Io, link: LinkId, mut input: Vec<u8>) {
        let mut reply = Reply::default();
        while let Some((words, length)) = next_command(&input) {
            match &words[..] {
                [b"PING"] => reply.simple("PONG"),
                [b"SENTINEL", words @ ..] => reply.frame(&self.command(io, words)),
                [b"PUBLISH", _, message] => {
                    self.sentinel.on_hello(io.now(), message);
                    reply.integer(1);
                }
                _ => reply.ok(),
            }
            input.drain(..length);
        }
        io.send(link, reply.bytes().to_vec());
        self.clients.insert(link, input);
    }

    fn carry_out_effects(&mut self, io: &mut Io) {
        let find = |dialled: &BTreeMap<LinkId, _>, id| {
            dialled.iter().find(|(_, it)| **it == id).map(|(&link, _)| link)
        };
        while let Some(effect) = self.sentinel.next_effect() {
            match effect {
                Effect::Save(lines) => {
                    if !self.disk_is_full {
                        io.store(StateFile(lines));
                    }
                    self.sentinel.on_saved(!self.disk_is_full);
                }
                Effect::Dial { link, to } => _ = self.dialled.insert(io.dial(to), link),
                Effect::Send { link, bytes } => {
                    if let Some(link) = find(&self.dialled, link) {
                        io.send(link, bytes);
                    }
                }
                Effect::Close(link) => {
                    if let Some(link) = find(&self.dialled, link) {
                        self.dialled.remove(&link);
                        io.close(link);
                    }
                }
                Effect::Event { channel, message, .. } => {
                    log::info!("{channel} {message}");
                    self.events.push((channel, message));
                }
                Effect::Crash => return io.exit(),
                // DNS hangs here, and no script is configured.
                Effect::Resolve(_) | Effect::RunScript { .. } | Effect::KillScript(_) => {}
            }
        }
    }
}

impl Process for Watcher {
    fn handle(&mut self, io: &mut Io, input: Input) {
        let now = io.now();
        match (input.link().and_then(|link| self.dialled.get(&link).copied()), input) {
            (Some(id), Input::Connected(_)) => self.sentinel.on_connected(now, id, io.ip()),
            (Some(id), Input::Bytes(_, bytes)) => self.sentinel.on_data(now, id, &bytes),
            (Some(id), Input::Refused(link)) => {
                self.dialled.remove(&link);
                self.sentinel.on_refused(now, id);
            }
            (Some(id), Input::Closed(link)) => {
                self.dialled.remove(&link);
                self.sentinel.on_closed(now, id);
            }
            (None, Input::Accepted { link, .. }) => _ = self.clients.insert(link, Vec::new()),
            (None, Input::Bytes(link, bytes)) => {
                if let Some(input) = self.clients.remove(&link) {
                    self.serve(io, link, [input, bytes].concat());
                }
            }
            (None, Input::Closed(link)) => _ = self.clients.remove(&link),
            (_, Input::Terminate) => return io.exit(),
            _ => self.sentinel.tick(now),
        }
        self.carry_out_effects(io);
    }

    fn deadline(&self) -> Option<Time> {
        Some(self.sentinel.next_deadline())
    }
}
