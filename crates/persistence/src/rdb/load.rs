//! Fills a keyspace from an RDB.
//!
//! Decoding is bound by allocation and insertion by cache misses, so they run on two threads.

use std::io::Read;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use redoubt_store::{Entry, Keyspace};

use super::format::aux;
use super::{Cause, Error, Item, ReadOptions, Reader, Version};
use crate::{Position, Progress};

const BATCH: usize = 4096;
/// How many buckets are fetched from memory at a time.
const PREFETCH: usize = 16;

type Batch = Vec<(usize, Entry)>;

/// What an RDB held besides its keys.
#[derive(Clone, Debug)]
pub struct Loaded {
    /// Its version.
    pub version: Version,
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
    let (sender, receiver) = sync_channel(8);
    let (loaded, duplicate) = std::thread::scope(|threads| {
        let inserter = threads.spawn(|| insert_all(receiver, keyspace));
        (decode_all(&mut reader, sender, progress), inserter.join().expect("inserting does not panic"))
    });
    if duplicate.is_some() {
        return Err(Error {
            cause: Cause::Corrupt("a key occurs twice"),
            at: reader.offset(),
            key: duplicate,
        });
    }
    let loaded = loaded?;
    Ok(Loaded { position: loaded.stated_position().filter(|position| position.db < databases), ..loaded })
}

fn decode_all(
    reader: &mut Reader<impl Read>,
    batches: SyncSender<Batch>,
    progress: &Progress,
) -> Result<Loaded, Error> {
    let (mut aux, mut functions, mut keys) = (Vec::new(), Vec::new(), 0);
    let (mut batch, mut reported) = (Vec::new(), 0);
    loop {
        let item = reader.next_item()?;
        let is_end = item.is_none();
        match item {
            Some(Item::Entry { db, entry }) => {
                batch.push((db, entry));
                keys += 1;
                progress.key_done();
            }
            Some(Item::Aux { name, value }) => aux.push((name, value)),
            Some(Item::Function(code)) => functions.push(code),
            None => {}
        }
        let at = reader.offset();
        if is_end || at - reported >= 16 << 10 {
            progress.add_bytes(at - std::mem::replace(&mut reported, at));
        }
        let is_due = is_end || batch.len() == BATCH;
        let mut send = || batches.send(std::mem::replace(&mut batch, Vec::with_capacity(BATCH)));
        if progress.is_cancelled() || (is_due && send().is_err()) {
            return Err(Error { cause: Cause::Cancelled, at, key: None });
        }
        if is_end {
            let (version, expired) = (reader.version(), reader.expired());
            return Ok(Loaded { version, position: None, functions, aux, keys, expired, length: at });
        }
    }
}

/// Inserts entries until they end, or until a key repeats, which it returns.
fn insert_all(batches: Receiver<Batch>, keyspace: &mut Keyspace) -> Option<Vec<u8>> {
    let mut spots = Vec::with_capacity(BATCH);
    for batch in batches {
        spots.clear();
        spots.extend(batch.iter().map(|(db, entry)| (*db, keyspace.db(*db).spot(entry.key()))));
        for (index, (db, entry)) in batch.into_iter().enumerate() {
            if let Some(&(db, spot)) = spots.get(index + PREFETCH) {
                keyspace.db(db).prefetch_bucket(spot);
            }
            let (db, spot) = (keyspace.db_mut(db), spots[index].1);
            if db.find_at(spot, entry.key()).is_some() {
                return Some(entry.key().to_vec());
            }
            db.add(spot, entry);
        }
    }
    None
}
