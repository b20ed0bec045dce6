//! XINFO: describing a stream, its groups and their consumers.

use redoubt_store::stream::{Consumer, Group, Log, Stream, StreamId};

use super::pending::held_by;
use super::{limit_from, no_group, reply_each, reply_entries, reply_entry, reply_id};
use crate::prelude::*;

const READS_KEY: &[KeySpec] = &[KeySpec::at(2, Access::READS)];
/// How many entries each list of a full description shows, unless COUNT says.
const DEFAULT_LIMIT: usize = 10;

pub const XINFO: Command = Command::container(
    "xinfo",
    &[
        Command::new("stream", AtLeast(3), stream)
            .flags(&[READONLY])
            .keys(READS_KEY)
            .doc("key [FULL [COUNT count]]", "Describes a stream."),
        Command::new("groups", Exactly(3), groups)
            .flags(&[READONLY])
            .keys(READS_KEY)
            .doc("key", "Describes the groups of a stream."),
        Command::new("consumers", Exactly(4), consumers)
            .flags(&[READONLY])
            .keys(READS_KEY)
            .tips(ANY_OUTPUT)
            .doc("key group", "Describes the consumers of a group."),
    ],
)
.doc("", "Describes streams, groups and consumers.");

/// Writes the name of a map's field, and leaves its value to the caller.
fn field<'a>(reply: &'a mut Reply, name: &str) -> &'a mut Reply {
    reply.bulk(name);
    reply
}

fn reply_optional<T>(reply: &mut Reply, value: Option<T>, write: impl FnOnce(&mut Reply, T)) {
    match value {
        Some(value) => write(reply, value),
        None => reply.null(),
    }
}

fn stream(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let stream = cx.read::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    match args[3..] {
        [] => reply_brief(reply, stream),
        [full] if parse::is(full, "FULL") => reply_full(reply, stream, DEFAULT_LIMIT),
        [full, option, count] if parse::is(full, "FULL") && parse::is(option, "COUNT") => {
            let count = parse::integer(count)?;
            reply_full(reply, stream, if count < 0 { DEFAULT_LIMIT } else { limit_from(count) });
        }
        _ => return Err(Error::subcommand_syntax(args)),
    }
    Ok(())
}

/// Begins a map of the facts about `log` and `more` other fields.
fn begin_stream(reply: &mut Reply, log: &Log, more: usize) {
    let history = log.history();
    reply.map(7 + more);
    field(reply, "length").count(log.len());
    // The index is flat: as a tree, it would be a root with a leaf for each chunk.
    field(reply, "radix-tree-keys").count(log.chunk_count());
    field(reply, "radix-tree-nodes").count(log.chunk_count() + 1);
    reply_id(field(reply, "last-generated-id"), history.last_id);
    reply_id(field(reply, "max-deleted-entry-id"), history.max_deleted_id);
    field(reply, "entries-added").unsigned(history.entries_added);
    reply_id(field(reply, "recorded-first-entry-id"), log.first_id());
}

fn reply_brief(reply: &mut Reply, stream: &Stream) {
    begin_stream(reply, stream.log(), 3);
    field(reply, "groups").count(stream.group_count());
    reply_optional(field(reply, "first-entry"), stream.log().iter().next(), reply_entry);
    reply_optional(field(reply, "last-entry"), stream.log().iter().next_back(), reply_entry);
}

fn reply_full(reply: &mut Reply, stream: &Stream, limit: usize) {
    begin_stream(reply, stream.log(), 2);
    reply_entries(field(reply, "entries"), stream.log().iter(), limit);
    reply_each(field(reply, "groups"), stream.groups(), |reply, (name, group)| {
        reply.map(7);
        field(reply, "name").bulk(name);
        reply_position(reply, group, stream.log());
        field(reply, "pel-count").count(group.pending_count());
        reply_each(
            field(reply, "pending"),
            group.pending(StreamId::MIN).take(limit),
            |reply, (id, delivery)| {
                reply.array(4);
                reply_id(reply, id);
                reply.bulk(&delivery.consumer);
                reply.unsigned(delivery.delivered_at);
                reply.unsigned(delivery.count);
            },
        );
        let write = |reply: &mut Reply, consumer| reply_full_consumer(reply, group, consumer, limit);
        reply_each(field(reply, "consumers"), group.consumers(), write);
    });
}

fn reply_full_consumer(reply: &mut Reply, group: &Group, consumer: &Consumer, limit: usize) {
    reply.map(5);
    field(reply, "name").bulk(consumer.name());
    field(reply, "seen-time").unsigned(consumer.seen_at);
    field(reply, "active-time").integer(consumer.active_at.map_or(-1, u64::cast_signed));
    field(reply, "pel-count").count(consumer.pending_count());
    let held = held_by(group, consumer.name(), StreamId::MIN).take(limit);
    reply_each(field(reply, "pending"), held, |reply, (id, delivery)| {
        reply.array(3);
        reply_id(reply, id);
        reply.unsigned(delivery.delivered_at);
        reply.unsigned(delivery.count);
    });
}

/// Three fields.
fn reply_position(reply: &mut Reply, group: &Group, log: &Log) {
    reply_id(field(reply, "last-delivered-id"), group.last_delivered);
    reply_optional(field(reply, "entries-read"), group.entries_read, Reply::unsigned);
    reply_optional(field(reply, "lag"), group.lag(log), Reply::integer);
}

fn groups(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let stream = cx.read::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    reply_each(reply, stream.groups(), |reply, (name, group)| {
        reply.map(6);
        field(reply, "name").bulk(name);
        field(reply, "consumers").count(group.consumer_count());
        field(reply, "pending").count(group.pending_count());
        reply_position(reply, group, stream.log());
    });
    Ok(())
}

fn consumers(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let now = cx.now();
    let stream = cx.read::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    let group = stream.group(args[3]).ok_or_else(|| no_group(args[2], args[3]))?;
    reply_each(reply, group.consumers(), |reply, consumer| {
        reply.map(4);
        field(reply, "name").bulk(consumer.name());
        field(reply, "pending").count(consumer.pending_count());
        field(reply, "idle").unsigned(now.saturating_sub(consumer.seen_at));
        field(reply, "inactive")
            .integer(consumer.active_at.map_or(-1, |at| now.saturating_sub(at).cast_signed()));
    });
    Ok(())
}
