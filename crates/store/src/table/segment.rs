//! A run of cache-line buckets that holds one range of hashes.
//!
//! An entry's tag is the 16 bits of its hash after the segment's prefix, and its home bucket rises with its
//! tag. So a segment can take any size, and resizes without reading a single entry.
//!
//! Invariant: every bucket from an entry's home up to the one before its own, cyclically, is full. A search
//! therefore ends at the first bucket with a free cell, and one always exists.

use super::TIMED;
use crate::{Entry, hash_bytes, memory};

const CELLS: usize = 8;

/// A segment that would outgrow this splits instead. It bounds the work of any one insert.
const MAX_BUCKETS: usize = 128;

#[derive(Default)]
#[repr(align(64))]
struct Bucket([Option<Entry>; CELLS]);

impl Bucket {
    /// One bit for each cell that is free.
    #[inline]
    fn free_cells(&self) -> u32 {
        self.0.iter().enumerate().fold(0, |mask, (cell, entry)| mask | u32::from(entry.is_none()) << cell)
    }

    #[inline]
    fn is_full(&self) -> bool {
        self.0.iter().all(Option::is_some)
    }

    #[inline]
    fn tagged(&self, tag: u16) -> impl Iterator<Item = (usize, &Entry)> {
        let mut mask = Entry::cells_tagged(&self.0, tag);
        std::iter::from_fn(move || {
            let cell = (mask != 0).then(|| mask.trailing_zeros() as usize % CELLS)?;
            mask &= mask - 1;
            Some(self.0[cell].as_ref().map(|entry| (cell, entry)))
        })
        .flatten()
    }
}

#[derive(Default)]
pub(crate) struct Segment {
    buckets: Box<[Bucket]>,
    /// No timed entry here has an earlier deadline.
    earliest: u64,
    /// The leading `depth` bits of every hash here.
    prefix: u32,
    len: u32,
    timed: u32,
    depth: u8,
}

impl Segment {
    pub(super) fn sized_for(len: usize, prefix: u32, depth: u8) -> Self {
        // Sizes with three significant bits are the allocator's size classes, so none of a block is wasted.
        let needed = (len * 6 / 5 / CELLS + 1).min(len);
        let step = 1 << (needed | 4).ilog2() >> 2;
        let buckets = (0..needed.next_multiple_of(step)).map(|_| Bucket::default()).collect();
        Self { buckets, earliest: u64::MAX, prefix, len: 0, timed: 0, depth }
    }

    pub(crate) fn len(&self) -> usize {
        self.len as usize
    }

    pub(crate) fn timed(&self) -> usize {
        self.timed as usize
    }

    pub(super) fn depth(&self) -> u8 {
        self.depth
    }

    pub(super) fn prefix(&self) -> u32 {
        self.prefix
    }

    pub(super) fn memory_usage(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.buckets)
    }

    /// The first hash beyond this segment, if there is one.
    pub(crate) fn end(&self) -> Option<u64> {
        self.hash_at(1 << 16)
    }

    fn hash_at(&self, tag: usize) -> Option<u64> {
        u64::try_from(((u128::from(self.prefix) << 16) + tag as u128) << (48 - self.depth)).ok()
    }

    #[inline]
    fn tag_of(&self, hash: u64) -> u16 {
        (hash << self.depth >> 48) as u16
    }

    #[inline]
    fn home(&self, tag: u16) -> usize {
        (usize::from(tag) * self.buckets.len()) >> 16
    }

    #[inline]
    fn after(&self, bucket: usize) -> usize {
        if bucket + 1 == self.buckets.len() { 0 } else { bucket + 1 }
    }

    #[inline]
    pub(super) fn prefetch_bucket(&self, hash: u64) {
        let home = self.buckets.as_ptr().wrapping_add(self.home(self.tag_of(hash)));
        memory::prefetch(home);
        memory::prefetch(home.wrapping_add(1));
    }

    #[inline]
    pub(crate) fn prefetch_entry(&self, hash: u64) -> Option<&Entry> {
        let tag = self.tag_of(hash);
        let home = self.home(tag);
        let (first, second) = (self.buckets.get(home)?, &self.buckets[self.after(home)]);
        // No branch depends on which of the two it is in, as a wrong guess would undo the loads that follow.
        let mask = Entry::cells_tagged(&first.0, tag) | Entry::cells_tagged(&second.0, tag) << CELLS;
        if mask == 0 {
            memory::prefetch(std::ptr::from_ref(second).wrapping_add(1));
            return None;
        }
        let cell = mask.trailing_zeros() as usize;
        let entry = std::hint::select_unpredictable(cell < CELLS, first, second).0[cell % CELLS].as_ref()?;
        entry.prefetch();
        Some(entry)
    }

    /// Starts loading the entries that the next few scans from hash `from` visit, and the buckets after them.
    pub(crate) fn prefetch_ahead(&self, from: u64) {
        let ahead = &self.buckets[self.home(self.tag_of(from))..];
        ahead.iter().take(2).flat_map(|bucket| bucket.0.iter().flatten()).for_each(Entry::prefetch_header);
        memory::prefetch(ahead.as_ptr().wrapping_add(3));
    }

    /// The cell that holds `key`.
    #[inline]
    pub(crate) fn find(&self, hash: u64, key: &[u8]) -> Option<usize> {
        let tag = self.tag_of(hash);
        let mut at = self.home(tag);
        loop {
            let bucket = self.buckets.get(at)?;
            if let Some((cell, _)) = bucket.tagged(tag).find(|(_, entry)| entry.key() == key) {
                return Some(at * CELLS + cell);
            }
            if !bucket.is_full() {
                return None;
            }
            at = self.after(at);
        }
    }

    #[inline]
    pub(crate) fn at(&self, cell: usize) -> &Entry {
        self.buckets[cell / CELLS].0[cell % CELLS].as_ref().expect("the cell was found occupied")
    }

    #[inline]
    pub(crate) fn at_mut(&mut self, cell: usize) -> &mut Entry {
        self.buckets[cell / CELLS].0[cell % CELLS].as_mut().expect("the cell was found occupied")
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.buckets.iter().flat_map(|bucket| bucket.0.iter().flatten())
    }

    pub(crate) fn entries_mut(&mut self) -> impl Iterator<Item = &mut Entry> {
        self.buckets.iter_mut().flat_map(|bucket| bucket.0.iter_mut().flatten())
    }

    pub(super) fn into_entries(self) -> impl Iterator<Item = Entry> {
        self.buckets.into_iter().flat_map(|bucket| bucket.0.into_iter().flatten())
    }

    #[inline]
    fn is_full(&self) -> bool {
        (self.len() + 1) * 6 > self.buckets.len() * CELLS * 5
    }

    #[inline]
    pub(super) fn should_split(&self) -> bool {
        self.buckets.len() >= MAX_BUCKETS && self.is_full()
    }

    /// Adds an entry whose key is absent, with the given snapshot marks, and gives its cell.
    #[inline]
    pub(super) fn insert(&mut self, hash: u64, mut entry: Entry, marks: u8) -> usize {
        if self.is_full() {
            self.resize(self.len() + 1);
        }
        entry.label(self.tag_of(hash), marks);
        let cell = self.place(entry);
        self.note_deadline(cell);
        cell
    }

    /// Brings the timed mark and the bound on deadlines up to date with the entry in `cell`.
    #[inline]
    pub(crate) fn note_deadline(&mut self, cell: usize) {
        let entry = self.at_mut(cell);
        entry.note_field_expiry();
        let (deadline, was_timed) = (entry.deadline(), entry.is_timed());
        if deadline.is_some() != was_timed {
            entry.label(entry.tag(), entry.marks() ^ TIMED);
            self.timed = if was_timed { self.timed - 1 } else { self.timed + 1 };
        }
        self.earliest = self.earliest.min(deadline.unwrap_or(u64::MAX));
    }

    #[inline]
    fn place(&mut self, entry: Entry) -> usize {
        self.len += 1;
        self.timed += u32::from(entry.is_timed());
        let mut at = self.home(entry.tag());
        while self.buckets[at].is_full() {
            at = self.after(at);
        }
        let cell = self.buckets[at].free_cells().trailing_zeros() as usize;
        self.buckets[at].0[cell] = Some(entry);
        at * CELLS + cell
    }

    pub(super) fn remove(&mut self, cell: usize) -> Entry {
        let (mut hole, mut hole_cell) = (cell / CELLS, cell % CELLS);
        let mut was_full = self.buckets[hole].is_full();
        let entry = self.buckets[hole].0[hole_cell].take().expect("the cell was found occupied");
        self.len -= 1;
        self.timed -= u32::from(entry.is_timed());

        // Entries that overflowed past the hole would no longer be found; pull one back into it, and repeat.
        let mut at = self.after(hole);
        while was_full && at != hole {
            was_full = self.buckets[at].is_full();
            let behind =
                |bucket: usize| if bucket <= at { at - bucket } else { at + self.buckets.len() - bucket };
            let passed = |entry: &Entry| behind(self.home(entry.tag())) >= behind(hole);
            if let Some(cell) = self.buckets[at].0.iter().position(|entry| entry.as_ref().is_some_and(passed))
            {
                self.buckets[hole].0[hole_cell] = self.buckets[at].0[cell].take();
                (hole, hole_cell) = (at, cell);
            }
            at = self.after(at);
        }
        if self.len == 0 || (self.buckets.len() > 1 && self.len() * 3 < self.buckets.len() * CELLS) {
            self.resize(self.len() + self.len() / 4);
        }
        entry
    }

    #[cold]
    fn resize(&mut self, room: usize) {
        let resized = Self { earliest: self.earliest, ..Self::sized_for(room, self.prefix, self.depth) };
        for entry in std::mem::replace(self, resized).into_entries() {
            self.place(entry);
        }
    }

    /// Moves the buckets and every small entry to new allocations.
    pub(crate) fn reallocate(&mut self) {
        self.entries().for_each(Entry::prefetch);
        self.entries_mut().filter(|entry| entry.allocations() <= 1).for_each(Entry::relocate);
        self.buckets = self.buckets.iter_mut().map(std::mem::take).collect();
    }

    /// Divides the range in two. Tags need one more bit of each hash, so this reads every key.
    #[cold]
    pub(super) fn split(self) -> [Self; 2] {
        self.entries().for_each(Entry::prefetch);
        let upper = self.entries().filter(|entry| entry.tag() >> 15 == 1).count();
        let mut halves = [(0, self.len() - upper), (1, upper)].map(|(bit, len)| Self {
            earliest: self.earliest,
            ..Self::sized_for(len + len / 16, self.prefix << 1 | bit, self.depth + 1)
        });
        for mut entry in self.into_entries() {
            let half = &mut halves[usize::from(entry.tag() >> 15)];
            entry.label(half.tag_of(hash_bytes(entry.key())), entry.marks());
            half.place(entry);
        }
        halves
    }

    /// Joins the two halves of a range.
    pub(super) fn merge(one: Self, other: Self) -> Self {
        let mut merged = Self::sized_for(one.len() + other.len(), one.prefix >> 1, one.depth - 1);
        merged.earliest = one.earliest.min(other.earliest);
        for half in [one, other] {
            let top_bit = (half.prefix as u16 & 1) << 15;
            for mut entry in half.into_entries() {
                entry.label(top_bit | entry.tag() >> 1, entry.marks());
                merged.place(entry);
            }
        }
        merged
    }

    /// Visits the entries from hash `from` to the end of its home bucket, and gives the hash to go on from.
    pub(crate) fn scan<'a>(&'a self, from: u64, mut visit: impl FnMut(&'a Entry)) -> Option<u64> {
        if self.len == 0 {
            return self.end();
        }
        let first_tag = self.tag_of(from);
        let mut at = self.home(first_tag);
        let end_tag = ((at + 1) << 16).div_ceil(self.buckets.len());
        loop {
            let in_range =
                |entry: &&Entry| (usize::from(first_tag)..end_tag).contains(&usize::from(entry.tag()));
            self.buckets[at].0.iter().flatten().filter(in_range).for_each(&mut visit);
            if !self.buckets[at].is_full() {
                return self.hash_at(end_tag);
            }
            at = self.after(at);
        }
    }

    /// Visits the entries whose deadline is before `now`, and gives the number of entries that it had to read.
    ///
    /// They stay due, so the next sweep comes back for any that the caller leaves.
    pub(crate) fn sweep(&mut self, now: u64, mut due: impl FnMut(&Entry)) -> usize {
        if self.timed == 0 || self.earliest >= now {
            return 0;
        }
        let timed = || self.entries().filter(|entry| entry.is_timed());
        timed().for_each(Entry::prefetch);
        self.earliest = timed().fold(u64::MAX, |earliest, entry| {
            let deadline = entry.deadline().unwrap_or(u64::MAX);
            if deadline < now {
                due(entry);
            }
            earliest.min(deadline)
        });
        self.timed()
    }
}
