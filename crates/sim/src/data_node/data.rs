//! A simulated node's keyspace.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use redoubt_resp::encode_command;

use super::next_command;

/// A map of strings, with a digest that makes two of them cheap to compare.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Data {
    digest: u64,
    entries: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Data {
    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        self.entries.get(key).map(Vec::as_slice)
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.entries.keys().map(Vec::as_slice)
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Equal for equal contents, however they came about.
    pub fn digest(&self) -> u64 {
        self.digest
    }

    pub fn insert(&mut self, key: &[u8], value: &[u8]) {
        self.remove(key);
        self.digest ^= hash(key, value);
        self.entries.insert(key.to_vec(), value.to_vec());
    }

    pub fn remove(&mut self, key: &[u8]) {
        if let Some(value) = self.entries.remove(key) {
            self.digest ^= hash(key, &value);
        }
    }

    /// Executes SET or DEL. Other commands change nothing.
    pub(super) fn apply(&mut self, words: &[&[u8]]) {
        match words {
            [b"SET", key, value] => self.insert(key, value),
            [b"DEL", key] => self.remove(key),
            _ => {}
        }
    }

    pub(super) fn to_snapshot(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.entries.iter().for_each(|(key, value)| encode_command(&mut bytes, &[b"SET", &key[..], value]));
        bytes
    }

    pub(super) fn from_snapshot(mut bytes: &[u8]) -> Self {
        let mut data = Self::default();
        while let Some((words, length)) = next_command(bytes) {
            data.apply(&words);
            bytes = &bytes[length..];
        }
        assert!(bytes.is_empty(), "a snapshot ends in the middle of a command");
        data
    }
}

fn hash(key: &[u8], value: &[u8]) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one((key, value))
}
