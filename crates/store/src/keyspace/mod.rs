//! The numbered databases, and the snapshots that are being taken of them.

mod db;
mod snapshot;
#[cfg(test)]
mod tests;
mod traverse;

pub use db::{Db, Partition, Place, Spot};
pub use snapshot::{Progress, Scope, SnapshotId};
pub use traverse::{Candidates, Sweep};

/// Everything that a server stores. It knows nothing of time: an expired key stays until it is removed.
pub struct Keyspace {
    dbs: Vec<Db>,
    /// Databases that were flushed or replaced. They are kept until no snapshot needs them.
    retired: Vec<Db>,
    snapshots: [Option<SnapshotId>; snapshot::LANES],
    snapshots_started: u64,
}

/// Data that nothing refers to any more. Dropping it may take long, so it can be sent to another thread.
pub struct Garbage(Vec<Db>);

impl Garbage {
    /// The number of keys in it.
    pub fn keys(&self) -> usize {
        self.0.iter().map(Db::len).sum()
    }
}

impl Keyspace {
    /// An empty keyspace. `partition` applies to database 0, the only one that a cluster uses.
    pub fn new(databases: usize, partition: Partition) -> Self {
        let dbs = (0..databases).map(|index| Db::new(if index == 0 { partition } else { Partition::Whole }));
        Self { dbs: dbs.collect(), retired: Vec::new(), snapshots: Default::default(), snapshots_started: 0 }
    }

    /// An empty keyspace of the same shape, to load into and then [`Keyspace::replace`] this one with.
    pub fn empty_like(&self) -> Self {
        Self::new(self.dbs.len(), self.dbs.first().map_or(Partition::Whole, Db::partition))
    }

    /// The databases, by number.
    pub fn dbs(&self) -> &[Db] {
        &self.dbs
    }

    /// The database `index`, which must exist.
    #[inline]
    pub fn db(&self, index: usize) -> &Db {
        &self.dbs[index]
    }

    /// The database `index`, which must exist.
    #[inline]
    pub fn db_mut(&mut self, index: usize) -> &mut Db {
        &mut self.dbs[index]
    }

    /// The number of keys in all databases.
    pub fn len(&self) -> usize {
        self.dbs.iter().map(Db::len).sum()
    }

    /// Whether no database holds a key.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether any hash has a field with an expiry, which older file formats cannot hold.
    pub fn has_field_expiry(&self) -> bool {
        self.dbs.iter().any(|db| db.with_field_expiry() > 0)
    }

    /// Exchanges two databases.
    pub fn swap(&mut self, one: usize, other: usize) {
        self.dbs.swap(one, other);
    }

    /// Empties a database at once. Its memory is freed through [`Keyspace::take_garbage`].
    pub fn flush(&mut self, index: usize) {
        if !self.dbs[index].is_empty() {
            let empty = Db::new(self.dbs[index].partition());
            self.retired.push(std::mem::replace(&mut self.dbs[index], empty));
        }
    }

    /// Removes the keys of one slot at once. Their memory is freed through [`Keyspace::take_garbage`].
    pub fn flush_slot(&mut self, slot: u16) {
        let removed = self.dbs[0].split_off_slot(slot);
        self.retired.push(removed);
    }

    /// Takes over the data of `other`. Running snapshots go on with the old data.
    pub fn replace(&mut self, other: Self) {
        self.retired.append(&mut std::mem::replace(&mut self.dbs, other.dbs));
    }

    /// Hands over what was flushed or replaced, as far as no snapshot still needs it.
    pub fn take_garbage(&mut self) -> Option<Garbage> {
        let unused: Vec<Db> = self.retired.extract_if(.., |db| !db.is_being_saved()).collect();
        (!unused.is_empty()).then_some(Garbage(unused))
    }
}
