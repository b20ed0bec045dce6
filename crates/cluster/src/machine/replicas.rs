//! Which primary a node follows.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Cluster;
use super::gossip::Audience;
use crate::ledger::Ledger;
use crate::nodes_conf::Lineage;
use crate::wire::Condition;
use crate::{Address, Node, NodeId, Role, ShardId};

/// How long a primary must have been without a replica before one moves to it, so that a failover can settle first.
const ORPHAN_DELAY: Duration = Duration::from_secs(5);

/// Where a node's data comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Upstream {
    /// Nowhere: it is a primary.
    None,
    /// It is a replica, and must not dial: a sync with whatever now listens at its primary's address could erase the
    /// shard's last copy.
    Detached(Address),
    /// It is a replica, and the bus has found its primary serving at this address.
    At(Address),
}

impl Cluster {
    pub(super) fn choose_upstream(&mut self) {
        let is_usable = |primary: &Node| {
            let in_use =
                self.data.connected && matches!(&self.upstream, Upstream::At(at) if *at == primary.address);
            let serves = primary.contact.confirmed && !primary.condition.contains(Condition::RECOVERING);
            in_use || (serves && self.recovery.is_restored())
        };
        self.upstream = match self.topology.my_primary() {
            _ if self.me().is_primary() => Upstream::None,
            Some(primary) if is_usable(primary) => Upstream::At(primary.address.clone()),
            primary => Upstream::Detached(primary.map(|node| node.address.clone()).unwrap_or_default()),
        };
    }

    /// Makes this node a replica of `primary`.
    pub(super) fn follow(&mut self, primary: NodeId) {
        let (me, node) = (self.me(), self.topology.node(primary));
        if me.primary() == Some(primary) {
            return;
        }
        log::info!("Configuration change detected. Reconfiguring myself as a replica of {node}");
        let (shard, stays_in_shard) = (node.shard, node.shard == me.shard);
        if me.is_primary() && !self.is_recovering() {
            self.fresh_at = Some(self.now);
        }
        self.abandon_transfers();
        if !stays_in_shard {
            (self.vars.copy, self.fresh_at, self.vars.ledger) = (Lineage::None, None, Ledger::default());
            self.has_changed_shard = true;
        } else if self.vars.copy == Lineage::Current {
            self.vars.copy = Lineage::Stale;
        }
        let slots = self.me().slots.clone();
        self.topology.unassign(&slots);
        self.topology.migrating.clear();
        self.topology.importing.clear();
        let myself = self.topology.myself_mut();
        (myself.role, myself.shard) = (Role::Replica(Some(primary)), shard);
        self.topology.node_mut(primary).wants_replica = true;
        (self.vars.promotion, self.campaign) = (None, None);
        (self.data.linked, self.data.connected) = (None, false);
        self.handover.end();
        self.recovery.end();
        self.commit();
        self.announce(Audience::Everyone);
    }

    /// Finds the shard's primary when the news of a change came in an unhelpful order.
    pub(super) fn follow_shard(&mut self) {
        let (me, head) = (self.me(), self.topology.head_of(self.me()));
        let heads_primary = head.primary().and_then(|id| self.topology.get(id));
        let successor = heads_primary.filter(|node| node.is_primary() && node.id != me.id).or_else(|| {
            let leads = |mate: &&Node| mate.owns_slots() || mate.config_epoch > head.config_epoch;
            let others = self.mates().filter(|mate| mate.is_primary() && mate.id != head.id).filter(leads);
            others.max_by_key(|mate| mate.config_epoch).filter(|_| head.slots == head.disclaimed)
        });
        if let Some(successor) = successor {
            self.follow(successor.id);
        }
    }

    /// A replaced primary that was left with some slots of its own is a shard of its own.
    pub(super) fn leave_split_shard(&mut self) {
        let me = self.me();
        let is_rival = |mate: &Node| mate.owns_slots() && mate.config_epoch > me.config_epoch;
        let is_due = |since| self.since(since) > 2 * self.timeout();
        if !(me.owns_slots() && self.view.quorum_reachable && self.mates().any(is_rival)) {
            self.split_since = None;
        } else if self.split_since.is_some_and(is_due) {
            let shard = ShardId::random(&mut self.rng);
            self.topology.set_shard(self.my_id(), shard);
            self.commit();
            self.announce(Audience::Everyone);
        } else {
            self.split_since.get_or_insert(self.now);
        }
    }

    /// Replica migration: a spare replica moves to a primary that has lost all of its own.
    pub(super) fn migrate_to_orphan(&mut self) {
        let Some(primary) = self.me().primary().filter(|_| self.settings.allow_replica_migration) else {
            return;
        };
        let mut replicas = BTreeMap::<NodeId, Vec<NodeId>>::new();
        for node in self.topology.nodes().filter(|node| node.is_ok()) {
            if let Some(primary) = node.primary() {
                replicas.entry(primary).or_default().push(node.id);
            }
        }
        let mut orphan = None;
        for node in self.topology.nodes_mut() {
            if node.owns_slots() && node.wants_replica && node.is_ok() && !replicas.contains_key(&node.id) {
                let since = *node.orphaned_since.get_or_insert(self.now);
                orphan = orphan.or((self.now >= since + ORPHAN_DELAY).then_some(node.id));
            } else {
                node.orphaned_since = None;
            }
        }
        // Every replica reaches the same choice: the lowest id among those of the best-supplied primaries.
        let most = replicas.values().map(Vec::len).max().unwrap_or(0);
        let mover = replicas.values().filter(|ids| ids.len() == most).map(|ids| ids[0]).min();
        let may_move = mover == Some(self.my_id())
            && most > self.settings.migration_barrier
            && !self.settings.no_failover;
        if let Some(orphan) = orphan.filter(|&orphan| may_move && orphan != primary && self.is_up(self.now)) {
            log::info!("Migrating to orphaned master {orphan}");
            self.follow(orphan);
        }
    }
}
