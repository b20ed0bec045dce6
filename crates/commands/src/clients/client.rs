//! What the server remembers about one client.

use std::net::SocketAddr;

use redoubt_config::{OutputBufferLimit, OutputBufferLimits};
use redoubt_resp::Reply;

use super::loans::Loans;
use super::{ClientId, Seat};
use crate::Command;
use crate::acl::UserId;
use crate::engine::Wait;
use crate::pubsub::{Subscriptions, is_control_channel};
use crate::tracking::Tracker;
use crate::transactions::{Transaction, Watches};

/// An output buffer up to this size is kept for reuse, and up to the larger size for as long as replies fill it.
const KEPT_OUTPUT: usize = 64 * 1024;
const KEPT_BUSY_OUTPUT: usize = 512 * 1024;

/// Who is at the other end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientKind {
    Normal,
    /// A replica of this node. Replies to it are dropped, since its connection carries the stream.
    Replica,
    /// This node's primary.
    Primary,
    /// A stream of effects other than the primary's: the AOF, or a slot on its way here.
    Replay,
}

impl ClientKind {
    /// Whether its commands have already happened elsewhere. Nothing refuses them, and no key expires under them.
    #[inline]
    pub fn is_authority(self) -> bool {
        matches!(self, Self::Primary | Self::Replay)
    }
}

/// How a client is connected.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Peer {
    Tcp {
        remote: SocketAddr,
        local: SocketAddr,
        descriptor: i32,
        is_tls: bool,
    },
    Unix {
        path: String,
        descriptor: i32,
    },
    /// Not at all, so CLIENT LIST does not show it.
    #[default]
    Internal,
}

impl Peer {
    /// Whether the client is on this machine.
    pub fn is_local(&self) -> bool {
        !matches!(self, Self::Tcp { remote, .. } if !remote.ip().to_canonical().is_loopback())
    }

    /// The client's address, as CLIENT LIST shows it.
    pub fn remote(&self) -> String {
        match self {
            Self::Tcp { remote, .. } => remote.to_string(),
            Self::Unix { path, .. } => format!("{path}:0"),
            Self::Internal => String::new(),
        }
    }

    /// The address that it connected to.
    pub fn local(&self) -> String {
        match self {
            Self::Tcp { local, .. } => local.to_string(),
            _ => self.remote(),
        }
    }
}

bitflags::bitflags! {
    /// The switches that a client has set.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Modes: u16 {
        const MONITOR = 1;
        const NO_EVICT = 1 << 1;
        const NO_TOUCH = 1 << 2;
        /// Reads from a cluster replica are welcome.
        const READ_ONLY = 1 << 3;
        const REPLY_OFF = 1 << 4;
        /// The next command gets no reply.
        const REPLY_SKIP = 1 << 5;
        /// The next command or transaction may use an importing slot.
        const ASKING = 1 << 6;
        /// CLIENT CACHING applies to the next command or transaction.
        const CACHING = 1 << 7;
        /// The next EVAL runs in the debugger.
        const DEBUG_SCRIPTS = 1 << 15;
    }
}

/// When a connection is to be closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Closing {
    AfterReply,
    Now,
}

/// The size of the buffer that holds a client's unread commands.
#[derive(Clone, Copy, Debug, Default)]
pub struct InputUsage {
    pub len: usize,
    pub capacity: usize,
}

/// One client.
pub struct Client {
    pub id: ClientId,
    pub kind: ClientKind,
    pub peer: Peer,
    pub seat: Seat,
    pub db: usize,
    pub user: UserId,
    pub is_authenticated: bool,
    pub modes: Modes,
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    /// In Unix milliseconds, as is `last_active`.
    pub created: u64,
    pub last_active: u64,
    pub last_command: Option<&'static Command>,
    /// The [`crate::Batch::sequence`] of the latest effects that it caused; 0 before any.
    pub last_write: u64,
    /// The replication offset after those effects. The host keeps it.
    pub write_offset: u64,
    /// The host keeps it.
    pub input: InputUsage,
    /// The bytes of stream that the host holds for a replica.
    pub stream_backlog: usize,
    /// While a command runs, its reply has been taken out, and this gathers pushes that will follow it.
    pub(crate) output: Reply,
    pub(crate) sent: usize,
    pub(crate) loans: Loans,
    pub(crate) closing: Option<Closing>,
    pub(crate) transaction: Option<Transaction>,
    pub(crate) watches: Watches,
    pub(crate) subscriptions: Subscriptions,
    pub(crate) tracker: Option<Tracker>,
    pub(crate) wait: Option<Box<Wait>>,
    pub(super) is_flagged: bool,
    pub(super) accounted_memory: usize,
    over_soft_limit_since: Option<u64>,
}

impl Client {
    pub(super) fn new(id: ClientId, kind: ClientKind, peer: Peer, now: u64) -> Self {
        Self {
            id,
            kind,
            peer,
            seat: Seat::Ordinary,
            db: 0,
            user: UserId::default(),
            is_authenticated: false,
            modes: Modes::empty(),
            name: String::new(),
            library_name: String::new(),
            library_version: String::new(),
            created: now,
            last_active: now,
            last_command: None,
            last_write: 0,
            write_offset: 0,
            input: InputUsage::default(),
            stream_backlog: 0,
            output: Reply::default(),
            sent: 0,
            loans: Loans::default(),
            closing: None,
            transaction: None,
            watches: Watches::default(),
            subscriptions: Subscriptions::default(),
            tracker: None,
            wait: None,
            is_flagged: false,
            accounted_memory: 0,
            over_soft_limit_since: None,
        }
    }

    /// Whether the client's next command may run.
    #[inline]
    pub fn is_ready(&self) -> bool {
        self.wait.is_none() && self.closing.is_none()
    }

    /// Whether it is between MULTI and EXEC.
    pub fn in_transaction(&self) -> bool {
        self.transaction.is_some()
    }

    /// Whether it listens to any channel or pattern.
    #[inline]
    pub fn is_subscribed(&self) -> bool {
        !self.subscriptions.is_empty()
    }

    /// Whether it can learn of writes without asking. The channels of Sentinels and the operator tell of none.
    pub fn overhears_writes(&self) -> bool {
        self.modes.contains(Modes::MONITOR)
            || self.tracker.is_some()
            || !self.subscriptions.names().all(is_control_channel)
    }

    /// Whether and when its connection is to be closed.
    pub fn closing(&self) -> Option<Closing> {
        self.closing
    }

    /// The output that has not been sent, in pieces.
    #[inline]
    pub fn unsent(&self) -> impl Iterator<Item = &[u8]> {
        self.loans.interleave(self.output.bytes(), self.sent).filter(|piece| !piece.is_empty())
    }

    /// The length of [`Client::unsent`].
    #[inline]
    pub fn unsent_len(&self) -> usize {
        self.buffered_len() + self.loans.unsent_len()
    }

    /// How much of [`Client::unsent`] lies in its own buffer.
    #[inline]
    pub fn buffered_len(&self) -> usize {
        self.output.bytes().len().saturating_sub(self.sent)
    }

    /// Takes all of [`Client::unsent`], for a host that has no socket.
    pub fn take_unsent(&mut self) -> Vec<u8> {
        let output = Vec::from_iter(self.unsent()).concat();
        self.mark_sent(output.len());
        output
    }

    /// Reports that the first `len` bytes of [`Client::unsent`] were sent.
    #[inline]
    pub fn mark_sent(&mut self, len: usize) {
        self.sent = self.loans.advance(self.sent, len);
        let buffer = self.output.buffer();
        if self.sent * 2 >= buffer.len() {
            let kept = (buffer.len() * 4).clamp(KEPT_OUTPUT, KEPT_BUSY_OUTPUT);
            buffer.drain(..self.sent);
            self.loans.shift(std::mem::take(&mut self.sent));
            if buffer.capacity() > kept.max(buffer.len() * 4) {
                buffer.shrink_to(KEPT_OUTPUT.min(buffer.len() * 2));
            }
        }
    }

    /// The size of its output buffer.
    #[inline]
    pub fn output_capacity(&self) -> usize {
        self.output.capacity()
    }

    /// Gives back the memory of an empty output buffer.
    pub fn release_output(&mut self) {
        if self.unsent_len() == 0 {
            self.discard_output();
        }
    }

    /// Drops the output that has not been sent, with its memory.
    pub(crate) fn discard_output(&mut self) {
        (*self.output.buffer(), self.sent, self.loans) = Default::default();
    }

    /// Whether what is written to its output is sure to be left there for a socket.
    pub(crate) fn takes_loans(&self) -> bool {
        self.kind == ClientKind::Normal && !self.modes.intersects(Modes::REPLY_OFF | Modes::REPLY_SKIP)
    }

    /// The bytes of the commands that it has sent and that have not run: unread ones, and a transaction's.
    pub fn pending_input(&self) -> usize {
        self.input.len + self.transaction.as_ref().map_or(0, Transaction::memory_usage)
    }

    /// The bytes that the client's buffers and state take, and the strings that it keeps from being freed.
    pub fn memory_usage(&self) -> usize {
        let buffers = self.input.capacity + self.output.capacity() + self.loans.unsent_len();
        let queued = self.transaction.as_ref().map_or(0, Transaction::memory_usage);
        let tracked = self.tracker.as_ref().map_or(0, Tracker::memory_usage);
        size_of::<Self>()
            + buffers
            + queued
            + tracked
            + self.watches.memory_usage()
            + self.subscriptions.memory_usage()
    }

    /// The limit on its output. A replica's is the business of replication.
    #[inline]
    pub(crate) fn output_limit(&self, limits: &OutputBufferLimits) -> OutputBufferLimit {
        match self.kind {
            ClientKind::Normal if self.is_subscribed() => limits.pubsub,
            ClientKind::Normal => limits.normal,
            _ => OutputBufferLimit::default(),
        }
    }

    /// Whether its output is above the hard limit, or has been above the soft one for too long.
    #[inline]
    pub(crate) fn breaks_output_limit(&mut self, limits: &OutputBufferLimits, now: u64) -> bool {
        let (limit, unsent) = (self.output_limit(limits), self.unsent_len() as u64);
        let is_over = |limit: u64| limit > 0 && unsent >= limit;
        self.over_soft_limit_since = is_over(limit.soft).then(|| self.over_soft_limit_since.unwrap_or(now));
        is_over(limit.hard)
            || self
                .over_soft_limit_since
                .is_some_and(|since| now.saturating_sub(since) > limit.soft_seconds * 1000)
    }
}
