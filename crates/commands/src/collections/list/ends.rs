//! Pushing, popping and moving at the ends of lists. A pop that waited replicates as one that did not.

use redoubt_store::{End, List};
use smallvec::SmallVec;

use crate::Awaited;
use crate::collections::pop::{MultiPop, first_present, wait};
use crate::collections::{report, report_removal};
use crate::prelude::*;

/// Whether a push may make a new list.
#[derive(Clone, Copy)]
pub(super) enum Creation {
    Allowed,
    Forbidden,
}

fn parse_end(word: &[u8]) -> Result<End> {
    match Keyword::new(word).as_str() {
        "LEFT" => Ok(End::Head),
        "RIGHT" => Ok(End::Tail),
        _ => Err(Error::SYNTAX),
    }
}

/// The name of both the command and its event.
fn pop_name(end: End) -> &'static str {
    if end == End::Head { "lpop" } else { "rpop" }
}

fn push_name(end: End) -> &'static str {
    if end == End::Head { "lpush" } else { "rpush" }
}

#[inline]
pub(super) fn push(
    cx: &mut Context<'_>,
    args: &Args<'_>,
    reply: &mut Reply,
    end: End,
    creation: Creation,
) -> Result {
    let limits = cx.limits();
    let list = match creation {
        Creation::Allowed => Some(cx.write_or_create::<List>(args[1])?),
        Creation::Forbidden => cx.write(args[1])?,
    };
    let Some(list) = list else {
        reply.count(0);
        return Ok(());
    };
    args[2..].iter().for_each(|element| list.push(end, element, &limits));
    reply.count(list.len());
    report::<List>(cx, args[1], push_name(end), args.len() - 2);
    Ok(())
}

#[inline]
pub(super) fn pop(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, end: End) -> Result {
    let count = match args[2..] {
        [] => None,
        [count] => Some(parse::count(count)?),
        _ => return Err(Error::arity(pop_name(end))),
    };
    match (take(cx, args[1], end, count, reply)?, count) {
        (Some(_), _) => {}
        (None, Some(_)) => reply.null_array(),
        (None, None) => reply.null(),
    }
    Ok(())
}

/// Pops into the reply an array of up to `count` elements, or else a lone one. Says how many, given a list.
#[inline]
fn take(
    cx: &mut Context<'_>,
    key: &[u8],
    end: End,
    count: Option<usize>,
    reply: &mut Reply,
) -> Result<Option<usize>> {
    let Some(list) = cx.write::<List>(key)? else { return Ok(None) };
    let taken = count.unwrap_or(1).min(list.len());
    if count.is_some() {
        reply.array(taken);
    }
    list.from_end(end, taken).for_each(|element| reply.bulk(element));
    list.remove_range(list.indexes_at(end, taken));
    let left = list.len();
    report_removal::<List>(cx, key, pop_name(end), taken, left);
    Ok(Some(taken))
}

/// Answers with `key`, which holds a list, and what is popped from it.
fn take_from(cx: &mut Context<'_>, key: &[u8], end: End, count: Option<usize>, reply: &mut Reply) -> Result {
    reply.array(2);
    reply.bulk(key);
    let name = pop_name(end).as_bytes();
    match take(cx, key, end, count, reply)?.filter(|_| count.is_some()) {
        Some(taken) => cx.propagate(&[name, key, itoa::Buffer::new().format(taken).as_bytes()]),
        None => cx.propagate(&[name, key]),
    }
    Ok(())
}

pub(super) fn blocking_pop(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, end: End) -> Result {
    let (keys, timeout) = (&args[1..args.len() - 1], parse::timeout_seconds(args[args.len() - 1], cx.now())?);
    match first_present::<List>(cx, keys)? {
        Some(key) => take_from(cx, key, end, None, reply)?,
        None => wait(cx, args, keys, Awaited::List, timeout, reply),
    }
    Ok(())
}

pub(super) fn lmpop(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let MultiPop { keys, side, count } = MultiPop::parse(&args[1..], parse_end)?;
    match first_present::<List>(cx, keys)? {
        Some(key) => take_from(cx, key, side, Some(count), reply)?,
        None => reply.null_array(),
    }
    Ok(())
}

pub(super) fn blmpop(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let MultiPop { keys, side, count } = MultiPop::parse(&args[2..], parse_end)?;
    let timeout = parse::timeout_seconds(args[1], cx.now())?;
    match first_present::<List>(cx, keys)? {
        Some(key) => take_from(cx, key, side, Some(count), reply)?,
        None => wait(cx, args, keys, Awaited::List, timeout, reply),
    }
    Ok(())
}

pub(super) fn lmove(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    transfer(cx, (args[1], parse_end(args[3])?), (args[2], parse_end(args[4])?), reply)
}

pub(super) fn rpoplpush(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    transfer(cx, (args[1], End::Tail), (args[2], End::Head), reply)
}

pub(super) fn blmove(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let ends = (parse_end(args[3])?, parse_end(args[4])?);
    blocking_transfer(cx, args, reply, ends, &[b"LMOVE", args[1], args[2], args[3], args[4]])
}

pub(super) fn brpoplpush(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    blocking_transfer(cx, args, reply, (End::Tail, End::Head), &[b"RPOPLPUSH", args[1], args[2]])
}

fn blocking_transfer(
    cx: &mut Context<'_>,
    args: &Args<'_>,
    reply: &mut Reply,
    (from, to): (End, End),
    effect: &[&[u8]],
) -> Result {
    let timeout = parse::timeout_seconds(args[args.len() - 1], cx.now())?;
    if first_present::<List>(cx, &args[1..2])?.is_some() {
        transfer(cx, (args[1], from), (args[2], to), reply)?;
        cx.propagate(effect);
    } else if cx.may_block() {
        cx.block(&args[1..2], Awaited::List, timeout, args.to_owned_args());
    } else {
        reply.null();
    }
    Ok(())
}

fn transfer(
    cx: &mut Context<'_>,
    (source, from): (&[u8], End),
    (destination, to): (&[u8], End),
    reply: &mut Reply,
) -> Result {
    let outermost =
        cx.collection::<List>(source, Lookup::Write)?.and_then(|list| list.from_end(from, 1).next());
    let Some(element) = outermost.map(SmallVec::<[u8; 128]>::from_slice) else {
        reply.null();
        return Ok(());
    };
    // Pushing first means that a destination of the wrong type leaves the source whole.
    let limits = cx.limits();
    cx.write_or_create::<List>(destination)?.push(to, &element, &limits);
    report::<List>(cx, destination, push_name(to), 1);
    let list = cx.write::<List>(source)?.expect("the source was just read");
    list.remove_range(list.indexes_at(from, 1));
    let left = list.len();
    report_removal::<List>(cx, source, pop_name(from), 1, left);
    reply.bulk(element);
    Ok(())
}
