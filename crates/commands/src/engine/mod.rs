//! The engine: the data, the clients, and the rules by which commands run. It does no I/O.

mod admission;
mod clock;
mod cycles;
mod defrag;
mod dispatch;
mod effects;
mod eviction;
mod expiry;
mod host;
mod key_index;
mod notify;
mod pause;
mod prefetch;
mod reaper;
mod upkeep;
mod waiting;

use std::collections::BTreeSet;

pub use clock::Clock;
pub use effects::{Batch, Effects, Targets};
pub(crate) use expiry::Cause;
pub use host::{Admission, ConfigRefusal, Host, Refusal, Request};
pub(crate) use key_index::KeyIndex;
pub(crate) use pause::Paused;
pub use reaper::Freeing;
use redoubt_config::{Config, LoadError, MaxmemoryPolicy};
use redoubt_resp::key_slot;
use redoubt_store::{FrequencyRules, Keyspace, Limits, PackLimit, Partition, UsageClock};
pub use waiting::Awaited;
pub(crate) use waiting::{Reason, Wait};

use crate::acl::Acl;
use crate::clients::{ClientId, ClientKind, Clients, Closing, Modes, Peer};
use crate::observe::{LatencyMonitor, SlowLog, Stats};
use crate::pubsub::Subscribers;
use crate::scripting::Scripts;
use crate::tracking::Tracking;
use crate::{Error, FAMILIES, Family, Table};

/// Runs commands. The host feeds it with [`Engine::execute`], and takes replies and effects from it.
pub struct Engine {
    pub keyspace: Keyspace,
    pub config: Config,
    pub clients: Clients,
    pub effects: Effects,
    pub status: Status,
    pub stats: Stats,
    pub clock: Clock,
    pub table: Table,
    pub acl: Acl,
    pub scripts: Scripts,
    pub latency: LatencyMonitor,
    /// Counts the changes to the data, for deciding when to save.
    pub changes: u64,
    /// While a script overruns its time, the error that other clients get.
    pub busy: Option<Error>,
    pub(crate) startup_memory: usize,
    /// Whether eviction failed to make room for the latest command.
    pub(crate) is_out_of_memory: bool,
    /// Whether the replicas have yet to be sent the directives for applications.
    pub(crate) are_settings_unshared: bool,
    pub(crate) subscribers: Subscribers,
    pub(crate) tracking: Tracking,
    pub(crate) watchers: KeyIndex<ClientId>,
    pub(crate) monitors: BTreeSet<ClientId>,
    pub(crate) slow_log: SlowLog,
    pub(crate) waiters: waiting::Waiters,
    pub(crate) pause: pause::Pause,
    pub(crate) expiry: expiry::Expiry,
    pub(crate) reaper: reaper::Reaper,
    pub(crate) defrag: defrag::Defrag,
    eviction: eviction::Eviction,
    pub(crate) schedule: upkeep::Schedule,
    /// How many calls of `execute` are under way: a busy script or a reload makes more than one.
    depth: usize,
}

/// What the host says about the node.
#[derive(Clone, Debug, Default)]
pub struct Status {
    /// A replica hides expired keys, and waits for its primary to delete them.
    pub is_replica: bool,
    /// The data must not change, so nothing is expired or evicted.
    pub is_frozen: bool,
    pub is_loading: bool,
    /// A full sync is being loaded while the old data is still served.
    pub is_loading_async: bool,
    /// Slots that are being copied here. Their keys are not listed, expired or evicted.
    pub foreign_slots: BTreeSet<u16>,
    /// The bytes in buffers for replicas and the AOF. Evicting to make room for them would only fill them more.
    pub uncounted_memory: usize,
}

impl Status {
    /// Whether `key` lies in one of the foreign slots.
    #[inline]
    pub fn is_foreign(&self, key: &[u8]) -> bool {
        !self.foreign_slots.is_empty() && self.foreign_slots.contains(&key_slot(key))
    }
}

impl Engine {
    /// An empty engine that knows the built-in commands and the host's.
    pub fn new(config: Config, host_families: &[Family]) -> Result<Self, LoadError> {
        let table = Table::new(FAMILIES.iter().chain(host_families).copied(), &config)?;
        let keyspace = match config.cluster_enabled {
            true => Keyspace::new(1, Partition::BySlot),
            false => Keyspace::new(config.databases, Partition::Whole),
        };
        Ok(Self {
            keyspace,
            clients: Clients::default(),
            effects: Effects::default(),
            status: Status::default(),
            stats: Stats::new(&table),
            clock: Clock::new(),
            acl: Acl::new(&config, &table)?,
            scripts: Scripts::default(),
            latency: LatencyMonitor::default(),
            changes: 0,
            busy: None,
            is_out_of_memory: false,
            are_settings_unshared: false,
            startup_memory: redoubt_store::memory::used(),
            subscribers: Subscribers::default(),
            tracking: Tracking::default(),
            watchers: KeyIndex::default(),
            monitors: BTreeSet::new(),
            slow_log: SlowLog::default(),
            waiters: waiting::Waiters::default(),
            pause: pause::Pause::default(),
            expiry: expiry::Expiry::default(),
            reaper: reaper::Reaper::default(),
            defrag: defrag::Defrag::default(),
            eviction: eviction::Eviction::default(),
            schedule: upkeep::Schedule::default(),
            depth: 0,
            table,
            config,
        })
    }

    /// Adds a client. Every client must leave through [`Engine::disconnect`].
    pub fn connect(&mut self, kind: ClientKind, peer: Peer) -> ClientId {
        let client = self.clients.add(kind, peer, self.clock.now());
        client.is_authenticated = kind.is_authority() || !self.acl.requires_auth();
        client.id
    }

    /// Asks the host to close a client's connection. The client runs and receives nothing more.
    pub fn close(&mut self, id: ClientId, when: Closing) {
        self.detach(id);
        let client = &mut self.clients[id];
        client.closing = client.closing.max(Some(when));
        if when == Closing::Now && client.kind == ClientKind::Normal {
            // Or keys could be evicted to make room for replies that will never be sent.
            client.discard_output();
        }
        self.clients.account(id);
        self.clients.flag(id);
    }

    /// Forgets a client, whose command must not be running.
    pub fn disconnect(&mut self, id: ClientId) {
        self.detach(id);
        self.clients.remove(id);
    }

    /// Ends all that a client has set up: its wait, transaction, watches, subscriptions, tracking and monitoring.
    pub(crate) fn detach(&mut self, id: ClientId) {
        self.end_wait(id);
        self.discard_transaction(id);
        self.unsubscribe_all(id);
        self.stop_tracking(id);
        self.monitors.remove(&id);
        self.clients[id].modes.remove(Modes::MONITOR);
    }

    /// Whether a client still has to authenticate.
    #[inline]
    pub fn needs_auth(&self, id: ClientId) -> bool {
        !self.clients[id].is_authenticated && self.acl.requires_auth()
    }

    /// `standalone`, `cluster` or `sentinel`.
    pub fn mode(&self) -> &'static str {
        match (self.config.sources.sentinel_mode, self.config.cluster_enabled) {
            (true, _) => "sentinel",
            (false, true) => "cluster",
            (false, false) => "standalone",
        }
    }

    /// The sizes up to which collections stay packed.
    #[inline]
    pub fn limits(&self) -> Limits {
        let config = &self.config;
        Limits {
            hash: PackLimit {
                entries: config.hash_max_listpack_entries,
                value: config.hash_max_listpack_value,
            },
            set: PackLimit { entries: config.set_max_listpack_entries, value: config.set_max_listpack_value },
            sorted_set: PackLimit {
                entries: config.zset_max_listpack_entries,
                value: config.zset_max_listpack_value,
            },
            intset_entries: config.set_max_intset_entries,
            list_size: config.list_max_listpack_size,
        }
    }

    /// The clock by which keys record their use under the present eviction policy.
    #[inline]
    pub fn usage_clock(&self) -> UsageClock {
        let Config { maxmemory_policy, lfu_log_factor, lfu_decay_time, .. } = self.config;
        let by_frequency =
            matches!(maxmemory_policy, MaxmemoryPolicy::VolatileLfu | MaxmemoryPolicy::AllKeysLfu);
        let rules = FrequencyRules { log_factor: lfu_log_factor, decay_minutes: lfu_decay_time };
        UsageClock::new(self.clock.now(), by_frequency.then_some(rules))
    }

    /// Whether CLIENT PAUSE holds writes, so that the replication offset should stand still too.
    pub fn is_paused(&self) -> bool {
        self.pause.current().is_some()
    }

    /// Whether the engine must not change the data of its own accord.
    #[inline]
    pub(crate) fn must_stand_still(&self) -> bool {
        let is_ingesting = self.config.ingest_mode != redoubt_config::IngestMode::Off;
        self.status.is_frozen || self.status.is_loading || self.is_paused() || is_ingesting
    }
}
