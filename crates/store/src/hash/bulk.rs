//! Moving a whole hash in or out, for files and full syncs.

use triomphe::Arc;

use super::{Field, Hash, MAY_EXPIRE, Repr};
use crate::Limits;
use crate::parts::{Packed, PackedBuilder, TableWalk};

/// Builds a hash in linear time.
#[derive(Debug)]
pub struct HashLoader {
    limits: Limits,
    small: PackedBuilder,
    mode: u8,
    large: Option<Hash>,
}

impl HashLoader {
    /// Starts an empty hash.
    pub fn new(limits: &Limits) -> Self {
        Self { limits: *limits, small: PackedBuilder::default(), mode: 0, large: None }
    }

    /// Adds a field. Returns false if its name was given before.
    pub fn push(&mut self, field: Field<'_>) -> bool {
        if self.large.is_none() && self.limits.hash.allows(self.small.len() + 1, field.longest_part()) {
            if field.expiry.is_some() {
                self.mode = MAY_EXPIRE;
            }
            return self.small.push_unique(field.record());
        }
        self.large.get_or_insert_with(|| Hash::large(self.small.iter())).insert(field, &self.limits)
    }

    /// The hash of all the fields given.
    pub fn finish(self) -> Hash {
        self.large.unwrap_or_else(|| Hash(Repr::Small(self.small.finish(self.mode))))
    }
}

/// An owned visit of a hash's fields, in steps of bounded length.
#[derive(Debug)]
pub struct HashWalk {
    small: Option<Packed>,
    large: TableWalk,
}

impl Hash {
    /// Starts a visit that can be spread over time. Walk a clone to keep the hash.
    pub fn into_walk(self) -> HashWalk {
        match self.0 {
            Repr::Small(packed) => HashWalk { small: Some(packed), large: TableWalk::default() },
            Repr::Large(large) => {
                HashWalk { small: None, large: Arc::unwrap_or_clone(large).fields.into_walk() }
            }
        }
    }
}

impl HashWalk {
    /// Visits the next few hundred fields at most. Returns false, having visited none, once it is over.
    pub fn step(&mut self, mut visit: impl FnMut(Field<'_>)) -> bool {
        match self.small.take() {
            Some(packed) => {
                packed.iter().map(Field::from_record).for_each(visit);
                true
            }
            None => self.large.step(|record| visit(Field::from_record(record))),
        }
    }
}
