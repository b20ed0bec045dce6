//! Conversions between replies and Lua values, in both directions.

use redoubt_resp::{Reply, parse_f64, parse_i64};

use super::MAX_NESTING;
use super::stack::Stack;
use super::value::Value;
use super::vm::Raise;

const MALFORMED: &str = "a command wrote a malformed reply";

/// Pushes the reply at the front of `input`, and moves past it. It reads the encoded form directly,
/// so that a command's reply is copied only once, into Lua.
pub fn push_reply(stack: &mut Stack, input: &mut &[u8]) -> Result<(), Raise> {
    let end = input.iter().position(|&byte| byte == b'\r').ok_or(MALFORMED)?;
    let [kind, line @ .., _, _] = input.split_off(..end + 2).ok_or(MALFORMED)? else {
        return Err(MALFORMED.into());
    };
    let len = || parse_i64(line).and_then(|len| usize::try_from(len).ok()).ok_or(MALFORMED);
    match kind {
        b'$' | b'*' if line == b"-1" => stack.push(false),
        b':' => stack.push(parse_i64(line).ok_or(MALFORMED)? as f64),
        b'_' => stack.push(Value::Nil),
        b'#' => stack.push(line == b"t"),
        b'+' => stack.push_tagged("ok", line).map(drop),
        b'-' => stack.push_tagged("err", line).map(drop),
        b'(' => stack.push_tagged("big_number", line).map(drop),
        b',' => stack.push_tagged("double", parse_f64(line).unwrap_or(f64::NAN)).map(drop),
        b'$' | b'=' => {
            let len = len()?;
            let bytes = &input.split_off(..len + 2).ok_or(MALFORMED)?[..len];
            if *kind == b'$' {
                return stack.push(bytes);
            }
            let (format, text) = bytes.split_at_checked(4).ok_or(MALFORMED)?;
            let outer = stack.push_table(0)?;
            let inner = stack.push_tagged("format", &format[..3])?;
            stack.set(inner, "string", text)?;
            stack.set_field(outer, "verbatim_string")
        }
        b'*' | b'>' => {
            let len = len()?;
            let table = stack.push_table(len)?;
            (1..=len).try_for_each(|item| push_reply(stack, input).and_then(|()| stack.set_item(table, item)))
        }
        b'%' | b'~' | b'|' => {
            let (outer, inner) = (stack.push_table(0)?, stack.push_table(0)?);
            for _ in 0..len()? {
                push_reply(stack, input)?;
                if *kind == b'~' {
                    stack.push(true)?
                } else {
                    push_reply(stack, input)?
                }
                stack.set_pair(inner)?;
            }
            stack.set_field(outer, if *kind == b'~' { "set" } else { "map" })?;
            if *kind == b'|' {
                // Attributes are not shown to scripts; the reply proper follows them.
                stack.pop();
                return push_reply(stack, input);
            }
            Ok(())
        }
        _ => Err(MALFORMED.into()),
    }
}

/// Writes a script's result as a reply.
pub struct ReplyWriter<'a> {
    reply: &'a mut Reply,
    start: usize,
    /// Whether the script chose RESP3, which gives booleans their own type.
    native_booleans: bool,
    /// Set once the nesting limit is met. No further table is entered, or a cycle that forks would never end.
    too_deep: bool,
}

impl<'a> ReplyWriter<'a> {
    /// Writes the value at a position. On an error, nothing is written.
    pub fn write(
        stack: &mut Stack,
        at: usize,
        native_booleans: bool,
        reply: &'a mut Reply,
    ) -> Result<(), Raise> {
        let start = reply.bytes().len();
        let mut writer = Self { reply, start, native_booleans, too_deep: false };
        writer.value(stack, at, 0).inspect_err(|_| writer.reply.buffer().truncate(start))
    }

    fn value(&mut self, stack: &mut Stack, at: usize, depth: usize) -> Result<(), Raise> {
        match stack.get(at) {
            Value::String(bytes) => self.reply.bulk(bytes),
            Value::Number(number) => self.reply.integer(truncated(number)),
            Value::Boolean(value) if self.native_booleans => self.reply.boolean(value),
            Value::Boolean(true) => self.reply.integer(1),
            Value::Table if depth == MAX_NESTING || self.too_deep => {
                self.too_deep = true;
                self.reply.error("ERR reached lua stack limit");
            }
            Value::Table => {
                let len = stack.len();
                if !self.tagged(stack, at, depth)? {
                    self.array(stack, at, depth)?;
                }
                stack.truncate(len);
            }
            _ => self.reply.null(),
        }
        // Shared tables can make a reply far larger than the values that it is made from.
        if depth > 0 { stack.check_memory(self.reply.bytes().len() - self.start) } else { Ok(()) }
    }

    fn array(&mut self, stack: &mut Stack, table: usize, depth: usize) -> Result<(), Raise> {
        let (start, mut len) = (self.reply.defer(), 0);
        loop {
            let item = stack.push_item(table, len + 1)?;
            if stack.get(item).is_nil() {
                self.reply.finish_array(start, len);
                return Ok(());
            }
            self.value(stack, item, depth + 1)?;
            stack.pop();
            len += 1;
        }
    }

    /// Writes a table such as `{ok = "OK"}` that stands for another type, if it is one.
    fn tagged(&mut self, stack: &mut Stack, table: usize, depth: usize) -> Result<bool, Raise> {
        for tag in ["err", "ok", "double", "big_number", "verbatim_string", "map", "set"] {
            let field = stack.push_field(table, tag)?;
            match (tag, stack.get(field)) {
                ("err", Value::String(line)) => self.reply.error(line),
                ("ok", Value::String(line)) => self.reply.simple(line),
                ("double", Value::Number(number)) => self.reply.double(number),
                ("big_number", Value::String(digits)) => {
                    let on_one_line = |&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte };
                    self.reply.big_number(&digits.iter().map(on_one_line).collect::<Vec<_>>());
                }
                ("verbatim_string", Value::Table) => return self.verbatim(stack, field),
                ("map" | "set", Value::Table) => self.pairs(stack, field, tag == "map", depth)?,
                _ => {
                    stack.pop();
                    continue;
                }
            }
            return Ok(true);
        }
        Ok(false)
    }

    fn verbatim(&mut self, stack: &mut Stack, table: usize) -> Result<bool, Raise> {
        let (format, text) = (stack.push_field(table, "format")?, stack.push_field(table, "string")?);
        let (Value::String(format), Value::String(text)) = (stack.get(format), stack.get(text)) else {
            return Ok(false);
        };
        self.reply.verbatim(std::array::from_fn(|at| format.get(at).copied().unwrap_or(b' ')), text);
        Ok(true)
    }

    fn pairs(
        &mut self,
        stack: &mut Stack,
        table: usize,
        with_values: bool,
        depth: usize,
    ) -> Result<(), Raise> {
        let (start, mut len) = (self.reply.defer(), 0);
        stack.for_each_pair(table, |stack, key, value| {
            len += 1;
            self.value(stack, key, depth + 1)?;
            if with_values { self.value(stack, value, depth + 1) } else { Ok(()) }
        })?;
        if with_values {
            self.reply.finish_map(start, len)
        } else {
            self.reply.finish_set(start, len)
        }
        Ok(())
    }
}

/// Drops the fraction. A number that no integer can hold becomes the lowest, as it does in Redis.
fn truncated(number: f64) -> i64 {
    if number < i64::MAX as f64 { number as i64 } else { i64::MIN }
}
