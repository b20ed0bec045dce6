//! Fingerprints of the data that do not depend on how it is stored, for comparing copies.

use redoubt_store::stream::StreamId;
use redoubt_store::{Entry, Keyspace, Stream, ValueRef};
use xxhash_rust::xxh3::xxh3_128_with_seed;

/// A fingerprint. That of nothing is zero.
#[derive(Clone, Copy, Default)]
pub struct Digest(u128);

impl Digest {
    pub fn of_keyspace(keyspace: &Keyspace) -> Self {
        let entries = keyspace
            .dbs()
            .iter()
            .enumerate()
            .flat_map(|(number, db)| db.entries().map(move |entry| (number, entry)));
        Self::unordered(
            entries.map(|(number, entry)| Self::of_value(entry).then(entry.key()).then(number.to_le_bytes())),
        )
    }

    /// An expiry counts only by its presence, as in Redis.
    pub fn of_value(entry: &Entry) -> Self {
        let empty = Self::default();
        let contents = match entry.value() {
            ValueRef::String(bytes) => empty.then(bytes),
            ValueRef::List(list) => list.iter().fold(empty, Self::then),
            ValueRef::Set(set) => Self::unordered(set.iter().map(|member| empty.then(member))),
            ValueRef::Hash(hash) => Self::unordered(hash.iter().map(|field| {
                empty.then(field.name).then(field.value).then([u8::from(field.expiry.is_some())])
            })),
            // Adding zero makes the two zeros one.
            ValueRef::SortedSet(set) => set
                .iter()
                .fold(empty, |sum, (member, score)| sum.then(member).then((score + 0.0).to_le_bytes())),
            ValueRef::Stream(stream) => Self::of_stream(stream),
        };
        contents.then(entry.value().type_name()).then([u8::from(entry.expiry().is_some())])
    }

    fn of_stream(stream: &Stream) -> Self {
        let mut digest = Self::default();
        for entry in stream.log().iter() {
            digest = entry
                .fields
                .fold(digest.then(entry.id.to_string()), |sum, (name, value)| sum.then(name).then(value));
        }
        for (name, group) in stream.groups() {
            let pending = group.pending(StreamId::default()).map(|(id, _)| id.to_string());
            digest = pending.fold(digest.then(name), Self::then);
        }
        digest
    }

    fn then(self, bytes: impl AsRef<[u8]>) -> Self {
        Self(xxh3_128_with_seed(bytes.as_ref(), (self.0 ^ self.0 >> 64) as u64))
    }

    fn unordered(parts: impl Iterator<Item = Self>) -> Self {
        Self(parts.fold(0, |sum, part| sum.wrapping_add(part.0)))
    }

    /// Forty hex digits, as many as Redis gives.
    pub fn to_text(self) -> String {
        format!("{:040x}", self.0)
    }
}
