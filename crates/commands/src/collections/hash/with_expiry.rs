//! HGETDEL, HGETEX and HSETEX, which read or write fields and decide their fate in one step.
//!
//! Redis 7.4 and Valkey 8 lack them, so they replicate as the older commands that they combine.

use redoubt_store::{Field, Hash};

use super::expiry::{
    Reached, clear_expiry, delete, parse_expiry, parse_fields, propagate_expiry, set_expiry,
};
use super::{Visible, edit};
use crate::collections::{propagate_with, report};
use crate::parse::ExpiryUnit;
use crate::prelude::*;

pub(super) fn hgetdel(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let hash = Visible::at(cx, args[1], Lookup::Write)?;
    let found = write_values(hash, parse_fields(&args[2..])?, Repeats::AreGone, reply);
    delete(cx, args[1], &found)
}

pub(super) fn hgetex(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (key, option) = (args[1], Keyword::new(args[2]));
    cx.collection::<Hash>(key, Lookup::Quiet)?;
    let Some(unit) = ExpiryUnit::from_keyword(option.as_str()) else {
        let persists = option.as_str() == "PERSIST";
        let hash = Visible::at(cx, key, Lookup::Write)?;
        let mut found =
            write_values(hash, parse_fields(&args[2 + usize::from(persists)..])?, Repeats::Remain, reply);
        found.retain(|name| persists && hash.field(name).is_some_and(|field| field.expiry.is_some()));
        return clear_expiry(cx, key, &found);
    };
    let expiry = parse_expiry(args[3], unit, cx.now(), args[0])?;
    if args.len() == 5 && parse::is(args[4], "FIELDS") {
        return Err(Error::arity("hgetex"));
    }
    let repeats = if cx.is_past(expiry as i64) { Repeats::AreGone } else { Repeats::Remain };
    let found = write_values(Visible::at(cx, key, Lookup::Write)?, parse_fields(&args[4..])?, repeats, reply);
    set_expiry(cx, key, &found, expiry)
}

/// What has become of a field by the time a command names it a second time.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Repeats {
    Remain,
    AreGone,
}

/// Answers with the values of `names`, and gives those that exist, once each.
fn write_values<'a>(
    hash: Visible<'_>,
    names: &[&'a [u8]],
    repeats: Repeats,
    reply: &mut Reply,
) -> Vec<&'a [u8]> {
    let mut reached = Reached::default();
    reply.array(names.len());
    for name in names {
        reply.optional_bulk(hash.value(name).filter(|_| reached.add(name) || repeats == Repeats::Remain));
    }
    reached.names
}

/// The arguments of HSETEX.
struct Assignment<'a> {
    /// Whether every field must exist already, or none may.
    must_exist: Option<bool>,
    lifetime: Option<Lifetime>,
    pairs: &'a [[&'a [u8]; 2]],
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Lifetime {
    Until(u64),
    Kept,
}

impl<'a> Assignment<'a> {
    fn parse(args: &'a [&'a [u8]], now: u64) -> Result<Self> {
        const TWO_CONDITIONS: Error = Error::fixed("ERR Only one of FXX or FNX arguments can be specified");
        const TWO_LIFETIMES: Error =
            Error::fixed("ERR Only one of EX, PX, EXAT, PXAT or KEEPTTL arguments can be specified");
        let (mut must_exist, mut lifetime) = (None, None);
        let mut options = Options::new(&args[2..]);
        let too_few = |_| Error::arity("hsetex");
        loop {
            let word = options.value().map_err(too_few)?;
            let keyword = Keyword::new(word);
            match (keyword.as_str(), ExpiryUnit::from_keyword(keyword.as_str())) {
                ("FIELDS", _) => break,
                ("FNX" | "FXX", _) if must_exist.is_some() => return Err(TWO_CONDITIONS),
                (condition @ ("FNX" | "FXX"), _) => must_exist = Some(condition == "FXX"),
                ("KEEPTTL", _) | (_, Some(_)) if lifetime.is_some() => return Err(TWO_LIFETIMES),
                ("KEEPTTL", _) => lifetime = Some(Lifetime::Kept),
                (_, Some(unit)) => {
                    let amount = options.value().map_err(|_| Error::fixed("ERR missing expire time"))?;
                    lifetime = Some(Lifetime::Until(parse_expiry(amount, unit, now, args[0])?));
                }
                _ => return Err(Error::new(format_args!("unknown argument: {}", excerpt(word)))),
            }
        }
        let [count, words @ ..] = options.rest() else { return Err(Error::arity("hsetex")) };
        let count = if words.len() < 2 { usize::MAX } else { parse_pair_count(count)? };
        match words.as_chunks() {
            (pairs, []) if pairs.len() == count => Ok(Self { must_exist, lifetime, pairs }),
            _ => Err(Error::arity("hsetex")),
        }
    }
}

fn parse_pair_count(word: &[u8]) -> Result<usize> {
    let count = parse::integer_in(word, 1..=i32::MAX.into());
    count.map(|count| count as usize).map_err(|_| Error::fixed("ERR invalid number of fields"))
}

pub(super) fn hsetex(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (key, Assignment { must_exist, lifetime, pairs }) = (args[1], Assignment::parse(args, cx.now())?);
    let hash = Visible::at(cx, key, Lookup::Write)?;
    let is_allowed =
        must_exist.is_none_or(|must| pairs.iter().all(|[name, _]| hash.field(name).is_some() == must));
    reply.flag(is_allowed);
    if !is_allowed {
        return Ok(());
    }
    let mut kept = Vec::new();
    edit(cx, key, |hash, limits| {
        for &[name, value] in pairs {
            let expiry = if lifetime == Some(Lifetime::Kept) {
                hash.get(name).and_then(|old| old.expiry)
            } else {
                None
            };
            kept.extend(expiry.map(|expiry| (name, expiry)));
            hash.insert(Field { name, value, expiry }, limits);
        }
    })?;
    report::<Hash>(cx, key, "hset", pairs.len());
    propagate_with(cx, &[b"HSET", key], pairs.as_flattened().iter().copied());
    kept.into_iter().for_each(|(name, expiry)| propagate_expiry(cx, key, expiry, &[name]));
    match lifetime {
        Some(Lifetime::Until(expiry)) => {
            set_expiry(cx, key, &Vec::from_iter(pairs.iter().map(|&[name, _]| name)), expiry)
        }
        _ => Ok(()),
    }
}
