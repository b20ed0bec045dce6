//! Who gets a connection once `maxclients` is reached.
//!
//! Callers without a password must not keep out those who have one, and applications must not keep out the
//! replicas, Sentinels and operator that their failover rests on.

use super::{Client, Closing};
use crate::Engine;

/// How many connections beyond `maxclients` system users may have.
const RESERVED_SEATS: usize = 16;

/// How long a caller has to log in before it may lose its place, in milliseconds.
const TIME_TO_LOG_IN: u64 = 1000;

/// The terms on which a connection was let in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seat {
    Ordinary,
    /// Only a system user may log in on it.
    Reserved,
}

impl Engine {
    /// Finds a place for a new connection beside `taken` others, if need be by closing one that has not logged in.
    pub fn find_seat(&mut self, taken: usize) -> Option<Seat> {
        if taken < self.config.maxclients {
            return Some(Seat::Ordinary);
        }
        if !self.acl.requires_auth() {
            return None;
        }
        let lingers = |client: &&Client| {
            !client.is_authenticated
                && client.closing != Some(Closing::Now)
                && self.clock.now().saturating_sub(client.created) >= TIME_TO_LOG_IN
        };
        let oldest = self.clients.iter().find(lingers).map(|client| (client.id, client.seat));
        if let Some((id, seat)) = oldest {
            log::debug!("Closing a client that has not logged in, since maxclients is reached");
            self.close(id, Closing::Now);
            return Some(seat);
        }
        (self.config.has_system_users() && taken < self.config.maxclients + RESERVED_SEATS)
            .then_some(Seat::Reserved)
    }
}
