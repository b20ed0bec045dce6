//! Expiry of keys and hash fields: when they are looked up, and by a sweep.
//!
//! Invariant: only a primary deletes, and it says so in the stream. A replica hides what has expired by its
//! own clock but keeps it, so that the primary's later commands find what the primary found.

use std::collections::BTreeSet;
use std::time::Duration;

use redoubt_config::KeyspaceEvents as Class;
use redoubt_resp::encode_command;
use redoubt_store::{Hash, Place};

use super::{Engine, Freeing, Targets};

/// How long one slice of a sweep may keep clients waiting.
const SLICE: Duration = Duration::from_millis(1);

/// How many fields of one hash a sweep removes in one go.
const FIELDS_PER_STEP: usize = 1000;

#[derive(Default)]
pub(crate) struct Expiry {
    /// Set by DEBUG SET-ACTIVE-EXPIRE.
    pub is_sweep_off: bool,
    /// The keys that clients of a writable replica gave an expiry. No primary will delete those.
    pub local_keys: BTreeSet<(usize, Vec<u8>)>,
    next_db: usize,
}

/// Why the server deletes a key of its own accord.
#[derive(Clone, Copy)]
pub(crate) enum Cause {
    Expired,
    Evicted,
}

impl Engine {
    /// Whether this node may delete `key` now, if it has expired.
    pub(crate) fn may_expire(&self, key: &[u8]) -> bool {
        !self.status.is_replica && !self.must_stand_still() && !self.status.is_foreign(key)
    }

    /// Deletes the key at `place`, and tells everyone.
    pub(crate) fn retire(&mut self, db: usize, place: Place, cause: Cause) {
        let (class, event, is_lazy, counter) = match cause {
            Cause::Expired => {
                (Class::EXPIRED, "expired", self.config.lazyfree_lazy_expire, &mut self.stats.expired_keys)
            }
            Cause::Evicted => {
                (Class::EVICTED, "evicted", self.config.lazyfree_lazy_eviction, &mut self.stats.evicted_keys)
            }
        };
        *counter += 1;
        let entry = self.keyspace.db_mut(db).take(place);
        self.touch(db, entry.key(), None);
        self.notify(db, class, event, entry.key());
        let key = smallvec::SmallVec::<[u8; 64]>::from_slice(entry.key());
        let name = if self.reaper.free(entry, Freeing::lazily_if(is_lazy)) { "UNLINK" } else { "DEL" };
        self.effects.emit(db, Targets::all(), |out| encode_command(out, &[name.as_bytes(), &key]));
    }

    /// Deletes up to `limit` expired fields of the hash at `place`. Says whether the key is still there.
    pub(crate) fn retire_fields(&mut self, db: usize, place: Place, now: u64, limit: usize) -> bool {
        let data = self.keyspace.db_mut(db);
        let key = data.at(place).key().to_vec();
        let Some(hash) = data.modify(place).collection::<Hash>() else { return true };
        let (fields, is_emptied) = (hash.remove_expired(now - 1, limit), hash.is_empty());
        if is_emptied {
            data.take(place);
        } else {
            data.reschedule(place);
        }
        if !fields.is_empty() {
            self.stats.expired_fields += fields.len() as u64;
            let words: Vec<&[u8]> =
                [b"HDEL", &*key].into_iter().chain(fields.iter().map(Vec::as_slice)).collect();
            self.effects.emit(db, Targets::all(), |out| encode_command(out, &words));
            self.touch(db, &key, None);
            self.notify(db, Class::HASH, "hexpired", &key);
        }
        if is_emptied {
            self.notify(db, Class::GENERIC, "del", &key);
        }
        !is_emptied
    }

    /// Deletes keys that expired while the server was down, for a moment at most. The sweep finds the rest.
    pub fn expire_overdue_keys(&mut self) {
        let end = self.clock.refresh() + 200 * SLICE;
        while self.sweep() && self.clock.uptime() < end {}
    }

    /// Sweeps for one slice of time. Says whether so much had expired that the next slice should follow at once.
    pub(super) fn sweep(&mut self) -> bool {
        if self.expiry.is_sweep_off || self.must_stand_still() {
            return false;
        }
        if self.status.is_replica {
            self.sweep_local_keys();
            return false;
        }
        self.expiry.local_keys.clear();
        let (start, now) = (self.clock.refresh(), self.clock.now());
        let (mut examined, mut retired, mut steps) = (0, 0, 0_u32);
        let mut dbs_left = self.keyspace.dbs().len();
        let mut due = Vec::new();
        while dbs_left > 0 {
            let db = self.expiry.next_db;
            let step = self.keyspace.db_mut(db).sweep(now, |entry| due.push(entry.key().to_vec()));
            examined += step.examined;
            retired += due.drain(..).filter(|key| self.retire_due(db, key, now)).count();
            if step.wrapped {
                (self.expiry.next_db, dbs_left) = ((db + 1) % self.keyspace.dbs().len(), dbs_left - 1);
            }
            steps += 1;
            if (step.examined > 0 || steps.is_multiple_of(256)) && self.clock.refresh() - start > SLICE {
                break;
            }
        }
        self.effects.end_loose_unit();
        let spent = self.clock.refresh() - start;
        self.stats.sweep_time += spent;
        self.stats.sweeps_cut_short += u64::from(dbs_left > 0);
        self.note_latency("expire-cycle", spent);
        let tolerated_percent = 11 - self.config.active_expire_effort as usize;
        retired > 0 && (dbs_left == 0 || retired * 100 >= examined * tolerated_percent)
    }

    fn retire_due(&mut self, db: usize, key: &[u8], now: u64) -> bool {
        let Some(place) = self.keyspace.db(db).find(key).filter(|_| self.may_expire(key)) else {
            return false;
        };
        if self.keyspace.db(db).at(place).expiry().is_some_and(|expiry| expiry < now) {
            self.retire(db, place, Cause::Expired);
        } else {
            self.retire_fields(db, place, now, FIELDS_PER_STEP);
        }
        true
    }

    fn sweep_local_keys(&mut self) {
        let mut keys = std::mem::take(&mut self.expiry.local_keys);
        keys.retain(|(db, key)| {
            let Some(place) = self.keyspace.db(*db).find(key) else { return false };
            let Some(expiry) = self.keyspace.db(*db).at(place).expiry() else { return false };
            if expiry < self.clock.now() {
                self.retire(*db, place, Cause::Expired);
            }
            expiry >= self.clock.now()
        });
        self.expiry.local_keys = keys;
        self.effects.end_loose_unit();
    }
}
