//! Requests and their replies as templates, encoded once and patched with digits for each use.

use redoubt_resp::{command_bytes, parse_i64, split_args};

/// A number, as it appears in a template.
pub type Digits = [u8; 8];

/// Stands for the step's number, wherever it appears.
const NUMBER: Digits = *b"########";
/// Stands for a random number of its own. The reply's repeat the request's, in order.
const RANDOM: Digits = *b"@@@@@@@@";

/// A command and what must come back. In both, `########` stands for the step's number, and each
/// `@@@@@@@@` for a further random one.
#[derive(Clone, Debug)]
pub struct Request {
    pub(super) command: Template,
    pub(super) expect: Expect,
}

impl Request {
    /// `line` is split as a line of `redis.conf` is.
    pub fn new(line: &str, expect: Expect) -> Self {
        let words = split_args(line.as_bytes()).expect("the quotes are balanced");
        Self { command: Template::new(command_bytes(&words)), expect }
    }
}

/// What a reply must be.
#[derive(Clone, Debug)]
pub enum Expect {
    Exactly(Template),
    Integer,
    /// Any string.
    Bulk,
    /// An array of this length.
    Array(usize),
}

impl Expect {
    pub fn ok() -> Self {
        Self::Exactly(Template::new(b"+OK\r\n".into()))
    }

    pub fn bulk(value: &str) -> Self {
        Self::Exactly(Template::new(format!("${}\r\n{value}\r\n", value.len()).into()))
    }

    pub fn bulks(values: &[String]) -> Self {
        Self::Exactly(Template::new(command_bytes(values)))
    }

    /// Checks the reply at the start of `input`, and returns its length once it is whole. `exact` starts
    /// with the filled template, if there is one.
    pub(super) fn check(&self, input: &[u8], exact: &[u8]) -> Result<Option<usize>, WrongReply> {
        if let Self::Exactly(template) = self {
            let len = template.bytes.len().min(input.len());
            let is_whole = len == template.bytes.len();
            return if input[..len] == exact[..len] { Ok(is_whole.then_some(len)) } else { Err(WrongReply) };
        }
        let Some((kind, number, _)) = header(input) else { return Ok(None) };
        match (self, kind, number) {
            (Self::Integer, b':', Some(_)) | (Self::Bulk, b'$', Some(0..)) => Ok(frame_len(input)),
            (&Self::Array(len), b'*', Some(found)) if found == len as i64 => Ok(frame_len(input)),
            _ => Err(WrongReply),
        }
    }
}

/// The server did not answer as it must.
#[derive(Debug, PartialEq, Eq)]
pub struct WrongReply;

/// The kind of a frame, the number on its first line, and that line's length.
fn header(input: &[u8]) -> Option<(u8, Option<i64>, usize)> {
    let end = input.iter().position(|&byte| byte == b'\n')?;
    Some((input[0], input.get(1..end.saturating_sub(1)).and_then(parse_i64), end + 1))
}

/// The length of the RESP2 frame that `input` starts with, once it is whole.
fn frame_len(input: &[u8]) -> Option<usize> {
    let (mut at, mut frames_left) = (0, 1);
    while frames_left > 0 {
        let (kind, number, len) = header(input.get(at..)?)?;
        (at, frames_left) = (at + len, frames_left - 1);
        match (kind, number) {
            (b'$', Some(len @ 0..)) => at += len as usize + 2,
            (b'*', Some(len @ 0..)) => frames_left += len,
            _ => {}
        }
    }
    (at <= input.len()).then_some(at)
}

/// Bytes with places for numbers.
#[derive(Clone, Debug)]
pub struct Template {
    pub(super) bytes: Vec<u8>,
    /// Where each number goes, and its index: 0 for the step's, and from 1 for the random ones.
    spots: Vec<(usize, usize)>,
}

impl Template {
    fn new(mut bytes: Vec<u8>) -> Self {
        let (mut spots, mut randoms) = (Vec::new(), 1..);
        for at in 0..bytes.len() {
            let index = match bytes[at..].first_chunk() {
                Some(&NUMBER) => 0,
                Some(&RANDOM) => randoms.next().expect("the range has no end"),
                _ => continue,
            };
            bytes[at..at + NUMBER.len()].fill(b'0');
            spots.push((at, index));
        }
        Self { bytes, spots }
    }

    /// How many numbers it takes.
    pub(super) fn numbers(&self) -> usize {
        self.spots.iter().map(|&(_, index)| index + 1).max().unwrap_or(1)
    }

    pub(super) fn append(&self, out: &mut Vec<u8>, numbers: &[Digits]) {
        let start = out.len();
        out.extend_from_slice(&self.bytes);
        for &(at, index) in &self.spots {
            out[start + at..][..NUMBER.len()].copy_from_slice(&numbers[index]);
        }
    }
}

pub(super) fn digits(number: u32) -> Digits {
    [10_000_000, 1_000_000, 100_000, 10_000, 1000, 100, 10, 1].map(|place| b'0' + (number / place % 10) as u8)
}

/// A value of `len` bytes that holds the step's number, and neither compresses nor reads as a number.
pub fn value(len: usize) -> String {
    let mut random = fastrand::Rng::with_seed(len as u64);
    "v########".chars().chain(std::iter::repeat_with(|| random.alphanumeric())).take(len).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_accepted_only_when_whole_and_as_expected() {
        let nested = b"*2\r\n*1\r\n$2\r\n\r\n\r\n:5\r\n";
        for cut in 0..nested.len() {
            assert_eq!(Expect::Array(2).check(&nested[..cut], b""), Ok(None));
        }
        assert_eq!(Expect::Array(2).check(nested, b""), Ok(Some(nested.len())));
        for (expect, reply) in [
            (Expect::Array(3), &nested[..]),
            (Expect::Integer, b"-ERR no\r\n"),
            (Expect::Bulk, b"$-1\r\n"),
            (Expect::ok(), b"-"),
        ] {
            assert_eq!(expect.check(reply, b"+OK\r\n"), Err(WrongReply), "{expect:?}");
        }
    }
}
