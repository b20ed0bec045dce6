//! Keeping memory under `maxmemory`.
//!
//! Each round samples a few keys of every database into a small pool, and evicts the pool's worst. The pool
//! outlives the round, which brings the choice close to that of a true ordering.

use std::time::Duration;

use redoubt_config::MaxmemoryPolicy::{self, *};
use redoubt_store::{Candidates, Entry, Place, UsageClock, memory};

use super::Engine;
use super::expiry::Cause;

const POOL_SIZE: usize = 16;

/// How often a round may come up empty, when its samples are all in foreign slots, before giving up.
const MAX_ROUNDS: usize = 64;

#[derive(Default)]
pub(super) struct Eviction {
    /// The worst is last.
    pool: Vec<Victim>,
    /// Whether upkeep has to make room, as when the last attempt ran out of time.
    pub is_unfinished: bool,
}

struct Victim {
    badness: u64,
    db: usize,
    key: Vec<u8>,
}

impl Engine {
    /// The memory that counts against `maxmemory`.
    #[inline]
    pub fn counted_memory(&self) -> usize {
        memory::used().saturating_sub(self.uncounted_memory() + self.reaper.pending_bytes())
    }

    /// The memory of buffers that evicting would only fill.
    #[inline]
    pub fn uncounted_memory(&self) -> usize {
        self.status.uncounted_memory + self.effects.memory_usage()
    }

    /// Whether more memory is in use than `maxmemory` allows.
    #[inline]
    pub fn is_over_maxmemory(&self) -> bool {
        self.config.maxmemory > 0 && self.counted_memory() as u64 > self.config.maxmemory
    }

    /// Evicts until memory fits or time is up. Says false if it does not fit and nothing more can be evicted.
    #[inline]
    pub fn make_room(&mut self) -> bool {
        self.eviction.is_unfinished = false;
        !self.is_over_maxmemory() || self.evict()
    }

    /// Has upkeep make room, without waiting for the next command.
    pub(crate) fn evict_soon(&mut self) {
        self.eviction.is_unfinished = true;
    }

    fn evict(&mut self) -> bool {
        let follows_primary = self.status.is_replica && self.config.replica_ignore_maxmemory;
        if follows_primary || self.must_stand_still() || self.busy.is_some() {
            return true;
        }
        let (start, budget) = (self.clock.refresh(), time_budget(self.config.maxmemory_eviction_tenacity));
        let mut evicted = 0_u32;
        // Telling clients of an eviction takes memory until they have been written to. Evicting for that
        // too would never end, so the goal is fixed at the start.
        let mut excess = self.counted_memory().saturating_sub(self.config.maxmemory as usize);
        while excess > 0 && self.is_over_maxmemory() && !self.eviction.is_unfinished {
            let Some((db, place)) = self.choose_victim() else { break };
            excess = excess.saturating_sub(self.keyspace.db(db).at(place).memory_usage());
            self.retire(db, place, Cause::Evicted);
            evicted += 1;
            self.eviction.is_unfinished = evicted.is_multiple_of(16) && self.clock.refresh() - start > budget;
        }
        if evicted > 0 {
            self.effects.end_loose_unit();
            let spent = self.clock.refresh() - start;
            self.note_latency("eviction-cycle", spent);
        }
        self.eviction.is_unfinished || excess == 0 || !self.is_over_maxmemory()
    }

    fn choose_victim(&mut self) -> Option<(usize, Place)> {
        let (policy, clock) = (self.config.maxmemory_policy, self.usage_clock());
        let candidates = match policy {
            NoEviction => return None,
            AllKeysLru | AllKeysLfu | AllKeysRandom => Candidates::All,
            VolatileLru | VolatileLfu | VolatileRandom | VolatileTtl => Candidates::Expiring,
        };
        let pool = &mut self.eviction.pool;
        for _ in 0..MAX_ROUNDS {
            let mut sampled = false;
            for db in 0..self.keyspace.dbs().len() {
                self.keyspace.db_mut(db).sample(candidates, self.config.maxmemory_samples, |entry| {
                    sampled = true;
                    if !self.status.is_foreign(entry.key()) {
                        offer(pool, badness(policy, clock, entry), db, entry.key());
                    }
                });
            }
            while let Some(Victim { db, key, .. }) = pool.pop() {
                let data = self.keyspace.db(db);
                let is_candidate =
                    |&place: &Place| candidates == Candidates::All || data.at(place).expiry().is_some();
                if let Some(place) = data.find(&key).filter(is_candidate) {
                    return Some((db, place));
                }
            }
            if !sampled {
                break;
            }
        }
        None
    }
}

fn badness(policy: MaxmemoryPolicy, clock: UsageClock, entry: &Entry) -> u64 {
    match policy {
        AllKeysLru | VolatileLru => clock.idle_of(entry.usage()),
        AllKeysLfu | VolatileLfu => u64::from(u8::MAX - clock.frequency_of(entry.usage())),
        VolatileTtl => u64::MAX - entry.expiry().unwrap_or(u64::MAX),
        AllKeysRandom | VolatileRandom | NoEviction => fastrand::u64(..),
    }
}

fn offer(pool: &mut Vec<Victim>, badness: u64, db: usize, key: &[u8]) {
    let mut buffer = Vec::new();
    if pool.len() == POOL_SIZE {
        if badness <= pool[0].badness {
            return;
        }
        buffer = pool.remove(0).key;
    }
    key.clone_into(&mut buffer);
    pool.insert(pool.partition_point(|victim| victim.badness < badness), Victim { badness, db, key: buffer });
}

/// The time that `maxmemory-eviction-tenacity` allows: 500 µs by default, and no limit at 100.
fn time_budget(tenacity: u32) -> Duration {
    match tenacity {
        0..=10 => Duration::from_micros(50 * u64::from(tenacity)),
        11..100 => Duration::from_micros(500).mul_f64(1.15_f64.powf(f64::from(tenacity - 10))),
        _ => Duration::MAX,
    }
}
