//! What a primary knows about one of its replicas.

use std::time::Duration;

use crate::allowance::Allowance;
use crate::durability::Voter;
use crate::{Address, Offset, Settings, number, printable};

/// Names a replica's connection. The driver chooses it, and never uses one twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ReplicaId(pub u64);

/// A replica, from its first REPLCONF on.
#[derive(Clone, Debug)]
pub struct Replica {
    pub id: ReplicaId,
    /// Where it says it listens.
    pub address: Address,
    pub member: Option<String>,
    pub is_redoubt: bool,
    /// Whether it has said that it is about to exit.
    pub stopping: bool,
    /// Its `replica-priority`. Stock replicas do not tell.
    pub priority: Option<u32>,
    /// The offset that it has applied.
    pub acknowledged: Offset,
    /// The offset that it has synced to its AOF.
    pub synced_to_disk: Offset,
    /// It has received stream that we produced at or after this time, so it was following us then.
    pub confirmed_at: Option<Duration>,
    pub state: ReplicaState,
    pub(crate) deployment: Option<String>,
    pub(crate) version: Option<u32>,
    /// It has named a capability that came with Redis 8.
    pub(crate) is_redis_8: bool,
    pub(crate) reads_marked_snapshots: bool,
    pub(crate) learns_new_ids: bool,
    pub(crate) content: SnapshotContent,
    /// It wants a snapshot and no stream, as `redis-cli --rdb` does.
    pub(crate) snapshot_only: bool,
    /// It used SYNC, and so may never acknowledge.
    pub(crate) legacy: bool,
    pub(crate) has_acknowledged: bool,
    /// The offset up to which the driver has taken the stream for it.
    pub(crate) sent: Offset,
    /// When it entered its state, or last acknowledged or took part of a snapshot.
    pub(crate) last_activity: Duration,
    pub(crate) allowance: Allowance,
    pub(crate) voter: Voter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplicaState {
    /// It has sent REPLCONF, and neither SYNC nor PSYNC.
    Introducing,
    /// Its PSYNC is not answered until it has voted, and this node leads.
    Voting,
    WaitingForSnapshot,
    /// Its snapshot has started, and no byte of it is sent yet.
    Preparing,
    ReceivingSnapshot,
    /// Its snapshot is sent. Stock replicas look for the end mark only at the end of a read, so the
    /// stream must wait for their first acknowledgement.
    LoadingSnapshot,
    Online,
}

/// What a replica needs of a snapshot. Replicas with equal needs can share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SnapshotRequest {
    pub framing: Framing,
    pub family: Family,
    pub content: SnapshotContent,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// `$<length>`, so the snapshot must be finished before it is sent.
    Sized,
    /// `$EOF:<mark>`, the snapshot as it is made, and the mark again.
    Marked,
}

/// Whose newer file formats a replica reads, as far as its handshake tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// Redis of any version, or one of ours. Redis does not say its version.
    Redis,
    Valkey,
}

/// What `REPLCONF rdb-filter-only` selects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SnapshotContent {
    Everything,
    Functions,
    Nothing,
}

impl Replica {
    pub(crate) fn new(id: ReplicaId, host: &str) -> Self {
        Self {
            id,
            address: Address::new(host, 0),
            member: None,
            is_redoubt: false,
            stopping: false,
            priority: None,
            acknowledged: 0,
            synced_to_disk: 0,
            confirmed_at: None,
            state: ReplicaState::Introducing,
            deployment: None,
            version: None,
            is_redis_8: false,
            reads_marked_snapshots: false,
            learns_new_ids: false,
            content: SnapshotContent::Everything,
            snapshot_only: false,
            legacy: false,
            has_acknowledged: false,
            sent: 0,
            last_activity: Duration::ZERO,
            allowance: Allowance::default(),
            voter: Voter::default(),
        }
    }

    /// Whether it has its snapshot and is being sent the stream.
    pub fn is_online(&self) -> bool {
        self.state == ReplicaState::Online
    }

    /// Whether a handover may choose it.
    pub fn is_promotable(&self) -> bool {
        self.is_online()
            && self.has_acknowledged
            && self.address.port != 0
            && !self.stopping
            && self.priority != Some(0)
    }

    /// Whether it has asked for data, which makes it more than a client.
    pub(crate) fn is_attached(&self) -> bool {
        self.state != ReplicaState::Introducing
    }

    /// Whether it has asked for data and been sent none, so that it still reads lines of the protocol.
    pub(crate) fn awaits_data(&self) -> bool {
        matches!(
            self.state,
            ReplicaState::Voting | ReplicaState::WaitingForSnapshot | ReplicaState::Preparing
        )
    }

    /// Whether the backlog must keep the stream from `sent` on.
    pub(crate) fn holds_stream(&self) -> bool {
        !self.snapshot_only
            && !matches!(
                self.state,
                ReplicaState::Introducing | ReplicaState::Voting | ReplicaState::WaitingForSnapshot
            )
    }

    pub(crate) fn enter(&mut self, now: Duration, state: ReplicaState) {
        (self.state, self.last_activity) = (state, now);
    }

    /// Whole seconds since its last acknowledgement.
    pub(crate) fn lag(&self, now: Duration) -> u64 {
        now.saturating_sub(self.last_activity).as_secs()
    }

    pub(crate) fn snapshot_request(&self, diskless: bool) -> SnapshotRequest {
        SnapshotRequest {
            framing: if diskless && self.reads_marked_snapshots { Framing::Marked } else { Framing::Sized },
            family: if self.version.is_some() && !self.is_redoubt { Family::Valkey } else { Family::Redis },
            content: self.content,
        }
    }

    /// Why it must not be sent hash field expiry, if so. An old server empties itself before it rejects
    /// such a snapshot, and skips such commands without a word.
    pub(crate) fn objection_to_field_expiry(&self, settings: &Settings) -> Option<&'static str> {
        let is_tool = self.address.port == 0;
        match self.version {
            _ if self.is_redoubt || self.is_redis_8 || is_tool => None,
            Some(9..) => None,
            Some(_) => Some("the data has hash field expiry, which Valkey reads only from version 9"),
            None if settings.assume_field_expiry => None,
            None => Some(
                "the data has hash field expiry, which Redis 7.0 and 7.2 cannot read; \
                 for a replica of 7.4 or later, set repl-assume-field-expiry yes on the primary",
            ),
        }
    }

    /// Notes one `REPLCONF capa` word. Unknown ones are ignored, as in Redis.
    pub(crate) fn learn(&mut self, capability: &[u8]) {
        let capability = printable(capability);
        match capability.split_once('=') {
            Some(("member", name)) => self.member = Some(name.to_owned()),
            Some(("deployment", id)) => self.deployment = Some(id.to_owned()),
            Some(("priority", priority)) => self.priority = number(priority.as_bytes()),
            Some(("stopping", flag)) => self.stopping = flag == "1",
            Some((name, value)) => self.voter.learn(name, value),
            _ if capability.eq_ignore_ascii_case("eof") => self.reads_marked_snapshots = true,
            _ if capability.eq_ignore_ascii_case("psync2") => self.learns_new_ids = true,
            _ if capability == "rdb-channel-repl" => self.is_redis_8 = true,
            _ if capability == "redoubt" => self.is_redoubt = true,
            _ => {}
        }
    }
}
