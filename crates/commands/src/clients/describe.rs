//! A client's line in CLIENT LIST.

use super::{Client, ClientKind, Closing, Modes, Peer};
use crate::Engine;
use crate::pubsub::Topic;

impl Engine {
    /// One line that describes `client`, without a line break.
    pub fn describe(&self, client: &Client) -> String {
        let seconds_since = |time: u64| self.clock.now().saturating_sub(time) / 1000;
        let descriptor = match client.peer {
            Peer::Tcp { descriptor, .. } | Peer::Unix { descriptor, .. } => descriptor,
            Peer::Internal => -1,
        };
        let transaction = client.transaction.as_ref();
        let unsent = client.unsent_len() + client.stream_backlog;
        let redirect = client.tracker.as_ref().map_or(-1, |tracker| tracker.redirect_number() as i64);
        let fields: [(&str, &dyn std::fmt::Display); 31] = [
            ("id", &client.id.number()),
            ("addr", &client.peer.remote()),
            ("laddr", &client.peer.local()),
            ("fd", &descriptor),
            ("name", &client.name),
            ("age", &seconds_since(client.created)),
            ("idle", &seconds_since(client.last_active)),
            ("flags", &client.letters()),
            ("db", &client.db),
            ("sub", &client.subscriptions.of(Topic::Channel).len()),
            ("psub", &client.subscriptions.of(Topic::Pattern).len()),
            ("ssub", &client.subscriptions.of(Topic::ShardChannel).len()),
            ("multi", &transaction.map_or(-1, |transaction| transaction.queued().len() as i64)),
            ("qbuf", &client.input.len),
            ("qbuf-free", &client.input.capacity.saturating_sub(client.input.len)),
            ("argv-mem", &client.wait.as_ref().map_or(0, |wait| wait.memory_usage())),
            ("multi-mem", &transaction.map_or(0, |transaction| transaction.memory_usage())),
            ("rbs", &client.output.capacity()),
            ("rbp", &client.output.bytes().len()),
            ("obl", &0),
            ("oll", &usize::from(unsent > 0)),
            ("omem", &unsent),
            ("tot-mem", &(client.memory_usage() + client.stream_backlog)),
            ("events", &if unsent > 0 { "rw" } else { "r" }),
            ("cmd", &client.last_command.map_or("NULL", |command| command.name)),
            ("user", &self.acl.name_of(client.user)),
            ("redir", &redirect),
            ("resp", &(2 + u8::from(client.output.is_resp3()))),
            ("watch", &client.watches.len()),
            ("lib-name", &client.library_name),
            ("lib-ver", &client.library_version),
        ];
        fields.map(|(name, value)| format!("{name}={value}")).join(" ")
    }
}

impl Client {
    fn letters(&self) -> String {
        let tracker = self.tracker.as_ref();
        let letters = [
            ('O', self.modes.contains(Modes::MONITOR)),
            ('S', self.kind == ClientKind::Replica),
            ('M', self.kind == ClientKind::Primary),
            ('P', self.is_subscribed()),
            ('x', self.in_transaction()),
            ('b', self.wait.is_some()),
            ('t', tracker.is_some()),
            ('R', tracker.is_some_and(|tracker| tracker.is_redirect_broken)),
            ('B', tracker.is_some_and(|tracker| tracker.broadcasts())),
            ('d', self.watches.is_disturbed()),
            ('c', self.closing == Some(Closing::AfterReply)),
            ('A', self.closing == Some(Closing::Now)),
            ('U', matches!(self.peer, Peer::Unix { .. })),
            ('r', self.modes.contains(Modes::READ_ONLY)),
            ('e', self.modes.contains(Modes::NO_EVICT)),
            ('T', self.modes.contains(Modes::NO_TOUCH)),
        ];
        let letters: String =
            letters.into_iter().filter_map(|(letter, applies)| applies.then_some(letter)).collect();
        if letters.is_empty() { "N".into() } else { letters }
    }
}
