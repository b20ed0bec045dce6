//! What a consumer does to its group, and the effects that do the same on a replica.
//!
//! Reading and claiming depend on the clock, so neither is replicated as it came. Each becomes the
//! commands that force its outcome, in forms that every Redis from 7.0 on accepts.

use redoubt_store::stream::{Consumer, Group, Log, Stream, StreamId};

use super::ids::IdText;
use super::no_key_or_group;
use crate::prelude::*;

/// A consumer, by its names.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub key: &'a [u8],
    pub group: &'a [u8],
    pub name: &'a [u8],
}

/// One command's dealings with a group.
pub struct Visit<'a> {
    pub log: &'a Log,
    pub now: u64,
    group: &'a mut Group,
    consumer: &'a [u8],
    changes: Changes,
}

#[derive(Default)]
struct Changes {
    delivered: Vec<Delivered>,
    forgotten: Vec<StreamId>,
    has_moved: bool,
}

#[derive(Clone, Copy)]
struct Delivered {
    id: StreamId,
    at: u64,
    count: u64,
}

impl Reader<'_> {
    /// Lets `work` read or claim as this consumer, which is created if need be, and states the effects.
    pub fn visit<T>(self, cx: &mut Context<'_>, work: impl FnOnce(&mut Visit<'_>) -> T) -> Result<T> {
        let now = cx.now();
        let found = cx.write::<Stream>(self.key)?.and_then(|stream| stream.group_mut(self.group));
        let (group, log) = found.ok_or_else(|| no_key_or_group(self.key, self.group))?;
        let is_new = group.create_consumer(self.name, now, None);
        let mut visit = Visit { log, now, group, consumer: self.name, changes: Changes::default() };
        visit.consumer_mut().seen_at = now;
        let outcome = work(&mut visit);

        let Visit { group, changes, .. } = visit;
        let position = changes.has_moved.then_some((group.last_delivered, group.entries_read));
        let count = usize::from(is_new) + changes.delivered.len() + changes.forgotten.len();
        if count > 0 || changes.has_moved {
            cx.count_changes(count.max(1));
        }
        if is_new {
            cx.notify(self.key, Class::STREAM, "xgroup-createconsumer");
            cx.propagate(&[b"XGROUP", &b"CREATECONSUMER"[..], self.key, self.group, self.name]);
        }
        if cx.wants_effects() {
            self.propagate(cx, &changes);
            position.into_iter().for_each(|position| propagate_position(cx, self.key, self.group, position));
        }
        Ok(outcome)
    }

    fn propagate(self, cx: &mut Context<'_>, changes: &Changes) {
        for alike in changes.delivered.chunk_by(|a, b| (a.at, a.count) == (b.at, b.count)) {
            let (at, count) = (alike[0].at.to_string(), alike[0].count.to_string());
            propagate_with_ids(
                cx,
                &[b"XCLAIM", self.key, self.group, self.name, b"0"],
                alike.iter().map(|delivered| delivered.id),
                &[b"TIME", at.as_bytes(), b"RETRYCOUNT", count.as_bytes(), b"FORCE", b"JUSTID"],
            );
        }
        if !changes.forgotten.is_empty() {
            propagate_with_ids(cx, &[b"XACK", self.key, self.group], changes.forgotten.iter().copied(), &[]);
        }
    }
}

fn propagate_with_ids(
    cx: &mut Context<'_>,
    head: &[&[u8]],
    ids: impl Iterator<Item = StreamId>,
    tail: &[&[u8]],
) {
    let ids = Vec::from_iter(ids.map(IdText::new));
    let words = head.iter().copied().chain(ids.iter().map(AsRef::as_ref)).chain(tail.iter().copied());
    cx.propagate(&Vec::from_iter(words));
}

/// States how far a group has read: the last id, and the number of entries if that is known.
pub fn propagate_position(
    cx: &mut Context<'_>,
    key: &[u8],
    group: &[u8],
    (id, read): (StreamId, Option<u64>),
) {
    let (id, read) = (IdText::new(id), entries_read_text(read));
    cx.propagate(&[b"XGROUP", &b"SETID"[..], key, group, id.as_ref(), b"ENTRIESREAD", read.as_bytes()]);
}

pub fn entries_read_text(read: Option<u64>) -> String {
    read.and_then(|read| i64::try_from(read).ok()).unwrap_or(-1).to_string()
}

impl Visit<'_> {
    pub fn group(&self) -> &Group {
        self.group
    }

    /// The first id from `start` on that this consumer holds.
    pub fn next_held(&self, start: StreamId) -> Option<StreamId> {
        self.group.consumer(self.consumer)?.pending(start).next()
    }

    /// Moves the group past `id`, its next new entry.
    pub fn advance(&mut self, id: StreamId) {
        self.group.advance(id, self.log);
        self.changes.has_moved = true;
    }

    /// Moves the group to `id`, if that is forwards.
    pub fn skip_to(&mut self, id: StreamId) {
        if id > self.group.last_delivered {
            (self.group.last_delivered, self.changes.has_moved) = (id, true);
        }
    }

    /// Has this consumer hold `id`, as delivered for the `count`th time at `at`.
    pub fn deliver(&mut self, id: StreamId, at: u64, count: u64) {
        // The count has to fit the integer that replies and RETRYCOUNT carry it in.
        let count = count.min(i64::MAX.unsigned_abs());
        self.group.assign(id, self.consumer, at, count);
        self.changes.delivered.push(Delivered { id, at, count });
    }

    /// Notes that the consumer got something that it did not have.
    pub fn mark_active(&mut self) {
        self.consumer_mut().active_at = Some(self.now);
    }

    /// Stops tracking an entry that is no longer in the stream.
    pub fn forget(&mut self, id: StreamId) {
        if self.group.acknowledge(id) {
            self.changes.forgotten.push(id);
        }
    }

    fn consumer_mut(&mut self) -> &mut Consumer {
        self.group.consumer_mut(self.consumer).expect("a visit begins by creating its consumer")
    }
}
