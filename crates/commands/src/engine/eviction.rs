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
    /// The samples that rounds took beyond what they needed, since a bucket is read whole.
    surplus: usize,
    /// The latest victim's key, whose memory the next candidate takes.
    spare_key: Vec<u8>,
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
        let (start, budget) = (self.clock.advance(), time_budget(self.config.maxmemory_eviction_tenacity));
        let (mut evicted, mut has_victims) = (0_u32, true);
        // Telling clients of an eviction takes memory until they have been written to. Evicting for that
        // too would never end, so the goal is fixed at the start.
        let mut excess = self.counted_memory().saturating_sub(self.config.maxmemory as usize);
        while excess > 0 && self.is_over_maxmemory() && !self.eviction.is_unfinished {
            let Some((db, place)) = self.choose_victim() else {
                has_victims = false;
                break;
            };
            excess = excess.saturating_sub(self.keyspace.db(db).at(place).memory_usage());
            self.retire(db, place, Cause::Evicted);
            evicted += 1;
            self.eviction.is_unfinished = evicted.is_multiple_of(16) && self.time_since(start) > budget;
        }
        if evicted > 0 {
            self.effects.end_loose_unit();
            let spent = self.time_since(start);
            self.note_latency("eviction-cycle", spent);
        }
        // Other threads move the count too, so it may be over again. While keys are left, that refuses no write.
        has_victims || !self.is_over_maxmemory()
    }

    fn time_since(&mut self, start: u64) -> Duration {
        Duration::from_nanos(self.clock.advance() - start)
    }

    fn choose_victim(&mut self) -> Option<(usize, Place)> {
        let candidates = match self.config.maxmemory_policy {
            NoEviction => return None,
            AllKeysLru | AllKeysLfu | AllKeysRandom => Candidates::All,
            VolatileLru | VolatileLfu | VolatileRandom | VolatileTtl => Candidates::Expiring,
        };
        for _ in 0..MAX_ROUNDS {
            let may_have_more = self.take_samples(candidates);
            while let Some(Victim { db, key, .. }) = self.eviction.pool.pop() {
                let data = self.keyspace.db(db);
                let is_candidate =
                    |&place: &Place| candidates == Candidates::All || data.at(place).expiry().is_some();
                if let Some(place) = data.find(&key).filter(is_candidate) {
                    self.eviction.spare_key = key;
                    return Some((db, place));
                }
            }
            if !may_have_more {
                break;
            }
        }
        None
    }

    /// Offers a round's samples to the pool, unless earlier rounds took them. Says false if there is no candidate.
    fn take_samples(&mut self, candidates: Candidates) -> bool {
        let (policy, clock) = (self.config.maxmemory_policy, self.usage_clock());
        let (eviction, wanted) = (&mut self.eviction, self.config.maxmemory_samples);
        if eviction.surplus >= wanted && !eviction.pool.is_empty() {
            eviction.surplus -= wanted;
            return true;
        }
        let mut found_any = false;
        for db in 0..self.keyspace.dbs().len() {
            let mut taken = 0_usize;
            self.keyspace.db_mut(db).sample(candidates, wanted, |entry| {
                taken += 1;
                if !self.status.is_foreign(entry.key()) {
                    eviction.offer(badness(policy, clock, entry), db, entry.key());
                }
            });
            eviction.surplus = (eviction.surplus + taken.saturating_sub(wanted)).min(POOL_SIZE);
            found_any |= taken > 0;
        }
        found_any
    }
}

impl Eviction {
    #[inline]
    fn offer(&mut self, badness: u64, db: usize, key: &[u8]) {
        let mut buffer = match &self.pool[..] {
            pool if pool.len() < POOL_SIZE => std::mem::take(&mut self.spare_key),
            [best, ..] if badness > best.badness => self.pool.remove(0).key,
            _ => return,
        };
        key.clone_into(&mut buffer);
        let at = self.pool.partition_point(|victim| victim.badness < badness);
        self.pool.insert(at, Victim { badness, db, key: buffer });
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

/// The time that `maxmemory-eviction-tenacity` allows: 500 µs by default, and no limit at 100.
fn time_budget(tenacity: u32) -> Duration {
    match tenacity {
        0..=10 => Duration::from_micros(50 * u64::from(tenacity)),
        11..100 => Duration::from_micros(500).mul_f64(1.15_f64.powf(f64::from(tenacity - 10))),
        _ => Duration::MAX,
    }
}
