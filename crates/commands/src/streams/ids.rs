//! Entry ids as commands spell them.

use redoubt_store::stream::StreamId;
use smallvec::SmallVec;

use crate::prelude::*;

const INVALID: Error = Error::fixed("ERR Invalid stream ID specified as stream command argument");

/// An id's spelling, held without an allocation.
pub struct IdText(SmallVec<[u8; 64]>);

impl IdText {
    pub fn new(id: StreamId) -> Self {
        let mut digits = itoa::Buffer::new();
        let mut text = SmallVec::from_slice(digits.format(id.ms).as_bytes());
        text.push(b'-');
        text.extend_from_slice(digits.format(id.seq).as_bytes());
        Self(text)
    }
}

impl AsRef<[u8]> for IdText {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// `ms-seq`, or `ms` for `ms-0`.
pub fn parse(word: &[u8]) -> Result<StreamId> {
    parse_numbers(word, 0)
}

pub fn parse_all(words: &[&[u8]]) -> Result<Vec<StreamId>> {
    words.iter().map(|word| parse(word)).collect()
}

/// As [`parse`], or `-` and `+` for the lowest and the highest id.
pub fn parse_or_extreme(word: &[u8]) -> Result<StreamId> {
    extreme(word).map_or_else(|| parse(word), Ok)
}

/// The lowest id of a range, which a `(` in front excludes.
pub fn parse_start(word: &[u8]) -> Result<StreamId> {
    match word.strip_prefix(b"(") {
        Some(id) => parse(id)?.next().ok_or(Error::fixed("ERR invalid start ID for the interval")),
        None => parse_or_extreme(word),
    }
}

/// The highest id of a range, which a `(` in front excludes. A lone `ms` stands for the last id of that time.
pub fn parse_end(word: &[u8]) -> Result<StreamId> {
    match word.strip_prefix(b"(") {
        Some(id) => {
            parse_numbers(id, u64::MAX)?.previous().ok_or(Error::fixed("ERR invalid end ID for the interval"))
        }
        None => extreme(word).map_or_else(|| parse_numbers(word, u64::MAX), Ok),
    }
}

fn extreme(word: &[u8]) -> Option<StreamId> {
    match word {
        b"-" => Some(StreamId::MIN),
        b"+" => Some(StreamId::MAX),
        _ => None,
    }
}

fn parse_numbers(word: &[u8], default_seq: u64) -> Result<StreamId> {
    let mut parts = word.splitn(2, |&byte| byte == b'-').map(number);
    Ok(StreamId::new(parts.next().ok_or(INVALID)??, parts.next().unwrap_or(Ok(default_seq))?))
}

/// Unlike other integers in commands, these may have spaces, a plus sign and zeroes in front.
fn number(digits: &[u8]) -> Result<u64> {
    str::from_utf8(digits.trim_ascii_start()).ok().and_then(|digits| digits.parse().ok()).ok_or(INVALID)
}

/// The id that XADD is asked to give an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NewId {
    /// `*`
    Now,
    /// `ms-*`
    Within(u64),
    Exactly(StreamId),
}

impl NewId {
    pub fn parse(word: &[u8]) -> Result<Self> {
        match word {
            b"*" => Ok(Self::Now),
            [ms @ .., b'-', b'*'] => number(ms).map(Self::Within),
            _ => parse(word).map(Self::Exactly),
        }
    }

    /// The id, in a stream that has given out `last`. It may be too low.
    pub fn resolve(self, last: StreamId, now: u64) -> Result<StreamId> {
        const EXHAUSTED: &str = "ERR The stream has exhausted the last possible ID, unable to add more items";
        let next = last.next().ok_or(Error::fixed(EXHAUSTED))?;
        Ok(match self {
            Self::Now => next.max(StreamId::new(now, 0)),
            Self::Within(ms) if ms == next.ms => next,
            Self::Within(ms) => StreamId::new(ms, 0),
            Self::Exactly(id) => id,
        })
    }
}
