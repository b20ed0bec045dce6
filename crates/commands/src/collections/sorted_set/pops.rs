//! Taking out the lowest or highest members. Every form replicates as ZPOPMIN or ZPOPMAX.

use redoubt_store::SortedSet;

use super::Order;
use crate::Awaited;
use crate::collections::pop::{MultiPop, first_present, wait};
use crate::collections::report_removal;
use crate::prelude::*;

/// How popped members are laid out in a reply.
#[derive(Clone, Copy)]
enum Layout {
    /// An array in which members and scores alternate.
    Flat,
    /// An array of pairs.
    Nested,
    /// Flat, in an array that the caller has begun.
    Bare,
}

fn parse_side(word: &[u8]) -> Result<Order> {
    match Keyword::new(word).as_str() {
        "MIN" => Ok(Order::Ascending),
        "MAX" => Ok(Order::Descending),
        _ => Err(Error::SYNTAX),
    }
}

/// The name of both the command and its event.
fn pop_name(order: Order) -> &'static str {
    if order == Order::Ascending { "zpopmin" } else { "zpopmax" }
}

/// Pops up to `count` members into the reply, and says how many.
fn take(
    cx: &mut Context<'_>,
    key: &[u8],
    order: Order,
    count: usize,
    layout: Layout,
    reply: &mut Reply,
) -> Result<usize> {
    let Some(set) = cx.write::<SortedSet>(key)? else {
        reply.array(0);
        return Ok(0);
    };
    let ranks = order.window(0..set.len(), 0, count);
    let taken = ranks.len();
    match layout {
        Layout::Flat => reply.array(taken * 2),
        Layout::Nested => reply.array(taken),
        Layout::Bare => {}
    }
    order.visit(set, ranks.clone(), |(member, score)| {
        if let Layout::Nested = layout {
            reply.array(2);
        }
        reply.bulk(member);
        reply.double(score);
    });
    set.remove_range(ranks);
    let left = set.len();
    report_removal::<SortedSet>(cx, key, pop_name(order), taken, left);
    Ok(taken)
}

pub(super) fn pop(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, order: Order) -> Result {
    let (count, layout) = match args[2..] {
        [] => (1, Layout::Flat),
        [count] => (parse::count(count)?, if reply.is_resp3() { Layout::Nested } else { Layout::Flat }),
        _ => return Err(Error::SYNTAX),
    };
    take(cx, args[1], order, count, layout, reply).map(drop)
}

pub(super) fn blocking_pop(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, order: Order) -> Result {
    let (keys, timeout) = (&args[1..args.len() - 1], parse::timeout_seconds(args[args.len() - 1], cx.now())?);
    let Some(key) = first_present::<SortedSet>(cx, keys)? else {
        wait(cx, args, keys, Awaited::SortedSet, timeout, reply);
        return Ok(());
    };
    reply.array(3);
    reply.bulk(key);
    take(cx, key, order, 1, Layout::Bare, reply)?;
    cx.propagate(&[pop_name(order).as_bytes(), key]);
    Ok(())
}

pub(super) fn zmpop(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let MultiPop { keys, side, count } = MultiPop::parse(&args[1..], parse_side)?;
    match first_present::<SortedSet>(cx, keys)? {
        Some(key) => take_from(cx, key, side, count, reply)?,
        None => reply.null_array(),
    }
    Ok(())
}

pub(super) fn bzmpop(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let MultiPop { keys, side, count } = MultiPop::parse(&args[2..], parse_side)?;
    let timeout = parse::timeout_seconds(args[1], cx.now())?;
    match first_present::<SortedSet>(cx, keys)? {
        Some(key) => take_from(cx, key, side, count, reply)?,
        None => wait(cx, args, keys, Awaited::SortedSet, timeout, reply),
    }
    Ok(())
}

/// Answers with `key`, which holds a sorted set, and what is popped from it.
fn take_from(cx: &mut Context<'_>, key: &[u8], order: Order, count: usize, reply: &mut Reply) -> Result {
    reply.array(2);
    reply.bulk(key);
    let taken = take(cx, key, order, count, Layout::Nested, reply)?;
    cx.propagate(&[pop_name(order).as_bytes(), key, itoa::Buffer::new().format(taken).as_bytes()]);
    Ok(())
}
