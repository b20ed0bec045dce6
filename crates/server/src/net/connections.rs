//! The sockets of clients.

use std::collections::VecDeque;
use std::io::{self, IoSlice};

use redoubt_commands::{ClientId, Clients, Closing, Engine};
use redoubt_resp::RequestParser;

use super::attempt;
use super::input::{Input, Spares};
use super::poller::Readiness;
use super::replies::Gate;
use super::requests::Stream;
use super::socket::Socket;

pub(super) struct Connection {
    pub client: ClientId,
    pub socket: Box<dyn Socket>,
    pub readiness: Readiness,
    pub input: Input,
    pub parser: RequestParser,
    /// What the read found that was made ahead of its turn.
    pub read_ahead: Option<Stream>,
    pub gate: Gate,
    /// Whether one of its commands is running. A busy script lets the loop go on, which must leave this one alone.
    pub is_running: bool,
    is_queued: bool,
}

/// All clients' connections, each in the slot of its client.
#[derive(Default)]
pub struct Connections {
    slots: Vec<Option<Connection>>,
    count: usize,
    /// The slots that have something to read or to run.
    queue: VecDeque<usize>,
    pub(super) spares: Spares,
    /// The clients whose replies wait for their writes to be safe.
    pub(super) held: Vec<ClientId>,
}

impl Connections {
    pub(super) fn len(&self) -> usize {
        self.count
    }

    pub(super) fn add(&mut self, client: ClientId, socket: Box<dyn Socket>) {
        if self.slots.len() <= client.slot() {
            self.slots.resize_with(client.slot() + 1, || None);
        }
        self.count += 1;
        self.slots[client.slot()] = Some(Connection {
            client,
            socket,
            readiness: Readiness { write: true, ..Readiness::default() },
            input: Input::default(),
            parser: RequestParser::default(),
            read_ahead: None,
            gate: Gate::default(),
            is_running: false,
            is_queued: false,
        });
    }

    pub(super) fn remove(&mut self, client: ClientId) {
        self.count -= usize::from(self.slots.get_mut(client.slot()).and_then(Option::take).is_some());
    }

    #[inline]
    pub(super) fn get(&mut self, client: ClientId) -> Option<&mut Connection> {
        self.slots.get_mut(client.slot())?.as_mut().filter(|connection| connection.client == client)
    }

    /// Takes note of what the poller says about the connection in `slot`.
    #[inline]
    pub fn notice(&mut self, slot: usize, news: Readiness, clients: &mut Clients) {
        let Some(connection) = self.slots.get_mut(slot).and_then(Option::as_mut) else { return };
        let client = connection.client;
        if news.write && !connection.readiness.write {
            clients.flag(client);
        }
        connection.readiness.add(news);
        if news.read {
            self.enqueue(client);
        }
    }

    #[inline]
    pub(super) fn enqueue(&mut self, client: ClientId) {
        if self.get(client).is_some_and(|connection| !std::mem::replace(&mut connection.is_queued, true)) {
            self.queue.push_back(client.slot());
        }
    }

    pub(super) fn queued(&self) -> usize {
        self.queue.len()
    }

    /// The connections that wait for their turn, in order.
    #[inline]
    pub(super) fn queue(&self) -> impl Iterator<Item = &Connection> {
        self.queue.iter().filter_map(|&slot| self.slots[slot].as_ref())
    }

    #[inline]
    pub(super) fn queued_mut(&mut self, position: usize) -> Option<&mut Connection> {
        self.slots[*self.queue.get(position)?].as_mut()
    }

    #[inline]
    pub(super) fn dequeue(&mut self) -> Option<ClientId> {
        let connection = self.slots[self.queue.pop_front()?].as_mut()?;
        connection.is_queued = false;
        Some(connection.client)
    }

    /// Makes the reply to the command that `client` is about to run wait for `ticket`.
    #[inline]
    pub fn hold_for(&mut self, client: ClientId, ticket: redoubt_replication::Ticket) {
        if let Some(connection) = self.get(client) {
            connection.gate.majority.expose(ticket);
        }
    }

    /// Whether any of the client's output waits for a majority.
    #[inline]
    pub fn awaits_majority(&mut self, client: ClientId) -> bool {
        self.get(client).is_some_and(|connection| connection.gate.majority.is_holding())
    }

    /// Whether any connection is waiting for its turn.
    pub fn have_work(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Writes to a client whose command is still running, and once all is written, reads what it has sent.
    pub fn exchange(&mut self, client: ClientId, output: &mut &[u8], input: &mut Vec<u8>) -> io::Result<()> {
        let connection = self.get(client).ok_or(io::ErrorKind::NotConnected)?;
        if !output.is_empty() {
            *output = &output[connection.write(|socket| socket.write(output))?..];
            return Ok(());
        }
        let mut room = [0; 16 * 1024];
        match attempt(|| connection.socket.read(&mut room))? {
            Some(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            len => input.extend(&room[..len.unwrap_or(0)]),
        }
        Ok(())
    }

    /// Writes straight to a replica's socket, once its output buffer is empty. Gives the number of bytes taken.
    ///
    /// If that is not all, the loop turns again when there is room.
    pub fn write_through(&mut self, engine: &mut Engine, client: ClientId, pieces: &[IoSlice<'_>]) -> usize {
        let Some(connection) = self.get(client).filter(|_| engine.clients[client].unsent_len() == 0) else {
            return 0;
        };
        let written = connection.write(|socket| socket.write_vectored(pieces)).unwrap_or_else(|_| {
            engine.close(client, Closing::Now);
            0
        });
        engine.stats.bytes_out += written as u64;
        engine.stats.replication_bytes_out += written as u64;
        written
    }
}

impl Connection {
    /// Makes one write, unless the socket is known to be full.
    #[inline]
    pub fn write(
        &mut self,
        mut write: impl FnMut(&mut dyn Socket) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let written = if self.readiness.write { attempt(|| write(&mut *self.socket))? } else { None };
        self.readiness.write = written.is_some() && !self.socket.is_buffering();
        Ok(written.unwrap_or(0))
    }
}
