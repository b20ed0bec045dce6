//! Parses requests in place: the words of a command are slices of the connection's buffer.
//!
//! Invariant: the work spent on a request is linear in its size, however it is cut into reads.

use crate::{OwnedArgs, parse_i64, split_args};

/// The longest inline command, and the longest header line of an array or bulk string.
const MAX_LINE: usize = 64 * 1024;

/// How large a request may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestLimits {
    /// Enough for AUTH and HELLO, so that a stranger cannot make the server buffer much.
    Unauthenticated,
    /// Each word may have up to this many bytes.
    MaxBulk(usize),
}

/// Why a byte stream is not a request. The connection cannot continue after one.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("too big inline request")]
    InlineTooLong,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("too big mbulk count string")]
    CountTooLong,
    #[error("invalid multibulk length")]
    BadCount,
    #[error("unauthenticated multibulk length")]
    UnauthenticatedCount,
    #[error("expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    #[error("too big bulk count string")]
    LengthTooLong,
    #[error("invalid bulk length")]
    BadLength,
    #[error("unauthenticated bulk length")]
    UnauthenticatedLength,
    #[error("invalid CRLF in request")]
    MissingTerminator,
}

/// What stands at the front of the input.
#[derive(Debug, PartialEq, Eq)]
pub enum Parsed {
    /// An array of `len` bytes, whose words were appended. An empty array has none, and is no command.
    Array { len: usize },
    /// An inline command of `len` bytes. A blank line has no words, and is no command.
    Inline { len: usize, args: OwnedArgs },
    /// Part of a request, which will be at least `needed` bytes long.
    Incomplete { needed: usize },
}

/// Remembers how much of an incomplete request is already known to be well formed.
#[derive(Debug, Default)]
pub struct RequestParser {
    checked: Option<Position>,
}

#[derive(Clone, Copy, Debug)]
struct Position {
    offset: usize,
    words_left: usize,
}

impl RequestParser {
    /// Parses the request at the front of `input`.
    ///
    /// After [`Parsed::Incomplete`], the next call's input must start with the same bytes.
    #[inline]
    pub fn parse<'a>(
        &mut self,
        input: &'a [u8],
        limits: RequestLimits,
        words: &mut Vec<&'a [u8]>,
    ) -> Result<Parsed, ProtocolError> {
        if input.first() != Some(&b'*') {
            return parse_inline(input);
        }
        if let Some(position) = self.checked.take()
            && let incomplete @ Parsed::Incomplete { .. } =
                self.parse_words(input, position, limits, |_| ())?
        {
            return Ok(incomplete);
        }
        let Some((count, offset)) = header(input, 0, ProtocolError::CountTooLong)? else {
            return Ok(Parsed::Incomplete { needed: input.len() + 1 });
        };
        let count = count.filter(|&count| count <= i64::from(i32::MAX)).ok_or(ProtocolError::BadCount)?;
        if count > 10 && limits == RequestLimits::Unauthenticated {
            return Err(ProtocolError::UnauthenticatedCount);
        }
        let before = words.len();
        let start = Position { offset, words_left: count.max(0) as usize };
        let parsed = self.parse_words(input, start, limits, |word| words.push(word));
        if !matches!(parsed, Ok(Parsed::Array { .. })) {
            words.truncate(before);
        }
        parsed
    }

    #[inline]
    fn parse_words<'a>(
        &mut self,
        input: &'a [u8],
        mut at: Position,
        limits: RequestLimits,
        mut found: impl FnMut(&'a [u8]),
    ) -> Result<Parsed, ProtocolError> {
        let needed = loop {
            if at.words_left == 0 {
                return Ok(Parsed::Array { len: at.offset });
            }
            match input.get(at.offset) {
                Some(b'$') => {}
                Some(&other) => return Err(ProtocolError::ExpectedBulk(other)),
                None => break input.len() + 1,
            }
            let Some((len, start)) = header(input, at.offset, ProtocolError::LengthTooLong)? else {
                break input.len() + 1;
            };
            let len = len.and_then(|len| usize::try_from(len).ok()).ok_or(ProtocolError::BadLength)?;
            match limits {
                RequestLimits::MaxBulk(max) if len > max => return Err(ProtocolError::BadLength),
                RequestLimits::Unauthenticated if len > 16384 => {
                    return Err(ProtocolError::UnauthenticatedLength);
                }
                _ => {}
            }
            let end = start + len;
            match input.get(end..end + 2) {
                Some(b"\r\n") => found(&input[start..end]),
                Some(_) => return Err(ProtocolError::MissingTerminator),
                None => break end + 2,
            }
            at = Position { offset: end + 2, words_left: at.words_left - 1 };
        };
        self.checked = Some(at);
        Ok(Parsed::Incomplete { needed })
    }
}

/// The second word of the request that `input` seems to start with. It checks little, and is only a hint.
#[inline]
pub fn peek_second_word(input: &[u8]) -> Option<&[u8]> {
    let input = &input[..input.len().min(256)];
    let line = |at: usize, kind: u8| {
        input.get(at).filter(|&&byte| byte == kind)?;
        let (number, next) = header(input, at, ProtocolError::BadLength).ok()??;
        Some((usize::from(u8::try_from(number?).ok()?), next))
    };
    let (_, name) = line(0, b'*')?;
    let (len, start) = line(name, b'$')?;
    let (len, start) = line(start + len + 2, b'$')?;
    input.get(start..start + len)
}

/// Reads the line at `at`: its number, if it holds one after the type byte, and where the next line starts.
#[inline]
fn header(
    input: &[u8],
    at: usize,
    too_long: ProtocolError,
) -> Result<Option<(Option<i64>, usize)>, ProtocolError> {
    let line = &input[at + 1..];
    let digit = |byte: u8| i64::from(byte - b'0');
    match *line {
        [a @ b'0'..=b'9', b'\r', b'\n', ..] => Ok(Some((Some(digit(a)), at + 4))),
        [a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Ok(Some((Some(digit(a) * 10 + digit(b)), at + 5)))
        }
        _ => match memchr::memchr(b'\r', line) {
            Some(end) => Ok(line
                .get(end + 1)
                .map(|&next| (parse_i64(&line[..end]).filter(|_| next == b'\n'), at + end + 3))),
            None if line.len() > MAX_LINE => Err(too_long),
            None => Ok(None),
        },
    }
}

#[cold]
fn parse_inline(input: &[u8]) -> Result<Parsed, ProtocolError> {
    match memchr::memchr(b'\n', input) {
        Some(end) => {
            let words = split_args(&input[..end]).map_err(|_| ProtocolError::UnbalancedQuotes)?;
            Ok(Parsed::Inline { len: end + 1, args: words.iter().collect() })
        }
        None if input.len() > MAX_LINE => Err(ProtocolError::InlineTooLong),
        None => Ok(Parsed::Incomplete { needed: input.len() + 1 }),
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::command_bytes;

    const LIMITS: RequestLimits = RequestLimits::MaxBulk(1000);

    fn parse(input: &[u8], limits: RequestLimits) -> Result<Parsed, ProtocolError> {
        RequestParser::default().parse(input, limits, &mut Vec::new())
    }

    #[test]
    fn malformed_requests_name_their_fault() {
        for (input, error) in [
            (&b"*x\r\n"[..], ProtocolError::BadCount),
            (b"*3000000000\r\n", ProtocolError::BadCount),
            (b"*1\r\n+OK\r\n", ProtocolError::ExpectedBulk(b'+')),
            (b"*1\r\n$-1\r\n", ProtocolError::BadLength),
            (b"*1\r\n$01\r\n", ProtocolError::BadLength),
            (b"*1\r\n$1001\r\n", ProtocolError::BadLength),
            (b"*1\r\n$1\r\nabc", ProtocolError::MissingTerminator),
            (b"get \"key\r\n", ProtocolError::UnbalancedQuotes),
            (&[b'a'; MAX_LINE + 1], ProtocolError::InlineTooLong),
        ] {
            assert_eq!(parse(input, LIMITS), Err(error));
        }
    }

    #[test]
    fn strangers_may_send_only_small_requests() {
        let limits = RequestLimits::Unauthenticated;
        assert_eq!(parse(b"*11\r\n", limits), Err(ProtocolError::UnauthenticatedCount));
        assert_eq!(parse(b"*1\r\n$16385\r\n", limits), Err(ProtocolError::UnauthenticatedLength));
    }

    #[test]
    fn a_peek_finds_the_second_word_only_when_it_is_whole() {
        let request = command_bytes(&["SET", "key", "value"]);
        let whole = "*3\r\n$3\r\nSET\r\n$3\r\nkey".len();
        for len in 0..request.len() {
            assert_eq!(peek_second_word(&request[..len]), (len >= whole).then_some(&b"key"[..]));
        }
        assert_eq!(peek_second_word(b"*2\r\n$9223372036854775807\r\n"), None);
    }

    #[test]
    fn inline_commands_are_split_into_words() {
        let args = ["set", "a b", "1"].iter().collect();
        assert_eq!(parse(b"set 'a b' 1\r\nrest", LIMITS), Ok(Parsed::Inline { len: 13, args }));
    }

    proptest! {
        #[test]
        fn a_request_parses_the_same_however_it_is_cut(
            sent in vec(vec(any::<u8>(), 0..200), 1..8),
            step in 1..50_usize,
        ) {
            let bytes = command_bytes(&sent);
            let (mut parser, mut words) = (RequestParser::default(), Vec::new());
            for end in (0..bytes.len()).step_by(step) {
                let parsed = parser.parse(&bytes[..end], LIMITS, &mut words);
                let waits = matches!(parsed, Ok(Parsed::Incomplete { needed }) if needed <= bytes.len());
                prop_assert!(waits && words.is_empty());
            }
            prop_assert_eq!(parser.parse(&bytes, LIMITS, &mut words), Ok(Parsed::Array { len: bytes.len() }));
            prop_assert_eq!(words, sent);
        }

        #[test]
        fn noise_never_yields_more_than_was_given(input in "\\*[*$0-9\r\n-]{0,30}") {
            if let Ok(Parsed::Array { len } | Parsed::Inline { len, .. }) = parse(input.as_bytes(), LIMITS) {
                prop_assert!(len <= input.len());
            }
        }
    }
}
