//! Deciding that a node has failed, and that it is back.
//!
//! Silence makes a node a suspect after the node timeout. A refused dial, at an address where it has answered, does so
//! at once. Either way it has failed only when a majority of the voters suspect it.

use std::time::Duration;

use super::Cluster;
use super::gossip::Audience;
use crate::wire::{Body, Condition};
use crate::{Health, Node, NodeId};

impl Cluster {
    /// `overslept` is how late this check runs. Answers that waited in a socket meanwhile are not held against anyone.
    pub(super) fn detect_failures(&mut self, overslept: Duration) {
        if overslept > self.timeout() / 4 {
            for node in self.topology.nodes_mut() {
                node.contact.ping_sent = node.contact.ping_sent.map(|sent| self.now.min(sent + overslept));
            }
        }
        let silent = self.topology.peers().filter(|node| node.is_ok() && self.is_silent(node));
        for id in silent.map(|node| node.id).collect::<Vec<_>>() {
            self.suspect(id);
        }
        self.refresh_view();
        for id in self.view.unhealthy.clone() {
            self.count_reports(id);
            self.review_failure(id);
        }
    }

    fn is_silent(&self, node: &Node) -> bool {
        let Some(sent) = node.contact.ping_sent else { return false };
        // A watched node is pinged so often that its silence can be timed from its last word.
        let watched = || self.settings.fast_failover && node.contact.heard.is_some() && self.watches(node);
        node.contact.heard.is_none_or(|heard| self.since(heard) > self.timeout())
            && (self.since(sent) > self.timeout() || (self.since(sent) > self.timeout() / 2 && watched()))
    }

    pub(super) fn note_refusal(&mut self, id: NodeId) {
        let contact = &mut self.topology.node_mut(id).contact;
        if std::mem::take(&mut contact.was_confirmed) && self.settings.fast_failover {
            // A dead process holds no lease.
            (contact.refused, contact.promised) = (Some(self.now), None);
            self.suspect(id);
        }
    }

    fn suspect(&mut self, id: NodeId) {
        let node = self.topology.node_mut(id);
        if node.is_ok() {
            log::debug!("Node {node} is possibly failing");
            node.health = Health::Suspected;
            self.view.stale = true;
            self.refresh_view();
            if self.settings.fast_failover && self.view.is_voter(self.my_id()) {
                self.announce(Audience::Watched);
            }
            self.count_reports(id);
        }
    }

    pub(super) fn note_report(&mut self, reporter: NodeId, id: NodeId) {
        if self.view.is_voter(reporter) {
            self.topology.node_mut(id).contact.reports.insert(reporter, self.now);
            self.count_reports(id);
        }
    }

    /// How many nodes have lately reported that `id` does not answer.
    pub fn failure_reports(&self, id: NodeId) -> Option<usize> {
        Some(self.topology.get(id)?.contact.reports.len())
    }

    fn count_reports(&mut self, id: NodeId) {
        let (my_id, oldest) = (self.my_id(), self.now.saturating_sub(2 * self.timeout()));
        let node = self.topology.node_mut(id);
        node.contact.reports.retain(|_, at| *at >= oldest);
        if node.health == Health::Suspected
            && self.view.is_quorum(node.contact.reports.keys().chain([&my_id]))
        {
            log::info!("Marking node {node} as failing (quorum reached)");
            self.mark_failed(id);
            self.broadcast(&Body::Fail(id));
        }
    }

    pub(super) fn on_fail(&mut self, sender: NodeId, id: NodeId) {
        if let Some(node) = self.topology.get(id).filter(|node| node.id != self.my_id() && !node.is_failed())
        {
            log::info!("FAIL message received from {} about {node}", self.topology.node(sender));
            self.mark_failed(id);
        }
    }

    pub(super) fn mark_failed(&mut self, id: NodeId) {
        self.topology.node_mut(id).health = Health::Failed { since: self.now };
        self.changed();
        // If the news is stale, the answer clears it.
        self.ping(id);
    }

    pub(super) fn note_pong(&mut self, id: NodeId) {
        let node = self.topology.node_mut(id);
        (node.contact.ping_sent, node.contact.refused) = (None, None);
        node.contact.pong_received = Some(self.now);
        if node.health == Health::Suspected {
            node.health = Health::Ok;
            self.view.stale = true;
        }
    }

    /// Clears the failure of a node that answers again, unless one of its replicas may be about to replace it.
    pub(super) fn review_failure(&mut self, id: NodeId) {
        let node = self.topology.node(id);
        let Health::Failed { since } = node.health else { return };
        let contact = &node.contact;
        let answers =
            contact.confirmed && contact.ping_sent.is_none() && contact.pong_received >= Some(since);
        if !answers || node.condition.contains(Condition::RECOVERING) {
            return;
        }
        let may_stand = |replica: &Node| {
            replica.is_ok() && (!replica.is_ours() || replica.condition.contains(Condition::ELIGIBLE))
        };
        let contested = node.owns_slots() && self.topology.replicas_of(id).any(may_stand);
        if !contested || self.since(since) > 2 * self.timeout() {
            log::info!("Clear FAIL state for node {node}: it is reachable again");
            let node = self.topology.node_mut(id);
            node.health = Health::Ok;
            node.contact.reports.clear();
            self.changed();
        }
    }
}
