//! BITFIELD: several reads and writes of small integers in one string.

use redoubt_resp::parse_i64;

use super::integer::{IntegerType, Overflow};
use super::{READS_KEY, string_holding, valid_offset};
use crate::prelude::*;

pub const BITFIELD: Command = Command::new("bitfield", AtLeast(2), bitfield)
    .flags(&[WRITE, DENYOOM])
    .keys(&[KeySpec::at(1, Access::READS_AND_UPDATES.union(Access::VARIABLE_FLAGS))])
    .key_finder(find_key)
    .doc(
        "key [GET type offset] [SET type offset value] [INCRBY type offset increment] [OVERFLOW WRAP|SAT|FAIL]",
        "Reads and changes integers of any width inside a string.",
    );

pub const BITFIELD_RO: Command = Command::new("bitfield_ro", AtLeast(2), bitfield_ro)
    .flags(&[READONLY, FAST])
    .keys(READS_KEY)
    .doc("key [GET type offset]", "Reads integers of any width inside a string.");

const BAD_TYPE: Error = Error::fixed(
    "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
);

#[derive(Clone, Copy)]
struct Operation {
    kind: IntegerType,
    offset: u64,
    change: Option<Change>,
    overflow: Overflow,
}

#[derive(Clone, Copy)]
enum Change {
    Set(i64),
    Add(i64),
}

/// A command that only reads needs only the permission to read.
fn find_key(words: &[&[u8]], report: &mut dyn FnMut(usize, Access)) {
    let writes = words[2..].iter().any(|word| parse::is(word, "SET") || parse::is(word, "INCRBY"));
    report(1, if writes { Access::READS_AND_UPDATES } else { Access::READS });
}

fn parse_operations(cx: &Context<'_>, words: &[&[u8]]) -> Result<Vec<Operation>> {
    let (mut options, mut operations, mut overflow) = (Options::new(words), Vec::new(), Overflow::Wrap);
    while let Some(keyword) = options.keyword() {
        let change: Option<fn(i64) -> Change> = match keyword.as_str() {
            "GET" => None,
            "SET" => Some(Change::Set),
            "INCRBY" => Some(Change::Add),
            "OVERFLOW" => {
                overflow = parse_overflow(options.value()?)?;
                continue;
            }
            _ => return Err(Error::SYNTAX),
        };
        let (kind, offset) = (options.value()?, options.value()?);
        let amount = change.map(|_| options.value()).transpose()?;
        let kind = IntegerType::parse(kind).ok_or(BAD_TYPE)?;
        let offset = match offset.strip_prefix(b"#") {
            Some(index) => parse_i64(index).and_then(|index| index.checked_mul(kind.width() as i64)),
            None => parse_i64(offset),
        };
        let offset = valid_offset(cx, offset)?;
        let change =
            change.zip(amount).map(|(change, amount)| parse::integer(amount).map(change)).transpose()?;
        operations.push(Operation { kind, offset, change, overflow });
    }
    Ok(operations)
}

fn parse_overflow(word: &[u8]) -> Result<Overflow> {
    match Keyword::new(word).as_str() {
        "WRAP" => Ok(Overflow::Wrap),
        "SAT" => Ok(Overflow::Saturate),
        "FAIL" => Ok(Overflow::Fail),
        _ => Err(Error::fixed("ERR Invalid OVERFLOW type specified")),
    }
}

fn bitfield(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (key, operations) = (args[1], parse_operations(cx, &args[2..])?);
    let writes = operations.iter().filter(|operation| operation.change.is_some());
    let Some(last_bit) = writes.map(|write| write.offset + write.kind.width() - 1).max() else {
        return read(cx, key, &operations, reply);
    };
    let (bytes, grew) = string_holding(cx, key, last_bit)?;
    reply.array(operations.len());
    let writes = operations.iter().filter_map(|operation| operation.apply(bytes, reply));
    let changes = writes.filter(|&differs| differs || grew).count();
    if changes > 0 {
        cx.changed(key, Class::STRING, "setbit");
        cx.count_changes(changes - 1);
    } else if grew {
        // Every write overflowed. Redis announces nothing, but replicas still have to grow the string.
        cx.count_changes(1);
        cx.touch(key);
    }
    Ok(())
}

fn bitfield_ro(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let operations = parse_operations(cx, &args[2..])?;
    if operations.iter().any(|operation| operation.change.is_some()) {
        return Err(Error::fixed("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    read(cx, args[1], &operations, reply)
}

fn read(cx: &mut Context<'_>, key: &[u8], operations: &[Operation], reply: &mut Reply) -> Result {
    let bytes = cx.string(key, Lookup::Read)?.unwrap_or_default();
    reply.array(operations.len());
    operations.iter().for_each(|operation| reply.integer(operation.kind.read(bytes, operation.offset)));
    Ok(())
}

impl Operation {
    /// Writes its reply, and for a write that does not fail, says whether it changed `bytes`.
    fn apply(self, bytes: &mut [u8], reply: &mut Reply) -> Option<bool> {
        let old = self.kind.read(bytes, self.offset);
        let wanted = match self.change {
            None => old.into(),
            Some(Change::Set(value)) => self.kind.interpret(value),
            Some(Change::Add(amount)) => i128::from(old) + i128::from(amount),
        };
        let Some(new) = self.kind.fit(wanted, self.overflow) else {
            reply.null();
            return None;
        };
        reply.integer(if matches!(self.change, Some(Change::Add(_))) { new } else { old });
        if new != old {
            self.kind.write(bytes, self.offset, new);
        }
        self.change.map(|_| new != old)
    }
}
