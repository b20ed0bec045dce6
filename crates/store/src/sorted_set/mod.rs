//! Sorted sets.
//!
//! Every kind of range (by score, by member) is first turned into a range of ranks, and reading, counting
//! and removing all work on ranks.

mod bulk;
mod score;
#[cfg(test)]
mod tests;

use std::ops::{Bound, Range};

use either::Either;
use triomphe::Arc;

pub use self::bulk::{SortedSetLoader, SortedSetWalk};
use self::score::{from_order, to_order};
use crate::Limits;
use crate::parts::{Key, Packed, Probe, Record, Table, Tree};

/// Members ordered by score, and by their bytes where scores tie. A score is never NaN.
#[derive(Clone, Debug)]
pub struct SortedSet(Repr);

#[derive(Clone, Debug)]
enum Repr {
    /// In order.
    Small(Packed),
    Large(Arc<Large>),
}

/// A short member lies inline in both halves; a long one is a single allocation that they share.
#[derive(Clone, Debug)]
struct Large {
    scores: Table,
    ranks: Tree,
}

fn record_of(key: Key<'_>) -> Record<'_> {
    Record { key: key.member, value: &[], stamp: Some(key.order) }
}

fn key_of(record: Record<'_>) -> Key<'_> {
    Key { order: record.stamp.expect("every member has a score"), member: record.key }
}

fn scored(key: Key<'_>) -> (&[u8], f64) {
    (key.member, from_order(key.order))
}

impl Default for SortedSet {
    fn default() -> Self {
        Self(Repr::Small(Packed::default()))
    }
}

impl SortedSet {
    /// The number of members.
    pub fn len(&self) -> usize {
        match &self.0 {
            Repr::Small(packed) => packed.len(),
            Repr::Large(large) => large.ranks.len(),
        }
    }

    /// Whether there are no members.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Redis's name for the nearest of its own encodings.
    pub fn encoding(&self) -> &'static str {
        match &self.0 {
            Repr::Small(_) => "listpack",
            Repr::Large(_) => "skiplist",
        }
    }

    /// An estimate of the bytes on the heap, in constant time.
    pub fn memory_usage(&self) -> usize {
        match &self.0 {
            Repr::Small(packed) => packed.memory_usage(),
            Repr::Large(large) => {
                // The tree holds what the table does, except that it shares long members.
                let table = large.scores.memory_usage();
                table + table.min(self.len() * Key::MAX_INLINE)
            }
        }
    }

    /// Roughly how many allocations dropping it frees.
    pub fn allocations(&self) -> usize {
        match &self.0 {
            Repr::Small(_) => 1,
            Repr::Large(large) => large.scores.allocations() + large.ranks.allocations(),
        }
    }

    #[inline]
    pub(crate) fn probe(&self, member: &[u8]) -> Option<Probe<'_>> {
        match &self.0 {
            Repr::Small(packed) => packed.probe(),
            Repr::Large(large) => Some(large.scores.probe(member)),
        }
    }

    /// The score of `member`.
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        let record = match &self.0 {
            Repr::Small(packed) => packed.find(member)?.1,
            Repr::Large(large) => large.scores.get(member)?,
        };
        record.stamp.map(from_order)
    }

    /// Adds `member` or changes its score, which must not be NaN. Returns the score it had.
    pub fn insert(&mut self, member: &[u8], score: f64, limits: &Limits) -> Option<f64> {
        let key = Key { order: to_order(score), member };
        let packed = match &mut self.0 {
            Repr::Small(packed) => packed,
            Repr::Large(large) => return Arc::make_mut(large).insert(key).map(from_order),
        };
        let old = packed.find(member).map(|(at, record)| (at, key_of(record).order));
        match &old {
            Some((_, order)) if *order == key.order => return Some(from_order(*order)),
            Some((at, _)) => packed.remove(at.clone()),
            None if limits.sorted_set.allows(packed.len() + 1, member.len()) => {}
            None => {
                *self = Self::large(packed.iter().map(key_of).chain([key]));
                return None;
            }
        }
        let next = packed.positions().find(|(_, record)| key_of(*record) > key);
        packed.insert(next.map_or(packed.body().len(), |(at, _)| at.start), record_of(key));
        old.map(|(_, order)| from_order(order))
    }

    fn large<'a>(keys: impl Iterator<Item = Key<'a>>) -> Self {
        let longest_inline = record_of(Key { order: 0, member: &[0; Key::MAX_INLINE] }).size() as u8;
        let mut large = Large { scores: Table::with_inline_limit(longest_inline), ranks: Tree::default() };
        for key in keys {
            large.insert(key);
        }
        Self(Repr::Large(Arc::new(large)))
    }

    /// Removes `member`. Returns the score it had.
    pub fn remove(&mut self, member: &[u8]) -> Option<f64> {
        let order = match &mut self.0 {
            Repr::Small(packed) => {
                let (at, order) = packed.find(member).map(|(at, record)| (at, key_of(record).order))?;
                packed.remove(at);
                order
            }
            Repr::Large(large) => {
                let large = Arc::make_mut(large);
                let order = large.scores.remove(member)??;
                large.ranks.remove(Key { order, member });
                order
            }
        };
        Some(from_order(order))
    }

    /// Removes the members at `ranks`; those past the end are ignored.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        let ranks = self.clamp(ranks);
        match &mut self.0 {
            Repr::Small(packed) => packed.remove_range(ranks),
            Repr::Large(large) => {
                let large = Arc::make_mut(large);
                for key in large.ranks.range(ranks.clone()) {
                    large.scores.remove(key.member);
                }
                large.ranks.remove_range(ranks);
            }
        }
    }

    fn clamp(&self, ranks: Range<usize>) -> Range<usize> {
        let end = ranks.end.min(self.len());
        ranks.start.min(end)..end
    }

    /// The rank of `member`, counted from the lowest score, with its score.
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let score = self.score(member)?;
        Some((self.search(Key { order: to_order(score), member }).ok()?, score))
    }

    /// The rank of `key`, or else the number of members below it.
    fn search(&self, key: Key<'_>) -> Result<usize, usize> {
        match &self.0 {
            Repr::Small(packed) => {
                match packed.iter().map(key_of).enumerate().find(|(_, other)| *other >= key) {
                    Some((rank, other)) if other == key => Ok(rank),
                    Some((rank, _)) => Err(rank),
                    None => Err(packed.len()),
                }
            }
            Repr::Large(large) => large.ranks.search(key),
        }
    }

    /// The ranks of the members whose scores lie between the bounds.
    pub fn ranks_by_score(&self, min: Bound<f64>, max: Bound<f64>) -> Range<usize> {
        self.ranks_between(min, max, |score, ties| {
            let order = to_order(score) + u64::from(ties == Ties::Below);
            self.search(Key { order, member: &[] }).unwrap_or_else(|rank| rank)
        })
    }

    /// The ranks of the members whose bytes lie between the bounds, given that scores and bytes agree in order.
    pub fn ranks_by_member(&self, min: Bound<&[u8]>, max: Bound<&[u8]>) -> Range<usize> {
        let Some((_, score)) = self.range(0..1).next() else { return 0..0 };
        if self.range(self.len() - 1..self.len()).any(|(_, highest)| highest != score) {
            return self.ranks_between(min, max, |member, ties| self.bisect_by_member(member, ties));
        }
        self.ranks_between(min, max, |member, ties| {
            match self.search(Key { order: to_order(score), member }) {
                Ok(rank) => rank + usize::from(ties == Ties::Below),
                Err(rank) => rank,
            }
        })
    }

    /// The number of members below `member`. The tree is keyed by score first, so this halves over ranks.
    fn bisect_by_member(&self, member: &[u8], ties: Ties) -> usize {
        let is_below = |other: &[u8]| other < member || (other == member && ties == Ties::Below);
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            if self.range(middle..middle + 1).any(|(other, _)| is_below(other)) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low
    }

    fn ranks_between<T>(
        &self,
        min: Bound<T>,
        max: Bound<T>,
        below: impl Fn(T, Ties) -> usize,
    ) -> Range<usize> {
        let start = match min {
            Bound::Included(min) => below(min, Ties::Above),
            Bound::Excluded(min) => below(min, Ties::Below),
            Bound::Unbounded => 0,
        };
        let end = match max {
            Bound::Included(max) => below(max, Ties::Below),
            Bound::Excluded(max) => below(max, Ties::Above),
            Bound::Unbounded => self.len(),
        };
        start..end.max(start)
    }

    /// The members at `ranks` with their scores, lowest first; ranks past the end are ignored.
    pub fn range(&self, ranks: Range<usize>) -> impl Iterator<Item = (&[u8], f64)> {
        let ranks = self.clamp(ranks);
        let keys = match &self.0 {
            Repr::Small(packed) => Either::Left(packed.iter().take(ranks.end).skip(ranks.start).map(key_of)),
            Repr::Large(large) => Either::Right(large.ranks.range(ranks)),
        };
        keys.map(scored)
    }

    /// The same members as [`Self::range`], highest first.
    pub fn range_reversed(&self, ranks: Range<usize>) -> impl Iterator<Item = (&[u8], f64)> {
        match &self.0 {
            Repr::Small(_) => {
                Either::Left(self.range(ranks).collect::<smallvec::SmallVec<[_; 16]>>().into_iter())
            }
            Repr::Large(large) => Either::Right(large.ranks.range(self.clamp(ranks)).map(scored)),
        }
        .rev()
    }

    /// Every member with its score, lowest first.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], f64)> {
        self.range(0..self.len())
    }

    /// One step of ZSCAN: visits about `count` members and returns the next cursor, or 0 at the end.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut((&'a [u8], f64))) -> u64 {
        match &self.0 {
            Repr::Small(_) => {
                self.iter().for_each(visit);
                0
            }
            Repr::Large(large) => large.scores.scan(cursor, count, |record| visit(scored(key_of(record)))),
        }
    }

    /// Picks a member, each with the same chance.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<(&[u8], f64)> {
        match &self.0 {
            Repr::Small(packed) => self.iter().nth(rng.usize(..packed.len().max(1))),
            Repr::Large(large) => large.scores.random(rng).map(key_of).map(scored),
        }
    }
}

/// On which side of a cut the members equal to it fall.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ties {
    Below,
    Above,
}

impl Large {
    fn insert(&mut self, key: Key<'_>) -> Option<u64> {
        let old = self.scores.insert(record_of(key)).flatten();
        if old != Some(key.order) {
            if let Some(order) = old {
                self.ranks.remove(Key { order, member: key.member });
            }
            let shared = (key.member.len() > Key::MAX_INLINE).then(|| self.scores.shared(key.member));
            self.ranks.insert(key, shared.flatten());
        }
        old
    }
}
