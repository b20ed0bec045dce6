//! The change of owner that ends an atomic slot migration. The keys travel outside the bus, before it.
//!
//! Invariant: at most one shard accepts writes to a slot, and that shard holds all of its keys, even if a primary on
//! either side is replaced at any step.
//!
//! 1. The source *seals* the slots: it holds their writes. Once the target has everything, it sends `Commit`.
//! 2. The target *stages* the slots, then claims them in a new epoch, but holds their commands.
//! 3. The source hears the claim and drops its seal. Asked by the target, it answers `Clear`, and the target serves.
//!
//! Each side writes its step in the shard's ledger, and says nothing to the other until its replicas hold that ledger and
//! the data before it. Whoever is promoted carries on. A timeout alone lifts no seal: the source sends `Query`, and goes
//! on serving only when the target's shard answers `Clear`.

use std::collections::{BTreeMap, BTreeSet};

use super::gossip::Audience;
use super::{Cluster, Refusal, TICK};
use crate::ledger::{Ledger, Part, Transfer};
use crate::nodes_conf::Lineage;
use crate::wire::{Body, Condition, TransferStep};
use crate::{JobId, Node, NodeId, ShardId, SlotSet, Time};

#[derive(Default)]
pub(super) struct Transfers {
    /// Imports whose keys are still arriving.
    receiving: BTreeMap<JobId, (ShardId, SlotSet)>,
    /// Those of them that the replicas do not know of yet. A promoted one would not delete their keys.
    unannounced: BTreeSet<JobId>,
    /// This process's own seals, and when the target had everything.
    exports: BTreeMap<JobId, Option<Time>>,
    /// Imports whose source has told this process that it is sealed.
    confirmed: BTreeSet<JobId>,
    /// Whether a seal may have ended with its slots moved, which some member may not know yet.
    has_let_go: bool,
    /// Who waits for a `Clear`.
    askers: BTreeMap<JobId, NodeId>,
    sent: BTreeMap<JobId, (TransferStep, Time)>,
    /// On a replica: the primary's ledger, until the data before it has arrived.
    offered: Option<Ledger>,
    /// On a replica: when another shard last waited for this one's answer.
    asked: Option<Time>,
}

impl Transfers {
    pub fn is_offered(&self) -> bool {
        self.offered.is_some()
    }

    pub fn offer(&mut self, sender: NodeId, myself: &Node, ledger: &Ledger) {
        if myself.primary() == Some(sender) && ledger.version != 0 {
            self.offered = Some(ledger.clone());
        }
    }
}

impl Cluster {
    /// Whether this node could send `slots` to `target` now.
    pub(crate) fn check_export(&self, slots: &SlotSet, target: NodeId) -> Result<(), Refusal> {
        let target = self.check_peer(slots, target)?;
        if !target.is_ours() {
            return Err(Refusal::NotRedoubt);
        }
        (slots - &self.view.mine).iter().next().map_or(Ok(()), |slot| Err(Refusal::NotOwner(slot)))
    }

    /// The jobs in which this node's part is over: their slots moved, or here is why they did not.
    pub(crate) fn take_ended_transfers(&mut self) -> Vec<(JobId, Result<(), &'static str>)> {
        std::mem::take(&mut self.outbox.ended_transfers)
    }

    pub(crate) fn new_job_id(&mut self) -> JobId {
        JobId::random(&mut self.rng)
    }

    fn check_peer(&self, slots: &SlotSet, peer: NodeId) -> Result<&Node, Refusal> {
        let node = self.topology.get(peer).ok_or_else(|| Refusal::UnknownNode(peer.to_string()))?;
        let by_key = self.topology.migrating.keys().chain(self.topology.importing.keys()).copied().collect();
        if !self.me().is_primary() || self.is_recovering() || self.data.electing {
            Err(Refusal::NotServing)
        } else if !node.is_primary() {
            Err(Refusal::TargetNotPrimary)
        } else if node.shard == self.me().shard {
            Err(Refusal::SameShard)
        } else {
            (slots & &(&self.moving() | &by_key))
                .iter()
                .next()
                .map_or(Ok(node), |slot| Err(Refusal::Moving(slot)))
        }
    }

    /// The slots that are being imported atomically, or are changing owner.
    pub(super) fn moving(&self) -> SlotSet {
        self.transfers.receiving.values().fold(self.view.in_transfer.clone(), |all, (_, slots)| &all | slots)
    }

    /// The slots whose keys are arriving or have arrived, and are not yet this node's to expire or evict.
    pub fn arriving(&self) -> SlotSet {
        let sealed = self.vars.ledger.transfers.iter().filter(|transfer| transfer.part == Part::Sealed);
        sealed.fold(self.moving(), |all, transfer| &all - &transfer.slots)
    }

    /// Agrees to receive the keys of `slots`. The caller then deletes any that it has.
    pub(crate) fn begin_import(
        &mut self,
        now: Time,
        job: JobId,
        source: NodeId,
        slots: SlotSet,
    ) -> Result<(), Refusal> {
        self.now = now;
        let shard = self.check_peer(&slots, source)?.shard;
        if let Some(slot) = (&slots & &self.view.mine).iter().next() {
            return Err(Refusal::AlreadyOwner(slot));
        }
        if let Some(mate) = self.absent_mate() {
            return Err(Refusal::ReplicaAbsent(mate.label()));
        }
        self.edit_ledger(|ledger| ledger.copies = &ledger.copies | &slots);
        self.transfers.receiving.insert(job, (shard, slots));
        self.transfers.unannounced.insert(job);
        self.settle();
        Ok(())
    }

    /// Whether keys of this import may be written now. If not, they wait, or the job is about to end.
    pub fn admits_import(&self, job: JobId) -> bool {
        self.transfers.receiving.contains_key(&job)
            && !self.transfers.unannounced.contains(&job)
            && !self.pauses_writes()
    }

    /// Holds all further writes to `slots`. The last [`Cluster::supervise`] must cover every write made so far.
    pub(crate) fn seal(
        &mut self,
        now: Time,
        job: JobId,
        target: NodeId,
        slots: SlotSet,
    ) -> Result<(), Refusal> {
        self.now = now;
        self.check_export(&slots, target)?;
        let peer = self.topology.node(target).shard;
        let transfer = Transfer { job, part: Part::Sealed, peer, slots };
        self.edit_ledger(|ledger| ledger.transfers.push(transfer));
        self.transfers.exports.insert(job, None);
        self.settle();
        Ok(())
    }

    /// The target has applied every write to the sealed slots: change their owner.
    pub(crate) fn commit_export(&mut self, now: Time, job: JobId) {
        self.now = now;
        self.transfers.exports.entry(job).and_modify(|ordered| *ordered = ordered.or(Some(now)));
        self.settle();
    }

    /// Gives up an export or an import, unless its change of owner has begun. Tells whether it did.
    pub(crate) fn withdraw(&mut self, now: Time, job: JobId) -> bool {
        self.now = now;
        let has_ended = self.outbox.ended_transfers.iter().any(|(id, _)| *id == job);
        let may = !has_ended
            && (self.vars.ledger.find(job).is_none() || self.transfers.exports.get(&job) == Some(&None));
        if may {
            self.drop_transfer(job);
            self.settle();
        }
        may
    }

    /// The slots whose keys here are useless copies. Delete them, then call [`Cluster::on_swept`].
    pub fn leftovers(&self) -> SlotSet {
        let copies = &self.vars.ledger.copies;
        if copies.is_empty() || !self.me().is_primary() || self.is_recovering() {
            return SlotSet::default();
        }
        // A replaced primary's keys may turn out to be the last copy of its successor's.
        let kept = self.mates().fold(&self.view.mine | &self.moving(), |kept, mate| &kept | &mate.slots);
        copies - &kept
    }

    /// No key of `slots` is left, as of the last [`Cluster::supervise`].
    pub fn on_swept(&mut self, now: Time, slots: &SlotSet) {
        self.now = now;
        self.edit_ledger(|ledger| ledger.copies = &ledger.copies - slots);
        self.settle();
    }

    pub(super) fn edit_ledger(&mut self, edit: impl FnOnce(&mut Ledger)) {
        edit(&mut self.vars.ledger);
        (self.vars.ledger.version, self.vars.ledger.offset) = (self.rng.u64(1..), self.data.offset);
        self.commit();
        self.announce(Audience::Shard);
    }

    /// A replica takes its primary's ledger once it has the writes that came before.
    pub(super) fn copy_ledger(&mut self) {
        let has_data =
            |ledger: &mut Ledger| self.vars.copy == Lineage::Current && self.data.offset >= ledger.offset;
        if let Some(ledger) =
            self.transfers.offered.take_if(has_data).filter(|ledger| *ledger != self.vars.ledger)
        {
            self.vars.ledger = ledger;
            self.commit();
            self.announce(Audience::Shard);
        }
    }

    /// Whether `mate` holds this primary's ledger. Redis can only show that it has the data.
    fn holds_ledger(&self, mate: &Node) -> bool {
        let ledger = &self.vars.ledger;
        let holds_it = if mate.is_ours() {
            mate.contact.ledger_version == ledger.version
        } else {
            mate.offset >= ledger.offset
        };
        holds_it && !mate.is_primary()
    }

    /// Whether every member that could replace this primary now holds its ledger.
    fn is_ledger_shared(&self) -> bool {
        let has_nothing =
            |mate: &Node| mate.contact.heard.is_some() && !mate.has_copy() && !mate.is_primary();
        self.mates().all(|mate| mate.is_failed() || has_nothing(mate) || self.holds_ledger(mate))
    }

    /// Whether a source may give up its slots. Under `durability sync` even a member that has failed must know of
    /// that first: promoted later, it would catch up on the data, but not on the ledger.
    fn may_let_go(&self) -> bool {
        let is_replaced_primary = |mate: &Node| mate.is_primary() && mate.is_failed();
        !self.data.in_group || self.mates().all(|mate| self.holds_ledger(mate) || is_replaced_primary(mate))
    }

    /// A member that cannot receive imported keys. Were it promoted later, they would all be lost.
    fn absent_mate(&self) -> Option<&Node> {
        self.mates()
            .find(|mate| !mate.is_ok() || (mate.is_ours() && !mate.condition.contains(Condition::LINKED)))
    }

    /// Whether this replica's shard needs a primary for a transfer's sake, though it may own no slot.
    pub(super) fn awaits_transfer(&self) -> bool {
        !self.vars.ledger.transfers.is_empty()
            || self.transfers.asked.is_some_and(|at| self.since(at) < self.timeout())
    }

    /// A new primary cannot know whether its predecessor claimed what it had staged, so it cannot back out.
    pub(super) fn inherit_transfers(&mut self) {
        self.transfers = Transfers { has_let_go: true, ..Transfers::default() };
        self.edit_ledger(|ledger| {
            for transfer in ledger.transfers.iter_mut().filter(|transfer| transfer.part == Part::Staged) {
                transfer.part = Part::Committed;
            }
        });
    }

    /// A restarted primary knows that it never claimed what is merely staged, and may have lost those keys.
    pub(super) fn resume_transfers(&mut self) {
        self.transfers.has_let_go = true;
        self.edit_ledger(|ledger| ledger.transfers.retain(|transfer| transfer.part != Part::Staged));
    }

    /// This node stops being a primary. Its successor has the ledger.
    pub(super) fn abandon_transfers(&mut self) {
        let Transfers { receiving, exports, confirmed, .. } = std::mem::take(&mut self.transfers);
        for job in receiving.into_keys().chain(exports.into_keys()).chain(confirmed) {
            let sealed = self.vars.ledger.find(job).filter(|transfer| transfer.part == Part::Sealed);
            let moved = sealed.is_some_and(|transfer| self.has_arrived(transfer));
            self.outbox
                .ended_transfers
                .push((job, if moved { Ok(()) } else { Err("this node is no longer a primary") }));
        }
    }

    fn has_arrived(&self, sealed: &Transfer) -> bool {
        !self.me().slots.intersects(&sealed.slots)
            && self.topology.owners_of(&sealed.slots).any(|owner| owner.shard == sealed.peer)
    }

    pub(super) fn on_transfer_step(&mut self, from: NodeId, job: JobId, step: TransferStep) {
        if !self.me().is_primary() {
            self.transfers.asked = Some(self.now);
            return;
        }
        if self.is_recovering() {
            return;
        }
        match (step, self.vars.ledger.find(job).cloned()) {
            (TransferStep::Clear, Some(transfer)) if transfer.peer == self.topology.node(from).shard => {
                self.conclude(&transfer)
            }
            (TransferStep::Clear, _) => {}
            (_, Some(Transfer { part: Part::Sealed, .. })) => _ = self.transfers.askers.insert(job, from),
            (TransferStep::Commit, Some(_)) | (_, Some(Transfer { part: Part::Committed, .. })) => {
                self.transfers.confirmed.insert(job);
            }
            (TransferStep::Commit, None)
                if let Some((peer, slots)) = self.transfers.receiving.remove(&job) =>
            {
                let transfer = Transfer { job, part: Part::Staged, peer, slots };
                self.edit_ledger(|ledger| ledger.transfers.push(transfer));
                self.transfers.confirmed.insert(job);
            }
            (_, staged) => {
                if staged.is_some() || self.transfers.receiving.contains_key(&job) {
                    self.end_transfer(job, Err("the source gave up"));
                }
                self.transfers.askers.insert(job, from);
            }
        }
    }

    fn waits_on_ledger(&self) -> bool {
        let Transfers { askers, unannounced, .. } = &self.transfers;
        self.me().is_primary()
            && !(self.vars.ledger.transfers.is_empty() && askers.is_empty() && unannounced.is_empty())
    }

    pub(super) fn drive_transfers(&mut self) {
        if !self.waits_on_ledger() {
            return;
        }
        let may_act = self.is_ledger_shared() && self.may_raise_epoch() && !self.data.electing;
        if self.is_ledger_shared() {
            self.transfers.unannounced.clear();
        }
        let may_let_go = may_act && self.may_let_go();
        let may_clear = if self.transfers.has_let_go { may_let_go } else { may_act };
        self.transfers.has_let_go &= !may_let_go;
        let is_clear = |job: &JobId, _: &mut _| may_clear && self.vars.ledger.find(*job).is_none();
        for (job, asker) in self.transfers.askers.extract_if(.., is_clear).collect::<Vec<_>>() {
            self.send(asker, Body::Transfer(job, TransferStep::Clear));
        }
        for transfer in self.vars.ledger.transfers.clone() {
            let job = transfer.job;
            if self.is_recovering() {
                return;
            } else if self.topology.shard(transfer.peer).all(|node| node.replaced) {
                self.conclude(&transfer);
            } else if transfer.part == Part::Sealed {
                match self.transfers.exports.get(&job) {
                    _ if !self.me().slots.intersects(&transfer.slots) => self.conclude(&transfer),
                    Some(None) => {}
                    Some(Some(ordered)) if self.since(*ordered) < self.timeout() => {
                        if may_let_go {
                            self.tell_peer_shard(&transfer, TransferStep::Commit);
                        }
                    }
                    _ => self.tell_peer_shard(&transfer, TransferStep::Query),
                }
            } else if transfer.part == Part::Staged {
                if self.absent_mate().is_some() {
                    self.end_transfer(job, Err("a replica of the target fell out of sync"));
                } else if may_act && self.mates().all(|mate| self.holds_ledger(mate)) {
                    self.claim(job, &transfer.slots);
                }
            } else {
                // The claim is repeated if the sealed source has since outranked it, as after a failover there.
                if may_act
                    && self.transfers.confirmed.contains(&job)
                    && !(&transfer.slots - &self.me().slots).is_empty()
                {
                    self.claim(job, &transfer.slots);
                }
                self.tell_peer_shard(&transfer, TransferStep::Query);
            }
        }
    }

    fn claim(&mut self, job: JobId, slots: &SlotSet) {
        for transfer in self.vars.ledger.transfers.iter_mut().filter(|transfer| transfer.job == job) {
            transfer.part = Part::Committed;
        }
        self.take_slots(slots);
        self.raise_epoch();
        log::info!("Claiming slots {slots:?} in epoch {}", self.me().config_epoch);
    }

    /// Ends a transfer that the other shard is done with.
    fn conclude(&mut self, transfer: &Transfer) {
        let Transfer { job, slots, .. } = transfer;
        if transfer.part == Part::Sealed {
            self.transfers.has_let_go |= self.has_arrived(transfer);
            let outcome =
                if self.has_arrived(transfer) { Ok(()) } else { Err("the target did not take the slots") };
            return self.end_transfer(*job, outcome);
        }
        if !(slots - &self.me().slots).is_empty() {
            let shard = self.me().shard;
            if self
                .topology
                .owners_of(slots)
                .any(|owner| owner.shard != shard && !owner.replaced && owner.claimed().intersects(slots))
            {
                return self.end_transfer(*job, Err("the source kept the slots"));
            }
            // The source gave them up to this node's predecessor.
            if !self.may_raise_epoch() {
                return;
            }
            self.claim(*job, slots);
        }
        self.end_transfer(*job, Ok(()));
    }

    fn end_transfer(&mut self, job: JobId, outcome: Result<(), &'static str>) {
        self.drop_transfer(job);
        self.outbox.ended_transfers.push((job, outcome));
    }

    fn drop_transfer(&mut self, job: JobId) {
        self.transfers.receiving.remove(&job);
        self.transfers.exports.remove(&job);
        self.transfers.confirmed.remove(&job);
        self.transfers.sent.remove(&job);
        self.view.stale = true;
        if let Some(slots) = self.vars.ledger.find(job).map(|transfer| transfer.slots.clone()) {
            let mine = self.me().slots.clone();
            self.edit_ledger(|ledger| {
                ledger.transfers.retain(|transfer| transfer.job != job);
                ledger.copies = &(&ledger.copies | &slots) - &mine;
            });
        }
    }

    /// Tells every member, since its primary may have changed unheard, and a replica may need a reason to stand.
    fn tell_peer_shard(&mut self, transfer: &Transfer, step: TransferStep) {
        if self
            .transfers
            .sent
            .get(&transfer.job)
            .is_some_and(|&(last, at)| last == step && self.since(at) < TICK)
        {
            return;
        }
        self.transfers.sent.insert(transfer.job, (step, self.now));
        let members = self.topology.shard(transfer.peer).filter(|node| node.is_ours());
        for id in members.map(|node| node.id).collect::<Vec<_>>() {
            self.send(id, Body::Transfer(transfer.job, step));
        }
    }

    /// Sends the ledger again while a member lacks it, since a ping may have been lost with its link.
    pub(super) fn repeat_ledger(&mut self) {
        if self.waits_on_ledger() && !self.mates().all(|mate| self.holds_ledger(mate)) {
            for id in self.view.mates.clone() {
                self.ping(id);
            }
        }
    }
}
