//! A handler's access to the selected database.
//!
//! Every lookup deletes or hides what has expired. After changing a value, call [`Context::changed`].

use redoubt_config::KeyspaceEvents as Class;
use redoubt_store::{Collection, Db, Entry, Place, Spot};

use super::Context;
use crate::engine::Cause;
use crate::{Error, Freeing, Result};

/// Why a key is looked up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookup {
    /// Counts as a hit or a miss, and as a use of the key.
    Read,
    /// As `Read`, even for a client that has asked not to touch keys.
    Touch,
    /// Counts as a hit or a miss only.
    Inspect,
    /// Counts as a use only.
    Write,
    /// Leaves no trace.
    Quiet,
}

impl Context<'_> {
    /// The selected database, expired keys included.
    #[inline]
    pub fn db(&self) -> &Db {
        self.engine.keyspace.db(self.db)
    }

    /// The selected database, for changing what a lookup found.
    #[inline]
    pub fn db_mut(&mut self) -> &mut Db {
        self.engine.keyspace.db_mut(self.db)
    }

    /// Starts loading a few keys into the cache, so that the waits for memory overlap.
    #[inline]
    pub fn prefetch(&self, keys: &[&[u8]]) {
        self.engine.prefetch(keys.iter().map(|&key| (self.db, key)));
    }

    /// Where `key` lies. The place is valid until the next lookup, insertion or removal.
    #[inline]
    pub fn find(&mut self, key: &[u8], lookup: Lookup) -> Option<Place> {
        self.find_at(self.db().spot(key), key, lookup)
    }

    /// As [`Context::find`], for a caller that may go on to [`Context::add`] at the same spot.
    #[inline]
    pub fn find_at(&mut self, spot: Spot, key: &[u8], lookup: Lookup) -> Option<Place> {
        let is_due = |cx: &Self, place| cx.db().at(place).is_due(cx.now);
        let found = self
            .db()
            .find_at(spot, key)
            .filter(|&place| !is_due(self, place) || self.survives(place, key, lookup));
        if matches!(lookup, Lookup::Read | Lookup::Touch | Lookup::Inspect) {
            if found.is_some() {
                self.engine.stats.hits += 1;
            } else {
                self.engine.stats.misses += 1;
                self.notify(key, Class::KEY_MISS, "keymiss");
            }
        }
        let is_use =
            lookup == Lookup::Touch || (matches!(lookup, Lookup::Read | Lookup::Write) && self.touches_keys);
        if let Some(place) = found.filter(|_| is_use) {
            let clock = self.engine.usage_clock();
            self.db_mut().update_usage(place, |usage| clock.touched(usage));
        }
        found
    }

    /// Deals with an entry whose deadline has passed, and says whether the command still sees it.
    #[cold]
    fn survives(&mut self, place: Place, key: &[u8], lookup: Lookup) -> bool {
        if self.is_authority {
            return true;
        }
        // A write has to have the place free, even where nothing else expires.
        let may_delete = lookup == Lookup::Write || self.engine.may_expire(key);
        match (self.has_expired(self.db().at(place)), may_delete) {
            (true, true) => self.engine.retire(self.db, place, Cause::Expired),
            (true, false) => {}
            (false, true) => return self.engine.retire_fields(self.db, place, self.now, usize::MAX),
            (false, false) => return true,
        }
        false
    }

    /// Whether this command has to treat `entry` as gone.
    #[inline]
    pub fn has_expired(&self, entry: &Entry) -> bool {
        entry.expiry().is_some_and(|expiry| expiry < self.now) && !self.is_authority
    }

    /// Whether giving a key this expiry deletes it at once. A replica leaves that to its primary.
    pub fn is_past(&self, expiry: i64) -> bool {
        expiry <= self.now as i64 && !self.is_authority && !self.engine.status.is_replica
    }

    /// The entry of `key`, with no side effect at all. For holding several at once, after looking each up.
    #[inline]
    pub fn peek(&self, key: &[u8]) -> Option<&Entry> {
        self.db().get(key).filter(|entry| !self.has_expired(entry))
    }

    /// The entry of `key`, of any type.
    #[inline]
    pub fn entry(&mut self, key: &[u8], lookup: Lookup) -> Option<&Entry> {
        self.find(key, lookup).map(|place| self.db().at(place))
    }

    /// The string at `key`.
    #[inline]
    pub fn string(&mut self, key: &[u8], lookup: Lookup) -> Result<Option<&[u8]>> {
        self.entry(key, lookup).map(|entry| entry.as_string().ok_or(Error::WRONG_TYPE)).transpose()
    }

    /// The string at `key` as a buffer to change, created empty if the key is absent.
    pub fn string_mut(&mut self, key: &[u8]) -> Result<&mut Vec<u8>> {
        let place = self.find_or_add(key, || Entry::string(key, b"", None));
        self.db().at(place).as_string().ok_or(Error::WRONG_TYPE)?;
        self.db_mut().modify(place).string().ok_or(Error::WRONG_TYPE)
    }

    /// The collection at `key`, for a command that only reads.
    #[inline]
    pub fn read<T: Collection>(&mut self, key: &[u8]) -> Result<Option<&T>> {
        self.collection(key, Lookup::Read)
    }

    /// The collection at `key`.
    #[inline]
    pub fn collection<T: Collection>(&mut self, key: &[u8], lookup: Lookup) -> Result<Option<&T>> {
        self.entry(key, lookup).map(|entry| entry.get().ok_or(Error::WRONG_TYPE)).transpose()
    }

    /// The collections at all of `keys`.
    pub fn read_all<T: Collection>(&mut self, keys: &[&[u8]]) -> Result<Vec<Option<&T>>> {
        for key in keys {
            self.read::<T>(key)?;
        }
        Ok(keys.iter().map(|key| self.peek(key).and_then(Entry::get)).collect())
    }

    /// The collection at `key`, to change. If that empties it, call [`Context::remove_emptied`].
    #[inline]
    pub fn write<T: Collection>(&mut self, key: &[u8]) -> Result<Option<&mut T>> {
        self.find(key, Lookup::Write).map(|place| self.open(place)).transpose()
    }

    /// The collection at `key`, created empty if the key is absent. The handler must not leave it empty.
    #[inline]
    pub fn write_or_create<T: Collection>(&mut self, key: &[u8]) -> Result<&mut T> {
        let place = self.find_or_add(key, || Entry::new(key, T::default(), None));
        self.open(place)
    }

    /// The collection at `place`, to change.
    #[inline]
    pub fn open<T: Collection>(&mut self, place: Place) -> Result<&mut T> {
        self.db_mut().modify(place).collection().ok_or(Error::WRONG_TYPE)
    }

    #[inline]
    fn find_or_add(&mut self, key: &[u8], create: impl FnOnce() -> Entry) -> Place {
        let spot = self.db().spot(key);
        self.find_at(spot, key, Lookup::Write).unwrap_or_else(|| self.add(spot, create()))
    }

    /// Stores `entry` at its spot, where a lookup for writing found nothing.
    #[inline]
    pub fn add(&mut self, spot: Spot, mut entry: Entry) -> Place {
        entry.set_usage(self.engine.usage_clock().fresh());
        self.note_expiry(entry.key(), entry.expiry());
        self.notify(entry.key(), Class::NEW, "new");
        self.db_mut().add(spot, entry)
    }

    /// Stores `entry` in place of whatever had its key, expiry included.
    pub fn store(&mut self, mut entry: Entry) -> Place {
        let spot = self.db().spot(entry.key());
        let Some(place) = self.find_at(spot, entry.key(), Lookup::Write) else {
            return self.add(spot, entry);
        };
        entry.set_usage(self.db().at(place).usage());
        self.note_expiry(entry.key(), entry.expiry());
        let old = self.db_mut().replace(place, entry);
        self.discard(old);
        place
    }

    /// As [`Context::store`], but the key counts as new even if it existed.
    pub fn store_as_new(&mut self, entry: Entry) -> Place {
        if let Some(place) = self.find(entry.key(), Lookup::Write) {
            let old = self.db_mut().take(place);
            self.discard(old);
        }
        self.add(self.db().spot(entry.key()), entry)
    }

    /// Makes `key` a string. `found` is what a lookup for writing at `spot` gave.
    #[inline]
    pub fn store_string(
        &mut self,
        spot: Spot,
        found: Option<Place>,
        key: &[u8],
        value: &[u8],
        expiry: Option<u64>,
    ) {
        let Some(place) = found else {
            self.add(spot, Entry::string(key, value, expiry));
            return;
        };
        self.note_expiry(key, expiry);
        if let Some(old) = self.db_mut().set_string(place, value, expiry) {
            self.discard(old);
        }
    }

    /// Sets or removes the expiry of `key`, which lies at `place`.
    pub fn set_expiry(&mut self, key: &[u8], place: Place, expiry: Option<u64>) {
        self.note_expiry(key, expiry);
        self.db_mut().set_expiry(place, expiry);
    }

    #[inline]
    fn note_expiry(&mut self, key: &[u8], expiry: Option<u64>) {
        if expiry.is_some() && self.engine.status.is_replica && !self.is_authority {
            self.engine.expiry.local_keys.insert((self.db, key.to_vec()));
        }
    }

    /// Deletes `key` and reports it as DEL would. Says whether it existed.
    pub fn delete(&mut self, key: &[u8]) -> bool {
        self.delete_with(key, Freeing::lazily_if(self.engine.config.lazyfree_lazy_server_del))
    }

    /// As [`Context::delete`], freeing the value as the caller says.
    pub fn delete_with(&mut self, key: &[u8], freeing: Freeing) -> bool {
        let Some(place) = self.find(key, Lookup::Write) else { return false };
        let entry = self.db_mut().take(place);
        self.engine.reaper.free(entry, freeing);
        self.changed(key, Class::GENERIC, "del");
        true
    }

    /// Removes a collection that has just lost its last element. Call it after [`Context::changed`].
    pub fn remove_emptied(&mut self, key: &[u8]) {
        self.db_mut().remove(key);
        self.notify(key, Class::GENERIC, "del");
    }

    /// Frees a value that the command has displaced.
    #[inline]
    pub fn discard(&mut self, entry: Entry) {
        self.engine.reaper.free(entry, Freeing::lazily_if(self.engine.config.lazyfree_lazy_server_del));
    }

    /// Reports one change to `key`: counts it, [`Context::touch`]es the key, and publishes `event`.
    #[inline]
    pub fn changed(&mut self, key: &[u8], class: Class, event: &str) {
        self.count_changes(1);
        self.touch(key);
        self.notify(key, class, event);
    }

    /// Tells watchers, caches and waiting clients that `key` changed.
    #[inline]
    pub fn touch(&mut self, key: &[u8]) {
        self.engine.touch(self.db, key, Some(self.id));
    }

    /// Has the clients that wait for `key` tried again, though it did not change for watchers.
    pub fn signal(&mut self, key: &[u8]) {
        self.engine.waiters.signal(self.db, key);
    }

    /// Publishes a keyspace notification.
    #[inline]
    pub fn notify(&mut self, key: &[u8], class: Class, event: &str) {
        self.engine.notify(self.db, class, event, key);
    }
}
