//! Fills a keyspace from an RDB.

use std::io::Read;

use redoubt_store::{Entry, Keyspace, Spot};

use super::format::aux;
use super::{Cause, Error, Item, ReadOptions, Reader};
use crate::{Position, Progress};

const BATCH: usize = 64;
/// A database's stated size is believed, and allocated for, once one in this many of its keys has arrived.
const CREDIT: usize = 16;

/// What an RDB held besides its keys.
#[derive(Clone, Debug)]
pub struct Loaded {
    /// The replication position of its data, if it states one.
    pub position: Option<Position>,
    /// The source code of its function libraries.
    pub functions: Vec<Vec<u8>>,
    /// Its AUX fields.
    pub aux: Vec<(String, Vec<u8>)>,
    /// How many keys were loaded.
    pub keys: u64,
    /// How many had expired.
    pub expired: u64,
    /// Its length in bytes.
    pub length: u64,
}

impl Loaded {
    /// The AUX field `name`, as text.
    pub fn field(&self, name: &str) -> Option<&str> {
        str::from_utf8(&self.aux.iter().find(|(found, _)| found == name)?.1).ok()
    }

    fn stated_position(&self) -> Option<Position> {
        Some(Position {
            id: self.field(aux::REPLICATION_ID).filter(|id| Position::is_id(id))?.into(),
            offset: self.field(aux::REPLICATION_OFFSET)?.parse().ok()?,
            db: self.field(aux::REPLICATION_DB)?.parse().ok()?,
            extra: self.field(aux::REPLICATION_EXTRA).unwrap_or_default().into(),
        })
    }
}

/// Loads `source` into an empty `keyspace`, which is to be discarded if that fails.
pub fn load(
    source: impl Read,
    keyspace: &mut Keyspace,
    options: &ReadOptions,
    progress: &Progress,
) -> Result<Loaded, Error> {
    let databases = keyspace.dbs().len();
    let mut reader = Reader::new(source, ReadOptions { databases, ..options.clone() })?;
    let mut filler = Filler { keyspace, waiting: Vec::with_capacity(BATCH), claims: vec![None; databases] };
    let (mut aux, mut functions, mut keys, mut reported) = (Vec::new(), Vec::new(), 0, 0);
    let mut is_finished = false;
    while !is_finished {
        match reader.next_item()? {
            Some(Item::Entry { db, entry }) => {
                filler.push(db, entry);
                keys += 1;
                progress.key_done();
            }
            Some(Item::Size { db, keys }) => filler.claims[db] = keys.try_into().ok(),
            Some(Item::Aux { name, value }) => aux.push((name, value)),
            Some(Item::Function(code)) => functions.push(code),
            None => is_finished = true,
        }
        let at = reader.offset();
        if progress.is_cancelled() {
            return Err(Error { cause: Cause::Cancelled, at, key: None });
        }
        if is_finished || filler.waiting.len() == BATCH {
            let repeated = |key| Error { cause: Cause::Corrupt("a key occurs twice"), at, key: Some(key) };
            filler.flush().map_err(repeated)?;
            progress.add_bytes(at - std::mem::replace(&mut reported, at));
        }
    }
    let (expired, length) = (reader.expired(), reader.offset());
    let loaded = Loaded { position: None, functions, aux, keys, expired, length };
    Ok(Loaded { position: loaded.stated_position().filter(|position| position.db < databases), ..loaded })
}

/// Inserts entries a few at a time, so that the waits for their buckets overlap.
struct Filler<'a> {
    keyspace: &'a mut Keyspace,
    waiting: Vec<(usize, Spot, Entry)>,
    /// The size that the input claims for each database, until room has been made for it.
    claims: Vec<Option<usize>>,
}

impl Filler<'_> {
    #[inline]
    fn push(&mut self, number: usize, entry: Entry) {
        let db = self.keyspace.db_mut(number);
        if let Some(claim) = self.claims[number].take_if(|claim| *claim / CREDIT <= db.len()) {
            db.reserve(claim);
        }
        self.waiting.push((number, db.spot(entry.key()), entry));
    }

    /// Fails with a key that is there already.
    fn flush(&mut self) -> Result<(), Vec<u8>> {
        self.waiting.iter().for_each(|&(number, spot, _)| self.keyspace.db(number).prefetch_bucket(spot));
        for (number, spot, entry) in self.waiting.drain(..) {
            let db = self.keyspace.db_mut(number);
            if db.find_at(spot, entry.key()).is_some() {
                return Err(entry.key().to_vec());
            }
            db.add(spot, entry);
        }
        Ok(())
    }
}
