//! Writing to replicas' sockets. The stream goes straight from the backlog, so no replica has a copy of it.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::rc::Rc;

use redoubt_commands::{ClientId, Closing, Engine};
use redoubt_replication::{Replica, ReplicaId};
use smallvec::SmallVec;

use super::Replication;
use crate::net::Connections;
use crate::shell::Shell;

/// How many pieces of the backlog one write takes.
const PIECES: usize = 64;

/// A replica's connection.
pub(super) struct Outlet {
    pub client: ClientId,
    /// What goes out before any stream: answers, and a snapshot's chunks, which replicas share.
    queue: VecDeque<Rc<Vec<u8>>>,
    /// How much of the first of those is written.
    written: usize,
    /// When the client last sent something, as of the last look.
    last_active: u64,
}

pub(super) fn replica_id(client: ClientId) -> ReplicaId {
    ReplicaId(client.number())
}

impl Outlet {
    pub fn new(client: ClientId) -> Self {
        Self { client, queue: VecDeque::new(), written: 0, last_active: 0 }
    }

    pub fn is_drained(&self) -> bool {
        self.queue.is_empty()
    }

    /// Writes the queue as far as the socket takes it. Says whether it took anything.
    pub fn flush(&mut self, connections: &mut Connections, engine: &mut Engine) -> bool {
        let mut has_written = false;
        while let Some(bytes) = self.queue.front() {
            match connections.write_through(engine, self.client, &[IoSlice::new(&bytes[self.written..])]) {
                0 => break,
                written => self.written += written,
            }
            has_written = true;
            if self.written == bytes.len() {
                self.queue.pop_front();
                self.written = 0;
            }
        }
        has_written
    }
}

impl Replication {
    pub(super) fn enqueue(&mut self, id: ReplicaId, bytes: &Rc<Vec<u8>>) {
        if let Some(outlet) = self.outlets.get_mut(&id).filter(|_| !bytes.is_empty()) {
            outlet.queue.push_back(bytes.clone());
        }
    }

    /// Tells the machine of replicas that have sent anything at all. One that is loading sends bare newlines.
    pub(super) fn note_signs_of_life(&mut self, engine: &Engine) {
        for (&id, outlet) in &mut self.outlets {
            let last_active = engine.clients[outlet.client].last_active;
            if std::mem::replace(&mut outlet.last_active, last_active) != last_active {
                self.machine.replica_showed_life(engine.clock.uptime(), id);
            }
        }
    }
}

/// Sends every replica what it is owed, as far as its socket takes it.
pub(super) fn write_all(shell: &mut Shell, engine: &mut Engine) {
    let Replication { machine, outlets, .. } = &mut shell.replication;
    for (&id, outlet) in outlets {
        outlet.flush(&mut shell.connections, engine);
        let takes_stream = outlet.is_drained() && machine.replica(id).is_some_and(Replica::is_online);
        while takes_stream && machine.unsent_length(id) > 0 {
            let pieces: SmallVec<[_; PIECES]> = machine.unsent(id).take(PIECES).map(IoSlice::new).collect();
            let written = shell.connections.write_through(engine, outlet.client, &pieces);
            drop(pieces);
            if written == 0 {
                break;
            }
            machine.mark_sent(id, written);
        }
        engine.clients[outlet.client].stream_backlog = machine.unsent_length(id) as usize;
    }
}

/// Closes a replica's connection, after one try to tell it what is queued.
pub(super) fn close(shell: &mut Shell, engine: &mut Engine, id: ReplicaId) {
    if let Some(mut outlet) = shell.replication.outlets.remove(&id) {
        outlet.flush(&mut shell.connections, engine);
        engine.close(outlet.client, Closing::Now);
    }
}
