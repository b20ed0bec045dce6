//! The `cjson` library: its functions, and the settings that scripts can change.

mod decode;
mod encode;

use std::ops::RangeInclusive;

use super::MAX_NESTING;
use super::stack::Stack;
use super::value::{LUA_PRECISION, Value};
use super::vm::{Native, Raise};

const ANY_COUNT: RangeInclusive<usize> = 0..=i32::MAX as usize;
const ANY_DEPTH: RangeInclusive<usize> = 1..=i32::MAX as usize;

const FUNCTIONS: &[(&str, Native)] = &[
    ("new", |stack| push_library(stack).map(|()| 1)),
    ("encode", encode::encode),
    ("decode", decode::decode),
    ("encode_max_depth", |stack| number(stack, 1, ANY_DEPTH, |settings| &mut settings.encode_max_depth)),
    ("decode_max_depth", |stack| number(stack, 1, ANY_DEPTH, |settings| &mut settings.decode_max_depth)),
    ("encode_number_precision", |stack| {
        number(stack, 1, 1..=LUA_PRECISION, |settings| &mut settings.precision)
    }),
    ("encode_keep_buffer", |stack| switch(stack, |settings| &mut settings.keep_buffer)),
    ("decode_invalid_numbers", |stack| switch(stack, |settings| &mut settings.decode_invalid_numbers)),
    ("encode_invalid_numbers", encode_invalid_numbers),
    ("encode_sparse_array", encode_sparse_array),
];

/// How JSON is written and read. As in Redis, a change outlasts the script that made it.
#[derive(Clone, Copy)]
pub struct Settings {
    encode_max_depth: usize,
    decode_max_depth: usize,
    precision: usize,
    /// Only remembered: it tunes a buffer that this implementation does not have.
    keep_buffer: bool,
    encode_invalid_numbers: bool,
    invalid_numbers_as_null: bool,
    decode_invalid_numbers: bool,
    /// Whether a too sparse array becomes an object rather than an error.
    sparse_as_object: bool,
    /// An array is too sparse when its highest index passes this many times its count, and `sparse_safe` too.
    sparse_ratio: usize,
    sparse_safe: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            encode_max_depth: MAX_NESTING,
            decode_max_depth: MAX_NESTING,
            precision: LUA_PRECISION,
            keep_buffer: true,
            encode_invalid_numbers: false,
            invalid_numbers_as_null: false,
            decode_invalid_numbers: true,
            sparse_as_object: false,
            sparse_ratio: 2,
            sparse_safe: 10,
        }
    }
}

/// Pushes a new table of the functions. All such tables share the settings.
pub fn push_library(stack: &mut Stack) -> Result<(), Raise> {
    let table = stack.push_tagged("null", Value::Null)?;
    stack.set_natives(table, FUNCTIONS)
}

fn expect_one_argument(stack: &Stack) -> Result<(), Raise> {
    if stack.len() == 1 { Ok(()) } else { Err(Raise::Argument(1, "expected 1 argument".into())) }
}

/// Changes a setting if the argument at `at` is given, and pushes its value.
fn number(
    stack: &mut Stack,
    at: usize,
    range: RangeInclusive<usize>,
    field: fn(&mut Settings) -> &mut usize,
) -> Result<usize, Raise> {
    let mut locals = stack.locals().borrow_mut();
    let setting = field(&mut locals.json);
    let given = usize::try_from(stack.values().integer_or(at, *setting as i64)?).ok();
    let outside =
        || Raise::Argument(at, format!("expected integer between {} and {}", range.start(), range.end()));
    *setting = given.filter(|given| range.contains(given)).ok_or_else(outside)?;
    stack.result(*setting as f64)
}

/// Changes a setting if the first argument is given, and pushes its value.
fn switch(stack: &mut Stack, field: fn(&mut Settings) -> &mut bool) -> Result<usize, Raise> {
    let mut locals = stack.locals().borrow_mut();
    let setting = field(&mut locals.json);
    *setting = match stack.get(1) {
        Value::Absent | Value::Nil => *setting,
        Value::Boolean(true) | Value::String(b"on") => true,
        Value::Boolean(false) | Value::String(b"off") => false,
        _ => return Err(Raise::Argument(1, "invalid option".into())),
    };
    stack.result(*setting)
}

fn encode_invalid_numbers(stack: &mut Stack) -> Result<usize, Raise> {
    let locals = stack.locals();
    if !stack.get(1).is_nil() {
        locals.borrow_mut().json.invalid_numbers_as_null = stack.get(1) == Value::String(b"null");
    }
    if locals.borrow().json.invalid_numbers_as_null {
        return stack.result("null");
    }
    switch(stack, |settings| &mut settings.encode_invalid_numbers)
}

fn encode_sparse_array(stack: &mut Stack) -> Result<usize, Raise> {
    // The results must not land where a missing argument is looked for.
    while stack.len() < 3 {
        stack.push(Value::Nil)?;
    }
    Ok(switch(stack, |settings| &mut settings.sparse_as_object)?
        + number(stack, 2, ANY_COUNT, |settings| &mut settings.sparse_ratio)?
        + number(stack, 3, ANY_COUNT, |settings| &mut settings.sparse_safe)?)
}
