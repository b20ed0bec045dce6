//! One node's map of the cluster.
//!
//! Invariant: a slot has at most one owner, and the node itself is always on the map.

use std::collections::BTreeMap;

use crate::{Epoch, Node, NodeId, Role, ShardId, Slot, SlotSet};

/// The known nodes, and which of them owns each slot.
#[derive(Clone, Debug)]
pub struct Topology {
    my_id: NodeId,
    nodes: BTreeMap<NodeId, Node>,
    assigned: SlotSet,
    /// Slots that leave key by key, and where to.
    pub(crate) migrating: BTreeMap<Slot, NodeId>,
    /// Slots that arrive key by key, and where from.
    pub(crate) importing: BTreeMap<Slot, NodeId>,
}

impl Topology {
    pub(crate) fn new(myself: Node) -> Self {
        Self {
            my_id: myself.id,
            assigned: myself.slots.clone(),
            nodes: BTreeMap::from([(myself.id, myself)]),
            migrating: BTreeMap::new(),
            importing: BTreeMap::new(),
        }
    }

    /// This node's id.
    pub fn my_id(&self) -> NodeId {
        self.my_id
    }

    /// This node.
    pub fn myself(&self) -> &Node {
        &self.nodes[&self.my_id]
    }

    /// The primary that this node copies.
    pub fn my_primary(&self) -> Option<&Node> {
        self.get(self.myself().primary()?)
    }

    /// The node with this id.
    pub fn get(&self, id: NodeId) -> Option<&Node> {
        self.nodes.get(&id)
    }

    /// Every node, this one included, in order of id.
    pub fn nodes(&self) -> impl ExactSizeIterator<Item = &Node> + Clone {
        self.nodes.values()
    }

    /// The replicas of `primary`.
    pub fn replicas_of(&self, primary: NodeId) -> impl Iterator<Item = &Node> {
        self.nodes().filter(move |node| node.primary() == Some(primary))
    }

    /// The owner of `slot`.
    pub fn owner(&self, slot: Slot) -> Option<&Node> {
        self.nodes().find(|node| node.slots.contains(slot))
    }

    /// The slots that have an owner.
    pub fn assigned(&self) -> &SlotSet {
        &self.assigned
    }

    /// The epoch that `node` goes by: a replica's is its primary's.
    pub fn epoch_of(&self, node: &Node) -> Epoch {
        self.head_of(node).config_epoch
    }

    /// The primary of `node`, or `node` itself if it has none.
    pub(crate) fn head_of<'a>(&'a self, node: &'a Node) -> &'a Node {
        node.primary().and_then(|id| self.get(id)).unwrap_or(node)
    }

    pub(crate) fn myself_mut(&mut self) -> &mut Node {
        self.node_mut(self.my_id)
    }

    /// A node that is known to be on the map.
    pub(crate) fn node(&self, id: NodeId) -> &Node {
        &self.nodes[&id]
    }

    pub(crate) fn node_mut(&mut self, id: NodeId) -> &mut Node {
        self.nodes.get_mut(&id).expect("the node is on the map")
    }

    pub(crate) fn get_mut(&mut self, id: NodeId) -> Option<&mut Node> {
        self.nodes.get_mut(&id)
    }

    pub(crate) fn nodes_mut(&mut self) -> impl Iterator<Item = &mut Node> {
        self.nodes.values_mut()
    }

    pub(crate) fn peers(&self) -> impl Iterator<Item = &Node> {
        self.nodes().filter(|node| node.id != self.my_id)
    }

    pub(crate) fn peer_ids(&self) -> Vec<NodeId> {
        self.peers().map(|node| node.id).collect()
    }

    /// Every peer, starting at `start` and wrapping around. Ids are random, so this samples them fairly.
    pub(crate) fn peers_from(&self, start: NodeId) -> impl Iterator<Item = &Node> {
        let ring = self.nodes.range(start..).chain(self.nodes.range(..start));
        ring.map(|(_, node)| node).filter(|node| node.id != self.my_id)
    }

    pub(crate) fn shard(&self, shard: ShardId) -> impl Iterator<Item = &Node> {
        self.nodes().filter(move |node| node.shard == shard)
    }

    /// The nodes that own any of `slots`.
    pub(crate) fn owners_of<'a>(&'a self, slots: &'a SlotSet) -> impl Iterator<Item = &'a Node> {
        let any = self.assigned.intersects(slots);
        self.nodes().take_while(move |_| any).filter(|node| node.slots.intersects(slots))
    }

    /// Adds a node that owns nothing.
    pub(crate) fn insert(&mut self, node: Node) {
        debug_assert!(node.slots.is_empty() && !self.nodes.contains_key(&node.id));
        self.nodes.insert(node.id, node);
    }

    pub(crate) fn remove(&mut self, id: NodeId) {
        debug_assert_ne!(id, self.my_id);
        let Some(node) = self.nodes.remove(&id) else { return };
        self.assigned = &self.assigned - &node.slots;
        self.migrating.retain(|_, other| *other != id);
        self.importing.retain(|_, other| *other != id);
        for other in self.nodes.values_mut() {
            other.contact.reports.remove(&id);
            if other.primary() == Some(id) {
                other.role = Role::Replica(None);
            }
        }
    }

    /// Gives `slots` to `owner`, whoever had them.
    pub(crate) fn assign(&mut self, slots: &SlotSet, owner: NodeId) {
        self.unassign(slots);
        self.assigned = &self.assigned | slots;
        let node = self.node_mut(owner);
        node.slots = &node.slots | slots;
    }

    pub(crate) fn unassign(&mut self, slots: &SlotSet) {
        if !self.assigned.intersects(slots) {
            return;
        }
        self.assigned = &self.assigned - slots;
        for node in self.nodes.values_mut().filter(|node| node.slots.intersects(slots)) {
            node.slots = &node.slots - slots;
            node.disclaimed = &node.disclaimed - slots;
        }
    }

    /// Moves `id` and its replicas to `shard`.
    pub(crate) fn set_shard(&mut self, id: NodeId, shard: ShardId) {
        for node in self.nodes.values_mut().filter(|node| node.id == id || node.primary() == Some(id)) {
            node.shard = shard;
        }
    }
}
