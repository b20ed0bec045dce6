//! The entries of a stream, in order of id.
//!
//! Invariant: no chunk is empty, and no entry is above [`History::last_id`].

use std::collections::VecDeque;
use std::fmt;
use std::ops::RangeInclusive;

use triomphe::Arc;

use super::StreamId;
use super::chunk::{Chunk, ChunkLimits, StreamEntry};

/// The entries of a stream, and what it remembers of those that are gone.
#[derive(Clone, Debug, Default)]
pub struct Log {
    chunks: VecDeque<Arc<Chunk>>,
    len: usize,
    history: History,
}

/// What a stream remembers beyond its entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct History {
    /// The highest id ever given out. New entries must be above it.
    pub last_id: StreamId,
    /// How many entries were ever appended.
    pub entries_added: u64,
    /// The highest id that `XDEL` removed, or `0-0`. Trimming does not count: it leaves no gap.
    pub max_deleted_id: StreamId,
}

/// An id that would break the order of the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutOfOrder;

impl fmt::Display for OutOfOrder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the stream's ids are out of order")
    }
}

impl std::error::Error for OutOfOrder {}

/// Which entries a trim keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Threshold {
    /// This many of the newest.
    MaxLen(usize),
    /// Those from this id on.
    MinId(StreamId),
}

/// How closely a trim approaches its threshold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Precision {
    /// All the way.
    Exact,
    /// By whole chunks.
    Chunks {
        /// The most entries to remove.
        limit: usize,
    },
}

/// The place of an entry, or of the end: a chunk's index and an index within it.
type Position = (usize, usize);

impl Log {
    /// The number of entries.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// What it remembers beyond its entries.
    pub fn history(&self) -> History {
        self.history
    }

    /// Replaces the history, unless an entry lies above its last id.
    pub fn set_history(&mut self, history: History) -> Result<(), OutOfOrder> {
        if self.iter().next_back().is_some_and(|last| last.id > history.last_id) {
            return Err(OutOfOrder);
        }
        self.history = history;
        Ok(())
    }

    /// The id of the first entry, or `0-0` when there is none.
    pub fn first_id(&self) -> StreamId {
        self.chunks.front().map_or(StreamId::MIN, |chunk| chunk.entry(0).id)
    }

    /// Appends an entry, whose id must be above every earlier one.
    pub fn append<'a>(
        &mut self,
        id: StreamId,
        fields: impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone,
        limits: ChunkLimits,
    ) -> Result<(), OutOfOrder> {
        if id <= self.history.last_id {
            return Err(OutOfOrder);
        }
        let payload = fields.clone().map(|(name, value)| name.len() + value.len()).sum();
        match self.chunks.back_mut() {
            // `set_history` can move the last id back below a removed entry. Such a chunk takes the
            // new entry even when it is full, since its ceiling would hide a later chunk.
            Some(last) if last.has_room(payload, limits) || last.ceiling() >= id => {
                Arc::make_mut(last).push(id, fields);
            }
            last => {
                let chunk = Chunk::new(id, fields, last.as_deref().map(|last| &**last));
                if let Some(full) = last.and_then(Arc::get_mut) {
                    full.seal();
                }
                self.chunks.push_back(Arc::new(chunk));
            }
        }
        self.len += 1;
        self.history.last_id = id;
        self.history.entries_added = self.history.entries_added.saturating_add(1);
        Ok(())
    }

    /// The entry with this id.
    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.find(id).map(|(chunk, index)| self.chunks[chunk].entry(index))
    }

    /// Every entry.
    pub fn iter(&self) -> Entries<'_> {
        Entries { chunks: &self.chunks, front: (0, 0), back: self.end() }
    }

    /// The entries with these ids.
    pub fn range(&self, ids: RangeInclusive<StreamId>) -> Entries<'_> {
        let back = ids.end().next().map_or(self.end(), |after| self.seek(after));
        Entries { chunks: &self.chunks, front: self.seek(*ids.start()), back }
    }

    /// The entries above `id`.
    pub fn after(&self, id: StreamId) -> Entries<'_> {
        let front = id.next().map_or(self.end(), |first| self.seek(first));
        Entries { chunks: &self.chunks, front, back: self.end() }
    }

    /// The number of chunks.
    pub fn chunk_count(&self) -> usize {
        self.chunks.len()
    }

    /// The entries of one chunk: at least one, and one node's worth in an RDB file.
    pub fn chunk(&self, index: usize) -> Option<Entries<'_>> {
        let entries = Entries { chunks: &self.chunks, front: (index, 0), back: (index + 1, 0) };
        (index < self.chunks.len()).then_some(entries)
    }

    /// Removes one entry, and says whether it was there.
    pub fn remove(&mut self, id: StreamId) -> bool {
        let Some((chunk, index)) = self.find(id) else { return false };
        if self.chunks[chunk].len() == 1 {
            self.chunks.remove(chunk);
        } else {
            Arc::make_mut(&mut self.chunks[chunk]).remove(index..index + 1);
        }
        self.len -= 1;
        self.history.max_deleted_id = self.history.max_deleted_id.max(id);
        true
    }

    /// Removes the oldest entries, and returns how many.
    pub fn trim(&mut self, threshold: Threshold, precision: Precision) -> usize {
        let before = self.len;
        while let Some(first) = self.chunks.front_mut() {
            let surplus = match threshold {
                Threshold::MaxLen(max) => self.len.saturating_sub(max).min(first.len()),
                Threshold::MinId(min) => first.rank(min),
            };
            if surplus < first.len() {
                if surplus > 0 && precision == Precision::Exact {
                    Arc::make_mut(first).remove(0..surplus);
                    self.len -= surplus;
                }
                break;
            }
            if matches!(precision, Precision::Chunks { limit } if before - self.len + surplus > limit) {
                break;
            }
            self.len -= surplus;
            self.chunks.pop_front();
        }
        if self.chunks.len() < self.chunks.capacity() / 4 {
            self.chunks.shrink_to(self.chunks.len() * 2);
        }
        before - self.len
    }

    /// Whether `XDEL` may have left a gap at or after `id`.
    pub(super) fn has_gap_from(&self, id: StreamId) -> bool {
        let deleted = self.history.max_deleted_id;
        !self.is_empty() && deleted != StreamId::MIN && id <= deleted
    }

    /// Whether `id` precedes the first entry, with no gap among the entries.
    pub(super) fn is_whole_after(&self, id: StreamId) -> bool {
        id.max(self.history.max_deleted_id) < self.first_id()
    }

    /// How many entries were ever added up to and including `id`, where that is known without counting.
    pub fn added_through(&self, id: StreamId) -> Option<u64> {
        let History { last_id, entries_added, max_deleted_id } = self.history;
        if entries_added == 0 || (self.is_empty() && id <= last_id) {
            return Some(entries_added);
        }
        if id > last_id || (id != StreamId::MIN && id < max_deleted_id) {
            return None;
        }
        if id == last_id {
            return Some(entries_added);
        }
        let first = self.first_id();
        let trimmed = entries_added.saturating_sub(self.len as u64);
        (max_deleted_id < first && id <= first).then(|| trimmed + u64::from(id == first))
    }

    pub(super) fn memory_usage(&self) -> usize {
        let chunks: usize = self.chunks.iter().map(|chunk| chunk.memory_usage()).sum();
        chunks + self.chunks.capacity() * size_of::<Arc<Chunk>>()
    }

    fn end(&self) -> Position {
        (self.chunks.len(), 0)
    }

    /// The place of the first entry at or above `id`.
    fn seek(&self, id: StreamId) -> Position {
        // Readers mostly follow the tail, so look there before searching.
        let chunk = match self.chunks.len().checked_sub(2) {
            Some(previous) if self.chunks[previous].ceiling() < id => previous + 1,
            _ => self.chunks.partition_point(|chunk| chunk.ceiling() < id),
        };
        let Some(found) = self.chunks.get(chunk) else { return self.end() };
        let index = found.rank(id);
        if index < found.len() { (chunk, index) } else { (chunk + 1, 0) }
    }

    fn find(&self, id: StreamId) -> Option<Position> {
        let (chunk, index) = self.seek(id);
        (self.chunks.get(chunk)?.entry(index).id == id).then_some((chunk, index))
    }
}

/// Entries in order of id, from either end.
#[derive(Clone, Debug)]
pub struct Entries<'a> {
    chunks: &'a VecDeque<Arc<Chunk>>,
    front: Position,
    back: Position,
}

impl<'a> Iterator for Entries<'a> {
    type Item = StreamEntry<'a>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.front >= self.back {
            return None;
        }
        let (at, index) = self.front;
        let chunk = &self.chunks[at];
        self.front = if index + 1 < chunk.len() { (at, index + 1) } else { (at + 1, 0) };
        Some(chunk.entry(index))
    }
}

impl Entries<'_> {
    /// How many entries remain, counting no further than `limit`. It decodes none of them.
    pub fn count_up_to(&self, limit: usize) -> usize {
        let (mut position, mut count) = (self.front, 0);
        while position < self.back && count < limit {
            let (at, index) = position;
            count += if at == self.back.0 { self.back.1 } else { self.chunks[at].len() } - index;
            position = (at + 1, 0);
        }
        count.min(limit)
    }
}

impl DoubleEndedIterator for Entries<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        if self.front >= self.back {
            return None;
        }
        self.back = match self.back {
            (at, 0) => (at - 1, self.chunks[at - 1].len() - 1),
            (at, index) => (at, index - 1),
        };
        Some(self.chunks[self.back.0].entry(self.back.1))
    }
}
