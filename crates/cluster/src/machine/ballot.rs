//! A voter's side of an election.
//!
//! Invariant: at most one vote per epoch, saved before it is sent, and none for a candidate whose map is stale.

use super::Cluster;
use super::handover::MANUAL_TIMEOUT;
use crate::wire::{Body, Header};
use crate::{Epoch, LinkId, NodeId, Time};

pub(super) enum Verdict {
    Granted,
    /// A later epoch might do.
    EpochSpent,
    Refused(&'static str),
}

impl Cluster {
    pub(super) fn on_vote_request(&mut self, link: LinkId, header: &Header) {
        let (candidate, epoch) = (header.sender, header.current_epoch);
        let is_ours = self.topology.node(candidate).is_ours();
        let verdict = if header.primary != self.topology.node(candidate).primary() {
            Verdict::Refused("its role has changed")
        } else if self.outranking(header).is_some() {
            Verdict::Refused("its view of the slots is stale")
        } else {
            self.consider_vote(candidate, epoch, header.forced)
        };
        let answer = match verdict {
            Verdict::Granted => Body::Vote,
            Verdict::EpochSpent if is_ours => Body::EpochSpent,
            Verdict::EpochSpent => {
                return log::debug!("Failover auth denied to {candidate}: epoch {epoch} is spent");
            }
            Verdict::Refused(why) => return log::debug!("Failover auth denied to {candidate}: {why}"),
        };
        let mut message = self.message(candidate, answer);
        message.header.current_epoch = epoch;
        self.send_on(link, message);
    }

    pub(super) fn consider_vote(&mut self, candidate: NodeId, epoch: Epoch, forced: bool) -> Verdict {
        let node = self.topology.node(candidate);
        let Some(primary) = node.primary().and_then(|id| self.topology.get(id)) else {
            return Verdict::Refused("it has no known primary");
        };
        // With a committed set the candidate does the counting, since it may know of a later set than this node.
        if !self.view.uniform && !self.me().owns_slots() {
            return Verdict::Refused("this node does not vote");
        }
        let earlier = primary.contact.voted;
        if epoch == self.vars.last_vote_epoch && self.last_vote == Some(candidate) {
            return Verdict::Granted;
        }
        let is_down = primary.is_failed() || (primary.id == self.my_id() && self.recovery.is_yielding());
        if !forced && !is_down {
            return Verdict::Refused("its primary is up");
        }
        if !forced && primary.id != self.my_id() && self.is_bound_to(primary) {
            return Verdict::Refused("its primary's lease has not run out");
        }
        if earlier.is_some_and(|(rival, at)| rival != candidate && self.may_still_win(rival, at, forced)) {
            return Verdict::Refused("another replica of its primary has this node's vote");
        }
        if epoch < self.vars.current_epoch || epoch <= self.vars.last_vote_epoch {
            return Verdict::EpochSpent;
        }

        log::info!("Failover auth granted to {node} for epoch {epoch}");
        let primary = primary.id;
        self.topology.node_mut(primary).contact.voted = Some((candidate, self.now));
        let contact = &mut self.topology.node_mut(candidate).contact;
        (contact.promised, contact.voted) = (Some(self.now), None);
        (self.vars.last_vote_epoch, self.last_vote) = (epoch, Some(candidate));
        self.commit();
        Verdict::Granted
    }

    /// Whether `rival` could yet use, or have used unheard, the vote it got at `voted`.
    fn may_still_win(&self, rival: NodeId, voted: Time, forced: bool) -> bool {
        let valid_for = if forced { MANUAL_TIMEOUT } else { self.election_timeout() };
        self.since(voted) < valid_for
            && self.topology.get(rival).is_some_and(|rival| {
                let withdrew = rival.is_stopping() && !rival.is_primary();
                !withdrew && (!rival.is_failed() || self.is_bound_to(rival))
            })
    }
}
