//! Lists.

mod bulk;
mod chain;
mod chunk;
#[cfg(test)]
mod tests;

use std::ops::Range;

use either::Either;
use triomphe::Arc;

pub use self::bulk::{ListLoader, ListWalk};
use self::chain::Chain;
use crate::Limits;
use crate::parts::{Packed, Record};

/// A sequence of byte strings, with constant-time access to both ends.
#[derive(Clone, Debug)]
pub struct List(Repr);

#[derive(Clone, Debug)]
enum Repr {
    Small(Packed),
    Large(Arc<Chain>),
}

/// An end of a list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// The left end, at index 0.
    Head,
    /// The right end.
    Tail,
}

impl Default for List {
    fn default() -> Self {
        Self(Repr::Small(Packed::default()))
    }
}

impl List {
    /// The number of elements.
    pub fn len(&self) -> usize {
        match &self.0 {
            Repr::Small(packed) => packed.len(),
            Repr::Large(chain) => chain.len(),
        }
    }

    /// Whether there are no elements.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Redis's name for the nearest of its own encodings.
    pub fn encoding(&self) -> &'static str {
        match &self.0 {
            Repr::Small(_) => "listpack",
            Repr::Large(_) => "quicklist",
        }
    }

    /// An estimate of the bytes on the heap, in constant time.
    pub fn memory_usage(&self) -> usize {
        match &self.0 {
            Repr::Small(packed) => packed.memory_usage(),
            Repr::Large(chain) => chain.memory_usage(),
        }
    }

    /// Roughly how many allocations dropping it frees.
    pub fn allocations(&self) -> usize {
        match &self.0 {
            Repr::Small(_) => 1,
            Repr::Large(chain) => chain.allocations(),
        }
    }

    /// Adds an element at one end.
    #[inline]
    pub fn push(&mut self, end: End, element: &[u8], limits: &Limits) {
        match &mut self.0 {
            Repr::Large(chain) => Arc::make_mut(chain).push(end, element),
            Repr::Small(_) => self.insert(if end == End::Head { 0 } else { self.len() }, element, limits),
        }
    }

    /// Inserts an element so that it gets `index`, which is at most the length.
    pub fn insert(&mut self, index: usize, element: &[u8], limits: &Limits) {
        assert!(index <= self.len(), "the index is within the list");
        match &mut self.0 {
            Repr::Large(chain) => Arc::make_mut(chain).insert(index, element),
            Repr::Small(packed)
                if limits.packs_list(packed.len() + 1, packed.body().len() + element.len()) =>
            {
                packed.insert(packed.offset_of(index), Record::bare(element));
            }
            Repr::Small(packed) => {
                *self = Self::large(packed.iter());
                self.insert(index, element, limits);
            }
        }
    }

    fn large<'a>(records: impl Iterator<Item = Record<'a>>) -> Self {
        let mut chain = Chain::default();
        records.for_each(|record| chain.push(End::Tail, record.key));
        Self(Repr::Large(Arc::new(chain)))
    }

    /// Replaces the element at `index`, which exists.
    pub fn set(&mut self, index: usize, element: &[u8], limits: &Limits) {
        self.remove_range(index..index + 1);
        self.insert(index, element, limits);
    }

    /// The element at `index`.
    pub fn get(&self, index: usize) -> Option<&[u8]> {
        self.range(index..index.saturating_add(1)).next()
    }

    /// The indexes of the `count` elements at one end, or of all if there are fewer.
    pub fn indexes_at(&self, end: End, count: usize) -> Range<usize> {
        match end {
            End::Head => 0..count.min(self.len()),
            End::Tail => self.len().saturating_sub(count)..self.len(),
        }
    }

    fn clamp(&self, indexes: Range<usize>) -> Range<usize> {
        let end = indexes.end.min(self.len());
        indexes.start.min(end)..end
    }

    /// The elements at `indexes`; those past the end are ignored.
    pub fn range(&self, indexes: Range<usize>) -> impl Iterator<Item = &[u8]> {
        let indexes = self.clamp(indexes);
        match &self.0 {
            Repr::Small(packed) => {
                Either::Left(packed.iter().take(indexes.end).skip(indexes.start).map(|record| record.key))
            }
            Repr::Large(chain) => Either::Right(chain.range(indexes)),
        }
    }

    /// The `count` elements at one end, outermost first.
    pub fn from_end(&self, end: End, count: usize) -> impl Iterator<Item = &[u8]> {
        let indexes = self.indexes_at(end, count);
        let forwards = match (&self.0, end) {
            (_, End::Head) => return Either::Left(self.range(indexes)),
            (Repr::Small(_), End::Tail) => {
                Either::Left(self.range(indexes).collect::<smallvec::SmallVec<[_; 8]>>().into_iter())
            }
            (Repr::Large(chain), End::Tail) => Either::Right(chain.range(indexes)),
        };
        Either::Right(forwards.rev())
    }

    /// Every element, from the head.
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.range(0..self.len())
    }

    /// Removes the elements at `indexes`; those past the end are ignored.
    pub fn remove_range(&mut self, indexes: Range<usize>) {
        let indexes = self.clamp(indexes);
        match &mut self.0 {
            _ if indexes.is_empty() => {}
            Repr::Small(packed) => packed.remove_range(indexes),
            Repr::Large(chain) => Arc::make_mut(chain).remove_range(indexes),
        }
    }

    /// Removes up to `limit` elements equal to `element`, nearest to `from` first. Returns how many.
    pub fn remove_equal(&mut self, element: &[u8], from: End, limit: usize) -> usize {
        let packed = match &mut self.0 {
            Repr::Small(packed) => packed,
            Repr::Large(chain) => return Arc::make_mut(chain).remove_equal(element, from, limit),
        };
        let doomed = positions_to_remove(packed.iter().map(|record| record.key), element, from, limit);
        doomed.iter().rev().for_each(|&index| packed.remove_range(index..index + 1));
        doomed.len()
    }
}

/// The ascending indexes of the `limit` copies of `element` that are nearest to `from`.
fn positions_to_remove<'a>(
    elements: impl Iterator<Item = &'a [u8]>,
    element: &[u8],
    from: End,
    limit: usize,
) -> Vec<usize> {
    let equal = elements.enumerate().filter(|(_, other)| *other == element).map(|(index, _)| index);
    match from {
        End::Head => equal.take(limit).collect(),
        End::Tail => {
            let mut all: Vec<_> = equal.collect();
            all.drain(..all.len().saturating_sub(limit));
            all
        }
    }
}
