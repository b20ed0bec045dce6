//! Lua values as Rust sees them, and the argument checks that library functions share.

use std::borrow::Cow;

use super::stack::{Held, Stack};
use super::vm::{Native, Raise};

/// The significant digits with which Lua prints a number.
pub const LUA_PRECISION: usize = 14;

/// What stands at a position of the stack.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value<'a> {
    /// The position is beyond the top.
    Absent,
    Nil,
    Boolean(bool),
    Number(f64),
    String(&'a [u8]),
    Table,
    Function,
    Thread,
    /// `cjson.null`, the only userdata that scripts see.
    Null,
}

impl Value<'_> {
    /// The name that Lua's messages give its type.
    pub fn type_name(self) -> &'static str {
        match self {
            Self::Absent => "no value",
            Self::Nil => "nil",
            Self::Boolean(_) => "boolean",
            Self::Number(_) => "number",
            Self::String(_) => "string",
            Self::Table => "table",
            Self::Function => "function",
            Self::Thread => "thread",
            Self::Null => "userdata",
        }
    }

    /// Whether it is nil, or not there at all.
    pub fn is_nil(self) -> bool {
        matches!(self, Self::Absent | Self::Nil)
    }

    /// The positive integer that it is, if it can be an array's key.
    pub fn as_item(self) -> Option<usize> {
        match self {
            Self::Number(number) if number >= 1.0 && number.fract() == 0.0 => Some(number as usize),
            _ => None,
        }
    }

    /// Whether a condition takes it as true.
    pub fn is_true(self) -> bool {
        !self.is_nil() && self != Self::Boolean(false)
    }
}

impl From<bool> for Value<'_> {
    fn from(value: bool) -> Self {
        Self::Boolean(value)
    }
}

impl From<f64> for Value<'_> {
    fn from(value: f64) -> Self {
        Self::Number(value)
    }
}

impl<'a> From<&'a [u8]> for Value<'a> {
    fn from(value: &'a [u8]) -> Self {
        Self::String(value)
    }
}

impl<'a> From<&'a str> for Value<'a> {
    fn from(value: &'a str) -> Self {
        Self::String(value.as_bytes())
    }
}

impl<'a> Held<'a> {
    /// The string at a position, or the digits of a number there.
    pub fn to_text(self, at: usize) -> Option<Cow<'a, [u8]>> {
        match self.get(at) {
            Value::String(bytes) => Some(bytes.into()),
            Value::Number(number) => Some(format_general(number, LUA_PRECISION).into_bytes().into()),
            _ => None,
        }
    }

    /// An argument that must be a string or a number.
    pub fn text(self, at: usize) -> Result<Cow<'a, [u8]>, Raise> {
        self.to_text(at).ok_or_else(|| self.expected(at, "string"))
    }

    /// An argument that must be a number, or a string that spells one.
    pub fn number(self, at: usize) -> Result<f64, Raise> {
        self.to_number(at).ok_or_else(|| self.expected(at, "number"))
    }

    /// An optional integer argument. A fraction is dropped.
    pub fn integer_or(self, at: usize, default: i64) -> Result<i64, Raise> {
        if self.get(at).is_nil() { Ok(default) } else { Ok(self.number(at)? as i64) }
    }

    /// The error for an argument of the wrong type.
    pub fn expected(self, at: usize, type_name: &str) -> Raise {
        Raise::Argument(at, format!("{type_name} expected, got {}", self.get(at).type_name()))
    }
}

impl Stack<'_> {
    /// Pushes a function's only result.
    pub fn result<'v>(&mut self, value: impl Into<Value<'v>>) -> Result<usize, Raise> {
        self.push(value).map(|()| 1)
    }

    /// Sets `table[name]`.
    pub fn set<'v>(&mut self, table: usize, name: &str, value: impl Into<Value<'v>>) -> Result<(), Raise> {
        self.push(name)?;
        self.push(value)?;
        self.set_pair(table)
    }

    /// Pushes `{name = value}`, and gives its position.
    pub fn push_tagged<'v>(&mut self, name: &str, value: impl Into<Value<'v>>) -> Result<usize, Raise> {
        let table = self.push_table(0)?;
        self.set(table, name, value).map(|()| table)
    }

    /// Adds functions to a table.
    pub fn set_natives(&mut self, table: usize, natives: &[(&str, Native)]) -> Result<(), Raise> {
        natives.iter().try_for_each(|&(name, native)| {
            self.push_native(native)?;
            self.set_field(table, name)
        })
    }

    /// How many keys a table has, and the highest of them if all could be an array's.
    pub fn count_keys(&mut self, table: usize) -> Result<(usize, Option<usize>), Raise> {
        let (mut count, mut highest) = (0, Some(0));
        self.for_each_pair(table, |stack, key, _| {
            count += 1;
            highest = highest.zip(stack.get(key).as_item()).map(|(highest, item)| item.max(highest));
            Ok(())
        })?;
        Ok((count, highest))
    }

    /// An error that reaches the client as `line`, which starts with its code.
    pub fn error_reply(&mut self, line: &str) -> Raise {
        self.push_tagged("err", line).err().unwrap_or(Raise::Top)
    }
}

/// Spells a number as C's `%.{precision}g` does, which is how Lua and its JSON library print.
pub fn format_general(number: f64, precision: usize) -> String {
    if !number.is_finite() {
        let sign = if number.is_sign_negative() { "-" } else { "" };
        return format!("{sign}{}", if number.is_nan() { "nan" } else { "inf" });
    }
    if number.fract() == 0.0 && number != 0.0 && number.abs() < 10f64.powi(precision as i32) {
        return (number as i64).to_string();
    }
    let trimmed = |digits: &str| {
        if digits.contains('.') { digits.trim_end_matches('0').trim_end_matches('.') } else { digits }
            .to_owned()
    };
    let scientific = format!("{number:.*e}", precision - 1);
    let (mantissa, exponent) = scientific.split_once('e').expect("the format has an exponent");
    let exponent: i32 = exponent.parse().expect("an exponent is an integer");
    if (-4..precision as i32).contains(&exponent) {
        trimmed(&format!("{number:.*}", (precision as i32 - 1 - exponent) as usize))
    } else {
        format!("{}e{exponent:+03}", trimmed(mantissa))
    }
}
