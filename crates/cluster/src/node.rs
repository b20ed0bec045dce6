//! What one node knows about another, or about itself.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::wire::Condition;
use crate::{Epoch, LinkId, NodeId, ShardId, SlotSet, Time};

/// A member of the cluster.
#[derive(Clone, Debug)]
pub struct Node {
    /// Its name on the bus.
    pub id: NodeId,
    /// Where it listens.
    pub address: Address,
    /// The host name it announces to clients, or empty.
    pub hostname: Arc<str>,
    /// The name it announces for logs, or empty.
    pub nodename: Arc<str>,
    /// The name that all its incarnations share, or empty.
    pub member_name: Arc<str>,
    /// The failure domain it announces, or empty.
    pub failure_domain: Arc<str>,
    /// Primary or replica.
    pub role: Role,
    /// The shard it belongs to.
    pub shard: ShardId,
    /// The epoch of its claim to its slots.
    pub config_epoch: Epoch,
    /// Whether it answers.
    pub health: Health,
    /// Its replication offset, as last reported.
    pub offset: u64,
    /// It does not answer, and another incarnation of the same member does.
    pub replaced: bool,
    pub(crate) no_failover: bool,
    pub(crate) kind: Kind,
    pub(crate) condition: Condition,
    /// Changed only through [`crate::Topology`], which keeps owners apart.
    pub(crate) slots: SlotSet,
    /// Those of `slots` that it no longer claims. Clients are still sent to it, but any claim takes them.
    pub(crate) disclaimed: SlotSet,
    /// It has had a replica, so a spare one may move to it.
    pub(crate) wants_replica: bool,
    pub(crate) orphaned_since: Option<Time>,
    pub(crate) contact: Contact,
}

/// Where a node listens.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Address {
    /// Empty if unknown.
    pub ip: Arc<str>,
    /// For clients.
    pub port: u16,
    /// For the bus.
    pub bus_port: u16,
}

/// A node's place in its shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It may own slots.
    Primary,
    /// It copies a primary. Gossip does not say which.
    Replica(Option<NodeId>),
}

/// Whether a node answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// It does.
    Ok,
    /// It does not answer this node (`PFAIL`).
    Suspected,
    /// It has not answered a majority of the voters (`FAIL`).
    Failed {
        /// When this node learned that.
        since: Time,
    },
}

/// Which dialect of the bus a node speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// Known only from gossip.
    Unheard,
    /// Redis 7.0, which logs every extension but the host name.
    Stock,
    /// A later Redis, or Valkey.
    StockWithShards,
    Redoubt,
}

/// This process's dealings with a node. None of it is saved.
#[derive(Clone, Debug, Default)]
pub(crate) struct Contact {
    pub outbound: Option<LinkId>,
    pub inbound: Option<LinkId>,
    /// The node itself has answered on the current outbound link.
    pub confirmed: bool,
    /// It has answered at its current address, so a refusal there says something about it.
    pub was_confirmed: bool,
    pub next_dial: Time,
    pub quick_redials: u8,
    /// When the oldest unanswered ping or dial was made.
    pub ping_sent: Option<Time>,
    pub last_ping: Time,
    /// When it last answered this node, or by gossip another.
    pub pong_received: Option<Time>,
    /// When anything last came from it.
    pub heard: Option<Time>,
    pub refused: Option<Time>,
    /// Who suspects it, and when they last said so.
    pub reports: BTreeMap<NodeId, Time>,
    pub boot: Option<u64>,
    pub previous_boot: Option<u64>,
    pub sequence: u64,
    pub ledger_version: u64,
    /// When this node last promised not to help replace it.
    pub promised: Option<Time>,
    /// When this node asked for the latest promise that it has from it.
    pub granted: Option<Time>,
    /// How long its promises last.
    pub node_timeout: Duration,
    /// The replica that this node last voted for to replace it, and when.
    pub voted: Option<(NodeId, Time)>,
}

impl Node {
    pub(crate) fn new(id: NodeId, address: Address) -> Self {
        Self {
            id,
            address,
            hostname: Arc::default(),
            nodename: Arc::default(),
            member_name: Arc::default(),
            failure_domain: Arc::default(),
            role: Role::Primary,
            shard: id.into(),
            config_epoch: Epoch::default(),
            health: Health::Ok,
            offset: 0,
            replaced: false,
            no_failover: false,
            kind: Kind::Unheard,
            condition: Condition::empty(),
            slots: SlotSet::default(),
            disclaimed: SlotSet::default(),
            wants_replica: false,
            orphaned_since: None,
            contact: Contact::default(),
        }
    }

    /// The slots it owns.
    pub fn slots(&self) -> &SlotSet {
        &self.slots
    }

    /// Whether it is a primary, with slots or without.
    pub fn is_primary(&self) -> bool {
        self.role == Role::Primary
    }

    /// The primary it copies.
    pub fn primary(&self) -> Option<NodeId> {
        match self.role {
            Role::Primary => None,
            Role::Replica(primary) => primary,
        }
    }

    /// Whether a majority has given it up.
    pub fn is_failed(&self) -> bool {
        matches!(self.health, Health::Failed { .. })
    }

    /// Whether it runs Redoubt.
    pub fn is_ours(&self) -> bool {
        self.kind == Kind::Redoubt
    }

    /// Whether it holds its shard's data. Redis says so by reporting an offset.
    pub fn has_copy(&self) -> bool {
        if self.is_ours() { self.condition.contains(Condition::COPY) } else { self.offset > 0 }
    }

    /// Whether clients may be sent to it to read.
    pub fn serves_reads(&self) -> bool {
        !self.is_failed() && self.has_copy() && !self.condition.contains(Condition::LOADING)
    }

    pub(crate) fn is_ok(&self) -> bool {
        self.health == Health::Ok
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.condition.contains(Condition::STOPPING)
    }

    pub(crate) fn owns_slots(&self) -> bool {
        !self.slots.is_empty()
    }

    pub(crate) fn claimed(&self) -> SlotSet {
        &self.slots - &self.disclaimed
    }

    pub(crate) fn domain(&self) -> &str {
        if self.failure_domain.is_empty() { &self.address.ip } else { &self.failure_domain }
    }

    /// The member name, or failing that the id.
    pub(crate) fn label(&self) -> String {
        if self.member_name.is_empty() { self.id.to_string() } else { self.member_name.to_string() }
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = if self.nodename.is_empty() { &self.member_name } else { &self.nodename };
        write!(f, "{} ({name})", self.id)
    }
}
