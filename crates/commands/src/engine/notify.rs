//! Telling those who care that the data changed: watchers, caches, waiting clients and subscribers.

use redoubt_config::KeyspaceEvents as Class;
use redoubt_resp::encode_command;
use redoubt_store::{Entry, Keyspace};

use super::{Engine, Freeing, Targets};
use crate::ClientId;
use crate::pubsub::Topic;

impl Engine {
    /// Reports that `key` changed. `by` is the client that did it, if one did.
    #[inline]
    pub(crate) fn touch(&mut self, db: usize, key: &[u8], by: Option<ClientId>) {
        if !self.watchers.is_empty() {
            self.disturb_watchers(db, key);
        }
        if self.tracking.is_in_use() {
            self.invalidate(key, by);
        }
        self.waiters.signal(db, key);
    }

    /// Publishes a keyspace notification, if its class is switched on.
    #[inline]
    pub(crate) fn notify(&mut self, db: usize, class: Class, event: &str, key: &[u8]) {
        if self.config.notify_keyspace_events.intersects(class) {
            self.publish_event(db, event.as_bytes(), key);
        }
    }

    fn publish_event(&mut self, db: usize, event: &[u8], key: &[u8]) {
        let forms = [(Class::KEYSPACE, "keyspace", key, event), (Class::KEYEVENT, "keyevent", event, key)];
        for (form, prefix, subject, message) in forms {
            if self.config.notify_keyspace_events.contains(form) {
                let channel = [format!("__{prefix}@{db}__:").as_bytes(), subject].concat();
                self.publish(Topic::Channel, &channel, message);
            }
        }
    }

    /// Empties the databases `dbs`, and gives the number of keys that they held.
    pub fn flush(&mut self, dbs: std::ops::Range<usize>, freeing: Freeing) -> usize {
        let mut removed = 0;
        for db in dbs {
            removed += self.keyspace.db(db).len();
            self.disturb_all_watchers(db, db);
            self.waiters.signal_all(db);
            self.keyspace.flush(db);
        }
        self.invalidate_all();
        self.reaper.free_garbage(self.keyspace.take_garbage(), freeing);
        removed
    }

    /// Exchanges two databases.
    pub(crate) fn swap(&mut self, one: usize, other: usize) {
        for db in [one, other] {
            self.disturb_all_watchers(db, one);
            self.disturb_all_watchers(db, other);
            self.waiters.signal_all(db);
        }
        self.keyspace.swap(one, other);
        self.invalidate_all();
    }

    /// Replaces all data with what was loaded.
    pub fn install(&mut self, loaded: Keyspace) {
        let dbs = 0..self.keyspace.dbs().len();
        self.flush(dbs.clone(), Freeing::Lazily);
        self.keyspace.replace(loaded);
        dbs.for_each(|db| self.disturb_all_watchers(db, db));
    }

    /// Removes the keys of a cluster slot, without keyspace notifications, and gives their number.
    pub fn flush_slot(&mut self, slot: u16) -> usize {
        const KEYS_PER_EFFECT: usize = 256;
        let db = self.keyspace.db(0);
        let removed = db.slot_len(slot);
        if removed == 0 {
            return 0;
        }
        if self.effects.are_wanted_for(Targets::all()) {
            for keys in db.slot_entries(slot).map(Entry::key).collect::<Vec<_>>().chunks(KEYS_PER_EFFECT) {
                self.effects
                    .emit(0, Targets::all(), |out| encode_command(out, &[&[&b"UNLINK"[..]], keys].concat()));
            }
            self.effects.end_loose_unit();
        }
        if !self.watchers.is_empty() || self.tracking.is_in_use() {
            let keys: Vec<_> = db.slot_entries(slot).map(|entry| entry.key().to_vec()).collect();
            keys.iter().for_each(|key| self.touch(0, key, None));
        }
        self.keyspace.flush_slot(slot);
        self.changes += removed as u64;
        removed
    }
}
