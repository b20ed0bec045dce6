//! A few kilobytes of a large list.
//!
//! An element has its length before and after it, so a chunk reads from either end. Unused room lies at
//! both ends of the buffer, so pushing and popping move no other element.

use std::collections::VecDeque;
use std::ops::Range;

use triomphe::Arc;

use crate::parts::{reserve, size_class, trim};

/// The length that stands for the next element of `long`.
const LONG: u8 = u8::MAX;
/// What a long element counts towards a chunk's weight, beyond its two lengths.
const LONG_WEIGHT: usize = 30;
/// The weight at which a chunk is full. Unit tests use little, to get many chunks.
pub(super) const CAPACITY: usize = if cfg!(test) { 300 } else { 4096 };

#[derive(Clone, Debug, Default)]
pub(super) struct Chunk {
    bytes: Vec<u8>,
    /// Where the first element starts.
    head: usize,
    len: usize,
    /// Elements too long for a one-byte length, in order.
    long: VecDeque<Arc<[u8]>>,
}

/// The length byte that stands for `element`, and the bytes that lie inline.
fn inline_form(element: &[u8]) -> (u8, &[u8]) {
    match u8::try_from(element.len()) {
        Ok(len) if len != LONG => (len, element),
        _ => (LONG, &[]),
    }
}

impl Chunk {
    pub fn len(&self) -> usize {
        self.len
    }

    /// Roughly the bytes that a copy of the chunk takes.
    pub fn weight(&self) -> usize {
        self.bytes.len() - self.head + self.long.len() * LONG_WEIGHT
    }

    pub fn has_room_for(&self, element: &[u8]) -> bool {
        self.weight() + inline_form(element).1.len() + 2 <= CAPACITY
    }

    pub fn iter(&self) -> Elements<'_> {
        Elements { bytes: &self.bytes[self.head..], long: self.long.iter() }
    }

    /// Where element `index` starts in `bytes`, and how many long elements precede it.
    fn locate(&self, index: usize) -> (usize, usize) {
        let mut rest = self.iter();
        if index <= self.len / 2 {
            rest.by_ref().take(index).for_each(drop);
            (self.bytes.len() - rest.bytes.len(), self.long.len() - rest.long.len())
        } else {
            rest.by_ref().rev().take(self.len - index).for_each(drop);
            (self.head + rest.bytes.len(), rest.long.len())
        }
    }

    /// The elements at `indexes`.
    pub fn range(&self, indexes: Range<usize>) -> Elements<'_> {
        let (start, end) = (self.locate(indexes.start), self.locate(indexes.end));
        Elements { bytes: &self.bytes[start.0..end.0], long: self.long.range(start.1..end.1) }
    }

    pub fn insert(&mut self, index: usize, element: &[u8]) {
        let (len, inline) = inline_form(element);
        let size = inline.len() + 2;
        let (mut at, long_before) = self.locate(index);
        if index == 0 {
            self.make_front_room(size);
            self.head -= size;
            at = self.head;
        } else {
            at -= self.make_back_room(size);
            let old_end = self.bytes.len();
            self.bytes.resize(old_end + size, 0);
            self.bytes.copy_within(at..old_end, at + size);
        }
        self.bytes[at] = len;
        self.bytes[at + 1..at + size - 1].copy_from_slice(inline);
        self.bytes[at + size - 1] = len;
        if len == LONG {
            self.long.insert(long_before, element.into());
        }
        self.len += 1;
    }

    /// The size of a buffer for `used` bytes that will go on growing.
    fn roomy(used: usize) -> usize {
        size_class((2 * used).min(CAPACITY).max(used))
    }

    fn make_front_room(&mut self, size: usize) {
        if self.head < size {
            let used = &self.bytes[self.head..];
            let total = Self::roomy(used.len() + size);
            let mut bytes = Vec::with_capacity(total);
            bytes.resize(total - used.len(), 0);
            self.head = bytes.len();
            bytes.extend_from_slice(used);
            self.bytes = bytes;
        }
    }

    /// Returns how far the elements moved towards the front.
    fn make_back_room(&mut self, size: usize) -> usize {
        if self.bytes.len() + size <= self.bytes.capacity() {
            return 0;
        }
        let moved = self.close_front();
        self.bytes.reserve_exact(Self::roomy(self.bytes.len() + size) - self.bytes.len());
        moved
    }

    fn close_front(&mut self) -> usize {
        self.bytes.drain(..self.head);
        std::mem::take(&mut self.head)
    }

    /// Removes the elements at `indexes` and returns their total length.
    pub fn remove(&mut self, indexes: Range<usize>) -> usize {
        let (start, end) = (self.locate(indexes.start), self.locate(indexes.end));
        if indexes.start == 0 {
            self.head = end.0;
        } else {
            self.bytes.drain(start.0..end.0);
        }
        self.len -= indexes.len();
        let long: usize = self.long.drain(start.1..end.1).map(|element| element.len()).sum();
        long + end.0 - start.0 - 2 * indexes.len()
    }

    /// Removes the elements whose index `doomed` returns true for, in one pass.
    pub fn remove_where(&mut self, mut doomed: impl FnMut(usize) -> bool) {
        let (mut from, mut to, mut long) = (self.head, 0, 0);
        for index in 0..self.len {
            let is_long = self.bytes[from] == LONG;
            let size = if is_long { 2 } else { 2 + usize::from(self.bytes[from]) };
            if doomed(index) {
                self.len -= 1;
                if is_long {
                    self.long.remove(long);
                }
            } else {
                self.bytes.copy_within(from..from + size, to);
                to += size;
                long += usize::from(is_long);
            }
            from += size;
        }
        self.head = 0;
        self.bytes.truncate(to);
        trim(&mut self.bytes);
    }

    pub fn split_off(&mut self, index: usize) -> Self {
        let (at, long_before) = self.locate(index);
        let (bytes, long) = (self.bytes.split_off(at), self.long.split_off(long_before));
        let tail = Self { bytes, head: 0, len: self.len - index, long };
        self.len = index;
        self.close_front();
        trim(&mut self.bytes);
        tail
    }

    pub fn append(&mut self, other: &Self) {
        self.close_front();
        reserve(&mut self.bytes, other.bytes.len() - other.head);
        self.bytes.extend_from_slice(&other.bytes[other.head..]);
        self.long.extend(other.long.iter().cloned());
        self.len += other.len;
    }
}

/// Some consecutive elements of a chunk.
pub(super) struct Elements<'a> {
    bytes: &'a [u8],
    long: std::collections::vec_deque::Iter<'a, Arc<[u8]>>,
}

impl<'a> Iterator for Elements<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (&len, rest) = self.bytes.split_first()?;
        if len == LONG {
            self.bytes = &rest[1..];
            return self.long.next().map(|element| &**element);
        }
        let (element, rest) = rest.split_at(len.into());
        self.bytes = &rest[1..];
        Some(element)
    }
}

impl<'a> DoubleEndedIterator for Elements<'a> {
    #[inline]
    fn next_back(&mut self) -> Option<&'a [u8]> {
        let (&len, rest) = self.bytes.split_last()?;
        if len == LONG {
            self.bytes = &rest[..rest.len() - 1];
            return self.long.next_back().map(|element| &**element);
        }
        let (rest, element) = rest.split_at(rest.len() - usize::from(len));
        self.bytes = &rest[..rest.len() - 1];
        Some(element)
    }
}
