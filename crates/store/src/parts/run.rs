//! A short sorted run of keys: a [`Tree`](super::Tree)'s leaf, or the bounds between a branch's children.
//!
//! The numbers lie together, so a search reads members only among keys whose numbers tie.

use std::ops::Range;

use super::buffer::{reserve, trim};
use super::record::{Record, SharedRecord};
use crate::memory::prefetch_all;

/// Marks an entry of `ends` whose member is in `long`.
const LONG: u16 = 0x8000;

/// What a tree is ordered by: a number, then the member's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key<'a> {
    pub order: u64,
    pub member: &'a [u8],
}

impl Key<'_> {
    /// The longest member that is stored inline.
    pub const MAX_INLINE: usize = 48;
}

#[derive(Clone, Debug, Default)]
pub(super) struct Run {
    orders: Vec<u64>,
    /// Where each member ends in `bytes`. A long member takes no bytes there.
    ends: Vec<u16>,
    bytes: Vec<u8>,
    long: Vec<SharedRecord>,
}

impl Run {
    #[inline]
    pub fn len(&self) -> usize {
        self.orders.len()
    }

    #[inline]
    fn start(&self, index: usize) -> usize {
        index.checked_sub(1).map_or(0, |before| usize::from(self.ends[before] & !LONG))
    }

    fn long_before(&self, index: usize) -> usize {
        if self.long.is_empty() { 0 } else { self.ends[..index].iter().filter(|&&end| end >= LONG).count() }
    }

    #[inline]
    fn shared(&self, index: usize) -> Option<&SharedRecord> {
        (self.ends[index] >= LONG).then(|| &self.long[self.long_before(index)])
    }

    #[inline]
    pub fn get(&self, index: usize) -> Key<'_> {
        let member = match self.shared(index) {
            Some(record) => record.get().key,
            None => &self.bytes[self.start(index)..self.ends[index].into()],
        };
        Key { order: self.orders[index], member }
    }

    /// Starts loading all that an insertion or a removal reads, so that it waits for memory only once.
    #[inline]
    pub fn prefetch(&self) {
        prefetch_all(&self.orders);
        prefetch_all(&self.ends);
        prefetch_all(&self.bytes);
    }

    /// The index of `key`, or else where it belongs.
    #[inline]
    pub fn search(&self, key: Key<'_>) -> Result<usize, usize> {
        let mut low = self.orders.partition_point(|&order| order < key.order);
        let mut high = low + self.orders[low..].iter().take_while(|&&order| order == key.order).count();
        while low < high {
            let middle = low.midpoint(high);
            match self.get(middle).member.cmp(key.member) {
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Equal => return Ok(middle),
                std::cmp::Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }

    /// Inserts `key`. A long member is kept in `shared`, whose key it is, or else in a new allocation.
    pub fn insert(&mut self, index: usize, key: Key<'_>, shared: Option<&SharedRecord>) {
        let start = self.start(index);
        let mut end = start as u16;
        if key.member.len() > Key::MAX_INLINE {
            let record = shared.cloned().unwrap_or_else(|| SharedRecord::new(Record::bare(key.member)));
            reserve(&mut self.long, 1);
            self.long.insert(self.long_before(index), record);
            end |= LONG;
        } else {
            let (size, old_len) = (key.member.len(), self.bytes.len());
            reserve(&mut self.bytes, size);
            self.bytes.extend_from_slice(key.member);
            self.bytes.copy_within(start..old_len, start + size);
            self.bytes[start..start + size].copy_from_slice(key.member);
            self.ends[index..].iter_mut().for_each(|end| *end += size as u16);
            end += size as u16;
        }
        reserve(&mut self.ends, 1);
        self.ends.insert(index, end);
        reserve(&mut self.orders, 1);
        self.orders.insert(index, key.order);
    }

    /// Inserts a copy of `other`'s key number `from`.
    pub fn insert_from(&mut self, index: usize, other: &Self, from: usize) {
        self.insert(index, other.get(from), other.shared(from));
    }

    /// A run of copies of the keys at `indexes`.
    pub fn slice(&self, indexes: Range<usize>) -> Self {
        let mut run = Self::default();
        run.extend_from(self, indexes);
        run
    }

    /// Appends copies of `other`'s keys at `indexes`.
    pub fn extend_from(&mut self, other: &Self, indexes: Range<usize>) {
        fn extend<T: Clone>(items: &mut Vec<T>, more: &[T]) {
            reserve(items, more.len());
            items.extend_from_slice(more);
        }
        let bytes = other.start(indexes.start)..other.start(indexes.end);
        let (old_base, new_base) = (bytes.start as u16, self.bytes.len() as u16);
        reserve(&mut self.ends, indexes.len());
        self.ends.extend(other.ends[indexes.clone()].iter().map(|end| end - old_base + new_base));
        extend(&mut self.bytes, &other.bytes[bytes]);
        extend(&mut self.long, &other.long[other.long_before(indexes.start)..other.long_before(indexes.end)]);
        extend(&mut self.orders, &other.orders[indexes]);
    }

    pub fn remove(&mut self, indexes: Range<usize>) {
        let bytes = self.start(indexes.start)..self.start(indexes.end);
        if !self.long.is_empty() {
            self.long.drain(self.long_before(indexes.start)..self.long_before(indexes.end));
            trim(&mut self.long);
        }
        self.ends[indexes.end..].iter_mut().for_each(|end| *end -= bytes.len() as u16);
        self.ends.drain(indexes.clone());
        self.orders.drain(indexes);
        self.bytes.drain(bytes);
        trim(&mut self.ends);
        trim(&mut self.orders);
        trim(&mut self.bytes);
    }

    pub fn split_off(&mut self, index: usize) -> Self {
        let tail = self.slice(index..self.len());
        self.remove(index..self.len());
        tail
    }
}
