//! Point-in-time snapshots without fork.
//!
//! Invariant: a snapshot hands over each entry that existed at its start exactly once, as it was then.
//!
//! A walk goes through the tables in hash order while writes go on. Behind it nothing matters any more.
//! Ahead of it, a write first sets a copy of the old entry aside and marks the cell, and a new key is born
//! marked. The walk skips marked cells and clears the marks as it leaves each segment, so that all marks are
//! clear again when it ends. A walk belongs to its database, and follows it through SWAPDB and FLUSHALL.

use std::collections::{BTreeSet, VecDeque};
use std::ops::ControlFlow;

use super::traverse::Position;
use super::{Db, Keyspace, Partition};
use crate::Entry;

/// How many snapshots can run at once: each needs one mark.
pub(super) const LANES: usize = 2;

/// What a snapshot covers.
#[derive(Clone, Debug)]
pub enum Scope {
    All,
    /// These slots of database 0, which must be divided by slot.
    Slots(BTreeSet<u16>),
}

/// Names a running snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SnapshotId {
    lane: usize,
    serial: u64,
}

/// Whether a snapshot has more to hand over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Progress {
    Paused,
    /// Everything was handed over, and the snapshot is gone.
    Finished,
}

/// One snapshot's progress through one database.
pub(super) struct Walk {
    /// The database's number when the snapshot started.
    number: usize,
    /// For each table, whether it is to be saved.
    covers: Vec<bool>,
    /// The start of the first segment that is not finished.
    next: Position,
    set_aside: VecDeque<Entry>,
    set_aside_bytes: usize,
}

impl Walk {
    fn new(number: usize, covers: Vec<bool>, next: Position) -> Self {
        Self { number, covers, next, set_aside: VecDeque::new(), set_aside_bytes: 0 }
    }

    #[inline]
    fn awaits(&self, at: Position) -> bool {
        at >= self.next && self.covers[at.table]
    }

    /// The part of this walk that `table` still needs, for when it becomes a database of its own.
    pub(super) fn split_off(&mut self, table: usize) -> Option<Self> {
        let awaited = std::mem::take(&mut self.covers[table]) && table >= self.next.table;
        let hash = if table == self.next.table { self.next.hash } else { 0 };
        awaited.then(|| Self::new(self.number, vec![true], Position { table: 0, hash }))
    }
}

impl Keyspace {
    /// Starts a snapshot of this instant, unless as many as possible are running.
    pub fn start_snapshot(&mut self, scope: &Scope) -> Option<SnapshotId> {
        let lane = self.snapshots.iter().position(Option::is_none)?;
        for (number, db) in self.dbs.iter_mut().enumerate().filter(|(_, db)| !db.is_empty()) {
            let covers = (0..db.tables.len()).map(|table| match scope {
                Scope::All => true,
                Scope::Slots(slots) => db.partition() == Partition::BySlot && slots.contains(&(table as u16)),
            });
            db.walks[lane] = Some(Walk::new(number, covers.collect(), Position::default()));
        }
        self.snapshots_started += 1;
        self.snapshots[lane] = Some(SnapshotId { lane, serial: self.snapshots_started });
        self.snapshots[lane]
    }

    /// Hands entries and their database numbers to `save` until it breaks or none are left.
    ///
    /// The entry at which `save` breaks counts as saved. Entries that writes set aside come first.
    pub fn advance_snapshot(
        &mut self,
        id: SnapshotId,
        mut save: impl FnMut(usize, &Entry) -> ControlFlow<()>,
    ) -> Progress {
        if self.drain_snapshot(id, &mut save).is_break()
            || self.dbs_of(id).try_for_each(|db| db.walk(id.lane, &mut save)).is_break()
        {
            return Progress::Paused;
        }
        self.release(id);
        Progress::Finished
    }

    /// Hands over only the entries that writes set aside, so that a slow consumer can spill them to disk.
    pub fn drain_snapshot(
        &mut self,
        id: SnapshotId,
        mut save: impl FnMut(usize, &Entry) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        for walk in self.dbs_of(id).filter_map(|db| db.walks[id.lane].as_mut()) {
            while let Some(entry) = walk.set_aside.pop_front() {
                walk.set_aside_bytes -= held_bytes(&entry);
                save(walk.number, &entry)?;
            }
        }
        ControlFlow::Continue(())
    }

    /// Roughly the bytes that writes have set aside for a snapshot and that it has not handed over yet.
    pub fn snapshot_backlog(&self, id: SnapshotId) -> usize {
        let walks = self.dbs.iter().chain(&self.retired).filter_map(|db| db.walks[id.lane].as_ref());
        walks.filter(|_| self.snapshots[id.lane] == Some(id)).map(|walk| walk.set_aside_bytes).sum()
    }

    /// Abandons a snapshot. It reads no entries, but clears the marks in the buckets not yet walked.
    pub fn cancel_snapshot(&mut self, id: SnapshotId) {
        for db in self.dbs_of(id) {
            while let Some(at) = db.next_segment(id.lane) {
                db.leave_segment(id.lane, at);
            }
            db.walks[id.lane] = None;
        }
        self.release(id);
    }

    fn release(&mut self, id: SnapshotId) {
        self.snapshots[id.lane].take_if(|running| *running == id);
    }

    fn dbs_of(&mut self, id: SnapshotId) -> impl Iterator<Item = &mut Db> {
        let running = self.snapshots[id.lane] == Some(id);
        self.retired.iter_mut().chain(&mut self.dbs).filter(move |_| running)
    }
}

/// A large collection is shared chunk by chunk, and measuring it would take as long as it is large.
fn held_bytes(entry: &Entry) -> usize {
    if entry.allocations() <= 2 { entry.memory_usage() } else { entry.allocations() * size_of::<usize>() }
}

impl Db {
    pub(super) fn is_being_saved(&self) -> bool {
        self.walks.iter().any(Option::is_some)
    }

    /// The marks of the snapshots that have yet to pass `at`.
    #[inline]
    pub(super) fn lanes_awaiting(&self, at: Position) -> u8 {
        let awaits = |lane: usize| self.walks[lane].as_ref().is_some_and(|walk| walk.awaits(at));
        (0..LANES).fold(0, |marks, lane| marks | u8::from(awaits(lane)) << lane)
    }

    /// Sets the entry aside for each snapshot that still needs it as it is.
    #[inline]
    pub(super) fn preserve(&mut self, at: Position, cell: usize) {
        let awaiting = self.lanes_awaiting(at);
        if awaiting != 0 {
            self.set_aside(at, cell, awaiting);
        }
    }

    fn set_aside(&mut self, at: Position, cell: usize, lanes: u8) {
        let entry = self.tables[at.table].segment_mut(at.hash).at_mut(cell);
        for (lane, walk) in self.walks.iter_mut().enumerate() {
            if let Some(walk) = walk.as_mut().filter(|_| lanes & !entry.marks() & (1 << lane) != 0) {
                let copy = entry.clone();
                walk.set_aside_bytes += held_bytes(&copy);
                walk.set_aside.push_back(copy);
            }
        }
        entry.label(entry.tag(), entry.marks() | lanes);
    }

    fn walk(
        &mut self,
        lane: usize,
        save: &mut impl FnMut(usize, &Entry) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let Some(number) = self.walks[lane].as_ref().map(|walk| walk.number) else {
            return ControlFlow::Continue(());
        };
        let unsaved = |entry: &Entry| entry.marks() & (1 << lane) == 0;
        while let Some(at) = self.next_segment(lane) {
            let segment = self.segment_mut(at);
            segment.entries().filter(|entry| unsaved(entry)).for_each(Entry::prefetch);
            for entry in segment.entries_mut().filter(|entry| unsaved(entry)) {
                entry.label(entry.tag(), entry.marks() | 1 << lane);
                save(number, entry)?;
            }
            self.leave_segment(lane, at);
        }
        self.walks[lane] = None;
        ControlFlow::Continue(())
    }

    fn next_segment(&mut self, lane: usize) -> Option<Position> {
        let walk = self.walks[lane].as_mut()?;
        while !*walk.covers.get(walk.next.table)? {
            walk.next = walk.next.advanced(None);
        }
        Some(walk.next)
    }

    fn leave_segment(&mut self, lane: usize, at: Position) {
        let segment = self.segment_mut(at);
        segment.entries_mut().for_each(|entry| entry.label(entry.tag(), entry.marks() & !(1 << lane)));
        let next = at.advanced(segment.end());
        if let Some(walk) = &mut self.walks[lane] {
            walk.next = next;
        }
    }
}
