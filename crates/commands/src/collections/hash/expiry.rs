//! Setting, reading and clearing the expiries of fields.
//!
//! Every change replicates as HPEXPIREAT, HPERSIST or HDEL of just the fields that it reached.

use foldhash::HashSet;
use redoubt_store::Hash;

use super::{Visible, edit, remove};
use crate::collections::{at_least, propagate_with, report};
use crate::keys::expire::Conditions;
use crate::parse::ExpiryUnit;
use crate::prelude::*;

/// The latest expiry that Redis takes, so a later one could not be replicated to it.
const LATEST: i64 = (1 << 46) - 1;

const NO_SUCH_FIELD: i64 = -2;
const NO_EXPIRY: i64 = -1;
const CONDITION_FAILED: i64 = 0;
const CHANGED: i64 = 1;
const DELETED: i64 = 2;

/// The Unix millisecond that `word` stands for, in the command called `name`.
pub(super) fn parse_expiry(word: &[u8], unit: ExpiryUnit, now: u64, name: &[u8]) -> Result<u64> {
    let amount = parse::integer(word)?;
    if amount < 0 {
        return Err(Error::fixed("ERR invalid expire time, must be >= 0"));
    }
    let expiry = unit.resolve(amount, now).filter(|&expiry| expiry <= LATEST).map(i64::unsigned_abs);
    expiry.ok_or_else(|| Error::expiry(&String::from_utf8_lossy(name).to_lowercase()))
}

/// The names in `FIELDS numfields field [field ...]`.
pub(super) fn parse_fields<'a>(words: &'a [&'a [u8]]) -> Result<&'a [&'a [u8]]> {
    parse_fields_with(words, "ERR Number of fields must be a positive integer")
}

fn parse_fields_with<'a>(words: &'a [&'a [u8]], bad_count: &'static str) -> Result<&'a [&'a [u8]]> {
    match words {
        [keyword, count, names @ ..] if parse::is(keyword, "FIELDS") => {
            let mismatch = Error::fixed("ERR The `numfields` parameter must match the number of arguments");
            if at_least(1, count, bad_count)? == names.len() { Ok(names) } else { Err(mismatch) }
        }
        _ => Err(Error::fixed("ERR Mandatory argument FIELDS is missing or not at the right position")),
    }
}

pub(super) fn expire(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, unit: ExpiryUnit) -> Result {
    let key = args[1];
    cx.collection::<Hash>(key, Lookup::Quiet)?;
    let expiry = parse_expiry(args[2], unit, cx.now(), args[0])?;
    let condition = Conditions::parse(&args[3..4]).ok();
    let fields = &args[3 + usize::from(condition.is_some())..];
    let names = parse_fields_with(fields, "ERR Parameter `numFields` should be greater than 0")?;

    let deletes = cx.is_past(expiry as i64);
    let hash = Visible::at(cx, key, Lookup::Write)?;
    let mut reached = Reached::default();
    reply.array(names.len());
    for name in names {
        let is_again = reached.contains(name);
        let old = if is_again {
            (!deletes).then_some(Some(expiry))
        } else {
            hash.field(name).map(|field| field.expiry)
        };
        reply.integer(match old {
            None => NO_SUCH_FIELD,
            Some(old) if condition.as_ref().is_some_and(|condition| !condition.allow(old, expiry as i64)) => {
                CONDITION_FAILED
            }
            Some(_) => {
                reached.add(name);
                if deletes { DELETED } else { CHANGED }
            }
        });
    }
    set_expiry(cx, key, &reached.names, expiry)
}

pub(super) fn hpersist(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let hash = Visible::at(cx, args[1], Lookup::Write)?;
    let names = parse_fields(&args[2..])?;
    let mut reached = Reached::default();
    reply.array(names.len());
    for name in names {
        reply.integer(match hash.field(name) {
            None => NO_SUCH_FIELD,
            Some(field) if field.expiry.is_some() && reached.add(name) => CHANGED,
            Some(_) => NO_EXPIRY,
        });
    }
    clear_expiry(cx, args[1], &reached.names)
}

pub(super) fn time_to_live(
    cx: &mut Context<'_>,
    args: &Args<'_>,
    reply: &mut Reply,
    unit: ExpiryUnit,
) -> Result {
    let now = cx.now();
    let hash = Visible::at(cx, args[1], Lookup::Read)?;
    let names = parse_fields(&args[2..])?;
    reply.array(names.len());
    for name in names {
        match hash.field(name).map(|field| field.expiry) {
            None => reply.integer(NO_SUCH_FIELD),
            Some(None) => reply.integer(NO_EXPIRY),
            Some(Some(expiry)) => reply.unsigned(match unit {
                ExpiryUnit::Seconds => expiry.saturating_sub(now).div_ceil(1000),
                ExpiryUnit::Millis => expiry.saturating_sub(now),
                ExpiryUnit::UnixSeconds => expiry.div_ceil(1000),
                ExpiryUnit::UnixMillis => expiry,
            }),
        }
    }
    Ok(())
}

/// The fields that a command is about to change. It may name one twice, and must then see its own change.
#[derive(Default)]
pub(super) struct Reached<'a> {
    pub names: Vec<&'a [u8]>,
    seen: HashSet<&'a [u8]>,
}

impl<'a> Reached<'a> {
    /// Says whether `name` is new.
    pub fn add(&mut self, name: &'a [u8]) -> bool {
        let is_new = self.seen.insert(name);
        self.names.extend(is_new.then_some(name));
        is_new
    }

    fn contains(&self, name: &[u8]) -> bool {
        self.seen.contains(name)
    }
}

/// Has `names`, which exist, expire at `expiry`. A time that has passed deletes them.
pub(super) fn set_expiry(cx: &mut Context<'_>, key: &[u8], names: &[&[u8]], expiry: u64) -> Result {
    if cx.is_past(expiry as i64) {
        return delete(cx, key, names);
    }
    if retime(cx, key, names, Some(expiry), "hexpire")? {
        propagate_expiry(cx, key, expiry, names);
    }
    Ok(())
}

/// Keeps `names`, which exist, from expiring.
pub(super) fn clear_expiry(cx: &mut Context<'_>, key: &[u8], names: &[&[u8]]) -> Result {
    if retime(cx, key, names, None, "hpersist")? {
        let mut count = itoa::Buffer::new();
        propagate_with(
            cx,
            &[b"HPERSIST", key, b"FIELDS", count.format(names.len()).as_bytes()],
            names.iter().copied(),
        );
    }
    Ok(())
}

/// Removes `names`, which exist, with HDEL as the effect.
pub(super) fn delete(cx: &mut Context<'_>, key: &[u8], names: &[&[u8]]) -> Result {
    if !names.is_empty() {
        remove(cx, key, names)?;
        propagate_with(cx, &[b"HDEL", key], names.iter().copied());
    }
    Ok(())
}

/// Says whether there was anything to change.
fn retime(
    cx: &mut Context<'_>,
    key: &[u8],
    names: &[&[u8]],
    expiry: Option<u64>,
    event: &str,
) -> Result<bool> {
    if !names.is_empty() {
        edit(cx, key, |hash, limits| {
            names.iter().for_each(|name| _ = hash.set_expiry(name, expiry, limits))
        })?;
        report::<Hash>(cx, key, event, names.len());
    }
    Ok(!names.is_empty())
}

pub(super) fn propagate_expiry(cx: &mut Context<'_>, key: &[u8], expiry: u64, names: &[&[u8]]) {
    let (mut time, mut count) = (itoa::Buffer::new(), itoa::Buffer::new());
    let (time, count) = (time.format(expiry).as_bytes(), count.format(names.len()).as_bytes());
    propagate_with(cx, &[b"HPEXPIREAT", key, time, b"FIELDS", count], names.iter().copied());
}
