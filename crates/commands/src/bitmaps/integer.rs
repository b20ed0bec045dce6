//! Integers of any width, at any bit offset of a string.

use std::ops::RangeInclusive;

use super::bits;

/// A type such as `i5` or `u63`. Every value of one fits an `i64`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IntegerType {
    width: u32,
    is_signed: bool,
}

/// What becomes of a value that its type cannot hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

impl IntegerType {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let (is_signed, width) = match (text.first()?, redoubt_resp::parse_i64(&text[1..])?) {
            (b'i', width @ 1..=64) => (true, width),
            (b'u', width @ 1..=63) => (false, width),
            _ => return None,
        };
        Some(Self { width: width as u32, is_signed })
    }

    pub fn width(self) -> u64 {
        self.width.into()
    }

    /// The number that an argument stands for. An unsigned type takes a negative one for a huge one.
    pub fn interpret(self, argument: i64) -> i128 {
        if self.is_signed { argument.into() } else { argument.cast_unsigned().into() }
    }

    /// `value` as this type holds it, unless that must fail.
    pub fn fit(self, value: i128, overflow: Overflow) -> Option<i64> {
        let range = self.range();
        match overflow {
            Overflow::Wrap => Some(self.truncate(value as u64)),
            Overflow::Saturate => Some(value.clamp(*range.start(), *range.end()) as i64),
            Overflow::Fail => range.contains(&value).then_some(value as i64),
        }
    }

    pub fn read(self, bytes: &[u8], offset: u64) -> i64 {
        let offsets = offset..offset + self.width();
        self.truncate(offsets.fold(0, |value, offset| value << 1 | u64::from(bits::get(bytes, offset))))
    }

    /// The field must lie within `bytes`.
    pub fn write(self, bytes: &mut [u8], offset: u64, value: i64) {
        for (place, offset) in (offset..offset + self.width()).rev().enumerate() {
            bits::set(bytes, offset, value >> place & 1 == 1);
        }
    }

    fn range(self) -> RangeInclusive<i128> {
        let lowest = if self.is_signed { -1 << (self.width - 1) } else { 0 };
        lowest..=lowest + (1 << self.width) - 1
    }

    fn truncate(self, value: u64) -> i64 {
        let spare = 64 - self.width;
        if self.is_signed {
            (value << spare).cast_signed() >> spare
        } else {
            (value << spare >> spare).cast_signed()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_overflow_wraps_saturates_or_fails() {
        for (name, value, expected) in [
            ("i8", 130, [Some(-126), Some(127), None]),
            ("u2", -1, [Some(3), Some(0), None]),
            ("i1", -1, [Some(-1); 3]),
            ("i64", i128::from(i64::MIN) - 1, [Some(i64::MAX), Some(i64::MIN), None]),
            ("u63", 1 << 63, [Some(0), Some(i64::MAX), None]),
        ] {
            let kind = IntegerType::parse(name.as_bytes()).unwrap();
            let fitted =
                [Overflow::Wrap, Overflow::Saturate, Overflow::Fail].map(|rule| kind.fit(value, rule));
            assert_eq!(fitted, expected, "{name}");
        }
    }

    #[test]
    fn a_field_across_bytes_leaves_its_neighbours_alone() {
        let (kind, mut bytes) = (IntegerType::parse(b"i6").unwrap(), [0xff; 2]);
        kind.write(&mut bytes, 5, -30);
        assert_eq!((bytes, kind.read(&bytes, 5)), ([0b1111_1100, 0b0101_1111], -30));
    }
}
