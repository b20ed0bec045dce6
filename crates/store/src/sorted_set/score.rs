//! Scores as integers that sort the same way, so that a comparison is one instruction and has no NaN case.

const SIGN: u64 = 1 << 63;

/// Encodes a score, which is not NaN. Both zeros become the positive one, since they must tie.
#[inline]
pub(super) fn to_order(score: f64) -> u64 {
    debug_assert!(!score.is_nan());
    let bits = (score + 0.0).to_bits();
    if bits & SIGN == 0 { bits | SIGN } else { !bits }
}

#[inline]
pub(super) fn from_order(order: u64) -> f64 {
    f64::from_bits(if order & SIGN == 0 { !order } else { order & !SIGN })
}
