//! The part of a data node that answers to Sentinels.
//!
//! Invariant: a supervised node that has restarted is closed to writes and to replicas until an elected
//! leader, having surveyed this very process, promotes it, or until it is told whom to follow.
//!
//! The role can also change behind its back, by `REPLICAOF` or `FAILOVER`. So [`Supervision::advance`] reads
//! the role from [`Replication`] each time, and no path needs to tell it.

mod lease;
mod orders;
mod record;
mod report;

use std::collections::VecDeque;
use std::time::Duration;

use redoubt_replication::{Address, HandoverState, LinkState, Offset, PromotionKind, Replication};

pub use self::record::{DamagedRecord, Record};
pub use self::report::{Condition, Promotions};

use self::lease::Lease;
use crate::Epoch;
use crate::wire::{Change, Reason, Report};

/// How long replicas get to attach to a primary before it is taken to have none, and how long past the
/// last lease of its predecessor it holds writes rather than refuses them.
const GRACE: Duration = Duration::from_secs(1);

/// The directive `sentinel-supervised`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Sentinels treat the node as they would Redis.
    Never,
    /// From the first heartbeat until the last Sentinel lets go.
    Auto,
    /// From the start, even with no saved state.
    Always,
}

/// What supervision takes from the process around it.
#[derive(Clone, Debug)]
pub struct NodeSettings {
    pub mode: Mode,
    /// The directive `sentinel-lease`.
    pub needs_lease: bool,
    pub run_id: String,
}

/// Something for the node's shell to do, in order, before any reply goes out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Durably replace the saved state, or delete it.
    Save(Option<Record>),
    /// Write the role into the configuration file, as Redis's Sentinels have it do.
    RewriteConfig,
    /// Close the connections of ordinary clients, so that they look for the new primary.
    DisconnectClients,
    /// Publish [`NUDGE`](crate::NUDGE) on the hello channel, to local subscribers only.
    Nudge,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Role {
    Closed,
    Primary,
    /// It follows its heir, which has not confirmed the handover yet.
    Yielding,
    Replica,
}

impl Role {
    fn of(replication: &Replication) -> Self {
        match (replication.is_primary(), replication.handover_state()) {
            (true, _) if replication.is_closed() => Self::Closed,
            (true, _) => Self::Primary,
            (false, HandoverState::None) => Self::Replica,
            (false, _) => Self::Yielding,
        }
    }
}

/// A primary's reign, as its replicas are told of it.
struct Reign {
    epoch: Epoch,
    primary: Address,
    began: Offset,
}

/// A data node's side of Sentinel.
pub struct Supervision {
    settings: NodeSettings,
    /// `None` until a Sentinel has been heard from, in this process or an earlier one.
    record: Option<Record>,
    saved: Option<Record>,
    lease: Lease,
    role: Role,
    /// The epoch in which Sentinels made this node the primary that it still is.
    reign: Option<Epoch>,
    change: Change,
    /// The newest leader heard from.
    fence: Epoch,
    /// Whether that leader's survey of this node still holds.
    surveyed: bool,
    /// The reign that a handover to this node would begin.
    expected: Option<(Epoch, Change)>,
    following: Option<Reign>,
    /// No lease that this node has granted as a replica began later.
    granted_at: Duration,
    current_at: Option<Duration>,
    /// It started with keys that no replication offset accounts for.
    has_loose_keys: bool,
    detached: bool,
    /// When this primary last had, or could soon expect, a replica to hand over to.
    had_heir_at: Duration,
    awaits_handover: bool,
    /// The last report that Sentinels were nudged about, without the parts that change all the time.
    nudged: Option<Report>,
    promotions: Promotions,
    actions: VecDeque<Action>,
}

impl Supervision {
    /// Call it once the data is loaded and before anything is served. `has_keys` says whether there is any.
    pub fn start(
        now: Duration,
        settings: NodeSettings,
        saved: Option<Record>,
        has_keys: bool,
        replication: &mut Replication,
    ) -> Self {
        let mut record = saved.clone().filter(|_| settings.mode != Mode::Never);
        if let Some(record) = record.as_mut().filter(|record| replication.offset() < record.reign_began) {
            // The data on disk is from before that reign.
            (record.data_epoch, record.reign_began) = (record.data_epoch.saturating_sub(1), 0);
        }
        let is_supervised = record.is_some() || settings.mode == Mode::Always;
        // Its `replicaof` is from before its promotion, and could replace the newest data with an old copy.
        let detached = !replication.is_primary()
            && (settings.mode == Mode::Always || record.as_ref().is_some_and(|record| record.was_primary));
        if detached {
            replication.detach(now);
        } else if is_supervised {
            replication.close();
        } else if replication.is_primary() {
            replication.declare_new_shard();
        }
        Self {
            settings,
            record,
            saved,
            lease: Lease::default(),
            role: Role::of(replication),
            reign: None,
            change: Change::default(),
            fence: 0,
            surveyed: false,
            expected: None,
            following: None,
            granted_at: now,
            current_at: None,
            has_loose_keys: has_keys,
            detached,
            had_heir_at: Duration::ZERO,
            awaits_handover: false,
            nudged: None,
            promotions: Promotions::default(),
            actions: VecDeque::new(),
        }
    }

    /// Applies `sentinel-lease`.
    pub fn set_needs_lease(&mut self, needs_lease: bool) {
        self.settings.needs_lease = needs_lease;
    }

    pub fn next_action(&mut self) -> Option<Action> {
        if self.record != self.saved {
            self.saved.clone_from(&self.record);
            return Some(Action::Save(self.record.clone()));
        }
        self.actions.pop_front()
    }

    pub fn is_supervised(&self) -> bool {
        self.record.is_some() || self.settings.mode == Mode::Always
    }

    /// Catches up with `replication`. Call it after each of that machine's events, and about every 100 ms.
    pub fn advance(&mut self, now: Duration, replication: &mut Replication) {
        if !self.is_supervised() {
            self.role = Role::of(replication);
            return;
        }
        self.observe_role(now, replication);
        self.observe_link(now, replication);
        self.has_loose_keys &= !replication.has_complete_copy();
        if self.role == Role::Primary {
            self.lease.renew(now, replication);
            if replication.replicas().any(|replica| !replica.stopping && replica.priority != Some(0)) {
                self.had_heir_at = now;
            }
            if self.reign.is_some() && self.is_leased(now) {
                self.current_at = Some(now);
            }
        }
        replication.set_heartbeat(self.lease.shortest_timeout().map(|timeout| timeout / 4));
        replication.set_lease(self.lease_expiry(now));
        self.awaits_handover &= self.could_hand_over(now);

        let gist = Some(self.report(now, replication).gist());
        if gist != self.nudged {
            self.nudged = gist;
            self.actions.push_back(Action::Nudge);
        }
    }

    fn observe_role(&mut self, now: Duration, replication: &mut Replication) {
        let (old, new) = (self.role, Role::of(replication));
        if old == new {
            return;
        }
        (self.role, self.reign, self.change) = (new, None, Change::default());
        if let Some(record) = &mut self.record {
            record.was_primary = new != Role::Replica;
        }
        let expected = self.expected.take().filter(|(epoch, _)| *epoch >= self.fence);
        let was_handed_over = replication.promotion().is_some_and(|it| it.kind == PromotionKind::Handover);
        match new {
            Role::Replica if old == Role::Yielding => {
                self.surveyed = false;
                self.actions.push_back(Action::DisconnectClients);
            }
            Role::Replica => self.surveyed = false,
            Role::Primary => {
                self.lease.reset(now);
                self.had_heir_at = now;
                if let Some((epoch, change)) = expected.filter(|_| was_handed_over) {
                    self.take_office(now, epoch, change, replication);
                } else if was_handed_over || old == Role::Yielding {
                    self.change.reason = (old != Role::Yielding).then_some(Reason::Handover);
                    self.await_lease(now, now, replication);
                }
            }
            Role::Closed | Role::Yielding => {}
        }
    }

    fn observe_link(&mut self, now: Duration, replication: &Replication) {
        let link = replication.link();
        self.detached &= link.as_ref().is_some_and(|link| link.state == LinkState::Down);
        let Some(link) = link else { return };
        self.granted_at = self.granted_at.max(link.last_heard.unwrap_or_default());
        if link.state != LinkState::Up {
            return;
        }
        self.current_at = Some(now);
        // Until it has what the primary began with, a replica left in the reign before may hold more.
        if let (Some(reign), Some(record)) = (&self.following, &mut self.record)
            && reign.primary.matches(&link.primary)
            && replication.offset() >= reign.began
        {
            (record.data_epoch, record.reign_began) = (reign.epoch, reign.began);
        }
    }

    /// Begins the reign that a leader has given this open primary.
    fn take_office(&mut self, now: Duration, epoch: Epoch, change: Change, replication: &mut Replication) {
        let not_before = if change.fenced { now } else { self.granted_at + self.lease.longest_timeout() };
        self.await_lease(now, not_before, replication);
        self.promotions.failovers += u64::from(change.reason == Some(Reason::Failover));
        self.promotions.handovers += u64::from(change.reason == Some(Reason::Handover));
        self.change = change;
        self.begin_reign(epoch, replication);
        self.note_new_role();
    }

    fn await_lease(&mut self, now: Duration, not_before: Duration, replication: &mut Replication) {
        self.lease.bind(not_before);
        replication.hold_until_leased(now + self.lease.longest_timeout() + GRACE);
    }

    fn begin_reign(&mut self, epoch: Epoch, replication: &Replication) {
        (self.reign, self.following) = (Some(epoch), None);
        if let Some(record) = &mut self.record {
            (record.epoch, record.data_epoch, record.was_primary) = (epoch, epoch, true);
            record.reign_began = replication.offset();
        }
    }

    /// A node that always starts closed has no use for its role in the file.
    fn note_new_role(&mut self) {
        if self.settings.mode == Mode::Auto {
            self.actions.push_back(Action::RewriteConfig);
        }
    }

    fn lease_expiry(&self, now: Duration) -> Option<Duration> {
        self.lease.expiry(now).filter(|_| self.settings.needs_lease && self.role == Role::Primary)
    }

    fn is_leased(&self, now: Duration) -> bool {
        self.lease_expiry(now).is_none_or(|until| now < until)
    }

    /// The process has been asked to stop. If it is the primary, it asks the Sentinels for a handover.
    pub fn ask_for_handover(&mut self, now: Duration, replication: &mut Replication) {
        self.awaits_handover = self.is_supervised();
        self.advance(now, replication);
    }

    /// The shutdown has been called off, or can wait no longer.
    pub fn forgo_handover(&mut self) {
        self.awaits_handover = false;
    }

    /// Whether the process should put off its exit, for as long as its shutdown timeout allows.
    pub fn awaits_handover(&self) -> bool {
        self.awaits_handover
    }

    /// Whether a handover is under way or may yet come about.
    fn could_hand_over(&self, now: Duration) -> bool {
        // Where a roster lists the servers, something restarts those that are missing.
        let expects_heir =
            self.lease.has_rivals() && (self.settings.mode == Mode::Always || now < self.had_heir_at + GRACE);
        match self.role {
            Role::Yielding => true,
            Role::Primary => self.lease.hears_a_sentinel(now) && expects_heir,
            Role::Closed | Role::Replica => false,
        }
    }
}
