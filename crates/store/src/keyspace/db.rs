//! One database: finding, adding, changing and removing entries.
//!
//! Invariant: every change goes through [`Db::preserve`] first, so running snapshots see the past.

use redoubt_resp::{SLOT_COUNT, key_slot};

use super::snapshot::{LANES, Walk};
use super::traverse::Position;
use crate::table::{Segment, Table};
use crate::{Entry, ValueMut, hash_bytes};

/// How a database divides its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Partition {
    /// One table.
    Whole,
    /// A table for each cluster slot, so that a slot can be counted, listed, saved or dropped by itself.
    BySlot,
}

/// A database.
pub struct Db {
    pub(super) tables: Box<[Table]>,
    pub(super) walks: [Option<Walk>; LANES],
    pub(super) sweep_hand: Position,
    pub(super) sample_hand: Position,
    totals: Totals,
}

/// Where a key belongs, whether or not it exists. Computing it is the cost of hashing the key.
#[derive(Clone, Copy, Debug, Default)]
pub struct Spot(pub(super) Position);

/// Where an entry lies. It is valid until the next insertion or removal.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    at: Position,
    segment: usize,
    cell: usize,
}

#[derive(Clone, Copy, Default)]
struct Totals {
    keys: usize,
    expiring: usize,
    timed: usize,
    with_field_expiry: usize,
    expiry_sum: u128,
}

impl Totals {
    #[inline]
    fn add(&mut self, entry: &Entry) {
        self.keys += 1;
        self.timed += usize::from(entry.is_timed());
        self.with_field_expiry += usize::from(entry.is_field_expiry_noted());
        if let Some(expiry) = entry.expiry() {
            self.expiring += 1;
            self.expiry_sum += u128::from(expiry);
        }
    }

    #[inline]
    fn subtract(&mut self, entry: &Entry) {
        self.keys -= 1;
        self.timed -= usize::from(entry.is_timed());
        self.with_field_expiry -= usize::from(entry.is_field_expiry_noted());
        if let Some(expiry) = entry.expiry() {
            self.expiring -= 1;
            self.expiry_sum -= u128::from(expiry);
        }
    }
}

impl Db {
    pub(super) fn new(partition: Partition) -> Self {
        let count = if partition == Partition::BySlot { SLOT_COUNT } else { 1 };
        Self {
            tables: (0..count).map(|_| Table::default()).collect(),
            walks: Default::default(),
            sweep_hand: Position::default(),
            sample_hand: Position::default(),
            totals: Totals::default(),
        }
    }

    /// How the keys are divided.
    #[inline]
    pub fn partition(&self) -> Partition {
        if self.tables.len() == 1 { Partition::Whole } else { Partition::BySlot }
    }

    /// The number of keys.
    pub fn len(&self) -> usize {
        self.totals.keys
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of keys that have an expiry.
    pub fn expiring(&self) -> usize {
        self.totals.expiring
    }

    /// The number of keys that have an expiry or a field with one.
    pub fn timed(&self) -> usize {
        self.totals.timed
    }

    /// The number of hashes that have a field with an expiry.
    pub fn with_field_expiry(&self) -> usize {
        self.totals.with_field_expiry
    }

    /// The mean of the keys' expiries, in Unix milliseconds.
    pub fn mean_expiry(&self) -> Option<u64> {
        self.totals.expiry_sum.checked_div(self.totals.expiring as u128).map(|mean| mean as u64)
    }

    /// The bytes that the tables take, without the entries.
    pub fn overhead(&self) -> usize {
        self.tables.iter().map(Table::memory_usage).sum()
    }

    /// Where `key` belongs.
    #[inline]
    pub fn spot(&self, key: &[u8]) -> Spot {
        let table = if self.partition() == Partition::BySlot { usize::from(key_slot(key)) } else { 0 };
        Spot(Position { table, hash: hash_bytes(key) })
    }

    /// Starts loading the bucket at `spot`. Do this for a batch of keys, then [`Db::prefetch_entry`] for each.
    #[inline]
    pub fn prefetch_bucket(&self, Spot(at): Spot) {
        self.tables[at.table].prefetch_bucket(at.hash);
    }

    /// Starts loading the entry that probably lies at `spot`, and gives it. It may be another key's.
    #[inline]
    pub fn prefetch_entry(&self, Spot(at): Spot) -> Option<&Entry> {
        self.segment(at).prefetch_entry(at.hash)
    }

    /// Where `key` lies, given its own spot.
    #[inline]
    pub fn find_at(&self, Spot(at): Spot, key: &[u8]) -> Option<Place> {
        let table = &self.tables[at.table];
        let segment = table.number(at.hash);
        table.segments()[segment].find(at.hash, key).map(|cell| Place { at, segment, cell })
    }

    /// Where `key` lies.
    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<Place> {
        self.find_at(self.spot(key), key)
    }

    /// The entry of `key`, expired or not.
    pub fn get(&self, key: &[u8]) -> Option<&Entry> {
        self.find(key).map(|place| self.at(place))
    }

    /// The entry at `place`.
    #[inline(always)]
    pub fn at(&self, place: Place) -> &Entry {
        self.tables[place.at.table].segments()[place.segment].at(place.cell)
    }

    #[inline(always)]
    fn at_mut(&mut self, place: Place) -> &mut Entry {
        self.tables[place.at.table].segments_mut()[place.segment].at_mut(place.cell)
    }

    /// Stores `entry`, and gives back the one that had its key.
    pub fn insert(&mut self, entry: Entry) -> Option<Entry> {
        let spot = self.spot(entry.key());
        match self.find_at(spot, entry.key()) {
            Some(place) => Some(self.replace(place, entry)),
            None => {
                self.add(spot, entry);
                None
            }
        }
    }

    /// Makes room for `keys` keys in all, which spares a load the splitting of segments. It takes as long as
    /// the database is large. How keys will fall among slots is not known, so one that is divided stays as it is.
    pub fn reserve(&mut self, keys: usize) {
        if self.partition() == Partition::Whole && !self.is_being_saved() {
            self.tables[0].reserve(keys);
        }
    }

    /// Stores `entry` at its own spot, where [`Db::find_at`] found nothing.
    #[inline]
    pub fn add(&mut self, Spot(at): Spot, entry: Entry) -> Place {
        let marks = self.lanes_awaiting(at);
        let table = &mut self.tables[at.table];
        let cell = table.insert(at.hash, entry, marks);
        let segment = table.number(at.hash);
        self.totals.add(table.segments()[segment].at(cell));
        Place { at, segment, cell }
    }

    /// Stores `entry` in place of the one with the same key, and gives that back.
    #[inline]
    pub fn replace(&mut self, place: Place, entry: Entry) -> Entry {
        self.retime(place, |old| old.replace(entry))
    }

    /// Makes the entry at `place` a string, and gives back the old entry unless its memory could be reused.
    #[inline]
    pub fn set_string(&mut self, place: Place, value: &[u8], expiry: Option<u64>) -> Option<Entry> {
        if expiry.is_none() && !self.at(place).is_timed() {
            self.preserve(place.at, place.cell);
            if self.at_mut(place).overwrite_string(value) {
                return None;
            }
        }
        self.retime(place, |entry| {
            if entry.expiry().is_some() == expiry.is_some() && entry.overwrite_string(value) {
                entry.set_expiry(expiry);
                return None;
            }
            let mut new = Entry::string(entry.key(), value, expiry);
            new.set_usage(entry.usage());
            Some(entry.replace(new))
        })
    }

    /// Sets or removes the expiry of the entry at `place`.
    pub fn set_expiry(&mut self, place: Place, expiry: Option<u64>) {
        self.retime(place, |entry| entry.set_expiry(expiry));
    }

    /// Opens the value at `place` for change. After changing a field's expiry, call [`Db::reschedule`].
    #[inline]
    pub fn modify(&mut self, place: Place) -> ValueMut<'_> {
        self.preserve(place.at, place.cell);
        ValueMut(self.at_mut(place))
    }

    /// Takes note of the expiries of the fields of the hash at `place`, so that sweeps find them.
    pub fn reschedule(&mut self, place: Place) {
        self.retime(place, |_| ());
    }

    /// Records the use of the entry at `place`. Usage is a hint, so snapshots do not preserve it.
    #[inline]
    pub fn update_usage(&mut self, place: Place, update: impl FnOnce(u32) -> u32) {
        let entry = self.at_mut(place);
        let (old, new) = (entry.usage(), update(entry.usage()));
        // Leaving the line clean saves writing it back to memory.
        if old != new {
            entry.set_usage(new);
        }
    }

    /// Removes the entry at `place`.
    pub fn take(&mut self, place: Place) -> Entry {
        self.preserve(place.at, place.cell);
        // A walk's position must stay the start of a segment.
        let may_compact = !self.is_being_saved();
        let table = &mut self.tables[place.at.table];
        let entry = table.remove(place.at.hash, place.cell);
        if may_compact {
            table.compact(place.at.hash);
        }
        self.totals.subtract(&entry);
        entry
    }

    /// Removes `key`.
    pub fn remove(&mut self, key: &[u8]) -> Option<Entry> {
        self.find(key).map(|place| self.take(place))
    }

    /// The number of keys in `slot`; zero unless the database is divided by slot.
    pub fn slot_len(&self, slot: u16) -> usize {
        self.slot_table(slot).map_or(0, |table| table.segments().iter().map(Segment::len).sum())
    }

    /// The entries of `slot`; none unless the database is divided by slot.
    pub fn slot_entries(&self, slot: u16) -> impl Iterator<Item = &Entry> {
        self.slot_table(slot).into_iter().flat_map(Table::entries)
    }

    /// All entries, in no useful order.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.tables.iter().flat_map(Table::entries)
    }

    /// Moves the keys of `slot` to a database of their own, which takes over what snapshots need of them.
    pub(super) fn split_off_slot(&mut self, slot: u16) -> Self {
        let mut removed = Self::new(Partition::Whole);
        if self.slot_table(slot).is_some() {
            let slot = usize::from(slot);
            removed.tables[0] = std::mem::take(&mut self.tables[slot]);
            removed.walks = self.walks.each_mut().map(|walk| walk.as_mut()?.split_off(slot));
            for segment in removed.tables[0].segments() {
                removed.totals.keys += segment.len();
                match segment.timed() {
                    0 => self.totals.keys -= segment.len(),
                    _ => segment.entries().for_each(|entry| self.totals.subtract(entry)),
                }
            }
        }
        removed
    }

    fn slot_table(&self, slot: u16) -> Option<&Table> {
        self.tables.get(usize::from(slot)).filter(|_| self.partition() == Partition::BySlot)
    }

    /// Applies a change that may alter the entry's deadline.
    #[inline]
    fn retime<R>(&mut self, place: Place, change: impl FnOnce(&mut Entry) -> R) -> R {
        self.preserve(place.at, place.cell);
        let segment = &mut self.tables[place.at.table].segments_mut()[place.segment];
        self.totals.subtract(segment.at(place.cell));
        let result = change(segment.at_mut(place.cell));
        segment.note_deadline(place.cell);
        self.totals.add(segment.at(place.cell));
        result
    }

    #[inline]
    pub(super) fn segment(&self, at: Position) -> &Segment {
        self.tables[at.table].segment(at.hash)
    }

    #[inline]
    pub(super) fn segment_mut(&mut self, at: Position) -> &mut Segment {
        self.tables[at.table].segment_mut(at.hash)
    }
}
