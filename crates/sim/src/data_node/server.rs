//! The process of a data node: it shares inputs out between the node and its supervisor.

use std::time::Duration;

use redoubt_replication::Admission;
use redoubt_resp::{OwnedArgs, Reply};

use super::disk::AOF_TOKEN;
use super::gate::touches_data;
use super::links::replica_id;
use super::{Client, DATA_PORT, DataNode, next_command};
use crate::{Input, Io, LinkId, Process, Time};

const TICK: Duration = Duration::from_millis(100);

/// What decides a data node's role: its side of Sentinel, or the cluster. `()` decides nothing.
pub trait Supervisor: 'static {
    /// Sees each command of a client before the node does. Its name is in upper case.
    fn command(&mut self, _node: &mut DataNode, _io: &mut Io, _client: LinkId, _words: &[&[u8]]) -> Verdict {
        Verdict::Pass
    }

    /// Takes deadlines, and all inputs that are not about the node's links.
    fn handle(&mut self, _node: &mut DataNode, io: &mut Io, input: Input) {
        if matches!(input, Input::Terminate) {
            io.exit();
        }
    }

    /// Runs at the start and after every input, to act on the node's state as it now is.
    fn settle(&mut self, _node: &mut DataNode, _io: &mut Io) {}

    fn deadline(&self) -> Option<Time> {
        None
    }
}

impl Supervisor for () {}

/// What becomes of a client's command.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The node runs it.
    Pass,
    Reply(Vec<u8>),
    /// It waits, with all that follow it, and is offered again after the next input.
    Hold,
    /// Its connection has closed, so nothing answers it.
    Dropped,
}

/// A simulated server.
pub struct Server<S> {
    pub node: DataNode,
    pub supervisor: S,
    next_tick: Time,
}

impl<S: Supervisor> Server<S> {
    pub fn new(io: &mut Io, node: DataNode, supervisor: S) -> Self {
        let mut server = Self { node, supervisor, next_tick: io.now() + TICK };
        server.settle(io);
        server
    }

    fn consult_supervisor(&mut self, io: &mut Io) {
        self.node.carry_out_effects(io);
        self.supervisor.settle(&mut self.node, io);
        let standing = |node: &DataNode| (node.replication.is_electing(), node.replication.is_committed());
        let (before, disk) = (standing(&self.node), self.node.sync_disk(io));
        self.node.replication.advance_durability(io.now(), disk);
        self.node.carry_out_effects(io);
        if standing(&self.node) != before {
            self.consult_supervisor(io);
        }
    }

    fn settle(&mut self, io: &mut Io) {
        self.node.carry_out_effects(io);
        while self.node.read_upstream(io) {
            self.node.carry_out_effects(io);
        }
        self.consult_supervisor(io);
        while self.serve_clients(io) {
            self.consult_supervisor(io);
        }
        while let Some((replicas, framing, bytes)) = self.node.start_snapshot(io) {
            self.node.carry_out_effects(io);
            for id in replicas {
                io.send(LinkId(id.0), bytes.clone());
                self.node.replication.snapshot_sent(io.now(), id, framing);
            }
            self.node.carry_out_effects(io);
        }
        self.node.clear_replies(io);
        self.node.sync_disk(io);
        self.node.send_stream(io);
    }

    /// Runs the first command that can run. Returns false if there is none.
    fn serve_clients(&mut self, io: &mut Io) -> bool {
        let waiting = self.node.clients.iter().filter(|(_, client)| !client.input.is_empty());
        let waiting: Vec<_> = waiting.map(|(&link, _)| link).collect();
        waiting.into_iter().any(|link| self.serve(io, link))
    }

    fn serve(&mut self, io: &mut Io, link: LinkId) -> bool {
        let Some(client) = self.node.clients.get(&link) else { return false };
        let Some((words, length)) = next_command(&client.input) else { return false };
        let name = words.first().map(|name| name.to_ascii_uppercase());
        let command: OwnedArgs = name.as_deref().into_iter().chain(words.into_iter().skip(1)).collect();
        self.node.replication.replica_showed_life(io.now(), replica_id(link));
        let is_data = touches_data(&command.words());
        match self.dispatch(io, link, command) {
            Verdict::Hold => return false,
            Verdict::Reply(bytes) => self.node.answer(io, link, is_data && !bytes.starts_with(b"-"), bytes),
            Verdict::Pass | Verdict::Dropped => {}
        }
        if let Some(client) = self.node.clients.get_mut(&link) {
            client.input.drain(..length);
        }
        true
    }

    fn dispatch(&mut self, io: &mut Io, link: LinkId, command: OwnedArgs) -> Verdict {
        let Some(client) = self.node.clients.get_mut(&link) else { return Verdict::Dropped };
        let mut reply = Reply::default();
        match (&command.words()[..], client.transaction.take()) {
            ([], _) => {}
            ([b"MULTI"], _) => {
                client.transaction = Some(Vec::new());
                reply.ok();
            }
            ([b"EXEC"], Some(queued)) => {
                reply.array(queued.len());
                for command in queued {
                    match self.run(io, link, &command.words()) {
                        Verdict::Reply(bytes) => reply.raw(&bytes),
                        _ => reply.error("ERR this command cannot wait inside a transaction"),
                    }
                }
            }
            (_, Some(queued)) => {
                client.transaction.insert(queued).push(command.clone());
                reply.simple("QUEUED");
            }
            (words, None) => return self.run(io, link, words),
        }
        Verdict::Reply(reply.bytes().to_vec())
    }

    fn run(&mut self, io: &mut Io, link: LinkId, words: &[&[u8]]) -> Verdict {
        if self.node.replication.is_synchronous() && touches_data(words) {
            match self.node.replication.admit_access(io.now()) {
                Admission::Accept => {}
                Admission::Hold => return Verdict::Hold,
                Admission::Refuse(refusal) => return Verdict::Reply(format!("-{refusal}\r\n").into()),
            }
        }
        match self.supervisor.command(&mut self.node, io, link, words) {
            Verdict::Pass => self.node.execute(io, link, words),
            verdict => verdict,
        }
    }
}

impl<S: Supervisor> Process for Server<S> {
    fn handle(&mut self, io: &mut Io, input: Input) {
        self.node.carry_out_effects(io);
        let Self { node, supervisor, next_tick } = self;
        let is_upstream = node.upstream.as_ref().is_some_and(|upstream| input.link() == Some(upstream.link));
        match (input.link().and_then(|link| node.clients.get_mut(&link)), input) {
            (_, Input::Accepted { link, port: DATA_PORT, from }) => {
                let client = Client {
                    ip: from,
                    input: Vec::new(),
                    channels: [].into(),
                    transaction: None,
                    held: [].into(),
                };
                node.clients.insert(link, client);
            }
            (Some(client), Input::Bytes(_, bytes)) => client.input.extend(bytes),
            (Some(_), Input::Closed(link)) => node.close_client(io, link),
            (_, Input::Saved(AOF_TOKEN)) => node.on_synced(),
            (_, input) if is_upstream => node.handle_upstream(io, input),
            (_, input) => {
                if io.now() >= *next_tick {
                    *next_tick = io.now() + TICK;
                    node.replication.tick(io.now());
                }
                supervisor.handle(node, io, input);
            }
        }
        self.settle(io);
    }

    fn deadline(&self) -> Option<Time> {
        Some(self.supervisor.deadline().map_or(self.next_tick, |deadline| deadline.min(self.next_tick)))
    }
}
