//! Who owns which slots.
//!
//! Of two claims to a slot the one with the higher epoch wins, and no two primaries keep the same epoch. A primary
//! raises its epoch outside an election only while it knows that it has not been replaced: otherwise it would take its
//! shard's slots back from its successor.

use super::Cluster;
use super::gossip::Audience;
use crate::node::Kind;
use crate::wire::{Body, Condition, Header, NodeFlags};
use crate::{Epoch, LinkId, Node, NodeId, Role, ShardId, SlotSet};

impl Cluster {
    /// Takes in the role, shard and slots that a header states.
    pub(super) fn learn_role(&mut self, header: &Header, shard: Option<ShardId>) {
        let id = header.sender;
        if header.primary.is_some() || header.flags.contains(NodeFlags::REPLICA) {
            return self.learn_replica(header, shard);
        }
        let node = self.topology.node(id);
        // A Redis 7.0 replica that turns primary without slots was reset, not promoted.
        let was_reset = node.kind == Kind::Stock && !node.is_primary() && header.slots.is_empty();
        let moved = shard.or(was_reset.then(|| id.into())).filter(|&shard| shard != node.shard);
        self.make_primary(id);
        if let Some(shard) = moved {
            self.topology.set_shard(id, shard);
            self.changed();
        }
        if header.config_epoch >= self.topology.node(id).config_epoch {
            self.apply_claim(id, header.config_epoch, &header.slots);
        }
    }

    fn learn_replica(&mut self, header: &Header, shard: Option<ShardId>) {
        let (id, role) = (header.sender, Role::Replica(header.primary));
        let node = self.topology.node(id);
        let primary = header.primary.and_then(|primary| self.topology.get(primary));
        let shard = primary.map(|primary| primary.shard).or(shard).unwrap_or(node.shard);
        if (node.role, node.shard) == (role, shard) {
            return;
        }
        // A primary's word that it follows its successor may outrun the successor's own. Its slots go with it.
        if let Some(successor) = primary.filter(|primary| node.is_primary() && primary.shard == node.shard) {
            self.on_update(successor.id, header.config_epoch, &header.slots);
        }
        let left = self.topology.node(id).slots.clone();
        self.topology.unassign(&left);
        let node = self.topology.node_mut(id);
        (node.role, node.shard, node.contact.voted) = (role, shard, None);
        if let Some(primary) = header.primary.and_then(|primary| self.topology.get_mut(primary)) {
            primary.wants_replica = true;
        }
        // A primary that restarts must know whom to ask for its data.
        if shard == self.me().shard { self.commit() } else { self.changed() }
    }

    fn make_primary(&mut self, id: NodeId) {
        let node = self.topology.node_mut(id);
        if !node.is_primary() {
            (node.role, node.wants_replica) = (Role::Primary, node.primary().is_some());
            self.changed();
        }
    }

    /// Takes in what a third node says about a primary.
    pub(super) fn on_update(&mut self, owner: NodeId, epoch: Epoch, slots: &SlotSet) {
        if owner != self.my_id() && self.topology.get(owner).is_some_and(|node| epoch > node.config_epoch) {
            self.make_primary(owner);
            self.apply_claim(owner, epoch, slots);
        }
    }

    fn apply_claim(&mut self, claimant: NodeId, epoch: Epoch, claimed: &SlotSet) {
        let node = self.topology.node_mut(claimant);
        let disclaimed = &node.slots - claimed;
        let mut wanted = claimed - &node.slots;
        if (node.config_epoch, &node.disclaimed) != (epoch, &disclaimed) {
            (node.config_epoch, node.disclaimed) = (epoch, disclaimed);
            self.vars.current_epoch = self.vars.current_epoch.max(epoch);
            self.changed();
        }
        if wanted.is_empty() {
            return;
        }
        // A slot that is being imported key by key changes hands only by `CLUSTER SETSLOT`.
        wanted = &wanted - &self.topology.importing.keys().copied().collect();
        let shard = self.topology.node(claimant).shard;
        // A primary can raise its epoch just before it dies, unheard by those who then elect its replica to the same.
        let is_predecessor =
            |owner: &Node| owner.config_epoch == epoch && owner.shard == shard && owner.is_failed();
        let holders = self
            .topology
            .owners_of(&wanted)
            .filter(|owner| owner.config_epoch >= epoch && !is_predecessor(owner));
        let won = holders.fold(wanted.clone(), |won, owner| &won - &owner.claimed());
        if won.is_empty() {
            return;
        }

        let head = self.topology.head_of(self.me()).id;
        let lost = &self.topology.node(head).slots & &won;
        self.topology.assign(&won, claimant);
        self.changed();
        if lost.is_empty() {
            return;
        }
        self.topology.migrating.retain(|&slot, _| !lost.contains(slot));
        let emptied = !self.topology.node(head).owns_slots();
        let has_successor = self.mates().any(Node::owns_slots);
        if emptied && (shard == self.me().shard || (self.settings.allow_replica_migration && !has_successor))
        {
            self.follow(claimant);
        } else if head == self.my_id() {
            log::info!("Slots {lost:?} now belong to node {}", self.topology.node(claimant));
            self.edit_ledger(|ledger| ledger.copies = &ledger.copies | &lost);
            self.announce(Audience::Everyone);
        } else if self.topology.node(head).is_ours() {
            // In case this replica is promoted before its primary's ledger says so.
            self.vars.ledger.copies = &self.vars.ledger.copies | &lost;
        }
    }

    /// The primary whose later claim makes the one in `header` stale.
    pub(super) fn outranking(&self, header: &Header) -> Option<NodeId> {
        let head = self.topology.head_of(self.topology.node(header.sender));
        let is_later = |node: &&Node| node.config_epoch > header.config_epoch;
        let contested = &header.slots - &head.slots;
        let rival = self
            .topology
            .owners_of(&contested)
            .filter(is_later)
            .find(|node| node.claimed().intersects(&contested));
        rival
            .or(Some(head).filter(|head| head.id != header.sender && head.is_primary()).filter(is_later))
            .map(|node| node.id)
    }

    /// Tells the sender of a stale claim who owns those slots, in case it cannot reach that node itself.
    pub(super) fn correct_stale_claim(&mut self, link: LinkId, header: &Header) {
        if let Some(owner) = self.outranking(header) {
            let node = self.topology.node(owner);
            let update = Body::Update { owner, epoch: node.config_epoch, slots: node.claimed() };
            let message = self.message(header.sender, update);
            self.send_on(link, message);
        }
    }

    /// Of two primaries with one epoch, the one with the lower id takes a new one.
    pub(super) fn resolve_collision(&mut self, header: &Header) {
        self.refresh_view();
        let (me, other) = (self.me(), self.topology.node(header.sender));
        let collides = me.is_primary() && other.is_primary() && header.config_epoch == me.config_epoch;
        let my_turn = me.id < other.id || other.condition.contains(Condition::RECOVERING);
        // A former primary that has lost its slots will follow its successor instead.
        let may = if me.owns_slots() { self.may_raise_epoch() } else { other.shard != me.shard };
        if collides && my_turn && may {
            self.raise_epoch();
            log::debug!(
                "Config epoch collision with node {}: now at {}",
                header.sender,
                self.me().config_epoch
            );
        }
    }

    pub(super) fn may_raise_epoch(&self) -> bool {
        self.has_authority(self.now) && !self.pauses_writes()
    }

    /// Takes an epoch above all known ones, without a vote.
    pub(super) fn raise_epoch(&mut self) {
        self.vars.current_epoch = self.vars.current_epoch.next();
        self.topology.myself_mut().config_epoch = self.vars.current_epoch;
        self.commit();
        // A new epoch on no slots is no news to anyone.
        if self.me().owns_slots() {
            self.announce(Audience::Everyone);
        }
    }
}
