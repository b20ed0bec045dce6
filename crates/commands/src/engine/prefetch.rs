//! Loading into the cache what the next commands will probably use.
//!
//! A lookup is a chain of cache misses: bucket, entry, and for a collection its own bucket and record. Each step
//! is started for a whole batch before the next is, so that the waits overlap. A wrong guess costs only time.

use redoubt_store::{Db, Entry};
use smallvec::SmallVec;

use super::Engine;

type Batch<T> = SmallVec<[T; 32]>;

impl Engine {
    /// Starts loading the entries of `keys`, each of which comes with its database.
    #[inline]
    pub fn prefetch<'a>(&self, keys: impl Iterator<Item = (usize, &'a [u8])>) {
        prefetch_entries(keys.map(|(db, key)| (self.keyspace.db(db), key, ())), |_, ()| {});
    }

    /// Starts loading what `commands` use, on the guess that a key comes first and any member after it.
    #[inline]
    pub fn prefetch_commands<'a>(&self, db: usize, commands: impl Iterator<Item = &'a [&'a [u8]]>) {
        let db = self.keyspace.db(db);
        let keys = commands.filter_map(|words| Some((db, *words.get(1)?, &words[2..])));
        let mut entries = Batch::new();
        prefetch_entries(keys, |entry, rest| {
            if !rest.is_empty() {
                entries.push((entry, rest));
            }
        });
        let mut probes = Batch::new();
        for (entry, rest) in entries {
            probes.extend(entry.prefetch_member(rest));
        }
        probes.iter().for_each(|probe| probe.prefetch_record());
    }
}

#[inline]
fn prefetch_entries<'a, 'k, T: Copy>(
    keys: impl Iterator<Item = (&'a Db, &'k [u8], T)>,
    mut found: impl FnMut(&'a Entry, T),
) {
    let mut spots = Batch::new();
    for (db, key, extra) in keys {
        let spot = db.spot(key);
        db.prefetch_bucket(spot);
        spots.push((db, spot, extra));
    }
    for &(db, spot, extra) in &spots {
        if let Some(entry) = db.prefetch_entry(spot) {
            found(entry, extra);
        }
    }
}
