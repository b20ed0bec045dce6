//! Visiting a database a little at a time: SCAN, random keys, eviction samples, sweeps and defragmentation.

use super::{Db, Partition};
use crate::Entry;
use crate::table::POSITION_BITS;

/// A point in the order of all keys. It keeps its meaning while tables grow and shrink.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position {
    pub(super) table: usize,
    pub(super) hash: u64,
}

impl Position {
    /// The position at `hash` in the same table, or else the start of the next table.
    pub(super) fn advanced(self, hash: Option<u64>) -> Self {
        hash.map_or(Self { table: self.table + 1, hash: 0 }, |hash| Self { hash, ..self })
    }

    /// A cursor has 52 bits, so that clients which hold it in a double do not round it.
    fn cursor(self) -> u64 {
        (self.table as u64) << POSITION_BITS | self.hash >> (64 - POSITION_BITS)
    }

    fn from_cursor(cursor: u64) -> Self {
        Self { table: (cursor >> POSITION_BITS) as usize, hash: cursor << (64 - POSITION_BITS) }
    }
}

/// Which keys may be sampled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Candidates {
    All,
    Expiring,
}

/// What one step of an expiry sweep did.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sweep {
    /// How many entries it read.
    pub examined: usize,
    /// Whether it reached the end of the database, so that the next step starts over.
    pub wrapped: bool,
}

impl Db {
    /// Visits a few entries from `cursor` on, and gives the cursor to go on from, or 0 at the end.
    ///
    /// A key that exists from the first call to the last is visited. With `slot`, other slots are skipped.
    pub fn scan<'a>(&'a self, cursor: u64, slot: Option<u16>, visit: impl FnMut(&'a Entry)) -> u64 {
        let tables = match slot.filter(|_| self.partition() == Partition::BySlot) {
            Some(slot) => usize::from(slot)..usize::from(slot) + 1,
            None => 0..self.tables.len(),
        };
        let occupied = |from: Position| {
            let table =
                (from.table.max(tables.start)..tables.end).find(|&table| !self.tables[table].is_empty())?;
            Some(from.max(Position { table, hash: 0 }))
        };
        occupied(Position::from_cursor(cursor))
            .and_then(|at| occupied(at.advanced(self.segment(at).scan(at.hash, visit))))
            .map_or(0, Position::cursor)
    }

    /// A random entry, expired or not.
    pub fn random(&self) -> Option<&Entry> {
        let start = Position { table: fastrand::usize(..self.tables.len()), hash: 0 };
        let mut tables = self.tables[start.table..].iter().chain(&self.tables[..start.table]);
        let segments = tables.find(|table| !table.is_empty())?.segments();
        let (before, after) = segments.split_at(fastrand::usize(..segments.len()));
        let segment = after.iter().chain(before).find(|segment| segment.len() > 0)?;
        segment.entries().nth(fastrand::usize(..segment.len()))
    }

    /// Visits at least `count` candidates, or all there are.
    ///
    /// Successive calls go round the database. The order of hashes is random, so that is a fair sample.
    pub fn sample(&mut self, candidates: Candidates, count: usize, mut visit: impl FnMut(&Entry)) {
        let all = candidates == Candidates::All;
        let mut wanted = count.min(if all { self.len() } else { self.expiring() });
        if wanted == 0 {
            return;
        }
        while wanted > 0 {
            let at = self.sample_hand;
            let segment = self.segment(at);
            let next = if all || segment.timed() > 0 {
                segment.scan(at.hash, |entry| {
                    if all || (entry.is_timed() && entry.expiry().is_some()) {
                        wanted = wanted.saturating_sub(1);
                        visit(entry);
                    }
                })
            } else {
                segment.end()
            };
            self.sample_hand = self.wrapped(at.advanced(next));
        }
        self.segment(self.sample_hand).prefetch_ahead(self.sample_hand.hash);
    }

    /// Visits the entries of the next segment whose [`Entry::deadline`] is before `now`.
    pub fn sweep(&mut self, now: u64, due: impl FnMut(&Entry)) -> Sweep {
        if self.timed() == 0 {
            return Sweep { examined: 0, wrapped: true };
        }
        let at = self.sweep_hand;
        let examined = self.segment_mut(at).sweep(now, due);
        self.sweep_hand = self.wrapped(at.advanced(self.segment(at).end()));
        Sweep { examined, wrapped: self.sweep_hand == Position::default() }
    }

    /// Moves the entries of the segment at `cursor` to new allocations. Gives the next cursor, or 0 at the end.
    ///
    /// The allocator fills one page's holes after another, so a whole pass empties the pages that were sparse.
    pub fn reallocate(&mut self, cursor: u64) -> u64 {
        let at = self.wrapped(Position::from_cursor(cursor));
        self.segment_mut(at).reallocate();
        self.wrapped(at.advanced(self.segment(at).end())).cursor()
    }

    fn wrapped(&self, at: Position) -> Position {
        if at.table < self.tables.len() { at } else { Position::default() }
    }
}
