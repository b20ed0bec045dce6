//! Moving a whole sorted set in or out, for files, full syncs and set algebra.

use triomphe::Arc;

use super::{Large, Repr, SortedSet, from_order, key_of, record_of, to_order};
use crate::Limits;
use crate::parts::{Key, Packed, PackedBuilder, TableWalk, TreeWalk};

/// Builds a sorted set from members in any order, without moving a small one's bytes for each.
#[derive(Debug)]
pub struct SortedSetLoader {
    limits: Limits,
    small: PackedBuilder,
    large: Option<SortedSet>,
}

impl SortedSetLoader {
    /// Starts an empty sorted set.
    pub fn new(limits: &Limits) -> Self {
        Self { limits: *limits, small: PackedBuilder::default(), large: None }
    }

    /// Adds a member, whose score must not be NaN. Returns false if it was given before.
    pub fn push(&mut self, member: &[u8], score: f64) -> bool {
        if self.large.is_none() && self.limits.sorted_set.allows(self.small.len() + 1, member.len()) {
            return self.small.push_unique(record_of(Key { order: to_order(score), member }));
        }
        let large = self.large.get_or_insert_with(|| SortedSet::large(self.small.iter().map(key_of)));
        large.insert(member, score, &self.limits).is_none()
    }

    /// The sorted set of all the members given.
    pub fn finish(self) -> SortedSet {
        self.large.unwrap_or_else(|| {
            if self.small.iter().map(key_of).is_sorted() {
                return SortedSet(Repr::Small(self.small.finish(0)));
            }
            let mut keys: Vec<_> = self.small.iter().map(key_of).collect();
            keys.sort_unstable();
            SortedSet(Repr::Small(Packed::from_records(keys.into_iter().map(record_of))))
        })
    }
}

/// An owned visit of a sorted set's members, lowest score first, in steps of bounded length.
#[derive(Debug)]
pub struct SortedSetWalk {
    small: Option<SortedSet>,
    ranks: Option<TreeWalk>,
    /// Not read, but freed a piece per step: all at once could stall.
    scores: TableWalk,
}

impl SortedSet {
    /// Starts a visit that can be spread over time. Walk a clone to keep the sorted set.
    pub fn into_walk(self) -> SortedSetWalk {
        let Repr::Large(large) = self.0 else {
            return SortedSetWalk { small: Some(self), ranks: None, scores: TableWalk::default() };
        };
        let Large { scores, ranks } = Arc::unwrap_or_clone(large);
        let mut scores = scores.into_walk();
        scores.skip_shared();
        SortedSetWalk { small: None, ranks: Some(ranks.into_walk()), scores }
    }
}

impl SortedSetWalk {
    /// Visits the next few hundred members at most. Returns false, having visited none, once it is over.
    pub fn step(&mut self, mut visit: impl FnMut(&[u8], f64)) -> bool {
        if let Some(small) = self.small.take() {
            small.iter().for_each(|(member, score)| visit(member, score));
            return true;
        }
        self.scores.skip();
        self.ranks.as_mut().is_some_and(|ranks| ranks.step(|key| visit(key.member, from_order(key.order))))
    }
}
