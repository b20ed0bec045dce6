//! A replica's campaign to replace its primary.
//!
//! Invariant: a replica stands unasked only if it holds the shard's data, and it lets a replica that holds more go first.

use std::collections::BTreeSet;
use std::time::Duration;

use super::ballot::Verdict;
use super::gossip::Audience;
use super::{Cluster, TICK};
use crate::nodes_conf::Lineage;
use crate::wire::{Body, Condition};
use crate::{Epoch, Node, NodeId, Promotion, PromotionKind, Role, Time};

/// Redis's wait, and its random addition, for the news of the failure and the other replicas' offsets to spread.
const STOCK_DELAY: Duration = Duration::from_millis(500);
/// The first random wait after an epoch went to another shard's candidate. It doubles with each further clash.
const CLASH_BACKOFF: Duration = Duration::from_millis(40);

pub(super) struct Campaign {
    kind: PromotionKind,
    began: Time,
    /// No new round starts before this.
    not_before: Time,
    rounds: u32,
    round: Option<Round>,
}

struct Round {
    epoch: Epoch,
    started: Time,
    asked_at: Option<Time>,
    votes: BTreeSet<NodeId>,
}

impl Campaign {
    pub fn deadline(&self, now: Time) -> Option<Time> {
        Some(self.not_before).filter(|&at| at > now)
    }
}

impl Cluster {
    /// How long a vote can be used, and so how long its voter holds back another.
    pub(super) fn election_timeout(&self) -> Duration {
        (2 * self.timeout()).max(Duration::from_secs(2))
    }

    /// Whether this replica would stand if its primary failed.
    pub(super) fn is_eligible(&self) -> bool {
        let Some(primary) = self.topology.my_primary() else { return false };
        if self.settings.no_failover || self.handover.is_stopping() || self.data.loading {
            return false;
        }
        if self.vars.copy == Lineage::None {
            let is_empty = |mate: &Node| {
                mate.is_ok()
                    && mate.contact.boot.is_some()
                    && !mate.condition.intersects(Condition::COPY | Condition::LOADING)
            };
            return primary.replaced && self.mates().all(is_empty);
        }
        let is_fresh = match (self.fresh_at, self.settings.max_data_age) {
            (Some(at), Some(limit)) => self.since(at) <= limit + self.timeout(),
            (Some(_), None) => true,
            // It has restarted, and its primary may be about to return with more.
            (None, limit) => limit.is_none() && !self.settings.restart_guard,
        };
        is_fresh || has_lost_data(primary) || self.data.in_group
    }

    fn reason_to_stand(&self) -> Option<PromotionKind> {
        let primary = self.topology.my_primary()?;
        if let Some(kind) = self.ordered_promotion() {
            return Some(kind);
        }
        let is_needed = primary.owns_slots() || self.awaits_transfer();
        let kind =
            if self.vars.copy == Lineage::None { PromotionKind::Empty } else { PromotionKind::Failover };
        (primary.is_failed() && is_needed && self.is_eligible()).then_some(kind)
    }

    pub(super) fn campaign(&mut self) {
        let Some(kind) = self.reason_to_stand() else {
            self.campaign = None;
            return;
        };
        let mut campaign = match self.campaign.take().filter(|campaign| campaign.kind == kind) {
            Some(campaign) => campaign,
            None => {
                let prompt =
                    is_forced(kind) || (self.settings.fast_failover && self.mates().all(Node::is_ours));
                let delay = if prompt { Duration::ZERO } else { STOCK_DELAY + self.jitter(STOCK_DELAY) };
                Campaign { kind, began: self.now, not_before: self.now + delay, rounds: 0, round: None }
            }
        };
        let head_epoch = self.topology.epoch_of(self.me());
        if campaign.round.take_if(|round| self.since(round.started) >= self.election_timeout()).is_some() {
            log::info!("The failover election expired without a majority");
            campaign.not_before = self.now + STOCK_DELAY / 2 + self.jitter(STOCK_DELAY);
        }
        // A win in an epoch that the primary has meanwhile reached would not outrank it.
        campaign.round.take_if(|round| round.epoch <= head_epoch);
        if campaign.round.is_none() && self.now >= campaign.not_before && self.is_my_turn(&campaign) {
            self.vars.current_epoch = self.vars.current_epoch.next();
            self.outbox.want_save();
            let epoch = self.vars.current_epoch;
            log::info!("Starting a failover election for epoch {epoch}");
            campaign.round = Some(Round { epoch, started: self.now, asked_at: None, votes: BTreeSet::new() });
            campaign.rounds += 1;
        }
        self.campaign = Some(campaign);
        self.request_votes();

        let round = self.campaign.as_ref().and_then(|campaign| campaign.round.as_ref());
        if let Some(round) = round.filter(|round| self.view.is_quorum(&round.votes)) {
            log::info!("Failover election won: I'm the new master");
            self.promote(kind, round.epoch, round.started);
        }
    }

    fn is_my_turn(&self, campaign: &Campaign) -> bool {
        let Some(primary) = self.topology.my_primary() else { return false };
        if is_forced(campaign.kind) {
            return true;
        }
        let others = || self.mates().filter(|mate| mate.is_ok() && !mate.is_primary());
        let waited = self.since(campaign.began);
        let all_reported = others().all(|mate| !mate.is_ours() || mate.condition.contains(Condition::BEREFT));
        let may_stand = |mate: &&Node| {
            let unhindered = !mate.no_failover && !mate.is_stopping();
            mate.condition.contains(Condition::ELIGIBLE)
                || (unhindered && (!mate.is_ours() || (has_lost_data(primary) && mate.has_copy())))
        };
        let mine = (self.vars.copy == Lineage::Current, self.data.offset, self.my_id());
        let standing = |mate: &Node| {
            (!mate.is_ours() || mate.condition.contains(Condition::CURRENT), mate.offset, mate.id)
        };
        let ahead = others().filter(may_stand).filter(|mate| standing(mate) > mine).count() as u32;
        !self.is_bound_to(primary)
            && (all_reported || waited > self.timeout())
            && waited >= self.timeout().max(Duration::from_secs(1)) * ahead
    }

    /// Our voters are asked again each tick, since they refuse while a promise binds them. Redis is asked once.
    fn request_votes(&mut self) {
        let (now, my_id) = (self.now, self.my_id());
        let (Some(campaign), Some(primary)) = (&mut self.campaign, self.topology.myself().primary()) else {
            return;
        };
        let Some(round) =
            campaign.round.as_mut().filter(|round| round.asked_at.is_none_or(|at| now >= at + TICK / 2))
        else {
            return;
        };
        let (epoch, forced, first) =
            (round.epoch, is_forced(campaign.kind), round.asked_at.replace(now).is_none());
        let undecided: Vec<_> =
            self.view.electorate.iter().copied().filter(|id| !round.votes.contains(id)).collect();
        for voter in undecided {
            if voter == my_id {
                match self.consider_vote(my_id, epoch, forced) {
                    Verdict::Granted => self.on_vote(my_id, epoch),
                    Verdict::EpochSpent => self.on_epoch_spent(epoch),
                    Verdict::Refused(_) => {}
                }
            } else if first || self.topology.get(voter).is_some_and(|node| node.is_ours() && node.is_ok()) {
                if !forced {
                    self.send(voter, Body::Fail(primary));
                }
                self.send_with(voter, Body::VoteRequest, |header| {
                    (header.current_epoch, header.forced) = (epoch, forced)
                });
            }
        }
    }

    pub(super) fn on_vote(&mut self, voter: NodeId, epoch: Epoch) {
        let round = self.campaign.as_mut().and_then(|campaign| campaign.round.as_mut());
        if let Some(round) = round.filter(|round| round.epoch == epoch) {
            round.votes.insert(voter);
        }
    }

    /// Two shards that lose their primaries together ask for the same epoch. Redis would wait out the election.
    pub(super) fn on_epoch_spent(&mut self, epoch: Epoch) {
        let Some(mut campaign) = self.campaign.take() else { return };
        // Redis's voters would not vote again so soon.
        let all_ours = self.view.electorate.iter().all(|&id| self.topology.get(id).is_none_or(Node::is_ours));
        if all_ours && campaign.round.take_if(|round| round.epoch == epoch).is_some() {
            campaign.not_before = self.now + self.jitter(CLASH_BACKOFF * (1 << campaign.rounds.min(5)));
        }
        self.campaign = Some(campaign);
    }

    /// Takes over the shard in `epoch`, on a decision asked for at `since`.
    pub(super) fn promote(&mut self, kind: PromotionKind, epoch: Epoch, since: Time) {
        let Some(old) = self.topology.my_primary() else { return };
        let slots = old.claimed();
        self.vars.promotion = Some(Promotion { kind, epoch, from: old.label() });
        self.vars.copy = Lineage::Current;
        match kind {
            PromotionKind::Handover => self.promotions.planned += 1,
            _ => self.promotions.unplanned += 1,
        }
        let myself = self.topology.myself_mut();
        (myself.role, myself.config_epoch, myself.wants_replica) = (Role::Primary, epoch, true);
        myself.contact.voted = None;
        self.topology.assign(&slots, self.my_id());
        self.campaign = None;
        self.handover.end();
        self.void_lease(self.now);
        self.start_lease(since);
        self.inherit_transfers();
        self.commit();
        self.announce(Audience::Everyone);
    }
}

/// Whether voters are asked although the primary has not failed.
fn is_forced(kind: PromotionKind) -> bool {
    matches!(kind, PromotionKind::Handover | PromotionKind::Takeover)
}

/// Whether any copy is better than waiting for this primary.
fn has_lost_data(primary: &Node) -> bool {
    primary.replaced || primary.condition.contains(Condition::YIELDING)
}
