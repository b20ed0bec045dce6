//! The recent end of the replication stream.
//!
//! One copy serves partial resyncs and every replica, each of which is only an offset into it.
//! All chunks but the last are full, so finding an offset is a division.

use std::collections::VecDeque;

use crate::Offset;

const CHUNK: usize = 16 * 1024;

#[derive(Debug)]
pub(crate) struct Backlog {
    chunks: VecDeque<Vec<u8>>,
    /// The offset of the first chunk's first byte.
    start: Offset,
    end: Offset,
    /// A trimmed chunk kept for the next append, so that a steady stream allocates nothing.
    spare: Option<Vec<u8>>,
}

impl Backlog {
    pub fn starting_at(offset: Offset) -> Self {
        Self { chunks: VecDeque::new(), start: offset, end: offset, spare: None }
    }

    pub fn start(&self) -> Offset {
        self.start
    }

    pub fn append(&mut self, mut bytes: &[u8]) {
        self.end += bytes.len() as u64;
        while !bytes.is_empty() {
            match self.chunks.back_mut().filter(|chunk| chunk.len() < CHUNK) {
                Some(chunk) => {
                    let (now, later) = bytes.split_at(bytes.len().min(CHUNK - chunk.len()));
                    chunk.extend_from_slice(now);
                    bytes = later;
                }
                None => self.chunks.push_back(self.spare.take().unwrap_or_else(|| Vec::with_capacity(CHUNK))),
            }
        }
    }

    /// Whether the stream can be replayed from `offset`.
    pub fn reaches(&self, offset: Offset) -> bool {
        (self.start..=self.end).contains(&offset)
    }

    /// The stream from `offset` on, in pieces. The backlog must reach that offset.
    pub fn read(&self, offset: Offset) -> impl Iterator<Item = &[u8]> {
        let skip = (offset - self.start) as usize;
        let pieces = self.chunks.range(skip / CHUNK..).enumerate();
        pieces
            .map(move |(index, chunk)| if index == 0 { &chunk[skip % CHUNK..] } else { &chunk[..] })
            .filter(|piece| !piece.is_empty())
    }

    /// Drops the chunks that lie wholly before `offset`.
    pub fn trim(&mut self, offset: Offset) {
        while self.start + CHUNK as u64 <= offset.min(self.end) {
            self.start += CHUNK as u64;
            self.spare = self.chunks.pop_front().map(|mut chunk| {
                chunk.clear();
                chunk
            });
        }
        // What a lagging replica made it grow to goes with that replica.
        if self.chunks.capacity() > 8 * self.chunks.len().max(1) {
            self.chunks.shrink_to(2 * self.chunks.len());
            self.spare = None;
        }
    }

    pub fn memory_usage(&self) -> usize {
        let chunks = self.chunks.len() + usize::from(self.spare.is_some());
        chunks * CHUNK + self.chunks.capacity() * size_of::<Vec<u8>>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_replays_what_a_plain_vector_holds() {
        let mut rng = fastrand::Rng::with_seed(3);
        let origin = 12_345;
        let (mut backlog, mut model) = (Backlog::starting_at(origin), Vec::new());
        for round in 0..200 {
            let length = if round % 7 == 0 { CHUNK - model.len() % CHUNK } else { rng.usize(..2 * CHUNK) };
            let mut bytes = vec![0; length];
            rng.fill(&mut bytes);
            backlog.append(&bytes);
            model.extend(bytes);

            let end = origin + model.len() as u64;
            let keep = rng.u64(backlog.start()..=end);
            backlog.trim(keep);
            assert!(backlog.reaches(keep) && keep - backlog.start() < CHUNK as u64);
            assert!(!backlog.reaches(end + 1));
            for from in [keep, end] {
                let replayed = backlog.read(from).collect::<Vec<_>>().concat();
                assert!(replayed == model[(from - origin) as usize..], "round {round}");
            }
        }
    }

    #[test]
    fn it_gives_back_all_that_a_lagging_replica_made_it_take() {
        let mut backlog = Backlog::starting_at(0);
        backlog.append(&vec![0; 100 * CHUNK]);
        backlog.trim(99 * CHUNK as u64);
        assert!(backlog.memory_usage() < 2 * CHUNK);
    }
}
