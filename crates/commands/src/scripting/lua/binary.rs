//! The `struct` library: packing values into C-like binary records.

use super::stack::Stack;
use super::vm::{Native, Raise};

pub const FUNCTIONS: &[(&str, Native)] = &[("pack", pack), ("unpack", unpack), ("size", size)];

const MAX_INTEGER_BYTES: usize = 32;
const NATIVE_ALIGNMENT: usize = 8;
const NATIVE_IS_BIG: bool = cfg!(target_endian = "big");

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// `cN`. With a size of 0, the length is the string's, or when unpacking the previous value.
    Chars,
    /// `s`: a string that a zero byte ends.
    Terminated,
}

struct Field {
    kind: Kind,
    size: usize,
}

/// A format string being read, with the settings that its options have made so far.
struct Format<'a> {
    rest: &'a [u8],
    big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(text: &'a [u8]) -> Self {
        Self { rest: text, big_endian: NATIVE_IS_BIG, alignment: 1 }
    }

    fn count(&mut self, default: usize) -> Result<usize, Raise> {
        let (digits, rest) =
            self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        self.rest = rest;
        if digits.is_empty() {
            return Ok(default);
        }
        Ok(String::from_utf8_lossy(digits).parse::<i32>().or(Err("integral size overflow"))? as usize)
    }

    fn next_field(&mut self) -> Result<Option<Field>, Raise> {
        while let Some(&option) = self.rest.split_off_first() {
            let integer = if option.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.count(4)? {
                    size @ ..=MAX_INTEGER_BYTES => (integer, size),
                    size => {
                        return Err(format!(
                            "integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"
                        )
                        .into());
                    }
                },
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Chars, self.count(1)?),
                b's' => (Kind::Terminated, 0),
                setting => {
                    self.apply(setting)?;
                    continue;
                }
            };
            return Ok(Some(Field { kind, size }));
        }
        Ok(None)
    }

    fn apply(&mut self, setting: u8) -> Result<(), Raise> {
        match setting {
            b' ' => {}
            b'>' => self.big_endian = true,
            b'<' => self.big_endian = false,
            b'=' => self.big_endian = NATIVE_IS_BIG,
            b'!' => match self.count(NATIVE_ALIGNMENT)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                alignment => return Err(format!("alignment {alignment} is not a power of 2").into()),
            },
            _ => return Err(Raise::Argument(1, format!("invalid format option '{}'", char::from(setting)))),
        }
        Ok(())
    }

    /// Where a field starts when the previous one ended at `offset`.
    fn aligned(&self, field: &Field, offset: usize) -> usize {
        if field.size == 0 || field.kind == Kind::Chars {
            return offset;
        }
        offset + (offset.wrapping_neg() & (field.size.min(self.alignment) - 1))
    }

    /// Turns little-endian bytes into this format's order, or back.
    fn reorder(&self, bytes: &mut [u8]) {
        if self.big_endian {
            bytes.reverse();
        }
    }
}

fn pack(stack: &mut Stack) -> Result<usize, Raise> {
    let (arguments, mut stack) = stack.split();
    let text = arguments.text(1)?;
    let mut format = Format::new(&text);
    let mut out = Vec::new();
    let mut at = 1;
    while let Some(field) = format.next_field()? {
        let start = format.aligned(&field, out.len());
        out.resize(start, 0);
        at += usize::from(field.kind != Kind::Padding);
        match field.kind {
            Kind::Padding => out.push(0),
            Kind::Signed | Kind::Unsigned | Kind::Float => {
                let bits = match (field.kind, field.size, arguments.number(at)?) {
                    (Kind::Float, 4, number) => (number as f32).to_bits().into(),
                    (Kind::Float, _, number) => number.to_bits(),
                    (_, _, number @ ..0.0) => number as i64 as u64,
                    (_, _, number) => number as u64,
                };
                out.extend(bits.to_le_bytes());
                out.resize(start + field.size, 0);
                format.reorder(&mut out[start..]);
            }
            Kind::Chars | Kind::Terminated => {
                let string = arguments.text(at)?;
                let len = if field.size == 0 { string.len() } else { field.size };
                out.extend(string.get(..len).ok_or_else(|| Raise::Argument(at, "string too short".into()))?);
                out.extend((field.kind == Kind::Terminated).then_some(0));
            }
        }
        stack.check_memory(out.len())?;
    }
    stack.result(out.as_slice())
}

fn unpack(stack: &mut Stack) -> Result<usize, Raise> {
    let (arguments, mut stack) = stack.split();
    let (text, data) = (arguments.text(1)?, arguments.text(2)?);
    let mut format = Format::new(&text);
    let start = arguments.integer_or(3, 1)?;
    if start < 1 {
        return Err(Raise::Argument(3, "offset must be 1 or greater".into()));
    }
    let mut offset = start as usize - 1;
    let too_short = || Raise::Argument(2, "data string too short".into());
    while let Some(field) = format.next_field()? {
        offset = format.aligned(&field, offset);
        let rest = data.get(offset..).ok_or_else(too_short)?;
        let len = match (field.kind, field.size) {
            (Kind::Terminated, _) => {
                rest.iter().position(|&byte| byte == 0).ok_or("unfinished string in data")?
            }
            (Kind::Chars, 0) => {
                let previous =
                    stack.values().to_number(stack.len()).filter(|_| stack.len() > arguments.len());
                let len = previous.ok_or("format 'c0' needs a previous size")?;
                stack.pop();
                usize::try_from(len as i64).map_err(|_| too_short())?
            }
            (_, size) => size,
        };
        let bytes = rest.get(..len).ok_or_else(too_short)?;
        offset += len + usize::from(field.kind == Kind::Terminated);
        match field.kind {
            Kind::Padding => {}
            Kind::Chars | Kind::Terminated => stack.push(bytes)?,
            Kind::Signed | Kind::Unsigned | Kind::Float => stack.push(number(&format, field.kind, bytes))?,
        }
    }
    stack.push(offset as f64 + 1.0)?;
    Ok(stack.len() - arguments.len())
}

fn number(format: &Format, kind: Kind, bytes: &[u8]) -> f64 {
    let mut ordered = [0; MAX_INTEGER_BYTES];
    ordered[..bytes.len()].copy_from_slice(bytes);
    format.reorder(&mut ordered[..bytes.len()]);
    let bits = u64::from_le_bytes(ordered.as_chunks().0[0]);
    match (kind, bytes.len()) {
        (Kind::Float, 4) => f32::from_bits(bits as u32).into(),
        (Kind::Float, _) => f64::from_bits(bits),
        (Kind::Signed, len @ 1..) => {
            let unused = 64 - 8 * len.min(8);
            ((bits << unused).cast_signed() >> unused) as f64
        }
        _ => bits as f64,
    }
}

fn size(stack: &mut Stack) -> Result<usize, Raise> {
    let (arguments, mut stack) = stack.split();
    let text = arguments.text(1)?;
    let mut format = Format::new(&text);
    let mut total = 0;
    while let Some(field) = format.next_field()? {
        total = match (field.kind, field.size) {
            (Kind::Terminated, _) => return Err(Raise::Argument(1, "option 's' has no fixed size".into())),
            (Kind::Chars, 0) => return Err(Raise::Argument(1, "option 'c0' has no fixed size".into())),
            (_, size) => format.aligned(&field, total) + size,
        };
    }
    stack.result(total as f64)
}
