//! One bucket of a [`Table`](super::Table): about ten records in a single exact-size allocation.
//!
//! Slots of two bytes (hash tag, record size) grow from the front and their records from the back, so the
//! two meet and no count is needed. A lookup reads the slots, then only records whose tag matches.

use std::ops::Range;

use super::buffer::{reserve, splice};
use super::record::{Record, SharedRecord};
use crate::memory::prefetch;

#[derive(Clone, Debug, Default)]
pub(super) struct Bucket {
    inline: Box<[u8]>,
    /// Records too long to lie inline, with their tags.
    #[expect(clippy::box_collection, reason = "most buckets have none, and pay one word for it")]
    shared: Option<Box<Vec<(u8, SharedRecord)>>>,
}

/// Where a record is in its bucket.
pub(super) enum Place {
    Inline { slot: usize, bytes: Range<usize> },
    Shared(usize),
}

impl Bucket {
    /// Each inline record's slot offset, tag and bytes.
    #[inline]
    fn slots(&self) -> impl Iterator<Item = (usize, u8, Range<usize>)> {
        let (mut slot, mut end) = (0, self.inline.len());
        std::iter::from_fn(move || {
            let &[tag, size] = self.inline[slot..end].first_chunk()?;
            let found = (slot, tag, end - usize::from(size)..end);
            (slot, end) = (slot + 2, found.2.start);
            Some(found)
        })
    }

    #[inline]
    fn shared(&self) -> &[(u8, SharedRecord)] {
        self.shared.as_deref().map_or(&[], Vec::as_slice)
    }

    pub fn len(&self) -> usize {
        self.slots().count() + self.shared().len()
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Record<'_>> {
        let inline = self.slots().map(|(_, _, bytes)| Record::decode(&self.inline[bytes]));
        inline.chain(self.shared().iter().map(|(_, record)| record.get()))
    }

    pub fn nth(&self, index: usize) -> Option<Record<'_>> {
        match self.slots().nth(index) {
            Some((_, _, bytes)) => Some(Record::decode(&self.inline[bytes])),
            None => self.shared().get(index - self.slots().count()).map(|(_, record)| record.get()),
        }
    }

    #[inline]
    pub fn find(&self, tag: u8, key: &[u8]) -> Option<(Place, Record<'_>)> {
        for (slot, _, bytes) in self.slots().filter(|slot| slot.1 == tag) {
            let record = Record::decode(&self.inline[bytes.clone()]);
            if record.key == key {
                return Some((Place::Inline { slot, bytes }, record));
            }
        }
        let shared = self.shared();
        let index = shared.iter().position(|(other, record)| *other == tag && record.get().key == key)?;
        Some((Place::Shared(index), shared[index].1.get()))
    }

    #[inline]
    pub fn prefetch_slots(&self) {
        prefetch(self.inline.as_ptr());
    }

    #[inline]
    pub fn prefetch_record(&self, tag: u8) {
        if let Some((_, _, bytes)) = self.slots().find(|slot| slot.1 == tag) {
            prefetch(self.inline.as_ptr().wrapping_add(bytes.start));
            prefetch(self.inline.as_ptr().wrapping_add(bytes.end - 1));
        }
    }

    pub fn shared_at(&self, place: &Place) -> Option<&SharedRecord> {
        match *place {
            Place::Inline { .. } => None,
            Place::Shared(index) => Some(&self.shared()[index].1),
        }
    }

    /// Stores `record`, inline if it has at most `inline_limit` bytes, in place of the one at `old`.
    #[inline]
    pub fn put(&mut self, old: Option<Place>, tag: u8, record: Record<'_>, inline_limit: u8) {
        let size = u8::try_from(record.size()).ok().filter(|&size| size <= inline_limit);
        if let (Some(Place::Inline { slot, bytes }), Some(size)) = (&old, size) {
            self.inline[slot + 1] = size;
            return record.write(splice(&mut self.inline, bytes.clone(), size.into()));
        }
        if let Some(old) = old {
            self.remove(old);
        }
        let Some(size) = size else {
            return self.push_shared(tag, SharedRecord::new(record));
        };
        let middle = 2 * self.slots().count();
        let gap = splice(&mut self.inline, middle..middle, 2 + usize::from(size));
        gap[..2].copy_from_slice(&[tag, size]);
        record.write(&mut gap[2..]);
    }

    fn push_shared(&mut self, tag: u8, record: SharedRecord) {
        let shared = self.shared.get_or_insert_default();
        reserve(shared, 1);
        shared.push((tag, record));
    }

    pub fn remove(&mut self, place: Place) {
        match place {
            Place::Inline { slot, bytes } => {
                self.inline.copy_within(slot + 2..bytes.start, slot);
                splice(&mut self.inline, bytes.start - 2..bytes.end, 0);
            }
            Place::Shared(index) => {
                let shared = self.shared.as_mut().expect("the place was found in this bucket");
                shared.swap_remove(index);
                if shared.is_empty() {
                    self.shared = None;
                }
            }
        }
    }

    /// Divides the records into those that stay and those whose key `moves`.
    pub fn split(mut self, moves: impl Fn(&[u8]) -> bool) -> [Self; 2] {
        let mut sides: [smallvec::SmallVec<[_; 32]>; 2] = Default::default();
        for (tag, bytes) in self.encoded() {
            sides[usize::from(moves(Record::decode(bytes).key))].push((tag, bytes));
        }
        let mut halves = sides.map(|records| Self::from_encoded(&records));
        for (tag, record) in self.take_shared() {
            halves[usize::from(moves(record.get().key))].push_shared(tag, record);
        }
        halves
    }

    pub fn merge(mut self, mut other: Self) -> Self {
        let mut merged = Self::from_encoded(&self.encoded().chain(other.encoded()).collect::<Vec<_>>());
        for (tag, record) in self.take_shared().into_iter().chain(other.take_shared()) {
            merged.push_shared(tag, record);
        }
        merged
    }

    fn take_shared(&mut self) -> Vec<(u8, SharedRecord)> {
        self.shared.take().map_or_else(Vec::new, |shared| *shared)
    }

    fn encoded(&self) -> impl Iterator<Item = (u8, &[u8])> {
        self.slots().map(|(_, tag, bytes)| (tag, &self.inline[bytes]))
    }

    fn from_encoded(records: &[(u8, &[u8])]) -> Self {
        let mut inline = Vec::with_capacity(records.iter().map(|(_, bytes)| 2 + bytes.len()).sum());
        records.iter().for_each(|(tag, bytes)| inline.extend([*tag, bytes.len() as u8]));
        records.iter().rev().for_each(|(_, bytes)| inline.extend_from_slice(bytes));
        Self { inline: inline.into(), shared: None }
    }
}
