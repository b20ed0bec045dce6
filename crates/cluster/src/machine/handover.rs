//! Planned changes of primary: `CLUSTER FAILOVER`, and the handover of a primary that is stopping.
//!
//! Invariant: the replica stands only after it has applied every write that the primary acknowledged.
//!
//! The replica asks the primary to pause, which fixes the offset to reach, and then holds a forced election. It gives up
//! after five seconds. The primary stays paused for ten, and then needs a lease granted after the replica's five, so a
//! promotion that it never heard of cannot leave two primaries. A stopping primary only orders a replica to begin.

use std::time::Duration;

use super::{Cluster, Effect, Refusal};
use crate::nodes_conf::Lineage;
use crate::wire::{Body, Condition, Header};
use crate::{Node, NodeId, PromotionKind, Time};

/// How long a replica pursues a manual failover. Redis's primaries count on this value.
pub(super) const MANUAL_TIMEOUT: Duration = Duration::from_secs(5);
const PAUSE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a stopping voter waits to be released from the set.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(1);

/// The forms of `CLUSTER FAILOVER`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailoverMode {
    /// With the primary's consent, losing nothing.
    Coordinated,
    /// Without the primary, by a vote.
    Force,
    /// Without anyone.
    Takeover,
}

#[derive(Default)]
pub(super) struct Handover {
    request: Option<Request>,
    pause: Option<Pause>,
    stop: Option<Stop>,
}

/// The replica's side.
struct Request {
    deadline: Time,
    goal: Goal,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Goal {
    /// The primary has yet to answer a request with at least this sequence number.
    Unknown(u64),
    Offset(u64),
    Forced,
}

/// The primary's side.
struct Pause {
    replica: NodeId,
    sequence: u64,
    since: Time,
    answered: bool,
}

struct Stop {
    /// When a primary gives up looking for a successor.
    deadline: Time,
    /// The data ends with the process, so it is worth waiting for a replica that is yet to come.
    is_volatile: bool,
    /// Once writes have paused for a successor, they do not resume.
    paused: bool,
    ordered: Option<NodeId>,
    /// When only the release from the voters remained.
    relieved: Option<Time>,
    done: bool,
}

impl Handover {
    pub fn is_stopping(&self) -> bool {
        self.stop.is_some()
    }

    /// Whether this replica is after a promotion.
    pub fn is_requested(&self) -> bool {
        self.request.is_some()
    }

    /// The request of `replica` that writes are paused for.
    pub fn paused_for(&self, replica: NodeId) -> Option<u64> {
        self.pause.as_ref().filter(|pause| pause.replica == replica).map(|pause| pause.sequence)
    }

    /// The role changed.
    pub fn end(&mut self) {
        (self.request, self.pause) = (None, None);
    }
}

impl Cluster {
    /// `CLUSTER FAILOVER`.
    pub fn failover(&mut self, now: Time, mode: FailoverMode) -> Result<(), Refusal> {
        self.now = now;
        if self.me().is_primary() {
            return Err(Refusal::FailoverOnPrimary);
        }
        let primary = self.topology.my_primary().ok_or(Refusal::PrimaryUnknown)?;
        if self.handover.is_stopping() {
            return Err(Refusal::Stopping);
        }
        match mode {
            FailoverMode::Coordinated if primary.is_failed() || !primary.contact.confirmed => {
                return Err(Refusal::PrimaryDown);
            }
            FailoverMode::Coordinated => self.request_pause(),
            FailoverMode::Force => {
                log::info!("Forced failover user request accepted");
                self.handover.request = Some(Request { deadline: now + MANUAL_TIMEOUT, goal: Goal::Forced });
            }
            FailoverMode::Takeover => {
                log::info!("Taking over the master (user request)");
                self.raise_epoch();
                self.promote(PromotionKind::Takeover, self.vars.current_epoch, now);
            }
        }
        self.settle();
        Ok(())
    }

    /// Begins an orderly stop: a primary hands over, and a voter leaves the set. [`Effect::Stop`] follows in any case.
    ///
    /// A primary looks for a successor until `deadline`. If its data `is_volatile`, even a replica that is away will do.
    pub fn begin_stop(&mut self, now: Time, deadline: Time, is_volatile: bool) {
        if self.handover.is_stopping() {
            return;
        }
        self.now = now;
        self.handover.request = None;
        self.handover.stop =
            Some(Stop { deadline, is_volatile, paused: false, ordered: None, relieved: None, done: false });
        self.publish_condition();
        self.view.stale = true;
        self.settle();
    }

    /// The process goes on after all.
    pub fn cancel_stop(&mut self, now: Time) {
        self.now = now;
        (self.handover.stop, self.vars.final_offset) = (None, None);
        self.commit();
        self.settle();
    }

    /// Whether writes must wait, and the replication offset stand still.
    pub(super) fn pauses_writes(&self) -> bool {
        self.handover.pause.is_some()
            || (self.handover.stop.as_ref().is_some_and(|stop| stop.paused) && self.me().is_primary())
    }

    fn request_pause(&mut self) {
        let Some(primary) = self.me().primary() else { return };
        log::info!("Manual failover user request accepted");
        let goal = Goal::Unknown(self.outbox.sequence + 1);
        self.handover.request = Some(Request { deadline: self.now + MANUAL_TIMEOUT, goal });
        self.send(primary, Body::PauseRequest);
    }

    pub(super) fn on_handover_order(&mut self, sender: NodeId) {
        if self.me().primary() == Some(sender)
            && self.handover.request.is_none()
            && !self.handover.is_stopping()
        {
            self.request_pause();
        }
    }

    pub(super) fn on_pause_request(&mut self, replica: NodeId, sequence: u64) {
        let node = self.topology.node(replica);
        let is_taken = self
            .handover
            .pause
            .as_ref()
            .is_some_and(|pause| pause.replica != replica && self.since(pause.since) <= MANUAL_TIMEOUT);
        if node.primary() == Some(self.my_id()) && !node.is_stopping() && !is_taken && !self.is_recovering() {
            log::info!("Manual failover requested by replica {node}");
            let sequence = sequence.max(self.handover.paused_for(replica).unwrap_or(0));
            self.handover.pause = Some(Pause { replica, sequence, since: self.now, answered: false });
        }
    }

    /// `answers` is the request that a Redoubt primary says it has paused for.
    pub(super) fn on_primary_paused(&mut self, header: &Header, answers: Option<u64>) {
        let from_my_primary = self.me().primary() == Some(header.sender);
        if let Some(request) = self.handover.request.as_mut().filter(|_| from_my_primary)
            && let Goal::Unknown(asked) = request.goal
            && answers.is_none_or(|sequence| sequence >= asked)
        {
            request.goal = Goal::Offset(header.offset);
        }
    }

    /// The promotion that this replica has been told to seek, once it may.
    pub(super) fn ordered_promotion(&self) -> Option<PromotionKind> {
        match self.handover.request.as_ref()?.goal {
            Goal::Forced => Some(PromotionKind::Takeover),
            Goal::Offset(offset)
                if self.data.offset >= offset && self.vars.copy == Lineage::Current && !self.data.loading =>
            {
                Some(PromotionKind::Handover)
            }
            _ => None,
        }
    }

    pub(super) fn drive_handover(&mut self) {
        let now = self.now;
        if self.handover.request.take_if(|request| now >= request.deadline).is_some() {
            log::warn!("Manual failover timed out");
        }
        if let Some(pause) = &mut self.handover.pause {
            let (replica, since) = (pause.replica, pause.since);
            let node = self.topology.get(replica);
            let withdrew = node.is_some_and(|node| node.is_stopping() && !node.is_primary());
            let stays_paused = self.handover.stop.as_mut().map(|stop| stop.paused = true).is_some();
            if withdrew || (stays_paused && !node.is_some_and(Node::is_ok)) {
                self.handover.pause = None;
            } else if now >= since + PAUSE_TIMEOUT {
                log::warn!("Manual failover timed out");
                self.handover.pause = None;
                self.void_lease(since + MANUAL_TIMEOUT);
                self.renew_lease();
            } else if self.data.paused && !std::mem::replace(&mut pause.answered, true) {
                self.ping(replica);
            }
        }
        self.drive_stop();
    }

    fn drive_stop(&mut self) {
        let Some(mut stop) = self.handover.stop.take_if(|stop| !stop.done) else { return };
        let candidates = || {
            let replicas = self.mates().filter(|mate| mate.is_ours() && mate.is_ok());
            replicas.filter(|mate| !mate.is_stopping() && !mate.no_failover)
        };
        let has_heirs = || self.topology.peers().any(|node| node.is_ok() && !node.is_stopping());
        let holds_last_copy = stop.is_volatile && self.data.has_keys && self.me().wants_replica;
        let may_get_replica = holds_last_copy && self.view.quorum_reachable && has_heirs();
        let in_charge = self.me().owns_slots() && !self.is_recovering();
        if in_charge && self.now < stop.deadline && (candidates().next().is_some() || may_get_replica) {
            let linked =
                candidates().filter(|mate| mate.condition.contains(Condition::LINKED | Condition::CURRENT));
            let successor =
                linked.max_by_key(|mate| (stop.ordered == Some(mate.id), mate.offset)).map(|mate| mate.id);
            if let Some(successor) =
                successor.filter(|_| self.handover.pause.is_none() && stop.ordered != successor)
            {
                log::info!("Handing over to replica {} before stopping", self.topology.node(successor));
                stop.ordered = Some(successor);
                self.send(successor, Body::Handover);
            }
        } else {
            let relieved = *stop.relieved.get_or_insert(self.now);
            let is_needed =
                self.view.committed && self.view.is_voter(self.my_id()) && self.view.quorum_reachable;

            if !(is_needed && has_heirs()) || self.since(relieved) >= RELEASE_TIMEOUT {
                stop.done = true;
                self.outbox.push(Effect::Stop);
            }
        }
        self.handover.stop = Some(stop);
    }

    /// Repeats what may have been lost with a link.
    pub(super) fn repeat_handover_requests(&mut self) {
        if let Some(pause) = &mut self.handover.pause {
            pause.answered = false;
        }
        let is_unanswered =
            self.handover.request.as_ref().is_some_and(|request| matches!(request.goal, Goal::Unknown(_)));
        if let Some(primary) = self.topology.my_primary().filter(|primary| is_unanswered && primary.is_ours())
        {
            self.send(primary.id, Body::PauseRequest);
        }
        if let Some(successor) =
            self.handover.stop.as_ref().and_then(|stop| stop.ordered).filter(|_| self.me().is_primary())
        {
            self.send(successor, Body::Handover);
        }
    }
}
