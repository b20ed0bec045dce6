//! Client-side caching: remembering who has read which key, and telling them when it changes.
//!
//! As in Redis, keys are tracked by name alone, whatever their database.

mod commands;

use std::collections::{BTreeMap, BTreeSet};

pub use commands::COMMANDS;
use foldhash::HashMap;
use redoubt_resp::Reply;

use crate::{ClientId, Command, Engine, Modes};

/// The channel on which a RESP2 client hears of invalidations.
const CHANNEL: &str = "__redis__:invalidate";

/// How many keys one tick may forget, so that lowering the limit does not stall the server.
const FORGOTTEN_PER_TICK: usize = 10_000;

/// Which keys a client hears about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Mode {
    /// Those that it read.
    #[default]
    Reads,
    /// Those that it read after CLIENT CACHING YES.
    OptIn,
    /// Those that it read, except after CLIENT CACHING NO.
    OptOut,
    /// All that start with one of its prefixes.
    Broadcast,
}

/// One client's tracking.
#[derive(Default)]
pub(crate) struct Tracker {
    mode: Mode,
    redirect: Option<ClientId>,
    skips_own_writes: bool,
    prefixes: BTreeSet<Vec<u8>>,
    pub is_redirect_broken: bool,
}

impl Tracker {
    pub fn broadcasts(&self) -> bool {
        self.mode == Mode::Broadcast
    }

    /// The id of the client that hears in its place, or 0.
    pub fn redirect_number(&self) -> u64 {
        self.redirect.map_or(0, ClientId::number)
    }

    pub fn memory_usage(&self) -> usize {
        self.prefixes.iter().map(|prefix| prefix.len() + size_of::<Vec<u8>>()).sum()
    }
}

/// All clients' tracking.
#[derive(Default)]
pub(crate) struct Tracking {
    clients: BTreeSet<ClientId>,
    /// Some of the readers may have left or stopped tracking.
    readers: HashMap<Box<[u8]>, BTreeSet<ClientId>>,
    prefixes: BTreeMap<Vec<u8>, Broadcast>,
}

#[derive(Default)]
struct Broadcast {
    listeners: BTreeSet<ClientId>,
    /// The keys that changed since the last broadcast, each with its latest writer.
    changed: BTreeMap<Vec<u8>, Option<ClientId>>,
}

impl Tracking {
    #[inline]
    pub fn is_in_use(&self) -> bool {
        !self.clients.is_empty() || !self.readers.is_empty()
    }

    pub fn client_count(&self) -> usize {
        self.clients.len()
    }

    pub fn key_count(&self) -> usize {
        self.readers.len()
    }

    /// The number of pairs of a key and a reader. It walks the whole table.
    pub fn read_count(&self) -> usize {
        self.readers.values().map(BTreeSet::len).sum()
    }

    pub fn prefix_count(&self) -> usize {
        self.prefixes.len()
    }
}

impl Engine {
    pub(crate) fn remember_reads(&mut self, id: ClientId, command: &Command, words: &[&[u8]]) {
        let client = &self.clients[id];
        let is_cached = match client.tracker.as_ref().map(|tracker| tracker.mode) {
            None | Some(Mode::Broadcast) => false,
            Some(Mode::Reads) => true,
            Some(Mode::OptIn) => client.modes.contains(Modes::CACHING),
            Some(Mode::OptOut) => !client.modes.contains(Modes::CACHING),
        };
        if is_cached {
            command.for_each_key(words, |key, _| {
                _ = self.tracking.readers.entry(key.into()).or_default().insert(id)
            });
        }
    }

    pub(crate) fn invalidate(&mut self, key: &[u8], by: Option<ClientId>) {
        for (_, broadcast) in self.tracking.prefixes.iter_mut().filter(|(prefix, _)| key.starts_with(prefix))
        {
            broadcast.changed.insert(key.to_vec(), by);
        }
        self.forget_readers(key, by);
    }

    fn forget_readers(&mut self, key: &[u8], by: Option<ClientId>) {
        for id in self.tracking.readers.remove(key).into_iter().flatten() {
            let tracker = self.clients.get(id).and_then(|client| client.tracker.as_ref());
            if tracker.is_some_and(|tracker| {
                !(tracker.broadcasts() || (tracker.skips_own_writes && by == Some(id)))
            }) {
                self.send_invalidation(id, |reply| reply.bulks([key]));
            }
        }
    }

    /// Tells every tracking client to drop its whole cache.
    pub(crate) fn invalidate_all(&mut self) {
        self.tracking.readers = HashMap::default();
        for id in self.tracking.clients.clone() {
            self.send_invalidation(id, Reply::null);
        }
    }

    pub(crate) fn send_broadcasts(&mut self) {
        let pending = self.tracking.prefixes.values_mut().filter(|broadcast| !broadcast.changed.is_empty());
        let pending: Vec<_> = pending
            .map(|broadcast| (broadcast.listeners.clone(), std::mem::take(&mut broadcast.changed)))
            .collect();
        for (listeners, changed) in pending {
            for id in listeners {
                let skips_own =
                    self.clients[id].tracker.as_ref().is_some_and(|tracker| tracker.skips_own_writes);
                let keys: Vec<_> = changed
                    .iter()
                    .filter(|(_, by)| !(skips_own && **by == Some(id)))
                    .map(|(key, _)| key)
                    .collect();
                if !keys.is_empty() {
                    self.send_invalidation(id, |reply| reply.bulks(keys));
                }
            }
        }
    }

    /// Invalidates keys until no more than `tracking-table-max-keys` are tracked.
    pub(crate) fn limit_tracked_keys(&mut self) {
        let limit =
            Some(self.config.tracking_table_max_keys).filter(|&limit| limit > 0).unwrap_or(usize::MAX);
        let excess = self.tracking.readers.len().saturating_sub(limit).min(FORGOTTEN_PER_TICK);
        for key in self.tracking.readers.keys().take(excess).cloned().collect::<Vec<_>>() {
            self.forget_readers(&key, None);
        }
    }

    fn send_invalidation(&mut self, id: ClientId, keys: impl FnOnce(&mut Reply)) {
        let Some(redirect) = self.clients[id].tracker.as_ref().map(|tracker| tracker.redirect) else {
            return;
        };
        let target = redirect.unwrap_or(id);
        let Some(listener) = self.clients.get(target).filter(|listener| listener.closing.is_none()) else {
            return self.report_broken_redirect(id, target);
        };
        let (is_resp3, is_subscribed) = (listener.output.is_resp3(), listener.is_subscribed());
        let heading: &[&str] = match (is_resp3, redirect.is_some() && is_subscribed) {
            (true, _) => &["invalidate"],
            (false, true) => &["message", CHANNEL],
            (false, false) => return,
        };
        let output = self.clients.output(target);
        output.push(heading.len() + 1);
        heading.iter().for_each(|word| output.bulk(word));
        keys(output);
        self.enforce_output_limit(target);
    }

    fn report_broken_redirect(&mut self, id: ClientId, target: ClientId) {
        if let Some(tracker) = &mut self.clients[id].tracker {
            tracker.is_redirect_broken = true;
        }
        let output = self.clients.output(id);
        if output.is_resp3() {
            output.push(2);
            output.bulk("tracking-redir-broken");
            output.unsigned(target.number());
        }
    }

    pub(crate) fn stop_tracking(&mut self, id: ClientId) {
        let Some(tracker) = self.clients[id].tracker.take() else { return };
        self.tracking.clients.remove(&id);
        for prefix in tracker.prefixes {
            let prefixes = &mut self.tracking.prefixes;
            if prefixes
                .get_mut(&prefix)
                .is_some_and(|known| known.listeners.remove(&id) && known.listeners.is_empty())
            {
                prefixes.remove(&prefix);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::Bench;

    #[test]
    fn a_reader_hears_of_a_change_once_and_after_its_own_reply() {
        let mut bench = Bench::new();
        bench.run("HELLO 3");
        bench.expect(&[
            ("CLIENT TRACKING ON", "OK"),
            ("GET k", "nil"),
            ("SET k 1", "OK [invalidate [k]]"),
            ("SET k 2", "OK"),
        ]);
    }

    #[test]
    fn a_broadcast_covers_only_its_prefix() {
        let mut bench = Bench::new();
        let cache = bench.connect();
        bench.run_as(cache, "HELLO 3");
        bench.run_as(cache, "CLIENT TRACKING ON BCAST PREFIX user:");
        bench.run("MSET user:1 a order:1 b user:2 c");
        bench.upkeep_until(|bench| bench.output(cache) == "[invalidate [user:1 user:2]]");
    }
}
