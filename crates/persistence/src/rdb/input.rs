//! Reads the lengths and strings of an RDB, keeping its checksum.
//!
//! Invariant: memory follows the bytes that arrive, never a stated length; and the source is asked
//! for more only when more is needed, so a socket is not waited on past the RDB's end.

use std::io::{self, Read};

use crc_fast::{CrcAlgorithm, Digest};

use super::format::prefix;
use super::{Cause, lzf};

const BUFFER: usize = 256 << 10;

pub(crate) struct Input<R> {
    source: R,
    buffer: Vec<u8>,
    /// The bytes not yet consumed are `buffer[next..end]`.
    next: usize,
    end: usize,
    /// The count and checksum of the bytes that came before the buffer.
    discarded: u64,
    digest: Digest,
    /// The last string that was not stored as plain bytes.
    expanded: Vec<u8>,
}

impl<R: Read> Input<R> {
    /// Reads `source`, which is expected to hold about `size` bytes.
    pub fn new(source: R, size: usize) -> Self {
        let (buffer, digest) = (vec![0; size.clamp(16, BUFFER)], Digest::new(CrcAlgorithm::Crc64Redis));
        Self { source, buffer, next: 0, end: 0, discarded: 0, digest, expanded: Vec::new() }
    }

    /// How many bytes have been consumed.
    pub fn offset(&self) -> u64 {
        self.discarded + self.next as u64
    }

    /// The checksum of the bytes consumed.
    pub fn checksum(&mut self) -> u64 {
        self.discard();
        self.digest.finalize()
    }

    #[inline]
    pub fn bytes(&mut self, count: usize) -> Result<&[u8], Cause> {
        if self.end - self.next < count {
            self.fill(count)?;
        }
        self.next += count;
        Ok(&self.buffer[self.next - count..self.next])
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Cause> {
        Ok(self.bytes(N)?.try_into().expect("N bytes were asked for"))
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8, Cause> {
        Ok(self.bytes(1)?[0])
    }

    /// Unix milliseconds, which Redis keeps signed.
    pub fn time(&mut self) -> Result<i64, Cause> {
        self.array().map(i64::from_le_bytes)
    }

    pub fn length(&mut self) -> Result<u64, Cause> {
        let first = self.byte()?;
        self.length_from(first)
    }

    /// A string in any of its forms. It is valid until the next call.
    #[inline]
    pub fn string(&mut self) -> Result<&[u8], Cause> {
        let number = match self.byte()? {
            prefix::INTEGER_8 => i8::from_le_bytes(self.array()?).into(),
            prefix::INTEGER_16 => i16::from_le_bytes(self.array()?).into(),
            prefix::INTEGER_32 => i32::from_le_bytes(self.array()?),
            prefix::LZF => return self.compressed(),
            first => {
                let length = self.length_from(first)?;
                return self.bytes(size(length));
            }
        };
        self.expanded.clear();
        self.expanded.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        Ok(&self.expanded)
    }

    /// Replaces `out` with the next string.
    #[inline]
    pub fn string_into(&mut self, out: &mut Vec<u8>) -> Result<(), Cause> {
        out.clear();
        out.extend_from_slice(self.string()?);
        Ok(())
    }

    #[inline]
    fn length_from(&mut self, first: u8) -> Result<u64, Cause> {
        Ok(match first {
            ..prefix::LENGTH_14 => first.into(),
            prefix::LENGTH_14..prefix::LENGTH_32 => u16::from_be_bytes([first & 0x3f, self.byte()?]).into(),
            prefix::LENGTH_32 => u32::from_be_bytes(self.array()?).into(),
            prefix::LENGTH_64 => u64::from_be_bytes(self.array()?),
            _ => return Err(Cause::Corrupt("a length has an unknown form")),
        })
    }

    fn compressed(&mut self) -> Result<&[u8], Cause> {
        let (stored, length) = (size(self.length()?), size(self.length()?));
        self.bytes(stored)?;
        self.expanded.clear();
        self.expanded.shrink_to(length.max(BUFFER));
        lzf::decompress(&self.buffer[self.next - stored..self.next], length, &mut self.expanded)
            .ok_or(Cause::Corrupt("a compressed string does not expand to its stated length"))?;
        Ok(&self.expanded)
    }

    fn discard(&mut self) {
        self.digest.update(&self.buffer[..self.next]);
        self.buffer.copy_within(self.next..self.end, 0);
        self.discarded += self.next as u64;
        self.end -= std::mem::take(&mut self.next);
    }

    #[cold]
    fn fill(&mut self, count: usize) -> Result<(), Cause> {
        self.discard();
        if count <= BUFFER && self.buffer.len() > 4 * BUFFER {
            self.buffer.truncate(BUFFER);
            self.buffer.shrink_to_fit();
        }
        while self.end < count {
            if self.end == self.buffer.len() {
                let more = self.end.min(count - self.end);
                self.buffer.try_reserve_exact(more).map_err(io::Error::from)?;
                self.buffer.resize(self.end + more, 0);
            }
            match self.source.read(&mut self.buffer[self.end..]) {
                Ok(0) => return Err(Cause::Truncated),
                Ok(length) => self.end += length,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}

/// No input is longer than the address space, so a length beyond it fails like any that is too long.
fn size(length: u64) -> usize {
    length.try_into().unwrap_or(usize::MAX)
}
