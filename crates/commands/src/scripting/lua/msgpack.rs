//! The `cmsgpack` library: MessagePack to and from Lua values.

use super::MAX_NESTING;
use super::stack::Stack;
use super::value::Value;
use super::vm::{Native, Raise};

pub const FUNCTIONS: &[(&str, Native)] = &[
    ("pack", pack),
    ("unpack", |stack| unpack(stack, 0, usize::MAX).map(|(count, _)| count)),
    ("unpack_one", |stack| unpack_from(stack, 2, 1)),
    ("unpack_limit", |stack| unpack_from(stack, 3, stack.values().number(2)? as i64)),
];

/// Tables nested deeper than this are packed as nil, which also ends a cycle.
const MAX_PACKED_DEPTH: usize = 16;
const NIL: u8 = 0xc0;

fn pack(stack: &mut Stack) -> Result<usize, Raise> {
    if stack.len() == 0 {
        return Err(Raise::Argument(0, "MessagePack pack needs input.".into()));
    }
    let mut out = Vec::new();
    for at in 1..=stack.len() {
        pack_value(stack, at, 0, &mut out)?;
    }
    stack.result(out.as_slice())
}

fn pack_value(stack: &mut Stack, at: usize, depth: usize, out: &mut Vec<u8>) -> Result<(), Raise> {
    match stack.get(at) {
        Value::Boolean(value) => out.push(0xc2 + u8::from(value)),
        Value::Number(number) => pack_number(number, out),
        Value::String(bytes) => {
            match bytes.len() {
                len @ ..32 => out.push(0xa0 | len as u8),
                len @ ..256 => out.extend([0xd9, len as u8]),
                len => pack_length(0xda, len, out),
            }
            out.extend(bytes);
        }
        Value::Table if depth < MAX_PACKED_DEPTH => pack_table(stack, at, depth + 1, out)?,
        _ => out.push(NIL),
    }
    stack.check_memory(out.len())
}

fn put(marker: u8, value: u64, width: usize, out: &mut Vec<u8>) {
    out.push(marker);
    out.extend(&value.to_be_bytes()[8 - width..]);
}

/// Writes a 16-bit length after `marker`, or a 32-bit one after the next marker.
fn pack_length(marker: u8, len: usize, out: &mut Vec<u8>) {
    if len <= 0xffff { put(marker, len as u64, 2, out) } else { put(marker + 1, len as u64, 4, out) }
}

fn pack_number(number: f64, out: &mut Vec<u8>) {
    let is_integer = number.fract() == 0.0 && (i64::MIN as f64..i64::MAX as f64).contains(&number);
    let (marker, width) = match number as i64 {
        _ if !is_integer && f64::from(number as f32) == number => {
            return put(0xca, (number as f32).to_bits().into(), 4, out);
        }
        _ if !is_integer => return put(0xcb, number.to_bits(), 8, out),
        small @ -32..=127 => return out.push(small as u8),
        0x80..=0xff => (0xcc, 1),
        0x100..=0xffff => (0xcd, 2),
        0x1_0000..=0xffff_ffff => (0xce, 4),
        0x1_0000_0000.. => (0xcf, 8),
        -0x80..0 => (0xd0, 1),
        -0x8000..0 => (0xd1, 2),
        -0x8000_0000..0 => (0xd2, 4),
        _ => (0xd3, 8),
    };
    put(marker, number as i64 as u64, width, out);
}

fn pack_table(stack: &mut Stack, table: usize, depth: usize, out: &mut Vec<u8>) -> Result<(), Raise> {
    let (count, highest) = stack.count_keys(table)?;
    let is_array = highest == Some(count);
    let (short, long) = if is_array { (0x90, 0xdc) } else { (0x80, 0xde) };
    if count < 16 {
        out.push(short | count as u8)
    } else {
        pack_length(long, count, out)
    }
    if is_array {
        (1..=count).try_for_each(|item| {
            let value = stack.push_item(table, item)?;
            pack_value(stack, value, depth, out).map(|()| stack.pop())
        })
    } else {
        stack.for_each_pair(table, |stack, key, value| {
            pack_value(stack, key, depth, out)?;
            pack_value(stack, value, depth, out)
        })
    }
}

/// Returns the next offset (-1 at the end), then up to `limit` values.
fn unpack_from(stack: &mut Stack, offset_at: usize, limit: i64) -> Result<usize, Raise> {
    let offset = stack.values().integer_or(offset_at, 0)?;
    if offset < 0 || limit < 0 {
        return Err(format!("Invalid request to unpack with offset of {offset} and limit of {limit}.").into());
    }
    if offset == 0 && limit == 0 {
        return unpack(stack, 0, usize::MAX).map(|(count, _)| count);
    }
    let (count, next) = unpack(stack, offset as usize, limit as usize)?;
    stack.push(next.map_or(-1.0, |next| next as f64))?;
    stack.insert(stack.len() - count);
    Ok(count + 1)
}

/// Pushes up to `limit` values, and says how many, and where the next one starts.
fn unpack(stack: &mut Stack, offset: usize, limit: usize) -> Result<(usize, Option<usize>), Raise> {
    let (arguments, mut stack) = stack.split();
    let data = arguments.text(1)?;
    let beyond = || format!("Start offset {offset} greater than input length {}.", data.len());
    let mut input = Input(data.get(offset..).ok_or_else(beyond)?);
    let mut count = 0;
    while count < limit && !input.0.is_empty() {
        input.value(&mut stack, 0)?;
        count += 1;
    }
    Ok((count, (!input.0.is_empty()).then(|| data.len() - input.0.len())))
}

struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn take(&mut self, len: u64) -> Result<&'a [u8], Raise> {
        Ok(self.0.split_off(..len as usize).ok_or("Missing bytes in input.")?)
    }

    fn unsigned(&mut self, width: u64) -> Result<u64, Raise> {
        Ok(self.take(width)?.iter().fold(0, |value, &byte| value << 8 | u64::from(byte)))
    }

    fn value(&mut self, stack: &mut Stack, depth: usize) -> Result<(), Raise> {
        let marker = self.unsigned(1)?;
        let value = match marker {
            0x00..=0x7f | 0xe0..=0xff => Value::Number((marker as i8).into()),
            0xc0 => Value::Nil,
            0xc2 | 0xc3 => Value::Boolean(marker == 0xc3),
            0xca => Value::Number(f32::from_bits(self.unsigned(4)? as u32).into()),
            0xcb => Value::Number(f64::from_bits(self.unsigned(8)?)),
            0xcc..=0xcf => Value::Number(self.unsigned(1 << (marker - 0xcc))? as f64),
            0xd0..=0xd3 => {
                let width = 1 << (marker - 0xd0);
                let unused = 64 - 8 * width;
                Value::Number(((self.unsigned(width)? << unused).cast_signed() >> unused) as f64)
            }
            0xa0..=0xbf => Value::String(self.take(marker & 0x1f)?),
            0xd9..=0xdb => Value::String(self.unsigned(1 << (marker - 0xd9)).and_then(|len| self.take(len))?),
            0x80..=0x9f => return self.table(stack, marker & 0x0f, marker < 0x90, depth),
            0xdc..=0xdf => {
                let len = self.unsigned(2 << (marker & 1))?;
                return self.table(stack, len, marker >= 0xde, depth);
            }
            _ => return Err("Bad data format in input.".into()),
        };
        stack.push(value)
    }

    fn table(&mut self, stack: &mut Stack, len: u64, has_keys: bool, depth: usize) -> Result<(), Raise> {
        if depth == MAX_NESTING {
            return Err(format!("MessagePack input is nested more than {MAX_NESTING} deep").into());
        }
        // The table grows with what is really there, since `len` may be a lie.
        let table = stack.push_table(0)?;
        for item in 1..=len {
            if has_keys {
                self.value(stack, depth + 1)?
            } else {
                stack.push(item as f64)?
            }
            self.value(stack, depth + 1)?;
            stack.set_pair(table)?;
        }
        Ok(())
    }
}
