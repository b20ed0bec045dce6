//! The changes that an administrator makes with `CLUSTER` subcommands.

use super::Cluster;
use super::gossip::Audience;
use super::receive::BAN;
use crate::nodes_conf::Vars;
use crate::{Address, Epoch, JobId, Node, NodeId, Role, ShardId, Slot, SlotSet, Time, Topology};

/// Why a command is refused. Where Redis has a wording it is kept, since tools match on it.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum Refusal {
    #[error("Unknown node {0}")]
    UnknownNode(String),
    #[error("I don't know about node {0}")]
    UnknownPeer(String),
    #[error("Slot {0} is already busy")]
    SlotBusy(Slot),
    #[error("Slot {0} is already unassigned")]
    SlotUnassigned(Slot),
    #[error("Only a master can be given slots")]
    SlotsOnReplica,
    #[error("Please use SETSLOT only with masters.")]
    SetSlotOnReplica,
    #[error("I'm not the owner of hash slot {0}")]
    NotOwner(Slot),
    #[error("I'm already the owner of hash slot {0}")]
    AlreadyOwner(Slot),
    #[error("Target node is not a master")]
    TargetNotPrimary,
    #[error("Can't assign hashslot {0} to a different node while I still hold keys for this hash slot.")]
    SlotHasKeys(Slot),
    #[error("Slot {0} is already being migrated")]
    Moving(Slot),
    #[error("Slot migration {0} has run before")]
    RepeatedJob(JobId),
    #[error("Replica {0} of the target is not in sync: wait for it, or remove it with CLUSTER FORGET")]
    ReplicaAbsent(String),
    #[error("Slots can only be migrated by a master that is serving")]
    NotServing,
    #[error("Slots can only be migrated to another shard")]
    SameShard,
    #[error("The target is not a Redoubt node: move its slots with SETSLOT and MIGRATE")]
    NotRedoubt,
    #[error("I tried hard but I can't forget myself...")]
    ForgetMyself,
    #[error("Can't forget my master!")]
    ForgetPrimary,
    #[error("Can't replicate myself")]
    ReplicateMyself,
    #[error("I can only replicate a master, not a replica.")]
    ReplicateReplica,
    #[error("To set a master the node must be empty and without assigned slots.")]
    NotEmpty,
    #[error("You should send CLUSTER FAILOVER to a replica")]
    FailoverOnPrimary,
    #[error("I'm a replica but my master is unknown to me")]
    PrimaryUnknown,
    #[error("Master is down or failed, please use CLUSTER FAILOVER FORCE")]
    PrimaryDown,
    #[error("This node is shutting down")]
    Stopping,
    #[error("The user can assign a config epoch only when the node does not know any other node.")]
    EpochWithPeers,
    #[error("Node config epoch is already non-zero")]
    EpochAlreadySet,
    #[error("CLUSTER RESET can't be called with master nodes containing keys")]
    ResetWithKeys,
}

/// The forms of `CLUSTER SETSLOT`.
#[derive(Clone, Copy, Debug)]
pub enum SetSlot {
    /// Its keys are leaving for this node.
    Migrating(NodeId),
    /// Its keys are arriving from this node.
    Importing(NodeId),
    /// Neither.
    Stable,
    /// It belongs to this node.
    Node {
        /// The new owner.
        owner: NodeId,
        /// Whether any of its keys are here.
        has_keys: bool,
    },
}

impl Cluster {
    /// Runs a command, and tells the others what it changed.
    fn administer<T>(
        &mut self,
        now: Time,
        command: impl FnOnce(&mut Self) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        self.now = now;
        let outcome = command(self)?;
        self.commit();
        self.settle();
        Ok(outcome)
    }

    /// `CLUSTER MEET`.
    pub fn meet(&mut self, now: Time, address: Address) {
        self.now = now;
        self.start_handshake(address);
    }

    /// `CLUSTER FORGET`.
    pub fn forget(&mut self, now: Time, id: NodeId) -> Result<(), Refusal> {
        self.administer(now, |cluster| match cluster.topology.get(id) {
            // Gossip may have done it first. A tool that tells every node must not fail on that.
            None if cluster.banned.contains_key(&id) => Ok(()),
            None => Err(Refusal::UnknownNode(id.to_string())),
            Some(_) if id == cluster.my_id() => Err(Refusal::ForgetMyself),
            Some(_) if cluster.me().primary() == Some(id) => Err(Refusal::ForgetPrimary),
            Some(_) => {
                cluster.remove_node(id, BAN);
                cluster.announce(Audience::Everyone);
                Ok(())
            }
        })
    }

    /// `CLUSTER REPLICATE`.
    pub fn replicate(&mut self, now: Time, id: NodeId) -> Result<(), Refusal> {
        self.administer(now, |cluster| {
            let me = cluster.me();
            match cluster.topology.get(id) {
                None => Err(Refusal::UnknownNode(id.to_string())),
                Some(_) if id == me.id => Err(Refusal::ReplicateMyself),
                Some(node) if !node.is_primary() => Err(Refusal::ReplicateReplica),
                Some(_) if me.is_primary() && (me.owns_slots() || cluster.data.has_keys) => {
                    Err(Refusal::NotEmpty)
                }
                Some(_) => {
                    cluster.follow(id);
                    Ok(())
                }
            }
        })
    }

    /// `CLUSTER ADDSLOTS`.
    pub fn add_slots(&mut self, now: Time, slots: &SlotSet) -> Result<(), Refusal> {
        self.administer(now, |cluster| {
            if let Some(slot) = (slots & &(cluster.topology.assigned() | &cluster.moving())).iter().next() {
                return Err(Refusal::SlotBusy(slot));
            }
            if !cluster.me().is_primary() {
                return Err(Refusal::SlotsOnReplica);
            }
            cluster.take_slots(slots);
            Ok(())
        })
    }

    /// `CLUSTER DELSLOTS` and `FLUSHSLOTS`.
    pub fn delete_slots(&mut self, now: Time, slots: &SlotSet) -> Result<(), Refusal> {
        self.administer(now, |cluster| {
            if let Some(slot) = (slots - cluster.topology.assigned()).iter().next() {
                return Err(Refusal::SlotUnassigned(slot));
            }
            if let Some(slot) = (slots & &cluster.moving()).iter().next() {
                return Err(Refusal::Moving(slot));
            }
            cluster.topology.unassign(slots);
            Ok(())
        })
    }

    pub(super) fn take_slots(&mut self, slots: &SlotSet) {
        if !self.me().owns_slots() && self.topology.nodes().any(|node| !node.is_primary()) {
            self.topology.myself_mut().wants_replica = true;
        }
        self.topology.importing.retain(|&slot, _| !slots.contains(slot));
        self.topology.assign(slots, self.my_id());
        self.announce(Audience::Everyone);
    }

    /// `CLUSTER SETSLOT`.
    pub fn set_slot(&mut self, now: Time, slot: Slot, change: SetSlot) -> Result<(), Refusal> {
        self.administer(now, |cluster| {
            if !cluster.me().is_primary() {
                return Err(Refusal::SetSlotOnReplica);
            }
            if cluster.moving().contains(slot) {
                return Err(Refusal::Moving(slot));
            }
            let is_mine = cluster.me().slots.contains(slot);
            let topology = &mut cluster.topology;
            match change {
                SetSlot::Migrating(_) if !is_mine => return Err(Refusal::NotOwner(slot)),
                SetSlot::Importing(_) if is_mine => return Err(Refusal::AlreadyOwner(slot)),
                SetSlot::Migrating(to) => {
                    check_primary(topology.get(to).ok_or_else(|| Refusal::UnknownPeer(to.to_string()))?)?;
                    topology.migrating.insert(slot, to);
                }
                SetSlot::Importing(from) => {
                    check_primary(topology.get(from).ok_or_else(|| Refusal::UnknownPeer(from.to_string()))?)?;
                    topology.importing.insert(slot, from);
                }
                SetSlot::Stable => {
                    topology.migrating.remove(&slot);
                    topology.importing.remove(&slot);
                }
                SetSlot::Node { owner, has_keys } => cluster.set_owner(slot, owner, has_keys)?,
            }
            Ok(())
        })
    }

    fn set_owner(&mut self, slot: Slot, owner: NodeId, has_keys: bool) -> Result<(), Refusal> {
        check_primary(self.topology.get(owner).ok_or_else(|| Refusal::UnknownNode(owner.to_string()))?)?;
        let (slots, was_mine) = (SlotSet::from_iter([slot]), self.me().slots.contains(slot));
        if owner != self.my_id() && was_mine && has_keys {
            return Err(Refusal::SlotHasKeys(slot));
        }
        if !has_keys {
            self.topology.migrating.remove(&slot);
        }
        if owner == self.my_id() {
            let was_importing = self.topology.importing.contains_key(&slot);
            self.take_slots(&slots);
            if was_importing {
                self.bump();
            }
        } else {
            self.topology.assign(&slots, owner);
            if was_mine && !self.me().owns_slots() && self.settings.allow_replica_migration {
                self.follow(owner);
            }
        }
        Ok(())
    }

    /// `CLUSTER BUMPEPOCH`: takes a new epoch unless this node's is already the highest. Tells whether it did.
    pub fn bump_epoch(&mut self, now: Time) -> bool {
        self.administer(now, |cluster| Ok(cluster.bump())) == Ok(true)
    }

    fn bump(&mut self) -> bool {
        let epoch = self.me().config_epoch;
        let is_behind = epoch == Epoch(0) || epoch < self.vars.current_epoch;
        if is_behind {
            self.raise_epoch();
        }
        is_behind
    }

    /// `CLUSTER SET-CONFIG-EPOCH`.
    pub fn set_config_epoch(&mut self, now: Time, epoch: Epoch) -> Result<(), Refusal> {
        self.administer(now, |cluster| {
            if cluster.topology.nodes().len() > 1 || !cluster.links.handshakes.is_empty() {
                return Err(Refusal::EpochWithPeers);
            }
            if cluster.me().config_epoch != Epoch(0) {
                return Err(Refusal::EpochAlreadySet);
            }
            cluster.topology.myself_mut().config_epoch = epoch;
            cluster.vars.current_epoch = cluster.vars.current_epoch.max(epoch);
            Ok(())
        })
    }

    /// `CLUSTER RESET`: forgets the cluster, and if `hard` this node's id and epochs too. A replica's caller then
    /// deletes its data.
    pub fn reset(&mut self, now: Time, hard: bool) -> Result<(), Refusal> {
        self.administer(now, |cluster| {
            if cluster.me().is_primary() && cluster.data.has_keys {
                return Err(Refusal::ResetWithKeys);
            }
            cluster.abandon_transfers();
            cluster.close_all_links();
            cluster.links.handshakes.clear();
            let mut myself = cluster.me().clone();
            (myself.role, myself.slots) = (Role::Primary, SlotSet::default());
            (myself.shard, myself.wants_replica) = (ShardId::random(&mut cluster.rng), false);
            let Vars { current_epoch, last_vote_epoch, .. } = std::mem::take(&mut cluster.vars);
            if hard {
                (myself.id, myself.config_epoch) = (NodeId::random(&mut cluster.rng), Epoch(0));
                myself.shard = myself.id.into();
                log::info!("Node hard reset, now I'm {}", myself.id);
            } else {
                (cluster.vars.current_epoch, cluster.vars.last_vote_epoch) = (current_epoch, last_vote_epoch);
            }
            cluster.topology = Topology::new(myself);
            (cluster.campaign, cluster.proposer, cluster.fresh_at) = (None, None, None);
            cluster.banned.clear();
            cluster.handover.end();
            cluster.recovery.end();
            Ok(())
        })
    }
}

fn check_primary(node: &Node) -> Result<(), Refusal> {
    if node.is_primary() { Ok(()) } else { Err(Refusal::TargetNotPrimary) }
}
