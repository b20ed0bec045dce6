//! Commands that treat a string as a row of bits.

mod bitfield;
mod bits;
mod integer;

use std::ops::RangeInclusive;

use redoubt_resp::parse_i64;
use redoubt_store::Entry;

use crate::prelude::*;
use bits::Operator;

const READS_KEY: &[KeySpec] = &[KeySpec::at(1, Access::READS)];
const BAD_OFFSET: Error = Error::fixed("ERR bit offset is not an integer or out of range");

pub const COMMANDS: &[Command] = &[
    Command::new("setbit", Exactly(4), setbit)
        .flags(&[WRITE, DENYOOM])
        .keys(&[KeySpec::at(1, Access::READS_AND_UPDATES)])
        .doc("key offset value", "Sets one bit, growing the string if need be, and returns what it was."),
    Command::new("getbit", Exactly(3), getbit)
        .flags(&[READONLY, FAST])
        .keys(READS_KEY)
        .doc("key offset", "Returns one bit."),
    Command::new("bitcount", AtLeast(2), bitcount)
        .flags(&[READONLY])
        .keys(READS_KEY)
        .doc("key [start end [BYTE|BIT]]", "Counts the bits that are set."),
    Command::new("bitpos", AtLeast(3), bitpos)
        .flags(&[READONLY])
        .keys(READS_KEY)
        .doc("key bit [start [end [BYTE|BIT]]]", "Finds the first bit with a given value."),
    Command::new("bitop", AtLeast(4), bitop)
        .flags(&[WRITE, DENYOOM])
        .keys(&[KeySpec::at(2, Access::OVERWRITES), KeySpec::from(3, Access::READS)])
        .doc("AND|OR|XOR|NOT destkey key [key ...]", "Combines strings bit by bit into another key."),
    bitfield::BITFIELD,
    bitfield::BITFIELD_RO,
];

/// Checks that a string may hold the bit at `offset`.
fn valid_offset(cx: &Context<'_>, offset: Option<i64>) -> Result<u64> {
    let fits = |offset: &u64| cx.is_authority() || offset / 8 < cx.engine.config.proto_max_bulk_len;
    offset.and_then(|offset| u64::try_from(offset).ok()).filter(fits).ok_or(BAD_OFFSET)
}

/// The string at `key`, padded with zeroes to hold the bit at `offset`, and whether that made it longer.
fn string_holding<'a>(cx: &'a mut Context<'_>, key: &[u8], offset: u64) -> Result<(&'a mut [u8], bool)> {
    let len = bits::byte_of(offset) + 1;
    let bytes = cx.string_mut(key)?;
    let grows = bytes.len() < len;
    if grows {
        bytes.resize(len, 0);
    }
    Ok((bytes, grows))
}

fn setbit(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (key, offset) = (args[1], valid_offset(cx, parse_i64(args[2]))?);
    let bit = match args[3] {
        b"0" => false,
        b"1" => true,
        _ => return Err(Error::fixed("ERR bit is not an integer or out of range")),
    };
    let (bytes, grew) = string_holding(cx, key, offset)?;
    let old = bits::get(bytes, offset);
    bits::set(bytes, offset, bit);
    if grew || old != bit {
        cx.changed(key, Class::STRING, "setbit");
    }
    reply.flag(old);
    Ok(())
}

fn getbit(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let offset = valid_offset(cx, parse_i64(args[2]))?;
    reply.flag(bits::get(cx.string(args[1], Lookup::Read)?.unwrap_or_default(), offset));
    Ok(())
}

/// A part of a string. Negative positions count from its end.
#[derive(Clone, Copy)]
struct Part {
    start: i64,
    end: i64,
    bits_per_position: u64,
}

impl Part {
    const WHOLE: Self = Self { start: 0, end: -1, bits_per_position: 8 };

    fn parse(words: &[&[u8]]) -> Result<Self> {
        if words.len() > 3 {
            return Err(Error::SYNTAX);
        }
        let position =
            |index: usize, default| words.get(index).map_or(Ok(default), |word| parse::integer(word));
        let (start, end) = (position(0, Self::WHOLE.start)?, position(1, Self::WHOLE.end)?);
        match words.get(2) {
            Some(unit) if parse::is(unit, "BIT") => Ok(Self { start, end, bits_per_position: 1 }),
            Some(unit) if !parse::is(unit, "BYTE") => Err(Error::SYNTAX),
            _ => Ok(Self { start, end, ..Self::WHOLE }),
        }
    }

    /// The offsets of its bits in `bytes`, unless it is empty.
    fn offsets(self, bytes: &[u8]) -> Option<RangeInclusive<u64>> {
        let positions = bytes.len() as u64 * 8 / self.bits_per_position;
        let resolve =
            |position: i64| u64::try_from(position).unwrap_or(positions.saturating_add_signed(position));
        let (start, end) = (resolve(self.start), resolve(self.end).min(positions.checked_sub(1)?));
        (start <= end).then(|| start * self.bits_per_position..=(end + 1) * self.bits_per_position - 1)
    }
}

fn bitcount(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    if args.len() == 3 {
        return Err(Error::SYNTAX);
    }
    let part = Part::parse(&args[2..])?;
    let bytes = cx.string(args[1], Lookup::Read)?.unwrap_or_default();
    // Both may lie before the string and resolve to its first position.
    let is_backwards = part.end < part.start && part.start < 0;
    reply
        .unsigned(part.offsets(bytes).filter(|_| !is_backwards).map_or(0, |range| bits::count(bytes, range)));
    Ok(())
}

fn bitpos(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let bit = match parse::integer(args[2])? {
        value @ (0 | 1) => value == 1,
        _ => return Err(Error::fixed("ERR The bit argument must be 1 or 0.")),
    };
    let (part, has_end) = (Part::parse(&args[3..])?, args.len() > 4);
    let found = match cx.string(args[1], Lookup::Read)? {
        None => (!bit).then_some(0),
        Some(bytes) => part.offsets(bytes).and_then(|range| {
            // With no end given, the zeroes past the string count.
            bits::find(bytes, bit, range).or((!bit && !has_end).then_some(bytes.len() as u64 * 8))
        }),
    };
    reply.integer(found.map_or(-1, u64::cast_signed));
    Ok(())
}

fn bitop(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (destination, keys) = (args[2], &args[3..]);
    let operator = match Keyword::new(args[1]).as_str() {
        "AND" => Operator::And,
        "OR" => Operator::Or,
        "XOR" => Operator::Xor,
        "NOT" if keys.len() == 1 => Operator::Not,
        "NOT" => return Err(Error::fixed("ERR BITOP NOT must be called with a single source key.")),
        _ => return Err(Error::SYNTAX),
    };
    for key in keys {
        cx.string(key, Lookup::Read)?;
    }
    let sources =
        Vec::from_iter(keys.iter().map(|key| cx.peek(key).and_then(Entry::as_string).unwrap_or_default()));
    let result = operator.apply(sources[0], &sources[1..]);
    reply.count(result.len());
    if result.is_empty() {
        cx.delete(destination);
    } else {
        cx.store(Entry::owned_string(destination, result, None));
        cx.changed(destination, Class::STRING, "set");
    }
    Ok(())
}
