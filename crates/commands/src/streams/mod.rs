//! Streams and their consumer groups.

mod claim;
mod consumer;
mod entries;
mod groups;
mod ids;
mod info;
mod pending;
mod read;
#[cfg(test)]
mod tests;
mod trim;

use redoubt_store::stream::{Entries, StreamEntry, StreamId};

use crate::prelude::*;
use ids::IdText;

pub const COMMANDS: &[Command] = &[
    entries::XADD,
    entries::XLEN,
    entries::XRANGE,
    entries::XREVRANGE,
    entries::XDEL,
    entries::XTRIM,
    entries::XSETID,
    read::XREAD,
    read::XREADGROUP,
    groups::XGROUP,
    pending::XACK,
    pending::XPENDING,
    claim::XCLAIM,
    claim::XAUTOCLAIM,
    info::XINFO,
];

fn no_key_or_group(key: &[u8], group: &[u8]) -> Error {
    Error::with_code(
        "NOGROUP",
        format_args!("No such key '{}' or consumer group '{}'", excerpt(key), excerpt(group)),
    )
}

fn no_group(key: &[u8], group: &[u8]) -> Error {
    let (key, group) = (excerpt(key), excerpt(group));
    Error::with_code("NOGROUP", format_args!("No such consumer group '{group}' for key name '{key}'"))
}

fn reply_id(reply: &mut Reply, id: StreamId) {
    reply.bulk(IdText::new(id));
}

fn reply_entry(reply: &mut Reply, entry: StreamEntry<'_>) {
    reply.array(2);
    reply_id(reply, entry.id);
    reply.array(entry.fields.len() * 2);
    for (name, value) in entry.fields {
        reply.bulk(name);
        reply.bulk(value);
    }
}

/// The first `limit` of `entries`.
fn reply_entries(reply: &mut Reply, entries: Entries<'_>, limit: usize) {
    reply.array(entries.count_up_to(limit));
    entries.take(limit).for_each(|entry| reply_entry(reply, entry));
}

/// An array with an element for each item, however many there turn out to be.
fn reply_each<T>(reply: &mut Reply, items: impl Iterator<Item = T>, mut write: impl FnMut(&mut Reply, T)) {
    let start = reply.defer();
    let len = items.map(|item| write(reply, item)).count();
    reply.finish_array(start, len);
}

/// A count in which zero or less means no limit.
fn limit_from(count: i64) -> usize {
    usize::try_from(count).ok().filter(|&count| count > 0).unwrap_or(usize::MAX)
}
