//! Leading a failover or a handover, from the candidacy to the last replica's reconfiguration.
//!
//! A leader can vanish at any stage. Whatever it leaves behind is either a promoted node, from which every
//! Sentinel learns the new configuration, or a primary that is still in trouble, which elects another leader.

use std::collections::BTreeMap;
use std::time::Duration;

use redoubt_replication::Address;

use super::Group;
use super::choice::{self, Candidate};
use super::election::Tally;
use super::health::Trouble;
use super::instance::Server;
use super::repair::Progress;
use crate::context::Context;
use crate::link::Key;
use crate::wire::{Change, Order, Reason, Report, Status};
use crate::{Effect, Epoch, Severity};

/// The longest wait for a slow replica: by a leader, or by a primary that has paused writes.
const MAX_CATCH_UP: Duration = Duration::from_secs(5);
/// A primary that has handed over exits at once, possibly before its heir has reported.
const HEIR_PATIENCE: Duration = Duration::from_millis(250);
/// A refusal older than this is checked again before the primary is replaced.
const FRESH_REFUSAL: Duration = Duration::from_millis(100);
const RETRY_AFTER_ABORT: Duration = Duration::from_millis(500);

/// A failover that someone asked for.
#[derive(Clone, Debug, Default)]
pub(crate) struct Demand {
    /// The label of the server to promote.
    pub to: Option<String>,
    /// Go on without servers that have not reported.
    pub force: bool,
}

/// Why a demanded failover does not start.
pub(crate) enum Denial {
    InProgress,
    NoGoodReplica,
    NoQuorum,
    NoEpochLeft,
}

pub(super) struct Failover {
    epoch: Epoch,
    demand: Option<Demand>,
    /// For Redis's servers, `SENTINEL FAILOVER` asks no other Sentinel, as under Redis.
    needs_votes: bool,
    pub stage: Stage,
    /// When the stage began.
    pub since: Duration,
}

pub(super) enum Stage {
    Election,
    /// Gathering fresh reports.
    Survey,
    Promotion(Key),
    /// Telling the heir its epoch, before the primary is asked to hand over.
    Preparation(Key),
    Handover(Key),
    /// The configuration has changed, and replicas are being pointed at the new primary.
    Reconfiguration {
        old_primary: String,
        progress: BTreeMap<Key, Progress>,
    },
}

enum Plan {
    Promote(Key),
    HandOver(Key),
    Wait(Vec<String>),
}

impl Failover {
    /// The stage, under Redis's name for it.
    pub fn state_name(&self) -> &'static str {
        match self.stage {
            Stage::Election => "wait_start",
            Stage::Survey => "select_slave",
            Stage::Preparation(_) => "send_slaveof_noone",
            Stage::Promotion(_) | Stage::Handover(_) => "wait_promotion",
            Stage::Reconfiguration { .. } => "reconf_slaves",
        }
    }

    pub fn target(&self) -> Option<Key> {
        match self.stage {
            Stage::Promotion(key) | Stage::Preparation(key) | Stage::Handover(key) => Some(key),
            _ => None,
        }
    }
}

impl Group {
    fn stage(&self) -> Option<&Stage> {
        self.failover.as_ref().map(|failover| &failover.stage)
    }

    /// The epoch in which this Sentinel stands or leads, once its own vote is saved.
    pub(super) fn campaign(&self) -> Option<Epoch> {
        self.failover.as_ref().filter(|_| self.is_leading() || self.saved_vote().is_some()).map(|f| f.epoch)
    }

    /// The epoch that this Sentinel has been elected to lead, while it does.
    pub fn led_epoch(&self) -> Option<Epoch> {
        self.campaign().filter(|_| self.is_leading())
    }

    pub(super) fn is_leading(&self) -> bool {
        !matches!(self.stage(), None | Some(Stage::Election))
    }

    pub(super) fn is_changing_primary(&self) -> bool {
        self.is_leading() && !self.is_reconfiguring()
    }

    pub(super) fn is_reconfiguring(&self) -> bool {
        matches!(self.stage(), Some(Stage::Reconfiguration { .. }))
    }

    fn enter(&mut self, cx: &Context, stage: Stage) {
        if let Some(failover) = &mut self.failover {
            (failover.stage, failover.since) = (stage, cx.now);
        }
    }

    /// Stands for election if the primary is in trouble and there is something that a leader could do.
    pub(super) fn consider_candidacy(&mut self, cx: &mut Context) {
        let trouble = self.trouble(cx);
        if trouble.is_some() && self.is_reconfiguring() {
            self.failover = None;
        }
        let Some(trouble) = trouble.filter(|_| self.failover.is_none()) else {
            (self.eligible_since, self.waiting_for) = (None, None);
            return;
        };
        if let Plan::Wait(missing) = self.plan(cx, Some(trouble), &Demand::default(), Duration::ZERO) {
            self.eligible_since = None;
            if self.waiting_for.replace(missing).is_none() && trouble == Trouble::Down {
                self.warn(cx, "-failover-abort-no-good-slave", "");
            }
            return;
        }
        self.waiting_for = None;
        if let Some(epoch) = cx.next_epoch()
            && self.is_our_turn(cx)
        {
            self.stand(cx, epoch, None, true);
        }
    }

    /// Starts the failover that `SENTINEL FAILOVER` asks for.
    pub fn demand_failover(&mut self, cx: &mut Context, demand: Demand) -> Result<(), Denial> {
        if self.failover.is_some() || self.has_contenders() {
            return Err(Denial::InProgress);
        }
        let epoch = cx.next_epoch().ok_or(Denial::NoEpochLeft)?;
        let trouble = self.trouble(cx);
        if let Plan::Wait(_) = self.plan(cx, trouble, &demand, Duration::ZERO) {
            return Err(Denial::NoGoodReplica);
        }
        let needs_votes = self.servers.values().any(Server::is_supervised);
        if needs_votes && !self.could_win() {
            return Err(Denial::NoQuorum);
        }
        self.stand(cx, epoch, Some(demand), needs_votes);
        Ok(())
    }

    fn stand(&mut self, cx: &mut Context, epoch: Epoch, demand: Option<Demand>, needs_votes: bool) {
        cx.observe_epoch(epoch);
        self.warn(cx, "+try-failover", "");
        self.vote(cx, &cx.id.clone(), epoch);
        self.eligible_since = None;
        self.failover = Some(Failover { epoch, demand, needs_votes, stage: Stage::Election, since: cx.now });
    }

    pub(super) fn abandon_candidacy(&mut self, cx: &mut Context) {
        if !self.is_leading() {
            self.abandon_failover(cx, "-failover-abort-not-elected");
        }
    }

    /// Gives up a failover that has not changed the configuration yet.
    pub(super) fn abandon_failover(&mut self, cx: &mut Context, channel: &'static str) {
        if self.failover.is_some() && !self.is_reconfiguring() {
            self.failover = None;
            self.no_candidacy_before = self.no_candidacy_before.max(cx.now + RETRY_AFTER_ABORT);
            self.warn(cx, channel, "");
        }
    }

    /// Takes this Sentinel's failover as far as it can go now.
    pub(super) fn lead(&mut self, cx: &mut Context) {
        let Some(&Failover { epoch, since, needs_votes, ref stage, .. }) = self.failover.as_ref() else {
            return;
        };
        match *stage {
            Stage::Election => match if needs_votes { self.tally(cx, epoch, since) } else { Tally::Won } {
                Tally::Won => self.take_office(cx, epoch),
                Tally::Lost => {
                    self.abandon_candidacy(cx);
                    self.no_candidacy_before = cx.now + self.retry_delay(cx, epoch);
                }
                Tally::Open => {}
            },
            Stage::Survey => self.survey(cx, epoch, since),
            Stage::Preparation(heir) => self.prepare(cx, epoch, since, heir),
            Stage::Promotion(key) | Stage::Handover(key) => self.await_promotion(cx, epoch, since, key),
            Stage::Reconfiguration { .. } => self.reconfigure(cx),
        }
    }

    fn take_office(&mut self, cx: &mut Context, epoch: Epoch) {
        self.warn(cx, "+elected-leader", "");
        if cx.faults.after_election {
            return cx.effects.push_back(Effect::Crash);
        }
        self.warn(cx, "+failover-state-select-slave", "");
        self.enter(cx, Stage::Survey);
        for key in self.servers.keys().copied().collect::<Vec<_>>() {
            let server = self.server_mut(key);
            server.contact.link.hurry();
            if server.is_supervised() {
                self.order(cx, key, Order::Fence { epoch });
            } else {
                server.poll();
            }
        }
        cx.wake_at = cx.now;
    }

    fn survey(&mut self, cx: &mut Context, epoch: Epoch, since: Duration) {
        let is_expected = |server: &Server| {
            let contact = &server.contact;
            match contact.gone_at {
                Some(at) => !self.managed && at + FRESH_REFUSAL < since,
                None if server.loading => false,
                None => contact.link.is_open() && !contact.is_unreachable(cx, self.settings.down_after),
            }
        };
        let is_incomplete =
            self.servers.values().any(|server| is_expected(server) && !server.has_reported_since(since));
        // A server that is merely slow may hold the most.
        if is_incomplete && !cx.is_due(since + self.patience()) {
            return;
        }
        let reports = || self.servers.values().filter_map(Server::report);
        if reports().any(|report| report.says(|status| status.fence > epoch)) {
            return self.abandon_failover(cx, "-failover-abort-superseded");
        }
        let (trouble, demand) = (self.trouble(cx), self.failover.as_ref().and_then(|f| f.demand.clone()));
        if trouble.is_none() && demand.is_none() {
            return self.abandon_failover(cx, "-failover-abort-master-is-back");
        }
        match self.plan(cx, trouble, &demand.unwrap_or_default(), since) {
            Plan::Wait(_) => self.abandon_failover(cx, "-failover-abort-no-good-slave"),
            Plan::Promote(key) => {
                self.announce_choice(cx, key);
                if self.servers[&key].is_supervised() {
                    self.order(cx, key, Order::Promote { epoch, change: self.change_to(cx, key) });
                } else {
                    self.reconfigure_redis(cx, key, None);
                }
                self.enter(cx, Stage::Promotion(key));
                self.emit_about(cx, Severity::Notice, "+failover-state-wait-promotion", key);
            }
            Plan::HandOver(key) => {
                self.announce_choice(cx, key);
                self.enter(cx, Stage::Preparation(key));
                if self.servers[&key].is_supervised() {
                    self.order(cx, key, Order::Expect { epoch, change: self.change_to(cx, key) });
                } else {
                    self.server_mut(key).poll();
                }
            }
        }
    }

    /// How long a leader waits for a server that is not down to answer.
    fn patience(&self) -> Duration {
        self.settings.down_after.min(MAX_CATCH_UP)
    }

    fn announce_choice(&self, cx: &mut Context, key: Key) {
        self.emit_about(cx, Severity::Warning, "+selected-slave", key);
        self.emit_about(cx, Severity::Notice, "+failover-state-send-slaveof-noone", key);
    }

    /// What a leader would do, going by the reports asked for since `since`.
    fn plan(&self, cx: &Context, trouble: Option<Trouble>, demand: &Demand, since: Duration) -> Plan {
        let is_serving = matches!(trouble, None | Some(Trouble::Stopping))
            && self.primary().is_some_and(|primary| !primary.contact.is_down());
        let can_hand_over = is_serving && self.primary().is_some_and(Server::is_supervised);
        let candidate = |(&key, server): (&Key, &Server)| {
            let is_incumbent = Some(key) == self.primary;
            let label = server.contact.label();
            let counts = server.live().is_some_and(|observed| observed.asked_at >= since)
                && !server.contact.is_unreachable(cx, self.settings.down_after)
                && (!is_incumbent || (server.is_supervised() && !is_serving))
                && (!can_hand_over || self.as_fed_by_primary(cx, key).is_some())
                && demand.to.as_ref().is_none_or(|to| *to == label);
            Candidate { key, label, is_incumbent, report: self.servers[&key].report().filter(|_| counts) }
        };
        let candidates: Vec<Candidate> = self.servers.iter().map(candidate).collect();
        if can_hand_over {
            return choice::heir(&candidates).map_or(Plan::Wait(Vec::new()), Plan::HandOver);
        }
        let down_for = self.primary().and_then(|primary| primary.contact.down_since).map(|at| cx.since(at));
        let staleness = self.settings.down_after * 10 + down_for.unwrap_or_default();
        choice::successor(&candidates, staleness, demand.force).map_or_else(Plan::Wait, Plan::Promote)
    }

    /// The address under which the primary lists replica `key`, if it does.
    pub(super) fn as_fed_by_primary(&self, cx: &Context, key: Key) -> Option<&Address> {
        self.primary()?
            .report()?
            .replicas
            .iter()
            .find(|address| self.servers[&key].contact.is_at(cx, address))
    }

    /// How the configuration will have changed once `key` is the primary.
    fn change_to(&self, cx: &Context, key: Key) -> Change {
        let is_handover = matches!(self.stage(), Some(Stage::Preparation(_) | Stage::Handover(_)));
        let report = self.servers[&key].report();
        let is_empty = !report.is_some_and(choice::holds_data);
        let reports = || self.servers.values().filter_map(Server::report);
        let has_history =
            self.primary.is_some() || reports().any(|report| report.says(|status| status.epoch > 0));
        // A client's FAILOVER has already moved the role, and only the epoch is missing.
        let was_handed_over =
            |status: &Status| status.reign.is_none() && status.change.reason == Some(Reason::Handover);
        let reason = match () {
            () if is_handover || report.is_some_and(|report| report.says(was_handed_over)) => {
                Reason::Handover
            }
            () if !has_history => Reason::Bootstrap,
            () if is_empty => Reason::Empty,
            () if self.primary == Some(key) => Reason::Confirmed,
            () => Reason::Failover,
        };
        let fenced = match self.primary {
            Some(old) => is_handover || old == key || self.has_stepped_down(cx, old),
            None => self.servers.keys().all(|&other| other == key || self.has_stepped_down(cx, other)),
        };
        let fenced = fenced && (self.primary.is_none() || self.are_old_leases_over(cx));
        Change { reason: Some(reason), previous: self.primary().map(|old| old.contact.label()), fenced }
    }

    fn prepare(&mut self, cx: &mut Context, epoch: Epoch, since: Duration, heir: Key) {
        let server = self.servers.get(&heir);
        let has_answered = server.is_some_and(|server| server.has_reported_since(since));
        if server.is_some() && !has_answered && !cx.is_due(since + self.patience()) {
            return;
        }
        let is_willing = has_answered
            && server
                .and_then(Server::report)
                .is_some_and(|report| !report.says(|s| s.stopping || s.fence > epoch));
        let to = if is_willing { self.as_fed_by_primary(cx, heir).cloned() } else { None };
        let (Some(primary), Some(to)) = (self.primary, to) else {
            return self.abandon_failover(cx, "-failover-abort-no-good-slave");
        };
        let timeout = self.settings.failover_timeout.min(MAX_CATCH_UP);
        self.order(cx, primary, Order::HandOver { epoch, to, timeout });
        self.enter(cx, Stage::Handover(heir));
        self.emit_about(cx, Severity::Notice, "+failover-state-wait-promotion", heir);
    }

    /// Watches for the promotion of a Redis server, and for any promotion's failure. A supervised node's
    /// success is taken in with its report.
    fn await_promotion(&mut self, cx: &mut Context, epoch: Epoch, since: Duration, key: Key) {
        let Some(target) = self.servers.get(&key) else {
            return self.abandon_failover(cx, "-failover-abort-no-good-slave");
        };
        let has_answered = target.has_reported_since(since);
        if has_answered && !target.is_supervised() && target.report().is_some_and(Report::is_primary) {
            self.switch(cx, epoch, key, self.change_to(cx, key));
            return self.reconfigure(cx);
        }
        let has_failed = match (self.stage(), self.primary()) {
            (Some(Stage::Handover(_)), Some(primary)) => {
                let gave_up =
                    |report: &Report| report.is_primary() && !report.says(|status| status.handing_over);
                (primary.has_reported_since(since) && primary.report().is_some_and(gave_up))
                    || primary.contact.down_since.is_some_and(|at| cx.is_due(at + HEIR_PATIENCE))
            }
            _ => has_answered && target.is_supervised(),
        };
        if has_failed
            || target.contact.is_unreachable(cx, self.settings.down_after)
            || cx.is_due(since + self.settings.failover_timeout)
        {
            self.abandon_failover(cx, "-failover-abort-slave-timeout");
        }
    }

    /// The configuration is about to become `epoch`, with primary `key`. Says whether this Sentinel led that.
    pub(super) fn conclude_failover(&mut self, cx: &mut Context, epoch: Epoch, key: Key) -> bool {
        if !self.is_leading() || self.campaign() != Some(epoch) {
            self.failover = None;
            return false;
        }
        self.emit_about(cx, Severity::Warning, "+promoted-slave", key);
        if cx.faults.after_promotion {
            cx.effects.push_back(Effect::Crash);
        }
        self.warn(cx, "+failover-state-reconf-slaves", "");
        let old_primary = self.primary_subject(cx);
        self.enter(cx, Stage::Reconfiguration { old_primary, progress: BTreeMap::new() });
        true
    }
}
