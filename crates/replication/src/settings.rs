//! The directives that replication obeys.

use std::time::Duration;

/// Replication's share of the configuration. Each field names its directive.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// `member-name`: a name that outlives the node's address.
    pub member: Option<String>,
    /// `deployment-id`. Two nodes with different ones never replicate from each other.
    pub deployment: Option<String>,
    /// `replica-announce-ip`.
    pub announced_host: Option<String>,
    /// `replica-announce-port`, or else `port`.
    pub announced_port: u16,
    /// `masteruser`.
    pub user: Option<String>,
    /// `masterauth`, or the current and the previous password. They are tried in turn.
    pub passwords: Vec<Vec<u8>>,
    /// `replica-priority`.
    pub priority: u32,
    /// `replica-read-only`.
    pub read_only: bool,
    /// `replica-announced`.
    pub announced: bool,
    /// `repl-backlog-size`.
    pub backlog_size: u64,
    /// `repl-backlog-ttl`.
    pub backlog_ttl: Option<Duration>,
    /// `repl-ping-replica-period`.
    pub ping_period: Duration,
    /// `repl-timeout`.
    pub timeout: Duration,
    /// `min-replicas-to-write`.
    pub min_replicas: usize,
    /// `min-replicas-max-lag`.
    pub max_lag: Duration,
    /// `repl-diskless-sync`: whether a snapshot may be sent before its length is known.
    pub diskless: bool,
    /// `repl-diskless-sync-delay`: how long to wait for more replicas to share a snapshot.
    pub sync_delay: Duration,
    /// `repl-diskless-sync-max-replicas`: this many waiting replicas end the delay. Zero for no such number.
    pub sync_batch: usize,
    /// `client-output-buffer-limit replica`.
    pub buffer_limit: BufferLimit,
    /// `repl-sync-pacing`: whether writes slow down rather than overrun the buffer of a replica in a full sync.
    pub pacing: bool,
    /// `repl-assume-field-expiry`: whether a Redis replica of unknown version is taken to be 7.4 or later.
    pub assume_field_expiry: bool,
    /// `durability`.
    pub durability: Durability,
    /// `durability-timeout`: how long clients wait for a majority.
    pub durability_timeout: Duration,
    /// No directive sets this.
    pub flaw: Option<Flaw>,
}

/// When a write is acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    /// Once the primary has applied it.
    Async,
    /// Once a majority of the shard's copies hold it.
    Sync,
}

/// A rule of `durability sync` that the simulator leaves out, to show that its checks notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// A candidate leads without catching up from the voter that holds most.
    AnyLogWins,
    /// A copy goes back to an earlier leader after it has voted for a later one.
    NoFence,
    /// A node that has lost its data keeps its place in the group.
    WipedCopiesCount,
}

/// How much unsent stream a replica may hold in memory. Zero turns a limit off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BufferLimit {
    pub hard: u64,
    pub soft: u64,
    /// How long the soft limit may be exceeded.
    pub soft_period: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            member: None,
            deployment: None,
            announced_host: None,
            announced_port: 6379,
            user: None,
            passwords: Vec::new(),
            priority: 100,
            read_only: true,
            announced: true,
            backlog_size: 1 << 20,
            backlog_ttl: Some(Duration::from_secs(3600)),
            ping_period: Duration::from_secs(10),
            timeout: Duration::from_secs(60),
            min_replicas: 0,
            max_lag: Duration::from_secs(10),
            diskless: true,
            sync_delay: Duration::ZERO,
            sync_batch: 0,
            pacing: true,
            assume_field_expiry: false,
            durability: Durability::Async,
            durability_timeout: Duration::from_secs(5),
            flaw: None,
            buffer_limit: BufferLimit {
                hard: 256 << 20,
                soft: 64 << 20,
                soft_period: Duration::from_secs(60),
            },
        }
    }
}
