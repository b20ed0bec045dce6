//! Moving a whole set in or out, for files, full syncs and set algebra.

use triomphe::Arc;

use super::{Member, Repr, Set, as_integer, integers};
use crate::Limits;
use crate::parts::{PackedBuilder, Record, TableWalk};

/// Builds a set in linear time.
#[derive(Debug)]
pub struct SetLoader {
    limits: Limits,
    small: PackedBuilder,
    /// The members as numbers, while all are integers.
    numbers: Option<Vec<i64>>,
    longest: usize,
    large: Option<Set>,
}

impl SetLoader {
    /// Starts an empty set.
    pub fn new(limits: &Limits) -> Self {
        let small = PackedBuilder::default();
        Self { limits: *limits, small, numbers: Some(Vec::new()), longest: 0, large: None }
    }

    /// Adds a member. Returns false if it was given before.
    pub fn push(&mut self, member: &[u8]) -> bool {
        if let Some(large) = &mut self.large {
            return large.insert(member, &self.limits);
        }
        if !self.small.push_unique(Record::bare(member)) {
            return false;
        }
        self.longest = self.longest.max(member.len());
        match (&mut self.numbers, as_integer(member)) {
            (Some(numbers), Some(number)) => numbers.push(number),
            _ => self.numbers = None,
        }
        let stays_small = match &self.numbers {
            Some(numbers) => self.limits.packs_integers(numbers.len()),
            None => self.limits.set.allows(self.small.len(), self.longest),
        };
        if !stays_small {
            self.large = Some(Set::large(self.small.iter().map(|record| Member::stored(record.key))));
        }
        true
    }

    /// The set of all the members given.
    pub fn finish(self) -> Set {
        match (self.large, self.numbers) {
            (Some(large), _) => large,
            (None, Some(mut numbers)) => {
                numbers.sort_unstable();
                Set(Repr::Small(integers::from_sorted(&numbers)))
            }
            (None, None) => Set(Repr::Small(self.small.finish(0))),
        }
    }
}

/// An owned visit of a set's members, in steps of bounded length.
#[derive(Debug)]
pub struct SetWalk {
    small: Option<Set>,
    large: TableWalk,
}

impl Set {
    /// Starts a visit that can be spread over time. Walk a clone to keep the set.
    pub fn into_walk(self) -> SetWalk {
        match self.0 {
            Repr::Small(_) => SetWalk { small: Some(self), large: TableWalk::default() },
            Repr::Large(table) => SetWalk { small: None, large: Arc::unwrap_or_clone(table).into_walk() },
        }
    }
}

impl SetWalk {
    /// Visits the next few hundred members at most. Returns false, having visited none, once it is over.
    pub fn step(&mut self, mut visit: impl FnMut(&[u8])) -> bool {
        match self.small.take() {
            Some(set) => {
                set.iter().for_each(|member| visit(&member));
                true
            }
            None => self.large.step(|record| visit(record.key)),
        }
    }
}
