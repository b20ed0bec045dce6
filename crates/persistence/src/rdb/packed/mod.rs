//! The packed containers that appear as strings inside an RDB.
//!
//! Each decoder checks the whole container and returns `None` if any part of it is malformed.

pub(crate) mod listpack;
pub(crate) mod ziplist;
pub(crate) mod zipmap;

use std::borrow::Cow;

/// One item of a packed container.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Element<'a> {
    Bytes(&'a [u8]),
    Integer(i64),
}

impl<'a> Element<'a> {
    /// The element as a string; an integer is written out in `digits`.
    pub fn bytes(self, digits: &'a mut itoa::Buffer) -> &'a [u8] {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Integer(value) => digits.format(value).as_bytes(),
        }
    }

    /// The element as a string, for when several are needed at once.
    pub fn to_bytes(self) -> Cow<'a, [u8]> {
        match self {
            Self::Bytes(bytes) => bytes.into(),
            Self::Integer(value) => value.to_string().into_bytes().into(),
        }
    }

    /// The element as an integer, however it is stored.
    pub fn integer(self) -> Option<i64> {
        match self {
            Self::Bytes(bytes) => redoubt_resp::parse_i64(bytes),
            Self::Integer(value) => Some(value),
        }
    }
}

/// Decodes an intset: the width of its integers, their count, then the integers in ascending order.
pub(crate) fn intset(mut bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let width = u32::from_le_bytes(take(&mut bytes)?) as usize;
    let count = u32::from_le_bytes(take(&mut bytes)?) as usize;
    if !matches!(width, 2 | 4 | 8) || count.checked_mul(width)? != bytes.len() {
        return None;
    }
    let values = bytes.chunks(width).map(signed);
    values.clone().is_sorted_by(|a, b| a < b).then(|| values.map(Element::Integer).collect())
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

/// Reads one to eight bytes as a little-endian two's complement number.
fn signed(bytes: &[u8]) -> i64 {
    let mut word = [0; 8];
    word[8 - bytes.len()..].copy_from_slice(bytes);
    i64::from_le_bytes(word) >> (8 * (8 - bytes.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_intset_must_be_sorted_and_complete() {
        let good = [2, 0, 0, 0, 2, 0, 0, 0, 0xff, 0xff, 5, 0];
        assert_eq!(intset(&good), Some(vec![Element::Integer(-1), Element::Integer(5)]));
        assert_eq!(intset(&good[..11]), None);
        assert_eq!(intset(&[2, 0, 0, 0, 2, 0, 0, 0, 5, 0, 5, 0]), None);
    }
}
