//! Who is interested in which key.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

/// For each key of each database, an ordered set. Keys and databases with empty sets are absent.
pub(crate) struct KeyIndex<T>(BTreeMap<usize, HashMap<Box<[u8]>, BTreeSet<T>>>);

impl<T> Default for KeyIndex<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T: Ord> KeyIndex<T> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The number of keys.
    pub fn len(&self) -> usize {
        self.0.values().map(HashMap::len).sum()
    }

    #[inline]
    pub fn get(&self, db: usize, key: &[u8]) -> Option<&BTreeSet<T>> {
        self.0.get(&db)?.get(key)
    }

    pub fn keys(&self, db: usize) -> impl Iterator<Item = &[u8]> {
        self.0.get(&db).into_iter().flat_map(HashMap::keys).map(Box::as_ref)
    }

    /// Says whether `member` is new for this key.
    pub fn insert(&mut self, db: usize, key: &[u8], member: T) -> bool {
        self.0.entry(db).or_default().entry(key.into()).or_default().insert(member)
    }

    pub fn remove(&mut self, db: usize, key: &[u8], member: &T) {
        let Some(keys) = self.0.get_mut(&db) else { return };
        if keys.get_mut(key).is_some_and(|members| members.remove(member) && members.is_empty()) {
            keys.remove(key);
        }
        if keys.is_empty() {
            self.0.remove(&db);
        }
    }
}
