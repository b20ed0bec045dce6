//! What follows from the map, kept so that handling a message need not walk every node.

use std::collections::BTreeSet;

use super::Cluster;
use crate::node::Kind;
use crate::wire::Condition;
use crate::{Node, NodeId, SlotSet, Voting};

#[derive(Default)]
pub(super) struct View {
    pub stale: bool,
    pub revision: u64,
    /// The voter set may need a change.
    pub review_voters: bool,
    /// Every node can work with a committed set of voters.
    pub uniform: bool,
    /// The committed set votes, not the primaries, and so leases are in force.
    pub committed: bool,
    /// Whose reports and votes count, in ascending order.
    pub electorate: Vec<NodeId>,
    pub quorum_reachable: bool,
    /// Every slot has an owner that has not failed.
    pub covered: bool,
    /// The other members of this node's shard.
    pub mates: Vec<NodeId>,
    /// The nodes that do not answer.
    pub unhealthy: Vec<NodeId>,
    pub mine: SlotSet,
    /// Slots whose owner is changing.
    pub in_transfer: SlotSet,
}

impl View {
    pub fn quorum(&self) -> usize {
        self.electorate.len() / 2 + 1
    }

    pub fn is_voter(&self, id: NodeId) -> bool {
        self.electorate.binary_search(&id).is_ok()
    }

    /// Whether the voters among `ids` are a majority.
    pub fn is_quorum<'a>(&self, ids: impl IntoIterator<Item = &'a NodeId>) -> bool {
        ids.into_iter().filter(|&&id| self.is_voter(id)).count() >= self.quorum()
    }
}

impl Cluster {
    pub(super) fn refresh_view(&mut self) {
        if !self.view.stale {
            return;
        }
        self.mark_replaced();
        let (topology, me) = (&self.topology, self.topology.myself());
        let uniform = self.settings.voting == Voting::Committed
            && topology.peers().all(|node| {
                matches!(node.kind, Kind::Redoubt | Kind::Unheard)
                    && !node.condition.contains(Condition::STOCK_VOTING)
            });
        let voters = &self.vars.voters;
        let is_gone =
            |id: &NodeId| voters.departed.contains(id) || topology.get(*id).is_some_and(|node| node.replaced);
        let mut electorate: Vec<_> = voters.set.members.iter().copied().filter(|id| !is_gone(id)).collect();
        let committed = uniform && !electorate.is_empty();
        if !committed {
            let owners = topology.nodes().filter(|node| node.owns_slots() && !node.replaced);
            electorate = owners.map(|node| node.id).collect();
        }
        let reachable = electorate.iter().filter(|&&id| topology.get(id).is_some_and(Node::is_ok)).count();
        let ledger = &self.vars.ledger;
        let view = View {
            stale: false,
            revision: self.view.revision + 1,
            review_voters: true,
            uniform,
            committed,
            quorum_reachable: 2 * reachable > electorate.len(),
            electorate,
            covered: topology.assigned().is_full()
                && !topology.nodes().any(|node| node.owns_slots() && node.is_failed()),
            mates: topology
                .peers()
                .filter(|node| node.shard == me.shard && !node.replaced)
                .map(|node| node.id)
                .collect(),
            unhealthy: topology.peers().filter(|node| !node.is_ok()).map(|node| node.id).collect(),
            mine: me.slots.clone(),
            in_transfer: ledger
                .transfers
                .iter()
                .fold(SlotSet::default(), |all, transfer| &all | &transfer.slots),
        };
        if (view.committed, &view.electorate) != (self.view.committed, &self.view.electorate) {
            self.carry_lease_over();
        }
        if self.view.mates.iter().any(|id| !view.mates.contains(id)) {
            self.mate_lost = Some(self.now);
        }
        self.view = view;
    }

    /// A silent node whose member name now answers under another id lost its state, and will not be back.
    fn mark_replaced(&mut self) {
        let named = self.topology.nodes().filter(|node| !node.member_name.is_empty());
        let silent: BTreeSet<_> =
            named.clone().filter(|node| !node.is_ok()).map(|node| &node.member_name).collect();
        let my_id = self.my_id();
        let taken: BTreeSet<_> = named
            .filter(|node| node.is_ok() && (node.id == my_id || node.contact.heard.is_some()))
            .filter(|node| silent.contains(&node.member_name))
            .map(|node| node.member_name.clone())
            .collect();
        for node in self.topology.nodes_mut() {
            node.replaced = !node.is_ok() && taken.contains(&node.member_name);
        }
    }

    /// The other members of this node's shard, but for replaced ones.
    pub(super) fn mates(&self) -> impl Iterator<Item = &Node> {
        self.view.mates.iter().filter_map(|&id| self.topology.get(id))
    }
}
