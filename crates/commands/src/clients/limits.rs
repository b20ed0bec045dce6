//! Closing the clients that take too much memory or stay idle for too long.

use super::{ClientId, ClientKind, Closing, Modes};
use crate::Engine;

/// A lower `maxmemory-clients` would leave no way to connect and raise it.
const MIN_CLIENTS_MEMORY: u64 = 128 * 1024;

/// How long a client is idle before its output buffer is given back, in milliseconds.
const RELEASE_AFTER: u64 = 2000;

impl Engine {
    /// Closes a client whose output has broken `client-output-buffer-limit`.
    #[inline]
    pub fn enforce_output_limit(&mut self, id: ClientId) {
        let client = &mut self.clients[id];
        if client.breaks_output_limit(&self.config.client_output_buffer_limit, self.clock.now()) {
            self.close_for_output(id);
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
            }
            let is_listening =
                client.wait.is_some() || client.is_subscribed() || client.modes.contains(Modes::MONITOR);
            if timeout > 0 && idle > timeout && !is_listening && !self.is_system(&self.clients[id]) {
                log::debug!("Closing idle client");
                self.close(id, Closing::Now);
            }
            self.enforce_output_limit(id);
            self.clients.account(id);
        }
    }
}
