//! A set member's text, which for a set of integers exists only once it is asked for.

use std::hash::{Hash, Hasher};
use std::ops::Deref;

/// A member of a [`Set`](super::Set); it derefs to its bytes.
#[derive(Clone, Copy, Debug)]
pub struct Member<'a>(Repr<'a>);

#[derive(Clone, Copy, Debug)]
enum Repr<'a> {
    Stored(&'a [u8]),
    Digits { text: [u8; Member::MAX_DIGITS], len: u8 },
}

impl<'a> Member<'a> {
    /// The length of the longest integer's text.
    pub(super) const MAX_DIGITS: usize = 20;

    pub(super) fn stored(bytes: &'a [u8]) -> Self {
        Self(Repr::Stored(bytes))
    }

    pub(super) fn integer(number: i64) -> Self {
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(number).as_bytes();
        let mut text = [0; Self::MAX_DIGITS];
        text[..digits.len()].copy_from_slice(digits);
        Self(Repr::Digits { text, len: digits.len() as u8 })
    }
}

/// The integer whose one decimal form is `text`: not `+1`, `01` or `-0`, which are other members.
pub(super) fn as_integer(text: &[u8]) -> Option<i64> {
    match text {
        b"0" => Some(0),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] if text.len() <= Member::MAX_DIGITS => {
            str::from_utf8(text).ok()?.parse().ok()
        }
        _ => None,
    }
}

impl Deref for Member<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Repr::Stored(bytes) => bytes,
            Repr::Digits { text, len } => &text[..usize::from(*len)],
        }
    }
}

impl AsRef<[u8]> for Member<'_> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl<'a> From<&'a [u8]> for Member<'a> {
    #[inline]
    fn from(bytes: &'a [u8]) -> Self {
        Self::stored(bytes)
    }
}

impl PartialEq for Member<'_> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Member<'_> {}

impl Hash for Member<'_> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (**self).hash(hasher);
    }
}
