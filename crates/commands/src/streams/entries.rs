//! Adding, listing and removing entries.
//!
//! A trim is replicated as the length that it left, because an approximate one depends on where chunks
//! end, and that differs between servers.

use redoubt_store::stream::{History, Stream, StreamId};

use super::ids::{self, IdText, NewId};
use super::trim::{self, TrimOptions};
use super::{reply_entries, reply_entry, reply_id};
use crate::prelude::*;

pub const XADD: Command = Command::new("xadd", AtLeast(5), xadd)
    .flags(&[WRITE, DENYOOM, FAST])
    .keys(&[KeySpec::at(1, Access::UPDATES)])
    .tips(ANY_OUTPUT)
    .doc(
        "key [NOMKSTREAM] [MAXLEN|MINID [=|~] threshold [LIMIT count]] id field value [field value ...]",
        "Appends an entry to a stream, and may trim it.",
    );

pub const XLEN: Command = Command::new("xlen", Exactly(2), xlen)
    .flags(&[READONLY, FAST])
    .keys(&[KeySpec::at(1, Access::INSPECTS)])
    .doc("key", "Returns the number of entries in a stream.");

pub const XRANGE: Command =
    Command::new("xrange", AtLeast(4), |cx, args, reply| range(cx, args, reply, Order::Rising))
        .flags(&[READONLY])
        .keys(&[KeySpec::at(1, Access::READS)])
        .doc("key start end [COUNT count]", "Returns the entries between two ids, oldest first.");

pub const XREVRANGE: Command =
    Command::new("xrevrange", AtLeast(4), |cx, args, reply| range(cx, args, reply, Order::Falling))
        .flags(&[READONLY])
        .keys(&[KeySpec::at(1, Access::READS)])
        .doc("key end start [COUNT count]", "Returns the entries between two ids, newest first.");

pub const XDEL: Command = Command::new("xdel", AtLeast(3), xdel)
    .flags(&[WRITE, FAST])
    .keys(&[KeySpec::at(1, Access::TRIMS)])
    .doc("key id [id ...]", "Removes entries from a stream.");

pub const XTRIM: Command = Command::new("xtrim", AtLeast(4), xtrim)
    .flags(&[WRITE])
    .keys(&[KeySpec::at(1, Access::TRIMS)])
    .tips(ANY_OUTPUT)
    .doc("key MAXLEN|MINID [=|~] threshold [LIMIT count]", "Removes the oldest entries of a stream.");

pub const XSETID: Command = Command::new("xsetid", AtLeast(3), xsetid)
    .flags(&[WRITE, DENYOOM, FAST])
    .keys(&[KeySpec::at(1, Access::UPDATES)])
    .doc(
        "key last-id [ENTRIESADDED count] [MAXDELETEDID id]",
        "Sets what a stream remembers of past entries.",
    );

fn xadd(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (key, mut rest, mut trim, mut may_create) = (args[1], &args[2..], TrimOptions::default(), true);
    loop {
        if rest.first().is_some_and(|word| parse::is(word, "NOMKSTREAM")) {
            (may_create, rest) = (false, &rest[1..]);
        } else if !trim.take(&mut rest)? {
            break;
        }
    }
    let id = rest.split_off_first().map(|word| NewId::parse(word)).transpose()?;
    let trim = trim.finish(cx)?;
    let (Some(id), (fields @ [_, ..], [])) = (id, rest.as_chunks::<2>()) else {
        return Err(Error::arity("xadd"));
    };
    if id == NewId::Exactly(StreamId::MIN) {
        return Err(Error::fixed("ERR The ID specified in XADD must be greater than 0-0"));
    }
    if !may_create && cx.collection::<Stream>(key, Lookup::Quiet)?.is_none() {
        reply.null();
        return Ok(());
    }

    let (now, limits) = (cx.now(), cx.engine.stream_limits());
    let log = cx.write_or_create::<Stream>(key)?.log_mut();
    let id = id.resolve(log.history().last_id, now)?;
    log.append(id, fields.iter().map(|&[name, value]| (name, value)), limits).map_err(|_| {
        Error::fixed("ERR The ID specified in XADD is equal or smaller than the target stream top item")
    })?;
    let trimmed = trim.map_or(0, |(threshold, precision)| log.trim(threshold, precision));
    let len = log.len();

    cx.changed(key, Class::STREAM, "xadd");
    if trimmed > 0 {
        cx.notify(key, Class::STREAM, "xtrim");
    }
    if cx.wants_effects() {
        let (id, mut digits) = (IdText::new(id), itoa::Buffer::new());
        let trim: &[&[u8]] = if trimmed > 0 { &[b"MAXLEN", digits.format(len).as_bytes()] } else { &[] };
        cx.propagate(&[&[b"XADD", key][..], trim, &[id.as_ref()], rest].concat());
    }
    reply_id(reply, id);
    Ok(())
}

fn xtrim(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (key, mut rest, mut trim) = (args[1], &args[2..], TrimOptions::default());
    while trim.take(&mut rest)? {}
    if !rest.is_empty() {
        return Err(Error::SYNTAX);
    }
    if !trim.has_threshold_or_limit() {
        return Err(trim::syntax("XTRIM must be called with a trimming strategy"));
    }
    let (trimmed, len) = match trim.finish(cx)?.zip(cx.write::<Stream>(key)?) {
        Some(((threshold, precision), stream)) => (stream.log_mut().trim(threshold, precision), stream.len()),
        None => (0, 0),
    };
    if trimmed > 0 {
        cx.changed(key, Class::STREAM, "xtrim");
        cx.count_changes(trimmed - 1);
        cx.propagate(&[b"XTRIM", key, b"MAXLEN", len.to_string().as_bytes()]);
    }
    reply.count(trimmed);
    Ok(())
}

fn xlen(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    reply.count(cx.read(args[1])?.map_or(0, Stream::len));
    Ok(())
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    Rising,
    Falling,
}

fn range(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, order: Order) -> Result {
    let (start, end) = if order == Order::Rising { (args[2], args[3]) } else { (args[3], args[2]) };
    let (ids, mut limit) = (ids::parse_start(start)?..=ids::parse_end(end)?, usize::MAX);
    let mut options = Options::new(&args[4..]);
    while let Some(keyword) = options.keyword() {
        match keyword.as_str() {
            "COUNT" => limit = parse::integer(options.value()?)?.max(0) as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    match cx.read::<Stream>(args[1])?.map(|stream| stream.log().range(ids)) {
        None => reply.array(0),
        Some(_) if limit == 0 => reply.null_array(),
        Some(entries) if order == Order::Rising => reply_entries(reply, entries, limit),
        Some(entries) => {
            reply.array(entries.count_up_to(limit));
            entries.rev().take(limit).for_each(|entry| reply_entry(reply, entry));
        }
    }
    Ok(())
}

fn xdel(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let removed = match cx.write::<Stream>(args[1])? {
        Some(stream) => {
            ids::parse_all(&args[2..])?.into_iter().filter(|&id| stream.log_mut().remove(id)).count()
        }
        None => 0,
    };
    if removed > 0 {
        cx.changed(args[1], Class::STREAM, "xdel");
        cx.count_changes(removed - 1);
    }
    reply.count(removed);
    Ok(())
}

fn xsetid(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let too_low =
        |what, bound| Error::new(format_args!("The {what} specified in XSETID is smaller than {bound}"));
    let (key, last_id) = (args[1], ids::parse(args[2])?);
    let (mut options, mut entries_added, mut max_deleted_id) = (Options::new(&args[3..]), None, None);
    while let Some(keyword) = options.keyword() {
        match keyword.as_str() {
            "ENTRIESADDED" => {
                let count = u64::try_from(parse::integer(options.value()?)?);
                entries_added = Some(count.map_err(|_| Error::fixed("ERR entries_added must be positive"))?);
            }
            "MAXDELETEDID" => match ids::parse(options.value()?)? {
                id if id > last_id => return Err(too_low("ID", "the provided max_deleted_entry_id")),
                id => max_deleted_id = Some(id).filter(|&id| id != StreamId::MIN),
            },
            _ => return Err(Error::SYNTAX),
        }
    }
    let log = cx.write::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?.log_mut();
    let old = log.history();
    if last_id < old.max_deleted_id {
        return Err(too_low("ID", "current max_deleted_entry_id"));
    }
    if log.iter().next_back().is_some_and(|top| last_id < top.id) {
        return Err(too_low("ID", "the target stream top item"));
    }
    if entries_added.is_some_and(|added| added < log.len() as u64) {
        return Err(too_low("entries_added", "the target stream length"));
    }
    let entries_added = entries_added.unwrap_or(old.entries_added);
    let max_deleted_id = max_deleted_id.unwrap_or(old.max_deleted_id);
    log.set_history(History { last_id, entries_added, max_deleted_id }).map_err(Error::new)?;
    cx.count_changes(1);
    cx.notify(key, Class::STREAM, "xsetid");
    reply.ok();
    Ok(())
}
