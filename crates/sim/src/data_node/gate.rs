//! Holding replies until a majority has confirmed them, as the server does under `durability sync`.

use redoubt_cluster::migration::END_OF_ROUND;

use super::DataNode;
use crate::{Io, LinkId};

/// Whether a command reads or changes data.
pub(super) fn touches_data(words: &[&[u8]]) -> bool {
    matches!(words, [b"GET" | b"SET" | b"CLUSTER", ..]) || words == [END_OF_ROUND.0]
}

impl DataNode {
    /// Sends the reply of a command that has just run, or holds it.
    pub(super) fn answer(&mut self, io: &mut Io, link: LinkId, reveals_data: bool, bytes: Vec<u8>) {
        let ticket = if reveals_data { self.replication.take_ticket() } else { 0 };
        match self.clients.get_mut(&link).filter(|client| ticket > 0 || !client.held.is_empty()) {
            Some(client) => client.held.push_back((ticket, bytes)),
            None => io.send(link, bytes),
        }
    }

    /// Sends the replies that are safe, and closes the connections of those that never will be.
    pub(super) fn clear_replies(&mut self, io: &mut Io) {
        self.replication.seal(io.now());
        let (clearance, mut abandoned) = (self.replication.take_clearance(), Vec::new());
        for (&link, client) in &mut self.clients {
            if client.held.front().is_some_and(|&(ticket, _)| ticket <= clearance.abandoned) {
                abandoned.push(link);
                continue;
            }
            while let Some((_, bytes)) = client.held.pop_front_if(|(ticket, _)| *ticket <= clearance.safe) {
                io.send(link, bytes);
            }
        }
        abandoned.into_iter().for_each(|link| self.close_client(io, link));
    }
}
