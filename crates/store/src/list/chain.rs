//! A large list: a deque of chunks behind `Arc`. A clone shares them, and a write copies only its own.
//!
//! Invariant: no chunk is empty.

use std::collections::VecDeque;
use std::ops::Range;

use triomphe::Arc;

use super::End;
use super::chunk::{CAPACITY, Chunk};

#[derive(Clone, Debug, Default)]
pub(super) struct Chain {
    pub chunks: VecDeque<Arc<Chunk>>,
    len: usize,
    /// The elements' total length.
    bytes: usize,
}

impl Chain {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn memory_usage(&self) -> usize {
        self.bytes + 2 * self.len + self.chunks.len() * (size_of::<Chunk>() + 24)
    }

    pub fn allocations(&self) -> usize {
        2 * self.chunks.len() + self.len.min(self.bytes / 256)
    }

    /// The chunk that holds element `index` and the element's place in it, sought from the nearer end.
    fn locate(&self, index: usize) -> (usize, usize) {
        if index < self.len / 2 {
            let (mut chunk, mut rest) = (0, index);
            while rest >= self.chunks[chunk].len() {
                rest -= self.chunks[chunk].len();
                chunk += 1;
            }
            (chunk, rest)
        } else {
            let (mut chunk, mut start) = (self.chunks.len(), self.len);
            while start > index {
                chunk -= 1;
                start -= self.chunks[chunk].len();
            }
            (chunk, index - start)
        }
    }

    /// The elements at `indexes`, all of which exist.
    pub fn range(&self, indexes: Range<usize>) -> impl DoubleEndedIterator<Item = &[u8]> {
        let (chunks, start, end) = if indexes.is_empty() {
            (0..0, 0, 0)
        } else {
            let (first, last) = (self.locate(indexes.start), self.locate(indexes.end - 1));
            (first.0..last.0 + 1, first.1, last.1 + 1)
        };
        chunks.clone().flat_map(move |index| {
            let chunk = &self.chunks[index];
            let start = if index == chunks.start { start } else { 0 };
            chunk.range(start..if index + 1 == chunks.end { end } else { chunk.len() })
        })
    }

    pub fn push(&mut self, end: End, element: &[u8]) {
        let has_room = |chunk: &Arc<Chunk>| chunk.has_room_for(element);
        match end {
            End::Head => {
                if !self.chunks.front().is_some_and(has_room) {
                    self.chunks.push_front(Arc::default());
                }
                Arc::make_mut(&mut self.chunks[0]).insert(0, element);
            }
            End::Tail => {
                if !self.chunks.back().is_some_and(has_room) {
                    self.chunks.push_back(Arc::default());
                }
                let chunk = Arc::make_mut(self.chunks.back_mut().expect("there is a chunk with room"));
                chunk.insert(chunk.len(), element);
            }
        }
        self.len += 1;
        self.bytes += element.len();
    }

    pub fn insert(&mut self, index: usize, element: &[u8]) {
        if index == 0 || index == self.len {
            return self.push(if index == 0 { End::Head } else { End::Tail }, element);
        }
        let (at, place) = self.locate(index);
        let chunk = Arc::make_mut(&mut self.chunks[at]);
        chunk.insert(place, element);
        if chunk.weight() > CAPACITY {
            let tail = chunk.split_off(chunk.len() / 2);
            self.chunks.insert(at + 1, Arc::new(tail));
        }
        self.len += 1;
        self.bytes += element.len();
    }

    /// Removes the elements at `indexes`, all of which exist.
    pub fn remove_range(&mut self, indexes: Range<usize>) {
        if indexes.is_empty() {
            return;
        }
        let (mut at, mut place) = self.locate(indexes.start);
        let (mut left, mut emptied) = (indexes.len(), 0..0);
        while left > 0 {
            let chunk = &mut self.chunks[at];
            let taken = left.min(chunk.len() - place);
            if taken == chunk.len() {
                self.bytes -= chunk.iter().map(<[u8]>::len).sum::<usize>();
                emptied = if emptied.is_empty() { at } else { emptied.start }..at + 1;
            } else {
                self.bytes -= Arc::make_mut(chunk).remove(place..place + taken);
            }
            (at, place, left) = (at + 1, 0, left - taken);
        }
        if !emptied.is_empty() {
            self.chunks.drain(emptied);
        }
        self.len -= indexes.len();
    }

    /// Removes up to `limit` elements equal to `element`, nearest to `from` first. Returns how many.
    pub fn remove_equal(&mut self, element: &[u8], from: End, limit: usize) -> usize {
        let (total, mut visited, mut removed) = (self.chunks.len(), 0, 0);
        while visited < total && removed < limit {
            let chunk = &mut self.chunks[if from == End::Head { visited } else { total - 1 - visited }];
            let doomed = super::positions_to_remove(chunk.iter(), element, from, limit - removed);
            if !doomed.is_empty() {
                Arc::make_mut(chunk).remove_where(|index| doomed.binary_search(&index).is_ok());
            }
            removed += doomed.len();
            visited += 1;
        }
        if removed > 0 {
            self.len -= removed;
            self.bytes -= removed * element.len();
            self.compact(if from == End::Head { 0..visited } else { total - visited..total });
        }
        removed
    }

    /// Among the chunks at `indexes`, drops the empty ones and joins neighbours that fit in one.
    fn compact(&mut self, indexes: Range<usize>) {
        let mut kept = indexes.start;
        for index in indexes.clone() {
            let chunk = Arc::clone(&self.chunks[index]);
            if chunk.len() == 0 {
                continue;
            }
            if kept > 0 && self.chunks[kept - 1].weight() + chunk.weight() <= CAPACITY {
                Arc::make_mut(&mut self.chunks[kept - 1]).append(&chunk);
            } else {
                self.chunks.swap(kept, index);
                kept += 1;
            }
        }
        self.chunks.drain(kept..indexes.end);
    }
}
