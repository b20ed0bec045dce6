//! Writes the lengths and strings of an RDB, keeping its checksum.

use std::io::{self, Write};

use crc_fast::{CrcAlgorithm, Digest};

use super::format::prefix;
use super::lzf::Compressor;

/// How much is gathered for one write to the sink.
pub(crate) const CHUNK: usize = 128 << 10;
/// Strings outside this range are stored plain: short ones gain nothing, and a huge one's
/// compressed form would have to be held in memory until its length was known.
const COMPRESSIBLE: std::ops::RangeInclusive<usize> = 21..=16 << 20;

/// Only [`Output::string`] and [`Output::drain_if_full`] reach the sink, so only they can fail.
pub(crate) struct Output<W> {
    sink: W,
    buffer: Vec<u8>,
    digest: Digest,
    compressor: Option<Compressor>,
}

impl<W: Write> Output<W> {
    pub fn new(sink: W, compress: bool) -> Self {
        let digest = Digest::new(CrcAlgorithm::Crc64Redis);
        Self { sink, buffer: Vec::new(), digest, compressor: compress.then(Compressor::new) }
    }

    pub fn byte(&mut self, byte: u8) {
        self.buffer.push(byte);
    }

    pub fn raw(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// Unix milliseconds, or -1 for none.
    pub fn time(&mut self, time: Option<u64>) {
        self.raw(&time.map_or(-1, |time| i64::try_from(time).unwrap_or(i64::MAX)).to_le_bytes());
    }

    pub fn length(&mut self, length: u64) {
        push_length(&mut self.buffer, length);
    }

    pub fn count(&mut self, count: usize) {
        self.length(count as u64);
    }

    /// A string in the shortest of its forms.
    pub fn string(&mut self, bytes: &[u8]) -> io::Result<()> {
        if let Some(number) = small_integer(bytes) {
            let (prefix, width) = match number {
                -0x80..0x80 => (prefix::INTEGER_8, 1),
                -0x8000..0x8000 => (prefix::INTEGER_16, 2),
                _ => (prefix::INTEGER_32, 4),
            };
            self.byte(prefix);
            self.raw(&number.to_le_bytes()[..width]);
            return self.drain_if_full();
        }
        let Self { sink, buffer, digest, compressor } = self;
        let compressor = compressor.as_mut().filter(|_| COMPRESSIBLE.contains(&bytes.len()));
        let compressed = compressor.and_then(|compressor| compressor.compress(bytes));
        if let Some(compressed) = compressed {
            buffer.push(prefix::LZF);
            push_length(buffer, compressed.len() as u64);
        }
        push_length(buffer, bytes.len() as u64);
        for piece in compressed.unwrap_or(bytes).chunks(CHUNK) {
            buffer.extend_from_slice(piece);
            if buffer.len() >= CHUNK {
                drain(sink, buffer, digest)?;
            }
        }
        self.drain_if_full()
    }

    pub fn drain_if_full(&mut self) -> io::Result<()> {
        if self.buffer.len() < CHUNK {
            Ok(())
        } else {
            drain(&mut self.sink, &mut self.buffer, &mut self.digest)
        }
    }

    /// Appends the checksum, or the zero that stands for none, and gives the sink back.
    pub fn finish(mut self, checksum: bool) -> io::Result<W> {
        self.digest.update(&self.buffer);
        self.raw(&if checksum { self.digest.finalize() } else { 0 }.to_le_bytes());
        self.sink.write_all(&self.buffer)?;
        Ok(self.sink)
    }
}

fn drain(sink: &mut impl Write, buffer: &mut Vec<u8>, digest: &mut Digest) -> io::Result<()> {
    digest.update(buffer);
    sink.write_all(buffer)?;
    buffer.clear();
    Ok(())
}

fn small_integer(bytes: &[u8]) -> Option<i32> {
    if bytes.len() > "-2147483648".len() { None } else { redoubt_resp::parse_i64(bytes)?.try_into().ok() }
}

fn push_length(buffer: &mut Vec<u8>, length: u64) {
    match length {
        ..0x40 => buffer.push(length as u8),
        0x40..0x4000 => buffer.extend([prefix::LENGTH_14 | (length >> 8) as u8, length as u8]),
        0x4000..0x1_0000_0000 => {
            buffer.push(prefix::LENGTH_32);
            buffer.extend((length as u32).to_be_bytes());
        }
        _ => {
            buffer.push(prefix::LENGTH_64);
            buffer.extend(length.to_be_bytes());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::Cause;
    use super::super::input::Input;
    use super::*;

    #[test]
    fn the_checksum_is_the_one_redis_uses() {
        let mut output = Output::new(Vec::new(), false);
        output.raw(b"123456789");
        assert_eq!(output.finish(true).unwrap()[9..], 0xe9c6_d914_c4b8_d9ca_u64.to_le_bytes());
    }

    #[test]
    fn lengths_and_strings_of_every_form_round_trip() {
        let lengths = [0, 63, 64, 16_383, 16_384, u32::MAX.into(), 1 << 32, u64::MAX];
        let words = ["", "0", "-128", "128", "-32769", "2147483647", "2147483648", "007", "-0", "+1"];
        let mut strings = words.map(|word| word.as_bytes().to_vec()).to_vec();
        strings.extend([
            b"ab".repeat(3 * CHUNK),
            std::iter::repeat_with(|| fastrand::u8(..)).take(9 * CHUNK).collect(),
        ]);

        let mut output = Output::new(Vec::new(), true);
        strings.iter().for_each(|string| output.string(string).unwrap());
        lengths.iter().for_each(|&length| output.length(length));
        let bytes = output.finish(true).unwrap();

        let mut input = Input::new(&bytes[..], 0);
        strings.iter().for_each(|string| assert!(input.string().unwrap() == string));
        lengths.iter().for_each(|&length| assert_eq!(input.length().unwrap(), length));
        assert_eq!(input.checksum(), u64::from_le_bytes(input.array().unwrap()));
    }

    #[test]
    fn a_huge_stated_length_is_only_a_short_file() {
        let bytes = [&[prefix::LENGTH_64][..], &[0x7f; 8], b"not much"].concat();
        assert!(matches!(Input::new(&bytes[..], 0).string(), Err(Cause::Truncated)));
    }
}
