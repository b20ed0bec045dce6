//! Closing the clients that take too much memory or stay idle for too long.

use super::{ClientId, ClientKind, Closing, Modes, Peer};
use crate::Engine;

/// A lower `maxmemory-clients` would leave no way to connect and raise it.
const MIN_CLIENTS_MEMORY: u64 = 128 * 1024;

/// How long a client is idle before its output buffer is given back, in milliseconds.
const RELEASE_AFTER: u64 = 2000;

/// How much a client that has not logged in may leave unread, and may have sent ahead.
const STRANGER_OUTPUT: usize = 64 * 1024;
const STRANGER_INPUT: u64 = 1024 * 1024;

impl Engine {
    /// How many bytes of a client's commands may wait to be run.
    #[inline]
    pub fn input_limit(&self, id: ClientId) -> u64 {
        if self.needs_auth(id) { STRANGER_INPUT } else { self.config.client_query_buffer_limit }
    }

    /// The unsent output at which a client is sure to be closed, so that a command need write no more.
    #[inline]
    pub(crate) fn output_ceiling(&self, id: ClientId) -> usize {
        let client = &self.clients[id];
        let own = client.output_limit(&self.config.client_output_buffer_limit).hard;
        let shared = self.config.maxmemory_clients.bytes(self.config.maxmemory);
        if own | shared == 0 || client.kind != ClientKind::Normal || matches!(client.peer, Peer::Internal) {
            return usize::MAX;
        }
        let is_evictable = shared > 0 && !client.modes.contains(Modes::NO_EVICT);
        let shared = if is_evictable { shared.max(MIN_CLIENTS_MEMORY) } else { u64::MAX };
        usize::try_from(if own > 0 { own.min(shared) } else { shared }).unwrap_or(usize::MAX)
    }

    /// Ends a command's ceiling, and closes the client if its reply reached that.
    #[inline]
    pub(crate) fn lift_ceiling(&mut self, id: ClientId) {
        let is_cut = self.clients[id].output.is_cut();
        self.clients[id].output.set_ceiling(usize::MAX);
        if is_cut {
            self.enforce_output_limit(id);
            self.clients.account(id);
            self.evict_clients();
            // The command itself may have raised the limits.
            self.close_for_output(id);
        }
    }

    /// Closes a client whose output has broken `client-output-buffer-limit`.
    #[inline]
    pub fn enforce_output_limit(&mut self, id: ClientId) {
        let client = &mut self.clients[id];
        if client.breaks_output_limit(&self.config.client_output_buffer_limit, self.clock.now()) {
            self.close_for_output(id);
        } else if client.unsent_len() > STRANGER_OUTPUT && client.closing.is_none() && self.needs_auth(id) {
            self.clients.output(id).error("ERR too many unread replies before authentication");
            self.stats.output_limit_disconnections += 1;
            self.close(id, Closing::AfterReply);
        }
    }

    #[cold]
    pub(crate) fn close_for_output(&mut self, id: ClientId) {
        if self.clients[id].closing != Some(Closing::Now) {
            log::warn!(
                "Client {} scheduled to be closed ASAP for overcoming of output buffer limits.",
                self.describe(&self.clients[id])
            );
            self.stats.output_limit_disconnections += 1;
            self.close(id, Closing::Now);
        }
    }

    /// Closes the largest clients until all together fit `maxmemory-clients`.
    #[inline]
    pub fn evict_clients(&mut self) {
        let limit = self.config.maxmemory_clients.bytes(self.config.maxmemory);
        while limit > 0 && self.clients.memory_usage() as u64 > limit.max(MIN_CLIENTS_MEMORY) {
            let evictable = self.clients.iter().filter(|client| !client.modes.contains(Modes::NO_EVICT));
            // A protected client's memory must not be made up for by others.
            let (total, largest) = evictable.fold((0, None), |(total, largest), client| {
                (
                    total + client.accounted_memory as u64,
                    largest.max(Some((client.accounted_memory, client.id))),
                )
            });
            let Some((_, id)) = largest.filter(|_| total > limit.max(MIN_CLIENTS_MEMORY)) else { return };
            log::info!("Evicting client: {}", self.describe(&self.clients[id]));
            self.stats.evicted_clients += 1;
            self.close(id, Closing::Now);
        }
    }

    /// Applies the limits that depend on time to every client.
    pub(crate) fn review_clients(&mut self) {
        let (now, timeout) = (self.clock.now(), self.config.timeout * 1000);
        for id in self.clients.matching(|client| client.kind == ClientKind::Normal) {
            let client = &mut self.clients[id];
            let idle = now.saturating_sub(client.last_active);
            if idle > RELEASE_AFTER {
                client.release_output();
                // A stranger who has been sent away may never read why.
                if client.closing.is_some() && !client.is_authenticated {
                    self.close(id, Closing::Now);
                }
            }
            let client = &self.clients[id];
            let is_listening =
                client.wait.is_some() || client.is_subscribed() || client.modes.contains(Modes::MONITOR);
            if timeout > 0 && idle > timeout && !is_listening && !self.is_system(client) {
                log::debug!("Closing idle client");
                self.close(id, Closing::Now);
            }
            self.enforce_output_limit(id);
            self.clients.account(id);
        }
    }
}
