//! The directives that steer the protocol.

use std::sync::Arc;
use std::time::Duration;

use crate::{Address, Secret};

/// A node's cluster directives. All may change while it runs.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// What the node announces. With an empty IP, peers use the one they see.
    pub address: Address,
    /// `cluster-announce-hostname`.
    pub hostname: Arc<str>,
    /// `cluster-announce-human-nodename`.
    pub nodename: Arc<str>,
    /// `member-name`: the same for every incarnation of this member.
    pub member_name: Arc<str>,
    /// `failure-domain`. If empty, the node's IP stands for it.
    pub failure_domain: Arc<str>,
    /// What peers must prove before they are heard.
    pub secret: Option<Secret>,
    /// `cluster-node-timeout`.
    pub node_timeout: Duration,
    /// How long a replica's link may have been down for it to stand for election.
    pub max_data_age: Option<Duration>,
    /// `cluster-require-full-coverage`.
    pub require_full_coverage: bool,
    /// `cluster-allow-replica-migration`.
    pub allow_replica_migration: bool,
    /// `cluster-migration-barrier`.
    pub migration_barrier: usize,
    /// How many bytes of writes may wait for the target of an atomic migration.
    pub migration_buffer_limit: Option<usize>,
    /// `cluster-replica-no-failover`.
    pub no_failover: bool,
    /// `cluster-voters`.
    pub voting: Voting,
    /// `cluster-fast-failover`.
    pub fast_failover: bool,
    /// `cluster-restart-guard`.
    pub restart_guard: bool,
}

/// Who decides that a node has failed, and who replaces it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Voting {
    /// A committed set of nodes of any role, if every node of the cluster agrees.
    Committed,
    /// The primaries that own slots, as in Redis.
    Primaries,
}

impl Settings {
    /// The defaults, for a node at `address`.
    pub fn new(address: Address) -> Self {
        Self {
            address,
            hostname: Arc::default(),
            nodename: Arc::default(),
            member_name: Arc::default(),
            failure_domain: Arc::default(),
            secret: None,
            node_timeout: Duration::from_secs(15),
            max_data_age: Some(Duration::from_secs(160)),
            require_full_coverage: true,
            allow_replica_migration: true,
            migration_barrier: 1,
            migration_buffer_limit: Some(256 << 20),
            no_failover: false,
            voting: Voting::Committed,
            fast_failover: true,
            restart_guard: true,
        }
    }
}
