//! A small collection as one allocation of exactly its size: a count, a mode byte, then the records.

use std::ops::Range;

use super::Probe;
use super::buffer::{size_class, splice};
use super::record::Record;
use crate::hash_bytes;

const HEADER: usize = 3;

/// A short sequence of records. A position is a range of bytes in the body, good until the next change.
#[derive(Clone, Debug, Default)]
pub(crate) struct Packed(Box<[u8]>);

impl Packed {
    /// The most that the header can count.
    pub const MAX_LEN: usize = u16::MAX as usize;

    /// Wraps `len` items that are already encoded.
    pub fn from_body(body: &[u8], len: usize, mode: u8) -> Self {
        let [low, high] = Self::count(len);
        Self([&[low, high, mode], body].concat().into())
    }

    /// Packs records in the order given.
    pub fn from_records<'a>(records: impl IntoIterator<Item = Record<'a>>) -> Self {
        let mut builder = PackedBuilder::default();
        records.into_iter().for_each(|record| builder.push(record));
        builder.finish(0)
    }

    fn count(len: usize) -> [u8; 2] {
        u16::try_from(len).expect("the limits keep packed collections short").to_le_bytes()
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.first_chunk().map_or(0, |&count| u16::from_le_bytes(count).into())
    }

    /// A byte whose meaning is up to the collection; zero at first.
    #[inline]
    pub fn mode(&self) -> u8 {
        self.0.get(2).copied().unwrap_or(0)
    }

    /// Sets the mode of a buffer that has been written to.
    pub fn set_mode(&mut self, mode: u8) {
        self.0[2] = mode;
    }

    #[inline]
    pub fn body(&self) -> &[u8] {
        self.0.get(HEADER..).unwrap_or_default()
    }

    /// Starts loading the first records. There is no second step to that.
    #[inline]
    pub fn probe(&self) -> Option<Probe<'_>> {
        self.0.chunks(64).take(4).for_each(|line| crate::memory::prefetch(line.as_ptr()));
        None
    }

    pub fn memory_usage(&self) -> usize {
        size_class(self.0.len())
    }

    /// Replaces part of the body by a gap of `size` bytes to fill, after which there are `len` items.
    pub fn splice(&mut self, at: Range<usize>, size: usize, len: usize) -> &mut [u8] {
        if self.0.is_empty() {
            self.0 = vec![0; HEADER + size].into();
            self.0[..2].copy_from_slice(&Self::count(len));
            return &mut self.0[HEADER..];
        }
        self.0[..2].copy_from_slice(&Self::count(len));
        splice(&mut self.0, at.start + HEADER..at.end + HEADER, size)
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Record<'_>> {
        records(self.body())
    }

    /// Each record with its position.
    #[inline]
    pub fn positions(&self) -> impl Iterator<Item = (Range<usize>, Record<'_>)> {
        let mut rest = self.body();
        let total = rest.len();
        std::iter::from_fn(move || {
            let start = total - rest.len();
            let record = (!rest.is_empty()).then(|| Record::read(&mut rest))?;
            Some((start..total - rest.len(), record))
        })
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<(Range<usize>, Record<'_>)> {
        // Names often share a prefix and a length, so the last byte rejects most of them without a call.
        self.positions().find(|(_, record)| record.key.last() == key.last() && record.key == key)
    }

    /// Where the record numbered `index` starts; the end of the body if there is none.
    pub fn offset_of(&self, index: usize) -> usize {
        if index >= self.len() {
            return self.body().len();
        }
        self.positions().nth(index).map_or(self.body().len(), |(at, _)| at.start)
    }

    pub fn insert(&mut self, offset: usize, record: Record<'_>) {
        record.write(self.splice(offset..offset, record.size(), self.len() + 1));
    }

    pub fn push(&mut self, record: Record<'_>) {
        self.insert(self.body().len(), record);
    }

    pub fn replace(&mut self, at: Range<usize>, record: Record<'_>) {
        record.write(self.splice(at, record.size(), self.len()));
    }

    pub fn remove(&mut self, at: Range<usize>) {
        self.splice(at, 0, self.len() - 1);
    }

    /// Removes the records numbered `indexes`, all of which exist.
    pub fn remove_range(&mut self, indexes: Range<usize>) {
        let at = self.offset_of(indexes.start)..self.offset_of(indexes.end);
        self.splice(at, 0, self.len() - indexes.len());
    }
}

#[inline]
fn records(mut bytes: &[u8]) -> impl Iterator<Item = Record<'_>> {
    std::iter::from_fn(move || (!bytes.is_empty()).then(|| Record::read(&mut bytes)))
}

/// Builds a [`Packed`] in linear time.
#[derive(Debug, Default)]
pub(crate) struct PackedBuilder {
    body: Vec<u8>,
    len: usize,
    /// One bit per hashed key, so that most keys are known to be new without a search.
    seen: [u64; 32],
}

impl PackedBuilder {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn iter(&self) -> impl Iterator<Item = Record<'_>> {
        records(&self.body)
    }

    /// The records' total size.
    pub fn size(&self) -> usize {
        self.body.len()
    }

    pub fn push(&mut self, record: Record<'_>) {
        let start = self.body.len();
        self.body.reserve(record.size().max(256));
        self.body.resize(start + record.size(), 0);
        record.write(&mut self.body[start..]);
        self.len += 1;
    }

    /// Appends `record` unless its key is there already.
    pub fn push_unique(&mut self, record: Record<'_>) -> bool {
        let hash = hash_bytes(record.key) as usize;
        let (word, bit) = (hash / 64 % self.seen.len(), 1 << (hash % 64));
        if self.seen[word] & bit != 0 && self.iter().any(|other| other.key == record.key) {
            return false;
        }
        self.seen[word] |= bit;
        self.push(record);
        true
    }

    pub fn finish(&self, mode: u8) -> Packed {
        Packed::from_body(&self.body, self.len, mode)
    }
}
