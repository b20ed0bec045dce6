//! The hash table of large hashes, sets and sorted sets.
//!
//! It uses linear hashing: it grows by splitting one bucket and shrinks by merging two, so no operation
//! rehashes more than a few dozen records. Buckets are grouped in segments behind `Arc`; a clone shares
//! them, and a write copies only the segment it touches.
//!
//! Invariant: a bucket holds the keys whose hashes end in its number. A scan visits these endings in
//! bit-reversed order, in which a bucket's two halves are neighbours, so a cursor keeps its meaning
//! across splits and merges.

use triomphe::Arc;

use super::bucket::Bucket;
use super::record::{Record, SharedRecord};
use crate::hash_bytes;

const SEGMENT: usize = 32;
/// The mean records per bucket above which one is split, and below which two are merged.
const MAX_LOAD: usize = 10;
const MIN_LOAD: usize = 4;

#[derive(Clone, Debug)]
pub(crate) struct Table {
    /// All but the first have room for `SEGMENT` buckets; the first doubles up to that.
    segments: Vec<Arc<[Bucket]>>,
    buckets: usize,
    len: usize,
    /// The records' total size.
    bytes: usize,
    /// No bucket has more records than this.
    widest: usize,
    inline_limit: u8,
}

impl Default for Table {
    fn default() -> Self {
        Self::with_inline_limit(u8::MAX)
    }
}

#[inline]
fn tag(hash: u64) -> u8 {
    (hash >> 56) as u8
}

/// `segment` to write to, copied first if a clone holds it too.
#[inline]
fn unshared(segment: &mut Arc<[Bucket]>) -> &mut [Bucket] {
    if !segment.is_unique() {
        *segment = segment.iter().cloned().collect();
    }
    Arc::get_mut(segment).expect("nothing else holds it")
}

impl Table {
    /// A table in which records of more than `inline_limit` bytes get their own allocation.
    pub fn with_inline_limit(inline_limit: u8) -> Self {
        let segments = vec![Arc::from_iter([Bucket::default()])];
        Self { segments, buckets: 1, len: 0, bytes: 0, widest: 0, inline_limit }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn memory_usage(&self) -> usize {
        let heap = self.bytes + 2 * self.len;
        size_of::<Self>() + heap + heap / 10 + self.buckets * size_of::<Bucket>()
    }

    pub fn allocations(&self) -> usize {
        self.buckets + self.len.min(self.bytes / usize::from(self.inline_limit))
    }

    #[inline]
    fn index_of(&self, hash: u64) -> usize {
        let span = self.buckets.next_power_of_two();
        let index = hash as usize & (span - 1);
        if index < self.buckets { index } else { index - span / 2 }
    }

    #[inline]
    fn bucket(&self, index: usize) -> &Bucket {
        &self.segments[index / SEGMENT][index % SEGMENT]
    }

    #[inline]
    fn bucket_mut(&mut self, index: usize) -> &mut Bucket {
        &mut unshared(&mut self.segments[index / SEGMENT])[index % SEGMENT]
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Record<'_>> {
        let hash = hash_bytes(key);
        self.bucket(self.index_of(hash)).find(tag(hash), key).map(|(_, record)| record)
    }

    /// Starts loading the bucket of `key`.
    #[inline]
    pub fn probe(&self, key: &[u8]) -> Probe<'_> {
        let hash = hash_bytes(key);
        let bucket = self.bucket(self.index_of(hash));
        bucket.prefetch_slots();
        Probe { bucket, tag: tag(hash) }
    }

    /// The allocation that holds `key`'s record, if it has its own.
    pub fn shared(&self, key: &[u8]) -> Option<&SharedRecord> {
        let hash = hash_bytes(key);
        let bucket = self.bucket(self.index_of(hash));
        bucket.shared_at(&bucket.find(tag(hash), key)?.0)
    }

    /// Stores `record`. If it replaces one, returns that one's stamp.
    pub fn insert(&mut self, record: Record<'_>) -> Option<Option<u64>> {
        let hash = hash_bytes(record.key);
        let index = self.index_of(hash);
        let (place, old) = self.bucket(index).find(tag(hash), record.key).unzip();
        if old == Some(record) {
            return Some(record.stamp);
        }
        let (old_size, old_stamp) = old.map(|old| (old.size(), old.stamp)).unzip();
        let inline_limit = self.inline_limit;
        self.bucket_mut(index).put(place, tag(hash), record, inline_limit);
        self.bytes = self.bytes + record.size() - old_size.unwrap_or(0);
        if old_stamp.is_none() {
            self.len += 1;
            self.widest = self.widest.max(self.bucket(index).len());
            if self.len > self.buckets * MAX_LOAD {
                self.grow();
            }
        }
        old_stamp
    }

    /// Removes `key`'s record and returns its stamp.
    pub fn remove(&mut self, key: &[u8]) -> Option<Option<u64>> {
        let hash = hash_bytes(key);
        let index = self.index_of(hash);
        let (place, old) = self.bucket(index).find(tag(hash), key)?;
        let (size, stamp) = (old.size(), old.stamp);
        self.bucket_mut(index).remove(place);
        self.bytes -= size;
        self.len -= 1;
        if self.buckets > 1 && self.len < self.buckets * MIN_LOAD {
            self.shrink();
        }
        Some(stamp)
    }

    fn grow(&mut self) {
        let new = self.buckets;
        if new.is_multiple_of(SEGMENT) {
            self.segments.push(std::iter::repeat_n(Bucket::default(), SEGMENT).collect());
        } else if new == self.segments[0].len() {
            let old = unshared(&mut self.segments[0]).iter_mut().map(std::mem::take);
            self.segments[0] = old.chain(std::iter::repeat_n(Bucket::default(), new)).collect();
        }
        let bit = 1 << new.ilog2();
        let old = std::mem::take(self.bucket_mut(new - bit));
        let [stays, moves] = old.split(|key| hash_bytes(key) as usize & bit != 0);
        *self.bucket_mut(new - bit) = stays;
        *self.bucket_mut(new) = moves;
        self.buckets += 1;
    }

    fn shrink(&mut self) {
        self.buckets -= 1;
        let last = self.buckets;
        let gone = std::mem::take(self.bucket_mut(last));
        let twin = self.bucket_mut(last - (1 << last.ilog2()));
        *twin = std::mem::take(twin).merge(gone);
        let width = twin.len();
        self.widest = self.widest.max(width);
        if last.is_multiple_of(SEGMENT) {
            self.segments.pop();
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Record<'_>> {
        self.segments.iter().flat_map(|segment| segment.iter()).flat_map(Bucket::iter)
    }

    /// Visits whole buckets from `cursor` on until `count` records are seen. Returns the next cursor, or 0.
    pub fn scan<'a>(&'a self, mut cursor: u64, count: usize, mut visit: impl FnMut(Record<'a>)) -> u64 {
        let span = self.buckets.next_power_of_two();
        let mut seen = 0;
        loop {
            let index = self.index_of(cursor);
            for record in self.bucket(index).iter() {
                seen += 1;
                visit(record);
            }
            let is_split = (index | (span / 2)) < self.buckets;
            let mask = if is_split { span - 1 } else { span / 2 - 1 } as u64;
            cursor = (cursor | !mask).reverse_bits().wrapping_add(1).reverse_bits();
            if cursor == 0 || seen >= count {
                return cursor;
            }
        }
    }

    /// Picks a record, each with the same chance.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<Record<'_>> {
        // Drawing a place in a rectangle of buckets, and retrying on an empty one, favours no bucket.
        let width = self.widest.min(self.len);
        (width > 0).then(|| {
            loop {
                if let Some(record) = self.bucket(rng.usize(..self.buckets)).nth(rng.usize(..width)) {
                    break record;
                }
            }
        })
    }

    pub fn into_walk(self) -> TableWalk {
        TableWalk(self.segments)
    }
}

/// A member of a large collection whose bucket is on its way into the cache.
pub struct Probe<'a> {
    bucket: &'a Bucket,
    tag: u8,
}

impl Probe<'_> {
    /// Starts loading the member itself. This waits for the bucket, so start other probes first.
    #[inline]
    pub fn prefetch_record(&self) {
        self.bucket.prefetch_record(self.tag);
    }
}

/// Visits a table a segment at a time, letting go of each so that writers need not copy it any more.
#[derive(Debug, Default)]
pub(crate) struct TableWalk(Vec<Arc<[Bucket]>>);

impl TableWalk {
    /// Visits one segment; false if none was left.
    pub fn step(&mut self, visit: impl FnMut(Record<'_>)) -> bool {
        self.0.pop().map(|segment| segment.iter().flat_map(Bucket::iter).for_each(visit)).is_some()
    }

    /// Skips the segments that another table holds too, which costs no freeing.
    pub fn skip_shared(&mut self) {
        self.0.retain(|segment| Arc::strong_count(segment) == 1);
    }

    /// Skips one segment.
    pub fn skip(&mut self) {
        self.0.pop();
    }
}
