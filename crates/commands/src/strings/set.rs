//! Writing and deleting whole strings.

use super::options::{Condition, Dialect, Lifetime, WriteOptions, digest_of};
use crate::keys::expire::{expire_at, remove_expiry};
use crate::parse::ExpiryUnit;
use crate::prelude::*;
use crate::{Span, Start};

const STORES: &[Flags] = &[WRITE, DENYOOM];
const STORES_FAST: &[Flags] = &[WRITE, DENYOOM, FAST];
const OVERWRITTEN: &[KeySpec] = &[KeySpec::at(1, Access::OVERWRITES)];
const EXCHANGED: &[KeySpec] = &[KeySpec::at(1, Access::READS_AND_UPDATES)];
const TAKEN: &[KeySpec] = &[KeySpec::at(1, Access::POPS)];
const SPREAD: &[&str] = &["request_policy:multi_shard", "response_policy:all_succeeded"];

pub const COMMANDS: &[Command] = &[
    Command::new("set", AtLeast(3), set)
        .flags(STORES)
        .keys(&[KeySpec::at(1, Access::READS_AND_UPDATES.union(Access::VARIABLE_FLAGS))])
        .key_finder(key_of_set)
        .doc(
            "key value [NX|XX|IFEQ value|IFNE value|IFDEQ digest|IFDNE digest] [GET] \
             [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|KEEPTTL]",
            "Makes a key hold a string, whatever it held before.",
        ),
    Command::new("setnx", Exactly(3), setnx)
        .flags(STORES_FAST)
        .keys(&[KeySpec::at(1, Access::CREATES)])
        .doc("key value", "Stores a string unless the key exists."),
    Command::new("setex", Exactly(4), |cx, args, reply| setex(cx, args, reply, ExpiryUnit::Seconds, "setex"))
        .flags(STORES)
        .keys(OVERWRITTEN)
        .doc("key seconds value", "Stores a string for some seconds."),
    Command::new("psetex", Exactly(4), |cx, args, reply| {
        setex(cx, args, reply, ExpiryUnit::Millis, "psetex")
    })
    .flags(STORES)
    .keys(OVERWRITTEN)
    .doc("key milliseconds value", "Stores a string for some milliseconds."),
    Command::new("getset", Exactly(3), getset)
        .flags(STORES_FAST)
        .keys(EXCHANGED)
        .doc("key value", "Stores a string, and gives the old one."),
    Command::new("mset", AtLeast(3), mset)
        .flags(STORES)
        .keys(&[KeySpec::range(1, -1, 2, Access::OVERWRITES)])
        .tips(SPREAD)
        .doc("key value [key value ...]", "Stores several strings."),
    Command::new("msetnx", AtLeast(3), msetnx)
        .flags(STORES)
        .keys(&[KeySpec::range(1, -1, 2, Access::CREATES)])
        .doc("key value [key value ...]", "Stores several strings, unless any of the keys exists."),
    Command::new("msetex", AtLeast(4), msetex)
        .flags(STORES)
        .keys(&[KeySpec { start: Start::At(1), span: Span::Counted { step: 2 }, access: Access::OVERWRITES }])
        .tips(SPREAD)
        .doc(
            "numkeys key value [key value ...] [NX|XX] \
             [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|KEEPTTL]",
            "Stores several strings with one expiry.",
        ),
    Command::new("getex", AtLeast(2), getex).flags(&[WRITE, FAST]).keys(EXCHANGED).doc(
        "key [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|PERSIST]",
        "Reads a string, and changes its expiry.",
    ),
    Command::new("getdel", Exactly(2), getdel)
        .flags(&[WRITE, FAST])
        .keys(TAKEN)
        .doc("key", "Reads a string, and deletes it."),
    Command::new("delifeq", Exactly(3), delifeq)
        .flags(&[WRITE, FAST])
        .keys(TAKEN)
        .doc("key value", "Deletes a string if it has this value."),
    Command::new("delex", AtLeast(2), delex)
        .flags(&[WRITE, FAST])
        .keys(&[KeySpec::at(1, Access::TRIMS.union(Access::VARIABLE_FLAGS))])
        .key_finder(|words, found| found(1, if words.len() == 2 { Access::REMOVES } else { Access::TRIMS }))
        .doc(
            "key [IFEQ value|IFNE value|IFDEQ digest|IFDNE digest]",
            "Deletes a key if a condition on its string holds.",
        ),
    Command::new("digest", Exactly(2), digest)
        .flags(&[READONLY, FAST])
        .keys(&[KeySpec::at(1, Access::READS)])
        .doc("key", "Gives the hash of a string that IFDEQ and IFDNE compare."),
];

/// SET needs permission to read only when it reveals something of the old value.
fn key_of_set(words: &[&[u8]], found: &mut dyn FnMut(usize, Access)) {
    let reads = words[3..]
        .iter()
        .any(|word| matches!(Keyword::new(word).as_str(), "GET" | "IFEQ" | "IFNE" | "IFDEQ" | "IFDNE"));
    found(1, if reads { Access::READS_AND_UPDATES } else { Access::OVERWRITES });
}

/// Stores a string if `condition` holds, and says whether it did.
#[inline]
fn store(
    cx: &mut Context<'_>,
    key: &[u8],
    value: &[u8],
    condition: Condition<'_>,
    lifetime: Lifetime,
) -> Result<bool> {
    let is_stored = store_unannounced(cx, key, value, condition, lifetime)?;
    if is_stored {
        cx.changed(key, Class::STRING, "set");
        announce_expiry(cx, key, lifetime);
    }
    Ok(is_stored)
}

#[inline]
fn store_unannounced(
    cx: &mut Context<'_>,
    key: &[u8],
    value: &[u8],
    condition: Condition<'_>,
    lifetime: Lifetime,
) -> Result<bool> {
    let spot = cx.db().spot(key);
    let found = cx.find_at(spot, key, Lookup::Write);
    let old = found.map(|place| cx.db().at(place));
    if !condition.holds_for(old)? {
        return Ok(false);
    }
    let expiry = match lifetime {
        Lifetime::Until(expiry) => Some(expiry),
        Lifetime::Keep => old.and_then(|entry| entry.expiry()),
        Lifetime::Unstated | Lifetime::Persist => None,
    };
    cx.store_string(spot, found, key, value, expiry);
    Ok(true)
}

#[inline]
fn announce_expiry(cx: &mut Context<'_>, key: &[u8], lifetime: Lifetime) {
    if let Lifetime::Until(_) = lifetime {
        cx.notify(key, Class::GENERIC, "expire");
    }
}

/// States a store as a SET with no condition and an absolute expiry.
fn propagate_set(cx: &mut Context<'_>, key: &[u8], value: &[u8], lifetime: Lifetime) {
    match lifetime {
        Lifetime::Until(expiry) => {
            cx.propagate(&[b"SET", key, value, b"PXAT", itoa::Buffer::new().format(expiry).as_bytes()])
        }
        Lifetime::Keep => cx.propagate(&[b"SET", key, value, b"KEEPTTL"]),
        Lifetime::Unstated | Lifetime::Persist => cx.propagate(&[b"SET", key, value]),
    }
}

fn set(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (key, value) = (args[1], args[2]);
    let options = WriteOptions::parse(&args[3..], Dialect::Set)?;
    let lifetime = options.lifetime(cx, "set")?;
    if options.returns_old {
        reply.optional_bulk(cx.string(key, Lookup::Read)?);
    }
    let is_stored = store(cx, key, value, options.condition, lifetime)?;
    if is_stored && args.len() > 3 {
        propagate_set(cx, key, value, lifetime);
    }
    match (options.returns_old, is_stored) {
        (true, _) => {}
        (false, true) => reply.ok(),
        (false, false) => reply.null(),
    }
    Ok(())
}

fn setnx(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    reply.flag(store(cx, args[1], args[2], Condition::Absent, Lifetime::Unstated)?);
    Ok(())
}

fn setex(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, unit: ExpiryUnit, name: &str) -> Result {
    let lifetime = Lifetime::until(cx, unit, args[2], name)?;
    store(cx, args[1], args[3], Condition::Always, lifetime)?;
    propagate_set(cx, args[1], args[3], lifetime);
    reply.ok();
    Ok(())
}

fn getset(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    reply.optional_bulk(cx.string(args[1], Lookup::Read)?);
    store(cx, args[1], args[2], Condition::Always, Lifetime::Unstated)?;
    propagate_set(cx, args[1], args[2], Lifetime::Unstated);
    Ok(())
}

/// Stores every pair if `condition` holds for every key, and says whether it did.
fn store_all(
    cx: &mut Context<'_>,
    pairs: &[[&[u8]; 2]],
    condition: Condition<'_>,
    lifetime: Lifetime,
) -> Result<bool> {
    for [key, _] in pairs.iter().filter(|_| condition != Condition::Always) {
        if !condition.holds_for(cx.entry(key, Lookup::Write))? {
            return Ok(false);
        }
    }
    for [key, value] in pairs {
        // Redis announces these in the opposite order to SET's.
        store_unannounced(cx, key, value, Condition::Always, lifetime)?;
        announce_expiry(cx, key, lifetime);
        cx.changed(key, Class::STRING, "set");
    }
    Ok(true)
}

fn mset(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (pairs, []) = args[1..].as_chunks() else { return Err(Error::arity("mset")) };
    store_all(cx, pairs, Condition::Always, Lifetime::Unstated)?;
    reply.ok();
    Ok(())
}

fn msetnx(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (pairs, []) = args[1..].as_chunks() else { return Err(Error::arity("msetnx")) };
    reply.flag(store_all(cx, pairs, Condition::Absent, Lifetime::Unstated)?);
    Ok(())
}

fn msetex(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let count = parse::count(args[1])
        .ok()
        .filter(|count| (1..=i32::MAX as usize).contains(count))
        .ok_or(Error::fixed("ERR invalid numkeys value"))?;
    let parts = args[2..].split_at_checked(count.saturating_mul(2));
    let (pairs, options) = parts.ok_or(Error::fixed("ERR wrong number of key-value pairs"))?;
    let (pairs, options) = (pairs.as_chunks().0, WriteOptions::parse(options, Dialect::MSetEx)?);
    let lifetime = options.lifetime(cx, "msetex")?;
    let is_stored = store_all(cx, pairs, options.condition, lifetime)?;
    for [key, value] in pairs.iter().filter(|_| is_stored) {
        propagate_set(cx, key, value, lifetime);
    }
    reply.flag(is_stored);
    Ok(())
}

fn getex(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (key, options) = (args[1], WriteOptions::parse(&args[2..], Dialect::GetEx)?);
    let Some(place) = cx.find(key, Lookup::Read) else {
        reply.null();
        return Ok(());
    };
    reply.bulk(cx.db().at(place).as_string().ok_or(Error::WRONG_TYPE)?);
    match options.lifetime(cx, "getex")? {
        Lifetime::Until(expiry) => expire_at(cx, key, place, expiry as i64),
        Lifetime::Persist if remove_expiry(cx, key, place) => cx.propagate(&[b"PERSIST", key]),
        _ => {}
    }
    Ok(())
}

fn getdel(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    reply.optional_bulk(cx.string(args[1], Lookup::Read)?);
    delete_if(cx, args[1], Condition::Present).map(drop)
}

fn delete_if(cx: &mut Context<'_>, key: &[u8], condition: Condition<'_>) -> Result<bool> {
    let is_deleted = condition.holds_for(cx.entry(key, Lookup::Write))? && cx.delete(key);
    if is_deleted {
        cx.propagate(&[b"DEL", key]);
    }
    Ok(is_deleted)
}

fn delifeq(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    reply.flag(delete_if(
        cx,
        args[1],
        Condition::Compares { given: args[2], by_digest: false, equal: true },
    )?);
    Ok(())
}

fn delex(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let condition = match args.len() {
        2 => Condition::Present,
        4 => Condition::comparison(Keyword::new(args[2]).as_str(), &mut Options::new(&args[3..]))
            .map_err(|_| Error::fixed("ERR Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE"))?,
        _ => return Err(Error::arity("delex")),
    };
    let is_deleted = delete_if(cx, args[1], condition)
        .map_err(|_| Error::fixed("ERR Key should be of string type if conditions are specified"))?;
    reply.flag(is_deleted);
    Ok(())
}

fn digest(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    reply.optional_bulk(cx.string(args[1], Lookup::Read)?.map(digest_of));
    Ok(())
}
