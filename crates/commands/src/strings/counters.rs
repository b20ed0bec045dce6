//! Strings as numbers.

use crate::long_double::LongDouble;
use crate::prelude::*;

const COUNTS: &[Flags] = &[WRITE, DENYOOM, FAST];
const COUNTER: &[KeySpec] = &[KeySpec::at(1, Access::READS_AND_UPDATES)];

pub const COMMANDS: &[Command] = &[
    Command::new("incr", Exactly(2), |cx, args, reply| add(cx, args[1], 1, reply))
        .flags(COUNTS)
        .keys(COUNTER)
        .doc("key", "Adds one to an integer."),
    Command::new("decr", Exactly(2), |cx, args, reply| add(cx, args[1], -1, reply))
        .flags(COUNTS)
        .keys(COUNTER)
        .doc("key", "Takes one from an integer."),
    Command::new("incrby", Exactly(3), |cx, args, reply| add(cx, args[1], parse::integer(args[2])?, reply))
        .flags(COUNTS)
        .keys(COUNTER)
        .doc("key increment", "Adds to an integer."),
    Command::new("decrby", Exactly(3), decrby)
        .flags(COUNTS)
        .keys(COUNTER)
        .doc("key decrement", "Takes from an integer."),
    Command::new("incrbyfloat", Exactly(3), incrbyfloat)
        .flags(COUNTS)
        .keys(COUNTER)
        .doc("key increment", "Adds to a floating-point number."),
];

/// Replaces the string at `key` with what `compute` makes of it, keeping its expiry.
#[inline]
fn update<T: AsRef<[u8]>>(
    cx: &mut Context<'_>,
    key: &[u8],
    compute: impl FnOnce(Option<&[u8]>) -> Result<T>,
) -> Result<T> {
    let spot = cx.db().spot(key);
    let found = cx.find_at(spot, key, Lookup::Write);
    let entry = found.map(|place| cx.db().at(place));
    let value = compute(entry.map(|entry| entry.as_string().ok_or(Error::WRONG_TYPE)).transpose()?)?;
    cx.store_string(spot, found, key, value.as_ref(), entry.and_then(|entry| entry.expiry()));
    Ok(value)
}

#[inline]
fn add(cx: &mut Context<'_>, key: &[u8], increment: i64, reply: &mut Reply) -> Result {
    let mut digits = itoa::Buffer::new();
    let sum = update(cx, key, |old| {
        let sum = old.map_or(Ok(0), parse::integer)?.checked_add(increment).ok_or(Error::OVERFLOW)?;
        Ok(digits.format(sum))
    })?;
    cx.changed(key, Class::STRING, "incrby");
    [b":", sum.as_bytes(), b"\r\n"].into_iter().for_each(|part| reply.raw(part));
    Ok(())
}

fn decrby(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let increment =
        parse::integer(args[2])?.checked_neg().ok_or(Error::fixed("ERR decrement would overflow"))?;
    add(cx, args[1], increment, reply)
}

fn incrbyfloat(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let number = |text: &[u8]| LongDouble::parse(text).ok_or(Error::NOT_A_FLOAT);
    let sum =
        update(cx, args[1], |old| (old.map_or(Ok(LongDouble::ZERO), number)? + number(args[2])?).to_text())?;
    cx.changed(args[1], Class::STRING, "incrbyfloat");
    cx.propagate(&[b"SET", args[1], sum.as_bytes(), b"KEEPTTL"]);
    reply.bulk(sum);
    Ok(())
}
