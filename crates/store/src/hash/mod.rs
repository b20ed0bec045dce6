//! Hashes, whose fields can expire.
//!
//! A hash has no clock: a field whose time has passed is there until [`Hash::remove_expired`] takes it.

mod bulk;
#[cfg(test)]
mod tests;

use either::Either;
use triomphe::Arc;

pub use self::bulk::{HashLoader, HashWalk};
use crate::Limits;
use crate::parts::{Key, Packed, Probe, Record, Table, Tree};

/// The mode of a packed hash in which some field has had an expiry.
const MAY_EXPIRE: u8 = 1;

/// A map from fields to values. A small one keeps the order of insertion.
#[derive(Clone, Debug)]
pub struct Hash(Repr);

#[derive(Clone, Debug)]
enum Repr {
    Small(Packed),
    Large(Arc<Large>),
}

#[derive(Clone, Debug, Default)]
struct Large {
    fields: Table,
    /// The fields that expire, soonest first.
    expiries: Option<Tree>,
}

/// One field of a [`Hash`](struct@Hash).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field<'a> {
    /// The field's name.
    pub name: &'a [u8],
    /// The field's value.
    pub value: &'a [u8],
    /// When it expires, in Unix milliseconds.
    pub expiry: Option<u64>,
}

impl<'a> Field<'a> {
    /// A field that does not expire.
    pub fn new(name: &'a [u8], value: &'a [u8]) -> Self {
        Self { name, value, expiry: None }
    }

    /// Whether its expiry, if it has one, is not before `now`.
    #[inline]
    pub fn is_live(&self, now: u64) -> bool {
        self.expiry.is_none_or(|expiry| expiry >= now)
    }

    fn from_record(record: Record<'a>) -> Self {
        Self { name: record.key, value: record.value, expiry: record.stamp }
    }

    fn record(self) -> Record<'a> {
        Record { key: self.name, value: self.value, stamp: self.expiry }
    }

    fn longest_part(self) -> usize {
        self.name.len().max(self.value.len())
    }
}

impl Default for Hash {
    fn default() -> Self {
        Self(Repr::Small(Packed::default()))
    }
}

impl Hash {
    /// The number of fields.
    pub fn len(&self) -> usize {
        match &self.0 {
            Repr::Small(packed) => packed.len(),
            Repr::Large(large) => large.fields.len(),
        }
    }

    /// Whether there are no fields.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Redis's name for the nearest of its own encodings.
    pub fn encoding(&self) -> &'static str {
        match &self.0 {
            Repr::Small(packed) if packed.mode() == MAY_EXPIRE => "listpackex",
            Repr::Small(_) => "listpack",
            Repr::Large(_) => "hashtable",
        }
    }

    /// An estimate of the bytes on the heap, in constant time.
    pub fn memory_usage(&self) -> usize {
        match &self.0 {
            Repr::Small(packed) => packed.memory_usage(),
            Repr::Large(large) => {
                large.fields.memory_usage() + 32 * large.expiries.as_ref().map_or(0, Tree::len)
            }
        }
    }

    /// Roughly how many allocations dropping it frees.
    pub fn allocations(&self) -> usize {
        match &self.0 {
            Repr::Small(_) => 1,
            Repr::Large(large) => {
                large.fields.allocations() + large.expiries.as_ref().map_or(0, Tree::allocations)
            }
        }
    }

    #[inline]
    pub(crate) fn probe(&self, member: &[u8]) -> Option<Probe<'_>> {
        match &self.0 {
            Repr::Small(packed) => packed.probe(),
            Repr::Large(large) => Some(large.fields.probe(member)),
        }
    }

    /// The field called `name`.
    pub fn get(&self, name: &[u8]) -> Option<Field<'_>> {
        let record = match &self.0 {
            Repr::Small(packed) => packed.find(name).map(|(_, record)| record),
            Repr::Large(large) => large.fields.get(name),
        };
        record.map(Field::from_record)
    }

    /// Stores `field`, replacing the value and the expiry of its namesake. Returns whether it is new.
    pub fn insert(&mut self, field: Field<'_>, limits: &Limits) -> bool {
        let packed = match &mut self.0 {
            Repr::Small(packed) => packed,
            Repr::Large(large) => return Arc::make_mut(large).insert(field.record()),
        };
        let old = packed.find(field.name).map(|(at, _)| at);
        let is_new = old.is_none();
        if !limits.hash.allows(packed.len() + usize::from(is_new), field.longest_part()) {
            *self = Self::large(packed.iter());
            return self.insert(field, limits);
        }
        match old {
            Some(at) => packed.replace(at, field.record()),
            None => packed.push(field.record()),
        }
        if field.expiry.is_some() {
            packed.set_mode(MAY_EXPIRE);
        }
        is_new
    }

    fn large<'a>(records: impl Iterator<Item = Record<'a>>) -> Self {
        let mut large = Large::default();
        for record in records {
            large.insert(record);
        }
        Self(Repr::Large(Arc::new(large)))
    }

    /// Sets or clears a field's expiry. Returns whether the field exists.
    pub fn set_expiry(&mut self, name: &[u8], expiry: Option<u64>, limits: &Limits) -> bool {
        let Some(value) = self.get(name).map(|field| field.value.to_vec()) else { return false };
        self.insert(Field { name, value: &value, expiry }, limits);
        true
    }

    /// Removes a field. Returns whether it was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        match &mut self.0 {
            Repr::Small(packed) => packed.find(name).map(|(at, _)| at).map(|at| packed.remove(at)).is_some(),
            Repr::Large(large) => Arc::make_mut(large).remove(name),
        }
    }

    /// The earliest expiry of any field.
    #[inline]
    pub fn next_expiry(&self) -> Option<u64> {
        match &self.0 {
            Repr::Small(packed) if packed.mode() != MAY_EXPIRE => None,
            Repr::Small(packed) => packed.iter().filter_map(|record| record.stamp).min(),
            Repr::Large(large) => Some(large.expiries.as_ref()?.first()?.order),
        }
    }

    /// Removes up to `limit` fields whose expiry is at or before `now`, and returns their names.
    pub fn remove_expired(&mut self, now: u64, limit: usize) -> Vec<Vec<u8>> {
        let names: Vec<_> = self.expired(now).take(limit).map(<[u8]>::to_vec).collect();
        for name in &names {
            self.remove(name);
        }
        names
    }

    /// The names of the fields whose expiry is at or before `now`.
    pub fn expired(&self, now: u64) -> impl Iterator<Item = &[u8]> {
        match &self.0 {
            Repr::Small(packed) => Either::Left(
                packed.iter().filter(move |record| record.stamp.is_some_and(|at| at <= now)).map(|r| r.key),
            ),
            Repr::Large(large) => {
                let soonest_first = large.expiries.iter().flat_map(|tree| tree.range(0..tree.len()));
                Either::Right(soonest_first.take_while(move |key| key.order <= now).map(|key| key.member))
            }
        }
    }

    /// Every field.
    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        let records = match &self.0 {
            Repr::Small(packed) => Either::Left(packed.iter()),
            Repr::Large(large) => Either::Right(large.fields.iter()),
        };
        records.map(Field::from_record)
    }

    /// One step of HSCAN: visits about `count` fields and returns the next cursor, or 0 at the end.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(Field<'a>)) -> u64 {
        match &self.0 {
            Repr::Small(_) => {
                self.iter().for_each(visit);
                0
            }
            Repr::Large(large) => {
                large.fields.scan(cursor, count, |record| visit(Field::from_record(record)))
            }
        }
    }

    /// Picks a field, each with the same chance.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<Field<'_>> {
        match &self.0 {
            Repr::Small(packed) => self.iter().nth(rng.usize(..packed.len().max(1))),
            Repr::Large(large) => large.fields.random(rng).map(Field::from_record),
        }
    }
}

impl Large {
    fn insert(&mut self, record: Record<'_>) -> bool {
        let old = self.fields.insert(record);
        self.move_expiry(record.key, old.flatten(), record.stamp);
        old.is_none()
    }

    fn remove(&mut self, name: &[u8]) -> bool {
        let old = self.fields.remove(name);
        self.move_expiry(name, old.flatten(), None);
        old.is_some()
    }

    fn move_expiry(&mut self, member: &[u8], from: Option<u64>, to: Option<u64>) {
        if from == to {
            return;
        }
        let expiries = self.expiries.get_or_insert_default();
        if let Some(order) = from {
            expiries.remove(Key { order, member });
        }
        if let Some(order) = to {
            expiries.insert(Key { order, member }, None);
        }
    }
}
