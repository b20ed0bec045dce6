//! The rule for a restarted primary.
//!
//! Invariant: it serves neither clients nor replicas until every other member of its shard has said that it holds no
//! more. If one does hold more, the primary declares itself failed, and an ordinary election follows.
//!
//! Without this, a primary that restarts empty within the node timeout would have its replicas copy its emptiness.

use std::time::Duration;

use super::Cluster;
use crate::nodes_conf::{Lineage, Vars};
use crate::wire::{Body, Condition};
use crate::{Node, NodeId, Promotion, PromotionKind, Time, Topology};

/// How long a restarted primary listens for news of a successor, unless every node has spoken sooner.
const LISTEN: Duration = Duration::from_secs(2);

pub(super) struct Recovery {
    /// Whether the files have been loaded.
    restored: bool,
    /// The files held less than this node had when it last saved `nodes.conf`: nothing.
    lost_data: bool,
    wait: Option<Wait>,
}

struct Wait {
    since: Time,
    /// The files reach the offset at which the last process stopped, so no replica can hold more.
    complete: bool,
    yielding: bool,
}

impl Recovery {
    pub fn new(now: Time, topology: &Topology, vars: &Vars) -> Self {
        let me = topology.myself();
        let in_charge = me.is_primary() && (me.owns_slots() || !vars.ledger.transfers.is_empty());
        let wait = in_charge.then_some(Wait { since: now, complete: false, yielding: false });
        Self { restored: false, lost_data: false, wait }
    }

    pub fn is_restored(&self) -> bool {
        self.restored
    }

    pub fn is_yielding(&self) -> bool {
        self.wait.as_ref().is_some_and(|wait| wait.yielding)
    }

    pub fn condition(&self) -> Condition {
        let mut condition = Condition::empty();
        condition.set(Condition::RECOVERING, self.wait.is_some());
        condition.set(Condition::YIELDING, self.is_yielding());
        condition
    }

    /// The node is no longer the primary it was.
    pub fn end(&mut self) {
        self.wait = None;
    }
}

impl Cluster {
    /// Whether this is a restarted primary that may not yet serve clients or replicas.
    pub fn is_recovering(&self) -> bool {
        self.recovery.wait.is_some()
    }

    /// Records that no write will follow, so that the next process need not ask its replicas if its files reach this far.
    /// Save [`Cluster::nodes_conf`] afterwards.
    pub fn record_final_offset(&mut self) {
        if self.me().is_primary() && !self.is_recovering() {
            // Keys can predate the counting of writes, and an empty restart is at offset 0 too.
            self.vars.final_offset = Some(if self.data.has_keys { self.data.offset.max(1) } else { 0 });
        }
    }

    /// Compares what the files held with what `nodes.conf` remembers.
    pub(super) fn check_restored_data(&mut self) {
        if self.data.loading || std::mem::replace(&mut self.recovery.restored, true) {
            return;
        }
        let is_complete = self.vars.final_offset.take().is_some_and(|offset| self.data.offset >= offset);
        if let Some(wait) = &mut self.recovery.wait {
            wait.complete = is_complete;
        }
        if !self.data.has_keys && !self.data.has_history {
            self.recovery.lost_data = !is_complete;
            self.vars.copy = Lineage::None;
        }
        self.commit();
    }

    /// The members of the shard that a restarted primary has yet to hear from.
    pub(super) fn awaited(&self) -> impl Iterator<Item = &Node> {
        self.mates().filter(|mate| self.must_ask_shard() && !self.has_reported(mate))
    }

    fn must_ask_shard(&self) -> bool {
        self.settings.restart_guard
            && !self.data.in_group
            && self.recovery.wait.as_ref().is_some_and(|wait| !wait.complete)
    }

    fn has_reported(&self, mate: &Node) -> bool {
        // Ours are heard once before they are heard with a status.
        let heard =
            if mate.is_ours() { mate.contact.boot.is_some() } else { mate.contact.pong_received.is_some() };
        heard && mate.primary() == Some(self.my_id()) && !mate.condition.contains(Condition::LOADING)
    }

    fn holds_more(&self, mate: &Node) -> bool {
        let offsets_compare = !mate.is_ours() || mate.condition.contains(Condition::CURRENT);
        if self.vars.copy == Lineage::None {
            mate.has_copy() && (mate.offset > 0 || mate.condition.contains(Condition::KEYS))
        } else {
            mate.has_copy() && offsets_compare && mate.offset > self.data.offset
        }
    }

    pub(super) fn recover(&mut self) {
        let Some(wait) = self.recovery.wait.as_ref().filter(|_| self.recovery.restored) else {
            return self.adopt_own_data();
        };
        let yielding = self.must_ask_shard()
            && self.mates().any(|mate| self.has_reported(mate) && self.holds_more(mate));
        let has_listened =
            self.since(wait.since) >= LISTEN || self.topology.peers().all(|node| node.contact.confirmed);
        if yielding != wait.yielding {
            self.recovery.wait = Some(Wait { yielding, ..*wait });
            if yielding {
                log::warn!("A replica holds more data than this restarted primary, which yields to it");
                self.repeat_yield();
            }
        }
        // Durable, because a crash must not find the last process's final offset again.
        if !yielding && has_listened && self.awaited().next().is_none() && self.outbox.is_durable() {
            self.resume();
        }
    }

    fn resume(&mut self) {
        if self.recovery.lost_data {
            log::warn!("No member of the shard holds any data: it restarts empty");
            self.vars.current_epoch = self.vars.current_epoch.next();
            let (kind, epoch) = (PromotionKind::Empty, self.vars.current_epoch);
            self.vars.promotion = Some(Promotion { kind, epoch, from: self.me().label() });
        } else {
            log::info!("No replica holds more data than this restarted primary, which resumes");
        }
        self.recovery.end();
        self.resume_transfers();
        self.adopt_own_data();
        self.void_lease(self.now);
    }

    /// What a serving primary holds is the shard's data by definition.
    fn adopt_own_data(&mut self) {
        if self.me().is_primary() && self.recovery.restored && self.vars.copy != Lineage::Current {
            self.vars.copy = Lineage::Current;
            self.changed();
        }
    }

    /// Redis does not read our status, but it believes a node that reports its own failure.
    pub(super) fn repeat_yield(&mut self) {
        if self.recovery.is_yielding() {
            for id in self.topology.peer_ids() {
                if !self.topology.node(id).is_ours() {
                    self.send(id, Body::Fail(self.my_id()));
                }
            }
        }
    }

    /// Takes a yielding primary at its word.
    pub(super) fn note_recovery(&mut self, id: NodeId) {
        let node = self.topology.node(id);
        if node.condition.contains(Condition::YIELDING) && !node.is_failed() {
            log::info!("Node {node} restarted with less data than a replica, and asks to be replaced");
            self.mark_failed(id);
        }
    }
}
