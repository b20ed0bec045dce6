//! The stream of effects: every write, encoded once, for the AOF and for replicas.
//!
//! Invariant: a [`Batch`] holds whole units. A unit is all that one client command caused, and one of
//! several commands is wrapped in MULTI and EXEC, so that no copy ever applies half of it.

use std::borrow::Cow;
use std::ops::Range;

use redoubt_resp::encode_command;

use crate::ClientId;

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";

/// A buffer up to this size is kept for reuse.
const KEPT_BUFFER: usize = 256 * 1024;

bitflags::bitflags! {
    /// Who gets an effect.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Targets: u8 {
        const AOF = 1;
        const REPLICAS = 1 << 1;
    }
}

/// The effects gathered since the last batch was taken.
#[derive(Default)]
pub struct Effects {
    /// Who consumes effects at present. The host keeps it; with nobody, nothing is encoded.
    pub consumers: Targets,
    /// Whether slots are being migrated away, which needs effects even with no other consumer.
    pub is_tapped: bool,
    batch: Batch,
    spare: Batch,
    taken: u64,
    selected: Option<usize>,
    /// Where the open unit starts, and how many commands it has.
    unit_start: usize,
    unit_len: usize,
}

/// Effects on their way to the consumers. Give it back with [`Effects::recycle`].
#[derive(Default)]
pub struct Batch {
    /// Counts the batches, from 1.
    pub sequence: u64,
    /// The clients whose commands caused it. Some may have left.
    pub writers: Vec<ClientId>,
    bytes: Vec<u8>,
    /// The few commands that are not for every consumer.
    restricted: Vec<(Range<usize>, Targets)>,
}

impl Batch {
    /// The commands for one consumer.
    pub fn commands_for(&self, target: Targets) -> Cow<'_, [u8]> {
        let mut skipped = self.restricted.iter().filter(|(_, targets)| !targets.contains(target)).peekable();
        if skipped.peek().is_none() {
            return Cow::Borrowed(&self.bytes);
        }
        let (mut kept, mut from) = (Vec::new(), 0);
        for (range, _) in skipped {
            kept.extend_from_slice(&self.bytes[from..range.start]);
            from = range.end;
        }
        kept.extend_from_slice(&self.bytes[from..]);
        Cow::Owned(kept)
    }
}

impl Effects {
    /// The sequence of the batch that is being gathered.
    #[inline]
    pub fn sequence(&self) -> u64 {
        self.taken + 1
    }

    /// The database that the effects so far leave selected, unless the next one will select its own.
    pub fn selected(&self) -> Option<usize> {
        self.selected
    }

    /// Makes the next effect select its database, for a consumer that starts listening here.
    pub fn forget_selection(&mut self) {
        self.selected = None;
    }

    /// Whether a transaction or a script has written and not yet ended. The data then matches no point of the stream.
    pub fn is_mid_unit(&self) -> bool {
        self.unit_len > 0
    }

    /// Takes the effects so far, unless there are none or a unit is still open.
    pub fn take(&mut self) -> Option<Batch> {
        if self.batch.bytes.is_empty() || self.is_mid_unit() {
            return None;
        }
        self.taken += 1;
        let batch = std::mem::replace(&mut self.batch, std::mem::take(&mut self.spare));
        Some(Batch { sequence: self.taken, ..batch })
    }

    /// Keeps a batch's buffers for reuse.
    pub fn recycle(&mut self, mut batch: Batch) {
        if batch.bytes.capacity() <= KEPT_BUFFER {
            batch.bytes.clear();
            batch.writers.clear();
            batch.restricted.clear();
            self.spare = batch;
        }
    }

    /// The bytes that its buffers take.
    pub fn memory_usage(&self) -> usize {
        self.batch.bytes.capacity() + self.spare.bytes.capacity()
    }

    #[inline]
    pub(crate) fn are_wanted_for(&self, targets: Targets) -> bool {
        self.consumers.intersects(targets) || self.is_tapped
    }

    /// Adds the command that `encode` writes to the open unit.
    #[inline]
    pub(crate) fn emit(&mut self, db: usize, targets: Targets, encode: impl FnOnce(&mut Vec<u8>)) {
        if !self.are_wanted_for(targets) {
            return;
        }
        let bytes = &mut self.batch.bytes;
        if self.selected != Some(db) {
            encode_command(bytes, &["SELECT", itoa::Buffer::new().format(db)]);
            self.selected = Some(db);
        }
        let start = bytes.len();
        if self.unit_len == 0 {
            self.unit_start = start;
        }
        encode(bytes);
        if targets != Targets::all() {
            self.batch.restricted.push((start..bytes.len(), targets));
        }
        self.unit_len += 1;
    }

    /// Ends the open unit, and says whether there was one.
    #[inline]
    pub(crate) fn end_unit(&mut self) -> bool {
        let len = std::mem::take(&mut self.unit_len);
        if len > 1 {
            self.wrap_unit();
        }
        len > 0
    }

    /// Ends the open unit without wrapping it, because its commands are independent of each other.
    pub(crate) fn end_loose_unit(&mut self) {
        self.unit_len = 0;
    }

    pub(crate) fn note_writer(&mut self, id: ClientId) {
        self.batch.writers.push(id);
    }

    fn wrap_unit(&mut self) {
        let Batch { bytes, restricted, .. } = &mut self.batch;
        bytes.splice(self.unit_start..self.unit_start, MULTI.iter().copied());
        bytes.extend_from_slice(EXEC);
        for (range, _) in restricted.iter_mut().rev().take_while(|(range, _)| range.start >= self.unit_start)
        {
            *range = range.start + MULTI.len()..range.end + MULTI.len();
        }
    }
}
