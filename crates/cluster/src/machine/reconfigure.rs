//! Changing the set of voters.
//!
//! Invariant: each version of the set is chosen once, by a round of Paxos among the voters of the version before. The
//! primaries choose the first. Chosen sets spread with every status, and the highest version wins.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::Cluster;
use super::gossip::Audience;
use crate::voters::{self, Ballot, Proposal, Register, VoterSet};
use crate::wire::{Body, Condition, VoterStep};
use crate::{Node, NodeId, Time};

const RETRY: Duration = Duration::from_millis(500);

pub(super) struct Proposer {
    ballot: Ballot,
    give_up: Time,
    wanted: Vec<NodeId>,
    promises: BTreeMap<NodeId, Option<Proposal>>,
    proposed: Option<Vec<NodeId>>,
    accepts: BTreeSet<NodeId>,
    /// The highest round that any voter has promised.
    highest_round: u64,
}

impl Cluster {
    /// Whether the voters keep a majority when any one failure domain is lost.
    pub(super) fn voters_survive_domain_loss(&self) -> bool {
        let mut counts = BTreeMap::new();
        for node in self.view.electorate.iter().filter_map(|&id| self.topology.get(id)) {
            *counts.entry(node.domain()).or_insert(0) += 1;
        }
        counts.values().max().is_some_and(|most| 2 * most < self.view.electorate.len())
    }

    /// Whether the voters are as good a set as this cluster can have.
    pub fn are_voters_settled(&self) -> bool {
        !self.view.uniform || self.next_voters().is_none()
    }

    pub(super) fn adopt_voters(&mut self, set: &VoterSet) {
        if *set > self.vars.voters.set && set.members.is_sorted() {
            log::debug!("The voters are now {:?} (version {})", set.members, set.version);
            let was_forgotten =
                |id: &NodeId| self.vars.voters.departed.contains(id) || self.banned.contains_key(id);
            let departed = set.members.iter().copied().filter(was_forgotten).collect();
            let was_voter = self.view.is_voter(self.my_id());
            self.vars.voters = Register { set: set.clone(), departed, promised: None, accepted: None };
            self.proposer = None;
            if was_voter { self.commit() } else { self.changed() }
        }
    }

    /// The first healthy voter proposes the next step toward the best set.
    pub(super) fn reconfigure_voters(&mut self) {
        if !std::mem::take(&mut self.view.review_voters) || !self.view.uniform || !self.view.quorum_reachable
        {
            return;
        }
        let can_vote = |id| self.topology.get(id).is_some_and(Node::is_ok);
        let steward = self.view.electorate.iter().copied().find(|&id| can_vote(id));
        if steward != Some(self.my_id())
            || self.proposer.as_ref().is_some_and(|proposer| self.now < proposer.give_up)
        {
            return;
        }
        let Some(wanted) = self.next_voters() else { return };
        let rounds = [
            self.vars.voters.promised.map(|ballot| ballot.round),
            self.proposer.as_ref().map(|p| p.highest_round),
        ];
        let round = rounds.into_iter().flatten().max().unwrap_or(0).saturating_add(1);
        let ballot = Ballot { round, proposer: self.my_id() };
        self.proposer = Some(Proposer {
            ballot,
            give_up: self.now + RETRY * round.min(10) as u32 + self.jitter(RETRY),
            wanted,
            promises: BTreeMap::new(),
            proposed: None,
            accepts: BTreeSet::new(),
            highest_round: round,
        });
        self.tell_voters(&VoterStep::Prepare(ballot));
    }

    fn next_voters(&self) -> Option<Vec<NodeId>> {
        let (topology, current) = (&self.topology, &self.view.electorate);
        // A new voter has made no promise, so none joins while a lease may be running out.
        let is_being_replaced = |&id: &NodeId| {
            let may_stand =
                |replica: &Node| replica.is_ok() && replica.condition.contains(Condition::ELIGIBLE);
            topology.node(id).owns_slots() && topology.replicas_of(id).any(may_stand)
        };
        // Until every slot has its owner, nodes could disagree on which primaries choose the first set.
        if self.view.unhealthy.iter().any(is_being_replaced)
            || (!self.view.committed && !topology.assigned().is_full())
        {
            return None;
        }
        let is_fit = |node: &&Node| {
            let answers = node.id == self.my_id() || (node.is_ok() && node.contact.boot.is_some());
            let stays = self.view.committed && current.contains(&node.id) && !node.is_failed();
            (answers || stays) && !node.is_stopping() && topology.head_of(node).owns_slots()
        };
        let candidates: Vec<_> =
            topology.nodes().filter(is_fit).map(|node| (node.id, node.domain())).collect();
        let wanted = voters::choose(&candidates, current);
        if wanted.is_empty() || wanted == self.vars.voters.set.members {
            None
        } else if self.view.committed {
            let can_vote = |id| topology.get(id).is_some_and(|node| node.is_ok() && !node.is_stopping());
            Some(voters::step(current, &wanted, can_vote).unwrap_or(wanted))
        } else {
            Some(wanted)
        }
    }

    fn tell_voters(&mut self, step: &VoterStep) {
        let version = self.vars.voters.set.version.saturating_add(1);
        for id in self.view.electorate.clone() {
            self.tell_voter(id, version, step.clone());
        }
    }

    fn tell_voter(&mut self, id: NodeId, version: u64, step: VoterStep) {
        if id == self.my_id() {
            self.on_voter_step(id, version, step);
        } else if self.topology.get(id).is_some_and(Node::is_ours) {
            self.send(id, Body::Voters(version, step));
        }
    }

    pub(super) fn on_voter_step(&mut self, from: NodeId, version: u64, step: VoterStep) {
        let register = &mut self.vars.voters;
        if register.set.version.checked_add(1) != Some(version) {
            return;
        }
        match step {
            VoterStep::Prepare(ballot) => {
                let promised = register.promised.map_or(ballot, |promised| promised.max(ballot));
                register.promised = Some(promised);
                let promise = VoterStep::Promise(promised, register.accepted.clone());
                self.outbox.require_save();
                self.tell_voter(from, version, promise);
            }
            VoterStep::Accept(proposal) if Some(proposal.ballot) >= register.promised => {
                let ballot = proposal.ballot;
                (register.promised, register.accepted) = (Some(ballot), Some(proposal));
                self.outbox.require_save();
                self.tell_voter(from, version, VoterStep::Accepted(ballot));
            }
            VoterStep::Accept(_) => {}
            VoterStep::Promise(ballot, accepted) => self.on_promise(from, ballot, accepted),
            VoterStep::Accepted(ballot) => {
                let Some(proposer) = self.proposer.as_mut().filter(|proposer| proposer.ballot == ballot)
                else {
                    return;
                };
                proposer.accepts.insert(from);
                if let Some(members) =
                    proposer.proposed.clone().filter(|_| self.view.is_quorum(&proposer.accepts))
                {
                    self.adopt_voters(&VoterSet { version, members });
                    self.announce(Audience::Everyone);
                }
            }
        }
    }

    fn on_promise(&mut self, from: NodeId, ballot: Ballot, accepted: Option<Proposal>) {
        let Some(proposer) = &mut self.proposer else { return };
        proposer.highest_round = proposer.highest_round.max(ballot.round);
        if ballot != proposer.ballot || proposer.proposed.is_some() {
            return;
        }
        proposer.promises.insert(from, accepted);
        if self.view.is_quorum(proposer.promises.keys()) {
            // What any of them has accepted may already be chosen, so it must be proposed again.
            let latest = proposer.promises.values().flatten().max();
            let members = latest.map_or(&proposer.wanted, |proposal| &proposal.members).clone();
            proposer.proposed = Some(members.clone());
            self.tell_voters(&VoterStep::Accept(Proposal { ballot, members }));
        }
    }
}
