//! The record of refused commands and failed logins.

use std::collections::VecDeque;

use redoubt_resp::Reply;

use crate::{ClientId, Engine, Origin};

/// A refusal that repeats within this many milliseconds counts toward the same entry.
const GROUPING_TIME: u64 = 60_000;
/// How many of the newest entries are searched for one to count toward.
const GROUPING_DEPTH: usize = 10;
/// Names are cut to this length, so that a refused client cannot fill memory.
const MAX_NAME: usize = 1024;

/// What was refused. A later one means that more of the command was allowed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reason {
    Auth,
    Command,
    Key,
    Channel,
}

impl Reason {
    pub fn name(self) -> &'static str {
        ["auth", "command", "key", "channel"][self as usize]
    }
}

#[derive(Default)]
pub(crate) struct Log {
    /// The newest first.
    entries: VecDeque<Entry>,
    next_id: u64,
}

#[derive(PartialEq)]
struct Event {
    reason: Reason,
    context: &'static str,
    object: Vec<u8>,
    user: Vec<u8>,
}

struct Entry {
    id: u64,
    event: Event,
    count: u64,
    client: String,
    created: u64,
    updated: u64,
}

impl Engine {
    pub(super) fn log_denial(
        &mut self,
        id: ClientId,
        origin: Origin,
        reason: Reason,
        object: &[u8],
        user: &[u8],
    ) {
        self.stats.acl_denials[reason as usize] += 1;
        let client = &self.clients[id];
        let context = match origin {
            Origin::Script => "lua",
            Origin::Client if !client.in_transaction() => "toplevel",
            _ => "multi",
        };
        let cut = |name: &[u8]| name[..name.len().min(MAX_NAME)].to_vec();
        let client = self.describe(client);
        self.acl.log.add(
            Event { reason, context, object: cut(object), user: cut(user) },
            client,
            self.clock.now(),
        );
        self.acl.log.shorten(self.config.acllog_max_len);
    }
}

impl Log {
    fn add(&mut self, event: Event, client: String, now: u64) {
        let is_repeated =
            |entry: &Entry| entry.event == event && now.abs_diff(entry.updated) <= GROUPING_TIME;
        let earlier = self.entries.iter().take(GROUPING_DEPTH).position(is_repeated);
        let entry = match earlier.and_then(|at| self.entries.remove(at)) {
            Some(entry) => Entry { count: entry.count + 1, client, updated: now, ..entry },
            None => {
                self.next_id += 1;
                Entry { id: self.next_id - 1, event, count: 1, client, created: now, updated: now }
            }
        };
        self.entries.push_front(entry);
    }

    /// Drops all but the newest `len` entries.
    pub fn shorten(&mut self, len: usize) {
        self.entries.truncate(len);
    }

    /// Writes the newest `count` entries.
    pub fn write(&self, count: usize, now: u64, reply: &mut Reply) {
        reply.array(count.min(self.entries.len()));
        for Entry { id, event, count, client, created, updated } in self.entries.iter().take(count) {
            reply.map(10);
            reply.bulk("count");
            reply.unsigned(*count);
            let names =
                [event.reason.name().as_bytes(), event.context.as_bytes(), &event.object, &event.user];
            for (field, name) in ["reason", "context", "object", "username"].into_iter().zip(names) {
                reply.bulk(field);
                reply.bulk(name);
            }
            reply.bulk("age-seconds");
            reply.double(now.saturating_sub(*updated) as f64 / 1000.0);
            reply.bulk("client-info");
            reply.bulk(client);
            for (field, number) in
                [("entry-id", id), ("timestamp-created", created), ("timestamp-last-updated", updated)]
            {
                reply.bulk(field);
                reply.unsigned(*number);
            }
        }
    }
}
