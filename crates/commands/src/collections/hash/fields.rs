//! Reading and writing the values of fields.

use redoubt_resp::parse_i64;
use redoubt_store::{Field, Hash};

use super::expiry::propagate_expiry;
use super::{Visible, edit, remove};
use crate::collections::report;
use crate::long_double::LongDouble;
use crate::prelude::*;

/// What to list of each field.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Part {
    Names,
    Values,
    Both,
}

pub(super) fn hset(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    reply.count(set(cx, args, "hset")?);
    Ok(())
}

pub(super) fn hmset(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    set(cx, args, "hmset")?;
    reply.ok();
    Ok(())
}

/// Sets the pairs after the key, and counts the new fields.
#[inline]
fn set(cx: &mut Context<'_>, args: &Args<'_>, name: &str) -> Result<usize> {
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::arity(name)) };
    let added = edit(cx, args[1], |hash, limits| {
        pairs.iter().filter(|[name, value]| hash.insert(Field::new(name, value), limits)).count()
    })?;
    report::<Hash>(cx, args[1], "hset", pairs.len());
    Ok(added)
}

pub(super) fn hsetnx(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let field = Field::new(args[2], args[3]);
    let is_new =
        edit(cx, args[1], |hash, limits| hash.get(field.name).is_none() && hash.insert(field, limits))?;
    report::<Hash>(cx, args[1], "hset", usize::from(is_new));
    reply.flag(is_new);
    Ok(())
}

pub(super) fn hincrby(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (name, increment) = (args[2], parse::integer(args[3])?);
    let sum = edit(cx, args[1], |hash, limits| -> Result<_> {
        let old = hash.get(name).unwrap_or(Field::new(name, b"0"));
        let number = parse_i64(old.value).ok_or(Error::fixed("ERR hash value is not an integer"))?;
        let (sum, expiry) = (number.checked_add(increment).ok_or(Error::OVERFLOW)?, old.expiry);
        hash.insert(Field { name, value: itoa::Buffer::new().format(sum).as_bytes(), expiry }, limits);
        Ok(sum)
    })??;
    report::<Hash>(cx, args[1], "hincrby", 1);
    reply.integer(sum);
    Ok(())
}

pub(super) fn hincrbyfloat(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (key, name, increment) = (args[1], args[2], LongDouble::parse(args[3]).ok_or(Error::NOT_A_FLOAT)?);
    if !increment.is_finite() {
        return Err(Error::fixed("ERR value is NaN or Infinity"));
    }
    let old = Visible::at(cx, key, Lookup::Write)?.field(name).unwrap_or(Field::new(name, b"0"));
    let number = LongDouble::parse(old.value).ok_or(Error::fixed("ERR hash value is not a float"))?;
    let (sum, expiry) = ((number + increment).to_text()?, old.expiry);
    edit(cx, key, |hash, limits| hash.insert(Field { name, value: sum.as_bytes(), expiry }, limits))?;
    report::<Hash>(cx, key, "hincrbyfloat", 1);
    // A replica on another processor could round the sum differently.
    cx.propagate(&[b"HSET", key, name, sum.as_bytes()]);
    if let Some(expiry) = expiry {
        propagate_expiry(cx, key, expiry, &[name]);
    }
    reply.bulk(sum);
    Ok(())
}

pub(super) fn hdel(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let exists = cx.collection::<Hash>(args[1], Lookup::Write)?.is_some();
    reply.count(if exists { remove(cx, args[1], &args[2..])? } else { 0 });
    Ok(())
}

pub(super) fn hget(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    reply.optional_bulk(Visible::at(cx, args[1], Lookup::Read)?.value(args[2]));
    Ok(())
}

pub(super) fn hmget(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let hash = Visible::at(cx, args[1], Lookup::Read)?;
    reply.array(args.len() - 2);
    args[2..].iter().for_each(|name| reply.optional_bulk(hash.value(name)));
    Ok(())
}

pub(super) fn hexists(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    reply.flag(Visible::at(cx, args[1], Lookup::Read)?.field(args[2]).is_some());
    Ok(())
}

pub(super) fn hstrlen(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    reply.count(Visible::at(cx, args[1], Lookup::Read)?.value(args[2]).map_or(0, <[u8]>::len));
    Ok(())
}

pub(super) fn list(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, part: Part) -> Result {
    let Visible { hash, horizon } = Visible::at(cx, args[1], Lookup::Read)?;
    let (start, mut len) = (reply.defer(), 0);
    for field in hash.into_iter().flat_map(Hash::iter).filter(|field| field.is_live(horizon)) {
        len += 1;
        if part != Part::Values {
            reply.bulk(field.name);
        }
        if part != Part::Names {
            reply.bulk(field.value);
        }
    }
    match part {
        Part::Both => reply.finish_map(start, len),
        Part::Names | Part::Values => reply.finish_array(start, len),
    }
    Ok(())
}
