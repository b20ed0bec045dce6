//! Numbers as Redis reads and writes them.

use std::fmt::{self, Write};
use std::ops::Deref;

/// Parses the canonical spelling of an integer: no plus sign, spaces or leading zeros.
#[inline]
pub fn parse_i64(text: &[u8]) -> Option<i64> {
    match text {
        [b'-', b'0', ..] => None,
        [b'-', digits @ ..] => 0_i64.checked_sub_unsigned(parse_u64(digits)?),
        digits => i64::try_from(parse_u64(digits)?).ok(),
    }
}

/// Parses the canonical spelling of an unsigned integer.
#[inline]
pub fn parse_u64(text: &[u8]) -> Option<u64> {
    if matches!(text, [] | [b'0', _, ..]) {
        return None;
    }
    text.iter().try_fold(0_u64, |value, byte| {
        let digit = byte.checked_sub(b'0').filter(|&digit| digit < 10)?;
        value.checked_mul(10)?.checked_add(u64::from(digit))
    })
}

/// Parses a double, infinities included. NaN is refused, as is a number too large or small to represent.
pub fn parse_f64(text: &[u8]) -> Option<f64> {
    let text = std::str::from_utf8(text).ok()?;
    let value: f64 = text.parse().ok().or_else(|| parse_hex_integer(text))?;
    let has_nonzero_digit = || {
        text.bytes().take_while(|byte| !matches!(byte, b'e' | b'E')).any(|byte| matches!(byte, b'1'..=b'9'))
    };
    let out_of_range = (value.is_infinite() || value == 0.0) && has_nonzero_digit();
    (!value.is_nan() && !out_of_range).then_some(value)
}

fn parse_hex_integer(text: &str) -> Option<f64> {
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let digits = unsigned.strip_prefix("0x").or_else(|| unsigned.strip_prefix("0X"))?;
    let magnitude = u64::from_str_radix(digits, 16).ok().filter(|_| !digits.starts_with('+'))? as f64;
    Some(if text.starts_with('-') { -magnitude } else { magnitude })
}

/// A double's spelling, held without an allocation.
#[derive(Clone, Copy, Default)]
pub struct FloatText {
    bytes: [u8; 32],
    len: usize,
}

/// The shortest spelling that reads back as `value`, laid out as Redis does.
pub fn format_f64(value: f64) -> FloatText {
    const LARGEST_PLAIN_INTEGER: f64 = (1_u64 << 62) as f64;
    let mut text = FloatText::default();
    let written = if value.is_nan() {
        text.write_str("nan")
    } else if value.is_infinite() || value == 0.0 {
        write!(text, "{value}")
    } else if value.abs() <= LARGEST_PLAIN_INTEGER && value as i64 as f64 == value {
        text.write_str(itoa::Buffer::new().format(value as i64))
    } else {
        write_shortest(&mut text, value)
    };
    written.expect("every spelling fits in 32 bytes");
    text
}

fn write_shortest(text: &mut FloatText, value: f64) -> fmt::Result {
    let mut scientific = FloatText::default();
    write!(scientific, "{value:e}")?;
    let (mantissa, exponent) = scientific.split_once('e').ok_or(fmt::Error)?;
    let exponent: i32 = exponent.parse().map_err(|_| fmt::Error)?;
    let digits = mantissa.bytes().filter(u8::is_ascii_digit).count() as i32;
    let last_digit = exponent + 1 - digits;
    let plain = if last_digit >= 0 { last_digit < 8 } else { last_digit > -7 || exponent.abs() < 4 };
    if plain { write!(text, "{value}") } else { write!(text, "{mantissa}e{exponent:+}") }
}

impl Write for FloatText {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let end = self.len + text.len();
        self.bytes.get_mut(self.len..end).ok_or(fmt::Error)?.copy_from_slice(text.as_bytes());
        self.len = end;
        Ok(())
    }
}

impl Deref for FloatText {
    type Target = str;

    fn deref(&self) -> &str {
        std::str::from_utf8(self.as_ref()).expect("only whole strings are written")
    }
}

impl AsRef<[u8]> for FloatText {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl fmt::Display for FloatText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_canonical_integers_parse() {
        assert_eq!(parse_i64(b"-9223372036854775808"), Some(i64::MIN));
        assert_eq!(parse_i64(b"0"), Some(0));
        for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "9223372036854775808"] {
            assert_eq!(parse_i64(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn doubles_that_cannot_be_held_are_refused() {
        assert_eq!(parse_f64(b"+Inf"), Some(f64::INFINITY));
        assert_eq!(parse_f64(b"0e5"), Some(0.0));
        assert_eq!(parse_f64(b"-0x10"), Some(-16.0));
        for text in ["", "nan", " 1", "1e999", "1e-999", "1x"] {
            assert_eq!(parse_f64(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn doubles_are_spelled_as_redis_spells_them() {
        for (value, text) in [
            (3.0, "3"),
            (-0.0, "-0"),
            (0.1, "0.1"),
            (1e-6, "0.000001"),
            (1e-7, "1e-7"),
            (1.5e20, "1.5e+20"),
            (f64::NEG_INFINITY, "-inf"),
        ] {
            assert_eq!(&*format_f64(value), text);
        }
    }

    proptest! {
        #[test]
        fn a_double_reads_back_unchanged(value: f64) {
            prop_assert_eq!(parse_f64(format_f64(value).as_ref()), Some(value));
        }
    }
}
