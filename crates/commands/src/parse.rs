//! Reading a command's arguments, with Redis's errors.

use std::ops::RangeInclusive;
use std::time::Duration;

use redoubt_resp::{parse_f64, parse_i64};

use crate::{Error, Result};

/// Longer than any keyword.
const MAX_KEYWORD: usize = 32;

/// A word in upper case, for matching: `match Keyword::new(word).as_str() { "NX" => .. }`.
pub struct Keyword {
    letters: [u8; MAX_KEYWORD],
    len: usize,
}

impl Keyword {
    /// A word that cannot be a keyword reads as empty.
    #[inline]
    pub fn new(word: &[u8]) -> Self {
        let mut keyword = Self { letters: [0; MAX_KEYWORD], len: 0 };
        if let Some(letters) = keyword.letters.get_mut(..word.len()) {
            letters.iter_mut().zip(word).for_each(|(letter, byte)| *letter = byte.to_ascii_uppercase());
            keyword.len = word.len();
        }
        keyword
    }

    /// The upper-case text.
    #[inline]
    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.letters[..self.len]).unwrap_or_default()
    }
}

/// A glob pattern that is safe to match.
pub fn glob(word: &[u8]) -> Result<&[u8]> {
    redoubt_resp::check_glob(word).map(|()| word).map_err(Error::new)
}

/// Whether `word` is `keyword`, in any letter case.
#[inline]
pub fn is(word: &[u8], keyword: &str) -> bool {
    word.eq_ignore_ascii_case(keyword.as_bytes())
}

/// The optional arguments of a command, read from left to right.
pub struct Options<'a>(&'a [&'a [u8]]);

impl<'a> Options<'a> {
    /// Starts at the first of `words`.
    pub fn new(words: &'a [&'a [u8]]) -> Self {
        Self(words)
    }

    /// The next word as a keyword, or `None` at the end.
    pub fn keyword(&mut self) -> Option<Keyword> {
        self.0.split_off_first().map(|word| Keyword::new(word))
    }

    /// The next word, whose absence is a syntax error.
    pub fn value(&mut self) -> Result<&'a [u8]> {
        self.0.split_off_first().copied().ok_or(Error::SYNTAX)
    }

    /// The words that are not read yet.
    pub fn rest(&self) -> &'a [&'a [u8]] {
        self.0
    }
}

/// A 64-bit integer.
#[inline]
pub fn integer(word: &[u8]) -> Result<i64> {
    parse_i64(word).ok_or(Error::NOT_AN_INTEGER)
}

/// An integer within `range`.
pub fn integer_in(word: &[u8], range: RangeInclusive<i64>) -> Result<i64> {
    match integer(word)? {
        value if range.contains(&value) => Ok(value),
        _ => Err(Error::new(format_args!(
            "value is out of range, value must between {} and {}",
            range.start(),
            range.end()
        ))),
    }
}

/// An integer that fits 32 bits.
pub fn int(word: &[u8]) -> Result<i64> {
    integer_in(word, i32::MIN.into()..=i32::MAX.into())
}

/// An integer that is not negative.
pub fn count(word: &[u8]) -> Result<usize> {
    let count = parse_i64(word).and_then(|value| usize::try_from(value).ok());
    count.ok_or(Error::fixed("ERR value is out of range, must be positive"))
}

/// A double other than NaN.
#[inline]
pub fn float(word: &[u8]) -> Result<f64> {
    parse_f64(word).ok_or(Error::NOT_A_FLOAT)
}

/// A timeout in seconds with a fraction. Zero means none.
pub fn timeout_seconds(word: &[u8], now: u64) -> Result<Option<Duration>> {
    let seconds = parse_f64(word).ok_or(Error::fixed("ERR timeout is not a float or out of range"))?;
    timeout((seconds * 1000.0).ceil() as i64, now)
}

/// A timeout in whole milliseconds. Zero means none.
pub fn timeout_millis(word: &[u8], now: u64) -> Result<Option<Duration>> {
    timeout(parse_i64(word).ok_or(Error::fixed("ERR timeout is not an integer or out of range"))?, now)
}

fn timeout(millis: i64, now: u64) -> Result<Option<Duration>> {
    let wait = u64::try_from(millis).map_err(|_| Error::fixed("ERR timeout is negative"))?;
    millis.checked_add_unsigned(now).ok_or(Error::fixed("ERR timeout is out of range"))?;
    Ok((wait > 0).then(|| Duration::from_millis(wait)))
}

/// How an expiry is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExpiryUnit {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl ExpiryUnit {
    /// The unit that the option `EX`, `PX`, `EXAT` or `PXAT` names.
    pub fn from_keyword(keyword: &str) -> Option<Self> {
        match keyword {
            "EX" => Some(Self::Seconds),
            "PX" => Some(Self::Millis),
            "EXAT" => Some(Self::UnixSeconds),
            "PXAT" => Some(Self::UnixMillis),
            _ => None,
        }
    }

    /// The Unix millisecond that `amount` stands for, unless that overflows.
    pub fn resolve(self, amount: i64, now: u64) -> Option<i64> {
        match self {
            Self::Seconds => amount.checked_mul(1000)?.checked_add_unsigned(now),
            Self::Millis => amount.checked_add_unsigned(now),
            Self::UnixSeconds => amount.checked_mul(1000),
            Self::UnixMillis => Some(amount),
        }
    }
}
