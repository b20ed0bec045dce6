//! Lua values to JSON.

use super::super::MAX_NESTING;
use super::super::stack::Stack;
use super::super::value::{Value, format_general};
use super::super::vm::Raise;
use super::{Settings, expect_one_argument};

pub fn encode(stack: &mut Stack) -> Result<usize, Raise> {
    expect_one_argument(stack)?;
    let mut encoder = Encoder { settings: stack.locals().borrow().json, out: Vec::with_capacity(128) };
    encoder.value(stack, 1, 0)?;
    stack.result(encoder.out.as_slice())
}

struct Encoder {
    settings: Settings,
    out: Vec<u8>,
}

fn cannot_serialise(value: Value, reason: &str) -> Raise {
    format!("Cannot serialise {}: {reason}", value.type_name()).into()
}

impl Encoder {
    fn value(&mut self, stack: &mut Stack, at: usize, depth: usize) -> Result<(), Raise> {
        match stack.get(at) {
            Value::Nil | Value::Null => self.out.extend(b"null"),
            Value::Boolean(true) => self.out.extend(b"true"),
            Value::Boolean(false) => self.out.extend(b"false"),
            Value::Number(number) => self.number(number)?,
            Value::String(bytes) => self.string(bytes),
            Value::Table if depth >= self.settings.encode_max_depth.min(MAX_NESTING) => {
                return Err(format!("Cannot serialise, excessive nesting ({})", depth + 1).into());
            }
            Value::Table => match self.array_len(stack, at)? {
                0 => self.object(stack, at, depth + 1)?,
                len => self.array(stack, at, len, depth + 1)?,
            },
            other => return Err(cannot_serialise(other, "type not supported")),
        }
        stack.check_memory(self.out.len())
    }

    fn number(&mut self, number: f64) -> Result<(), Raise> {
        match number {
            _ if number.is_finite() => {
                self.out.extend(format_general(number, self.settings.precision).as_bytes())
            }
            _ if self.settings.invalid_numbers_as_null => self.out.extend(b"null"),
            _ if !self.settings.encode_invalid_numbers => {
                return Err(cannot_serialise(number.into(), "must not be NaN or Inf"));
            }
            f64::INFINITY => self.out.extend(b"inf"),
            f64::NEG_INFINITY => self.out.extend(b"-inf"),
            _ => self.out.extend(b"nan"),
        }
        Ok(())
    }

    fn string(&mut self, bytes: &[u8]) {
        self.out.push(b'"');
        for &byte in bytes {
            match byte {
                b'"' | b'\\' | b'/' => self.out.extend([b'\\', byte]),
                0x08 => self.out.extend(b"\\b"),
                0x0c => self.out.extend(b"\\f"),
                b'\n' => self.out.extend(b"\\n"),
                b'\r' => self.out.extend(b"\\r"),
                b'\t' => self.out.extend(b"\\t"),
                ..0x20 | 0x7f => self.out.extend(format!("\\u{byte:04x}").as_bytes()),
                _ => self.out.push(byte),
            }
        }
        self.out.push(b'"');
    }

    /// The length of the array that a table stands for; 0 if it is an object.
    fn array_len(&self, stack: &mut Stack, table: usize) -> Result<usize, Raise> {
        let (count, highest) = stack.count_keys(table)?;
        let Settings { sparse_ratio, sparse_safe, sparse_as_object, .. } = self.settings;
        match highest.unwrap_or(0) {
            len if sparse_ratio == 0 || len <= sparse_safe.max(count * sparse_ratio) => Ok(len),
            _ if sparse_as_object => Ok(0),
            _ => Err(cannot_serialise(Value::Table, "excessively sparse array")),
        }
    }

    fn array(&mut self, stack: &mut Stack, table: usize, len: usize, depth: usize) -> Result<(), Raise> {
        for item in 1..=len {
            self.out.push(if item == 1 { b'[' } else { b',' });
            let value = stack.push_item(table, item)?;
            self.value(stack, value, depth)?;
            stack.pop();
        }
        self.out.push(b']');
        Ok(())
    }

    fn object(&mut self, stack: &mut Stack, table: usize, depth: usize) -> Result<(), Raise> {
        self.out.push(b'{');
        let start = self.out.len();
        stack.for_each_pair(table, |stack, key, value| {
            if self.out.len() > start {
                self.out.push(b',');
            }
            match stack.get(key) {
                Value::String(name) => self.string(name),
                Value::Number(number) => {
                    self.out.push(b'"');
                    self.number(number)?;
                    self.out.push(b'"');
                }
                other => return Err(cannot_serialise(other, "table key must be a number or string")),
            }
            self.out.push(b':');
            self.value(stack, value, depth)
        })?;
        self.out.push(b'}');
        Ok(())
    }
}
