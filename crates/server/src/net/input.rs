//! The bytes that a client has sent and that have not run yet.

/// The size of the buffer that a connection borrows for a read.
const STANDARD: usize = 16 * 1024;

/// The least room worth a read.
const MIN_ROOM: usize = 2 * 1024;

/// How many times larger than the bytes that have arrived a buffer may be.
const MAX_GROWTH: usize = 8;

/// A request of this length is worth a buffer that holds several.
const LARGE_REQUEST: usize = STANDARD / 2;

/// The largest buffer that is kept for reuse, and how many bytes are kept in all.
const MAX_SPARE: usize = 4 * STANDARD;
const MAX_SPARE_BYTES: usize = 16 * MAX_SPARE;

/// The empty buffers that are lent to whichever connections read next.
#[derive(Default)]
pub(super) struct Spares {
    buffers: Vec<Vec<u8>>,
    bytes: usize,
}

impl Spares {
    #[inline]
    fn lend(&mut self) -> Vec<u8> {
        let buffer = self.buffers.pop().unwrap_or_default();
        self.bytes -= buffer.len();
        buffer
    }

    #[inline]
    fn keep(&mut self, buffer: Vec<u8>) {
        if (1..=MAX_SPARE).contains(&buffer.len()) && self.bytes + buffer.len() <= MAX_SPARE_BYTES {
            self.bytes += buffer.len();
            self.buffers.push(buffer);
        }
    }
}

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

    /// Its size, or the size that the request at its front will take. A client that announces more than
    /// `maxmemory-clients` allows is thus evicted before it has sent it.
    #[inline]
    pub fn capacity(&self) -> usize {
        if self.needed > self.bytes.len() { full_size(self.needed) } else { self.bytes.len() }
    }

    #[inline]
    pub fn awaits_large_request(&self) -> bool {
        self.needed >= LARGE_REQUEST
    }

    /// Room to read into, borrowed from `spares` if the buffer is empty. Report what arrived with [`Input::fill`].
    #[inline]
    pub fn room(&mut self, spares: &mut Spares) -> &mut [u8] {
        if self.bytes.is_empty() {
            self.bytes = spares.lend();
        }
        if self.bytes.len() - self.end < MIN_ROOM {
            self.make_room();
        }
        &mut self.bytes[self.end..]
    }

    fn make_room(&mut self) {
        let len = self.end - self.start;
        let size = next_size(len, self.needed);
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

    /// Drops `len` bytes from the front. If none are left, the memory goes to `spares` or is freed.
    #[inline]
    pub fn consume(&mut self, len: usize, spares: &mut Spares) {
        self.start += len;
        if self.start == self.end {
            spares.keep(std::mem::take(self).bytes);
        }
    }
}

/// The size for a buffer that holds `len` bytes of a request that claims to be `needed` long.
///
/// The final size is at most an eighth too large, and does not depend on how the bytes arrive. Until
/// enough have come to justify it, the size is a half, a quarter, and so on, of that.
fn next_size(len: usize, needed: usize) -> usize {
    let mut size = full_size(if needed > len { needed } else { len + len / 2 });
    while size > (MAX_GROWTH * len).max(2 * STANDARD) {
        size /= 2;
    }
    size
}

fn full_size(needed: usize) -> usize {
    let least = if needed >= LARGE_REQUEST { MAX_SPARE } else { STANDARD };
    let wanted = (needed.min(isize::MAX as usize) + MIN_ROOM).max(least);
    wanted.next_multiple_of(1 << (wanted.ilog2() - 3))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_grows_with_what_arrives_and_not_with_what_is_claimed() {
        for len in [0, 1, STANDARD, 100_000, 1 << 30] {
            for needed in [0, len + 1, 3 * len, 100 * len, usize::MAX] {
                let allowed = len + MIN_ROOM..=(MAX_GROWTH * len).max(2 * STANDARD);
                assert!(allowed.contains(&next_size(len, needed)), "{len} of {needed}");
            }
        }
        assert_eq!(next_size(200_000, 1_000_000), next_size(999_999, 1_000_000));
    }
}
