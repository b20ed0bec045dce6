//! Sending replies, once the writes that they acknowledge are safe, and closing connections.

use std::collections::VecDeque;
use std::io::{self, IoSlice};

use redoubt_commands::{Client, ClientId, Closing, Engine};
use redoubt_replication::Clearance;

use super::majority_gate::MajorityGate;
use super::socket::Socket;
use crate::part::{Part, for_each_part};
use crate::shell::Shell;

/// Above `maxmemory`, a larger output buffer is given back once it is empty, before keys have to go for it.
const SMALL_OUTPUT: usize = 4096;

/// Every other piece is a long string, so these are at least half a megabyte.
const PIECES_PER_WRITE: usize = 128;

/// Holds one client's output back behind its writes.
///
/// Output is cut where each turn's share begins. A client that never stops writing thus still gets the
/// replies to its earlier writes.
#[derive(Default)]
pub(super) struct Gate {
    /// For each batch that is not safe yet, how much output came before it, counted from the connection's start.
    barriers: VecDeque<(u64, u64)>,
    sent: u64,
    /// How much output there was at the last look.
    seen: u64,
    is_listed: bool,
    pub majority: MajorityGate,
}

impl Gate {
    /// How much of the client's unsent output may go, now that batches up to `safe` are safe.
    #[inline]
    fn allowance(&mut self, client: &Client, safe: u64, clearance: Clearance) -> usize {
        while self.barriers.pop_front_if(|&mut (sequence, _)| sequence <= safe).is_some() {}
        if client.last_write > self.barriers.back().map_or(safe, |&(sequence, _)| sequence) {
            self.barriers.push_back((client.last_write, self.seen));
        }
        let fresh = self.seen..self.sent + client.unsent_len() as u64;
        self.seen = fresh.end;
        let limit = self.majority.limit(client, fresh, clearance);
        (self.barriers.front().map_or(limit, |&(_, before)| before.min(limit)) - self.sent) as usize
    }
}

/// Sends what clients have been given, as far as it acknowledges no batch after `safe` and has `clearance`.
pub fn send_replies(shell: &mut Shell, engine: &mut Engine, safe: u64, clearance: Clearance) {
    let mut clients = std::mem::take(&mut shell.connections.held);
    for &id in &clients {
        if let Some(connection) = shell.connections.get(id) {
            connection.gate.is_listed = false;
        }
    }
    engine.clients.take_flagged(&mut clients);
    clients.retain(|&id| send(shell, engine, id, safe, clearance));
    shell.connections.held = clients;
}

/// Says whether the client is to be listed as held.
#[inline]
fn send(shell: &mut Shell, engine: &mut Engine, id: ClientId, safe: u64, clearance: Clearance) -> bool {
    let Some(client) = engine.clients.get_mut(id) else { return false };
    let Some(connection) = shell.connections.get(id) else {
        // One without a socket belongs to a part, which must not hear of its end while a script runs.
        if client.closing().is_some() && engine.busy.is_none() {
            close(shell, engine, id);
        }
        return engine.clients.get(id).is_some_and(|client| client.closing().is_some());
    };
    if connection.is_running {
        return false;
    }
    let mut is_over = client.closing() == Some(Closing::Now);
    let allowance = connection.gate.allowance(client, safe, clearance);
    if (allowance > 0 || connection.socket.is_buffering()) && !is_over {
        match connection.write(|socket| write_unsent(socket, client, allowance)) {
            Ok(written) => {
                client.mark_sent(written);
                connection.gate.sent += written as u64;
                engine.stats.writes += 1;
                engine.stats.bytes_out += written as u64;
                if (1..allowance).contains(&written) {
                    engine.clients.flag(id);
                }
            }
            Err(_) => is_over = true,
        }
    }
    is_over |= connection.gate.majority.is_abandoned();
    let client = &engine.clients[id];
    if is_over
        || (client.closing().is_some() && client.unsent_len() == 0 && !connection.socket.is_buffering())
    {
        close(shell, engine, id);
        return false;
    }
    if client.output_capacity() > SMALL_OUTPUT && engine.is_over_maxmemory() {
        engine.clients[id].release_output();
    }
    engine.clients.account(id);
    let is_held = !connection.gate.barriers.is_empty() || connection.gate.majority.is_holding();
    is_held && !std::mem::replace(&mut connection.gate.is_listed, true)
}

/// Makes one write of at most `allowance` bytes.
#[inline]
fn write_unsent(socket: &mut dyn Socket, client: &Client, allowance: usize) -> io::Result<usize> {
    if let Some(bytes) = client.unsent().next().unwrap_or_default().get(..allowance) {
        return socket.write(bytes);
    }
    let mut left = allowance;
    let pieces = client.unsent().take(PIECES_PER_WRITE).map_while(|piece| {
        let len = piece.len().min(left);
        left -= len;
        (len > 0).then(|| IoSlice::new(&piece[..len]))
    });
    socket.write_vectored(&Vec::from_iter(pieces))
}

fn close(shell: &mut Shell, engine: &mut Engine, id: ClientId) {
    for_each_part!(P => P::client_left(shell, engine, id));
    shell.connections.remove(id);
    if engine.clients.get(id).is_some() {
        engine.disconnect(id);
    }
}
