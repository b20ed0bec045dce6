//! Sets.

mod bulk;
mod integers;
mod member;
#[cfg(test)]
mod tests;

use either::Either;
use triomphe::Arc;

pub use self::bulk::{SetLoader, SetWalk};
pub use self::member::Member;
use self::member::as_integer;
use crate::Limits;
use crate::parts::{Packed, Probe, Record, Table};

/// A set of byte strings. A small one keeps the order of insertion, or numeric order if all are integers.
#[derive(Clone, Debug)]
pub struct Set(Repr);

#[derive(Clone, Debug)]
enum Repr {
    /// Integers or records; a third variant would make every key's value a word longer.
    Small(Packed),
    Large(Arc<Table>),
}

impl Default for Set {
    fn default() -> Self {
        Self(Repr::Small(Packed::default()))
    }
}

impl Set {
    /// The number of members.
    pub fn len(&self) -> usize {
        match &self.0 {
            Repr::Small(packed) => packed.len(),
            Repr::Large(table) => table.len(),
        }
    }

    #[inline]
    pub(crate) fn probe(&self, member: &[u8]) -> Option<Probe<'_>> {
        match &self.0 {
            Repr::Small(packed) => packed.probe(),
            Repr::Large(table) => Some(table.probe(member)),
        }
    }

    /// Whether there are no members.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Redis's name for the nearest of its own encodings.
    pub fn encoding(&self) -> &'static str {
        match &self.0 {
            Repr::Small(packed) if integers::holds(packed) => "intset",
            Repr::Small(_) => "listpack",
            Repr::Large(_) => "hashtable",
        }
    }

    /// An estimate of the bytes on the heap, in constant time.
    pub fn memory_usage(&self) -> usize {
        match &self.0 {
            Repr::Small(packed) => packed.memory_usage(),
            Repr::Large(table) => table.memory_usage(),
        }
    }

    /// Roughly how many allocations dropping it frees.
    pub fn allocations(&self) -> usize {
        match &self.0 {
            Repr::Small(_) => 1,
            Repr::Large(table) => table.allocations(),
        }
    }

    /// Whether `member` is in the set.
    pub fn contains(&self, member: &[u8]) -> bool {
        match &self.0 {
            Repr::Small(packed) if integers::holds(packed) => {
                as_integer(member).is_some_and(|number| integers::search(packed, number).is_ok())
            }
            Repr::Small(packed) => packed.find(member).is_some(),
            Repr::Large(table) => table.get(member).is_some(),
        }
    }

    /// Adds `member`. Returns whether it is new.
    pub fn insert(&mut self, member: &[u8], limits: &Limits) -> bool {
        let packed = match &mut self.0 {
            Repr::Small(packed) => packed,
            Repr::Large(table) => return Arc::make_mut(table).insert(Record::bare(member)).is_none(),
        };
        let len = packed.len() + 1;
        if !integers::holds(packed) {
            if packed.find(member).is_some() {
                return false;
            }
            if limits.set.allows(len, member.len()) {
                packed.push(Record::bare(member));
                return true;
            }
        } else if let Some(number) = as_integer(member) {
            let Err(index) = integers::search(packed, number) else { return false };
            if limits.packs_integers(len) {
                integers::insert(packed, index, number);
                return true;
            }
        } else {
            let members: Vec<_> = self.iter().chain([Member::stored(member)]).collect();
            if members.iter().all(|member| limits.set.allows(len, member.len())) {
                self.0 = Repr::Small(Packed::from_records(members.iter().map(|member| Record::bare(member))));
                return true;
            }
        }
        *self = Self::large(self.iter().chain([Member::stored(member)]));
        true
    }

    fn large<'a>(members: impl Iterator<Item = Member<'a>>) -> Self {
        let mut table = Table::default();
        for member in members {
            table.insert(Record::bare(&member));
        }
        Self(Repr::Large(Arc::new(table)))
    }

    /// Removes `member`. Returns whether it was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Repr::Small(packed) if integers::holds(packed) => {
                let index = as_integer(member).and_then(|number| integers::search(packed, number).ok());
                index.map(|index| integers::remove(packed, index)).is_some()
            }
            Repr::Small(packed) => {
                packed.find(member).map(|(at, _)| at).map(|at| packed.remove(at)).is_some()
            }
            Repr::Large(table) => Arc::make_mut(table).remove(member).is_some(),
        }
    }

    /// Every member.
    pub fn iter(&self) -> impl Iterator<Item = Member<'_>> {
        let records = match &self.0 {
            Repr::Small(packed) if integers::holds(packed) => {
                return Either::Left(integers::iter(packed).map(Member::integer));
            }
            Repr::Small(packed) => Either::Left(packed.iter()),
            Repr::Large(table) => Either::Right(table.iter()),
        };
        Either::Right(records.map(|record| Member::stored(record.key)))
    }

    /// One step of SSCAN: visits about `count` members and returns the next cursor, or 0 at the end.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(Member<'a>)) -> u64 {
        match &self.0 {
            Repr::Small(_) => {
                self.iter().for_each(visit);
                0
            }
            Repr::Large(table) => table.scan(cursor, count, |record| visit(Member::stored(record.key))),
        }
    }

    /// Picks a member, each with the same chance.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<Member<'_>> {
        let record = match &self.0 {
            _ if self.is_empty() => None,
            Repr::Small(packed) if integers::holds(packed) => {
                return Some(Member::integer(integers::get(packed, rng.usize(..packed.len()))));
            }
            Repr::Small(packed) => packed.iter().nth(rng.usize(..packed.len())),
            Repr::Large(table) => table.random(rng),
        };
        record.map(|record| Member::stored(record.key))
    }
}
