//! The keyspace's hash table: extendible hashing over small segments.
//!
//! Invariant: entries are ordered by hash, across segments and (by home bucket) within one. A position in
//! that order keeps its meaning however the table grows or shrinks, which is what SCAN's cursor and a
//! snapshot's progress rest on.
//!
//! Each cell is one word: an [`Entry`] labelled with 16 bits of its hash and three marks.

mod segment;

pub(crate) use segment::Segment;

use crate::Entry;

/// The mark of an entry that has a deadline. The two lower marks belong to snapshots.
const TIMED: u8 = 0b100;

/// Segments split until this depth, some two billion keys, and then just grow.
const MAX_DEPTH: u8 = 22;

/// How many leading bits of a hash decide its place.
pub(crate) const POSITION_BITS: u32 = MAX_DEPTH as u32 + 16;

/// Two halves of a range that hold fewer entries than this between them are joined.
const MERGE_BELOW: usize = 200;

/// A table that is sized ahead plans at most this many entries for a segment, well short of a split.
const MAX_PLANNED: usize = 720;

/// A table. In a cluster each slot has one, so a small table costs no more than its one segment.
pub(crate) enum Table {
    Single(Segment),
    Split(Box<Directory>),
}

pub(crate) struct Directory {
    /// For each value of a hash's leading `depth` bits, its segment.
    index: Vec<u32>,
    depth: u8,
    segments: Vec<Segment>,
}

impl Default for Table {
    fn default() -> Self {
        Self::Single(Segment::default())
    }
}

impl Table {
    #[inline]
    pub(crate) fn segments(&self) -> &[Segment] {
        match self {
            Self::Single(segment) => std::slice::from_ref(segment),
            Self::Split(directory) => &directory.segments,
        }
    }

    #[inline]
    pub(crate) fn segments_mut(&mut self) -> &mut [Segment] {
        match self {
            Self::Single(segment) => std::slice::from_mut(segment),
            Self::Split(directory) => &mut directory.segments,
        }
    }

    /// The number of the segment whose range holds `hash`. It is valid until the next insertion or removal.
    #[inline]
    pub(crate) fn number(&self, hash: u64) -> usize {
        match self {
            Self::Single(_) => 0,
            Self::Split(directory) => directory.number(hash),
        }
    }

    #[inline]
    pub(crate) fn segment(&self, hash: u64) -> &Segment {
        &self.segments()[self.number(hash)]
    }

    #[inline]
    pub(crate) fn segment_mut(&mut self, hash: u64) -> &mut Segment {
        let number = self.number(hash);
        &mut self.segments_mut()[number]
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.segments().iter().all(|segment| segment.len() == 0)
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.segments().iter().flat_map(Segment::entries)
    }

    pub(crate) fn memory_usage(&self) -> usize {
        self.segments().iter().map(Segment::memory_usage).sum()
    }

    #[inline]
    pub(crate) fn prefetch_bucket(&self, hash: u64) {
        self.segment(hash).prefetch_bucket(hash);
    }

    /// Adds an entry whose key is absent, and gives its cell.
    #[inline]
    pub(crate) fn insert(&mut self, hash: u64, entry: Entry, marks: u8) -> usize {
        let segment = self.segment(hash);
        if segment.should_split() && segment.depth() < MAX_DEPTH {
            self.split(hash);
        }
        self.segment_mut(hash).insert(hash, entry, marks)
    }

    /// Rebuilds the table with room for about `len` entries. No snapshot may be running.
    pub(crate) fn reserve(&mut self, len: usize) {
        let depth = (len.div_ceil(MAX_PLANNED).next_power_of_two().ilog2() as u8).min(MAX_DEPTH);
        if 1 << depth <= self.segments().len() {
            return;
        }
        let (index, share): (Vec<u32>, _) = ((0..1 << depth).collect(), len >> depth);
        let segments =
            index.iter().map(|&prefix| Segment::sized_for(share + share / 16, prefix, depth)).collect();
        let old = match std::mem::replace(self, Self::Split(Box::new(Directory { index, depth, segments }))) {
            Self::Single(segment) => vec![segment],
            Self::Split(directory) => directory.segments,
        };
        for segment in old {
            segment.entries().for_each(Entry::prefetch);
            for entry in segment.into_entries() {
                self.insert(crate::hash_bytes(entry.key()), entry, 0);
            }
        }
    }

    pub(crate) fn remove(&mut self, hash: u64, cell: usize) -> Entry {
        self.segment_mut(hash).remove(cell)
    }

    #[cold]
    fn split(&mut self, hash: u64) {
        if let Self::Single(segment) = self {
            let segments = vec![std::mem::take(segment)];
            *self = Self::Split(Box::new(Directory { index: vec![0; 2], depth: 1, segments }));
        }
        if let Self::Split(directory) = self {
            directory.split(hash);
        }
    }

    /// Joins the segment of `hash` with its neighbours while they are nearly empty.
    pub(crate) fn compact(&mut self, hash: u64) {
        let Self::Split(directory) = self else { return };
        while directory.merge(hash) {
            if let [only] = &mut directory.segments[..] {
                *self = Self::Single(std::mem::take(only));
                return;
            }
        }
    }
}

impl Directory {
    #[inline]
    fn number(&self, hash: u64) -> usize {
        self.index[(hash >> (64 - self.depth)) as usize] as usize
    }

    fn split(&mut self, hash: u64) {
        let number = self.number(hash);
        if self.segments[number].depth() == self.depth {
            self.index = self.index.iter().flat_map(|&number| [number; 2]).collect();
            self.depth += 1;
        }
        let [lower, upper] = std::mem::take(&mut self.segments[number]).split();
        self.segments[number] = lower;
        self.segments.push(upper);
        self.point_at(self.segments.len() - 1);
    }

    fn merge(&mut self, hash: u64) -> bool {
        let number = self.number(hash);
        let segment = &self.segments[number];
        if segment.len() >= MERGE_BELOW {
            return false;
        }
        let twin = self.number(hash ^ (1 << (64 - segment.depth())));
        if self.segments[twin].depth() != segment.depth()
            || self.segments[twin].len() + segment.len() >= MERGE_BELOW
        {
            return false;
        }
        let (kept, freed) = (number.min(twin), number.max(twin));
        let other = self.segments.swap_remove(freed);
        self.segments[kept] = Segment::merge(std::mem::take(&mut self.segments[kept]), other);
        self.point_at(kept);
        if freed < self.segments.len() {
            self.point_at(freed);
        }
        true
    }

    fn point_at(&mut self, number: usize) {
        let segment = &self.segments[number];
        let span = 1 << (self.depth - segment.depth());
        self.index[segment.prefix() as usize * span..][..span].fill(number as u32);
    }
}

impl Entry {
    /// Whether the table has noted a deadline for this entry. Unlike the deadline, it costs no cache miss.
    #[inline]
    pub(crate) fn is_timed(&self) -> bool {
        self.marks() & TIMED != 0
    }

    /// Whether this entry of a table has a [deadline](Entry::deadline) before `now`.
    #[inline]
    pub fn is_due(&self, now: u64) -> bool {
        self.is_timed() && self.deadline().is_some_and(|deadline| deadline < now)
    }
}
