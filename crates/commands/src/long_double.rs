//! The arithmetic of INCRBYFLOAT and HINCRBYFLOAT.
//!
//! Redis adds in the x87's 80-bit format and prints 17 decimals, which is why 0.1 plus 0.2 gives 0.3.
//! Doing the same in software gives the same digits on every processor.

use std::ops::Add;

use num_bigint::BigUint;
use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

use crate::{Error, Result};

const MAX_TEXT: usize = 5 * 1024;
const DECIMALS: usize = 17;
const EXPONENT_BIAS: i32 = 16383 + 63;

/// An 80-bit float other than NaN, until two are added.
#[derive(Clone, Copy)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    /// Reads a number, infinities included. One too large or too small to represent is refused.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() < MAX_TEXT)?.to_ascii_lowercase();
        let digits = text.strip_prefix(['+', '-']).unwrap_or(&text);
        let magnitude = match digits.strip_prefix("0x") {
            _ if matches!(digits, "inf" | "infinity") => X87DoubleExtended::INFINITY,
            Some(hex) if !hex.contains('p') => finite(&format!("{digits}p0"))?,
            Some(_) => finite(digits)?,
            // The library takes some spellings that C does not, such as a lone point.
            None if digits.starts_with(['+', '-']) || digits.parse::<f64>().is_err() => return None,
            None => finite(digits)?,
        };
        Some(Self(if text.starts_with('-') { -magnitude } else { magnitude }))
    }

    /// Whether it is neither infinite nor NaN.
    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The number in plain decimal notation, as the result of an increment.
    pub fn to_text(self) -> Result<String> {
        if !self.is_finite() {
            return Err(Error::fixed("ERR increment would produce NaN or Infinity"));
        }
        let bits = self.0.to_bits();
        let exponent = ((bits >> 64) as i32 & 0x7fff).max(1) - EXPONENT_BIAS;
        let scaled = BigUint::from(bits as u64) * 10_u64.pow(DECIMALS as u32);
        let rounded = match u64::try_from(-exponent) {
            Ok(shift @ 1..) => {
                let is_tie = scaled.trailing_zeros() == Some(shift - 1);
                let rounds_up = scaled.bit(shift - 1) && (!is_tie || scaled.bit(shift));
                (scaled >> shift) + u8::from(rounds_up)
            }
            _ => scaled << exponent.unsigned_abs(),
        };
        let sign = if self.0.is_negative() && rounded.bits() > 0 { "-" } else { "" };
        let digits = format!("{rounded:0width$}", width = DECIMALS + 1);
        let (whole, fraction) = digits.split_at(digits.len() - DECIMALS);
        Ok(format!("{sign}{whole}.{fraction}").trim_end_matches('0').trim_end_matches('.').into())
    }
}

fn finite(text: &str) -> Option<X87DoubleExtended> {
    let parsed = X87DoubleExtended::from_str_r(text, Round::NearestTiesToEven).ok()?;
    let vanished = parsed.status.contains(Status::UNDERFLOW) && parsed.value.is_zero();
    (parsed.value.is_finite() && !vanished).then_some(parsed.value)
}

impl Add for LongDouble {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self((self.0 + other.0).value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_print_as_redis_prints_them() {
        for (one, other, sum) in [
            ("0.1", "0.2", "0.3"),
            ("10.5", "-10.5", "0"),
            ("5.0e3", "2.0e2", "5200"),
            ("-1e-20", "0", "0"),
            ("17179869184", "1.5", "17179869185.5"),
            ("0x10", "+.5", "16.5"),
            ("1e20", "1", "100000000000000000000"),
            ("1000.1", "0", "1000.09999999999999998"),
        ] {
            let [one, other] = [one, other].map(|text| LongDouble::parse(text.as_bytes()).unwrap());
            assert_eq!((one + other).to_text().unwrap(), sum);
        }
    }

    #[test]
    fn what_is_no_number_is_refused() {
        for text in ["", " 1", "1 ", "nan", ".", "1e", "--1", "1e99999", "1e-99999", "0x", "1\0"] {
            assert!(LongDouble::parse(text.as_bytes()).is_none(), "{text:?}");
        }
    }
}
