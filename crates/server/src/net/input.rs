//! The bytes that a client has sent and that have not run yet.

/// The size of the buffer that a connection borrows for a read.
const STANDARD: usize = 16 * 1024;

/// The least room worth a read.
const MIN_ROOM: usize = 2 * 1024;

/// A buffer whose unread part is `bytes[start..end]`. It has no memory while it is empty.
#[derive(Default)]
pub(super) struct Input {
    bytes: Vec<u8>,
    start: usize,
    end: usize,
    /// How long the incomplete request at the front claims to be. It is a hint, never a size to allocate.
    pub needed: usize,
}

impl Input {
    #[inline]
    pub fn unread(&self) -> &[u8] {
        &self.bytes[self.start..self.end]
    }

    pub fn capacity(&self) -> usize {
        self.bytes.len()
    }

    /// Room to read into, borrowed from `spare` if the buffer is empty. Report what arrived with [`Input::fill`].
    #[inline]
    pub fn room(&mut self, spare: &mut Vec<u8>) -> &mut [u8] {
        if self.bytes.is_empty() {
            self.bytes = std::mem::take(spare);
        }
        if self.bytes.len() - self.end < MIN_ROOM {
            self.make_room();
        }
        &mut self.bytes[self.end..]
    }

    fn make_room(&mut self) {
        let len = self.end - self.start;
        // It grows only as data arrives, and stops short of doubling when a huge value is about to end.
        let size = self.needed.saturating_add(STANDARD).clamp(len + len / 8, 2 * len).max(STANDARD);
        if size <= self.bytes.len() {
            self.bytes.copy_within(self.start..self.end, 0);
        } else {
            let mut grown = vec![0; size];
            grown[..len].copy_from_slice(self.unread());
            self.bytes = grown;
        }
        (self.start, self.end) = (0, len);
    }

    #[inline]
    pub fn fill(&mut self, len: usize) {
        self.end += len;
    }

    /// Drops `len` bytes from the front. If none are left, the memory goes to `spare` or is freed.
    #[inline]
    pub fn consume(&mut self, len: usize, spare: &mut Vec<u8>) {
        self.start += len;
        if self.start == self.end {
            let Self { bytes, .. } = std::mem::take(self);
            if (spare.len()..=4 * STANDARD).contains(&bytes.len()) {
                *spare = bytes;
            }
        }
    }
}
