//! Replies as owned values, for the side that sent the command.

use crate::{parse_f64, parse_i64};

/// How deeply aggregates may nest. It bounds the parser's recursion.
const MAX_DEPTH: usize = 256;

/// One reply.
#[derive(Clone, Debug, PartialEq)]
pub enum Frame {
    Simple(String),
    /// The whole line, code included.
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    /// RESP3's null, or RESP2's null string.
    Null,
    /// RESP2's null array.
    NullArray,
    Array(Vec<Frame>),
    Map(Vec<(Frame, Frame)>),
    Set(Vec<Frame>),
    Push(Vec<Frame>),
    Double(f64),
    Boolean(bool),
    BigNumber(String),
    Verbatim {
        format: [u8; 3],
        text: Vec<u8>,
    },
}

/// Why a byte stream is not a reply.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("a reply starts with the unknown type byte {0:#04x}")]
    UnknownType(u8),
    #[error("a reply of type '{}' is malformed", char::from(*.0))]
    Malformed(u8),
    #[error("a reply nests more than {MAX_DEPTH} levels deep")]
    TooDeep,
}

impl Frame {
    /// Parses the reply at the front of `input` and gives its length, or `None` if it is incomplete.
    /// Attributes are skipped.
    pub fn parse(input: &[u8]) -> Result<Option<(Frame, usize)>, FrameError> {
        let mut reader = Reader { rest: input };
        match reader.frame(0) {
            Ok(frame) => Ok(Some((frame, input.len() - reader.rest.len()))),
            Err(Stop::Incomplete) => Ok(None),
            Err(Stop::Invalid(error)) => Err(error),
        }
    }

    /// The bytes of any kind of string but an error.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Simple(text) | Self::BigNumber(text) => Some(text.as_bytes()),
            Self::Bulk(bytes) | Self::Verbatim { text: bytes, .. } => Some(bytes),
            _ => None,
        }
    }

    /// A string that is valid UTF-8.
    pub fn as_str(&self) -> Option<&str> {
        std::str::from_utf8(self.as_bytes()?).ok()
    }

    /// An integer, or a string that spells one.
    pub fn as_integer(&self) -> Option<i64> {
        match self {
            Self::Integer(value) => Some(*value),
            other => parse_i64(other.as_bytes()?),
        }
    }

    /// The elements of an array, a set or a push.
    pub fn as_array(&self) -> Option<&[Frame]> {
        match self {
            Self::Array(items) | Self::Set(items) | Self::Push(items) => Some(items),
            _ => None,
        }
    }

    /// The text of an error.
    pub fn as_error(&self) -> Option<&str> {
        match self {
            Self::Error(text) => Some(text),
            _ => None,
        }
    }

    /// Whether this is any of the nulls.
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null | Self::NullArray)
    }

    /// The value named `name` in a map, or in the flat array that stands for one in RESP2.
    pub fn field(&self, name: &str) -> Option<&Frame> {
        let is_name = |key: &Frame| key.as_bytes() == Some(name.as_bytes());
        match self {
            Self::Map(pairs) => pairs.iter().find(|(key, _)| is_name(key)).map(|(_, value)| value),
            other => other.as_array()?.chunks_exact(2).find(|pair| is_name(&pair[0])).map(|pair| &pair[1]),
        }
    }
}

enum Stop {
    Incomplete,
    Invalid(FrameError),
}

struct Reader<'a> {
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    fn frame(&mut self, depth: usize) -> Result<Frame, Stop> {
        if depth > MAX_DEPTH {
            return Err(Stop::Invalid(FrameError::TooDeep));
        }
        let (kind, line) = self.line()?;
        let malformed = || Stop::Invalid(FrameError::Malformed(kind));
        let len = || parse_i64(line).and_then(|len| usize::try_from(len).ok()).ok_or_else(malformed);
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Ok(match (kind, line) {
            (b'+', _) => Frame::Simple(text(line)),
            (b'-', _) => Frame::Error(text(line)),
            (b':', _) => Frame::Integer(parse_i64(line).ok_or_else(malformed)?),
            (b'_', _) | (b'$', b"-1") => Frame::Null,
            (b'*', b"-1") => Frame::NullArray,
            (b'#', b"t" | b"f") => Frame::Boolean(line == b"t"),
            (b'#', _) => return Err(malformed()),
            (b',', b"nan" | b"-nan") => Frame::Double(f64::NAN),
            (b',', _) => Frame::Double(parse_f64(line).ok_or_else(malformed)?),
            (b'(', _) => Frame::BigNumber(text(line)),
            (b'$', _) => Frame::Bulk(self.blob(kind, len()?)?.to_vec()),
            (b'!', _) => Frame::Error(text(self.blob(kind, len()?)?)),
            (b'=', _) => match self.blob(kind, len()?)? {
                [a, b, c, b':', text @ ..] => Frame::Verbatim { format: [*a, *b, *c], text: text.to_vec() },
                _ => return Err(malformed()),
            },
            (b'*', _) => Frame::Array(self.items(len()?, depth)?),
            (b'~', _) => Frame::Set(self.items(len()?, depth)?),
            (b'>', _) => Frame::Push(self.items(len()?, depth)?),
            (b'%', _) => Frame::Map(self.pairs(len()?, depth)?),
            (b'|', _) => {
                self.pairs(len()?, depth)?;
                self.frame(depth + 1)?
            }
            _ => return Err(Stop::Invalid(FrameError::UnknownType(kind))),
        })
    }

    fn line(&mut self) -> Result<(u8, &'a [u8]), Stop> {
        let end = memchr::memchr(b'\n', self.rest).ok_or(Stop::Incomplete)?;
        let (line, rest) = self.rest.split_at(end + 1);
        self.rest = rest;
        match line {
            [kind, text @ .., b'\r', b'\n'] => Ok((*kind, text)),
            _ => Err(Stop::Invalid(FrameError::Malformed(line[0]))),
        }
    }

    fn blob(&mut self, kind: u8, len: usize) -> Result<&'a [u8], Stop> {
        let (blob, rest) = self.rest.split_at_checked(len + 2).ok_or(Stop::Incomplete)?;
        self.rest = rest;
        blob.strip_suffix(b"\r\n").ok_or(Stop::Invalid(FrameError::Malformed(kind)))
    }

    fn items(&mut self, len: usize, depth: usize) -> Result<Vec<Frame>, Stop> {
        (0..len).map(|_| self.frame(depth + 1)).collect()
    }

    fn pairs(&mut self, len: usize, depth: usize) -> Result<Vec<(Frame, Frame)>, Stop> {
        (0..len).map(|_| Ok((self.frame(depth + 1)?, self.frame(depth + 1)?))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_incomplete_until_its_last_byte() {
        let input = b"|1\r\n+ttl\r\n:3\r\n%2\r\n+a\r\n*2\r\n,1.5\r\n_\r\n$1\r\nb\r\n=6\r\ntxt:hi\r\n";
        for end in 0..input.len() {
            assert_eq!(Frame::parse(&input[..end]), Ok(None));
        }
        let (frame, len) = Frame::parse(input).unwrap().unwrap();
        assert_eq!(len, input.len());
        assert_eq!(frame.field("a"), Some(&Frame::Array(vec![Frame::Double(1.5), Frame::Null])));
        assert_eq!(frame.field("b").and_then(Frame::as_str), Some("hi"));
    }

    #[test]
    fn lengths_and_nesting_are_not_trusted() {
        assert_eq!(Frame::parse(b"*9223372036854775807\r\n"), Ok(None));
        assert_eq!(Frame::parse(b"$9223372036854775807\r\n"), Ok(None));
        assert_eq!(Frame::parse(&b"*1\r\n".repeat(1000)), Err(FrameError::TooDeep));
        assert_eq!(Frame::parse(b"?\r\n"), Err(FrameError::UnknownType(b'?')));
    }
}
