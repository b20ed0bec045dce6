//! The `bit` library: operations on numbers taken as signed 32-bit integers.

use super::stack::Stack;
use super::vm::{Native, Raise};

pub const FUNCTIONS: &[(&str, Native)] = &[
    ("tobit", |stack| unary(stack, |bits| bits)),
    ("bnot", |stack| unary(stack, |bits| !bits)),
    ("bswap", |stack| unary(stack, u32::swap_bytes)),
    ("band", |stack| fold(stack, |left, right| left & right)),
    ("bor", |stack| fold(stack, |left, right| left | right)),
    ("bxor", |stack| fold(stack, |left, right| left ^ right)),
    ("lshift", |stack| shift(stack, u32::wrapping_shl)),
    ("rshift", |stack| shift(stack, u32::wrapping_shr)),
    ("arshift", |stack| shift(stack, |bits, count| bits.cast_signed().wrapping_shr(count).cast_unsigned())),
    ("rol", |stack| shift(stack, u32::rotate_left)),
    ("ror", |stack| shift(stack, u32::rotate_right)),
    ("tohex", to_hex),
];

/// An argument, rounded to the nearest integer and reduced modulo 2³².
fn bits(stack: &Stack, at: usize) -> Result<u32, Raise> {
    Ok(stack.values().number(at)?.round_ties_even() as i64 as u32)
}

fn result(stack: &mut Stack, bits: u32) -> Result<usize, Raise> {
    stack.result(f64::from(bits.cast_signed()))
}

fn unary(stack: &mut Stack, operation: fn(u32) -> u32) -> Result<usize, Raise> {
    result(stack, operation(bits(stack, 1)?))
}

fn shift(stack: &mut Stack, operation: fn(u32, u32) -> u32) -> Result<usize, Raise> {
    result(stack, operation(bits(stack, 1)?, bits(stack, 2)?))
}

fn fold(stack: &mut Stack, operation: fn(u32, u32) -> u32) -> Result<usize, Raise> {
    let mut folded = bits(stack, 1)?;
    for at in 2..=stack.len() {
        folded = operation(folded, bits(stack, at)?);
    }
    result(stack, folded)
}

/// The last so many hex digits; a negative count asks for capitals.
fn to_hex(stack: &mut Stack) -> Result<usize, Raise> {
    let value = bits(stack, 1)?;
    let count = if stack.len() < 2 { 8 } else { bits(stack, 2)?.cast_signed() };
    let digits = if count < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    stack.result(&digits[8 - count.unsigned_abs().min(8) as usize..])
}
