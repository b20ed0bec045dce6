//! A node's role, and the place in the stream that goes with it.

use std::collections::VecDeque;
use std::time::Duration;

use log::info;

use crate::backlog::Backlog;
use crate::downstream::Downstream;
use crate::durability::Quorum;
use crate::handover::Progress;
use crate::link::Link;
use crate::{
    Address, Effect, Event, History, LinkState, LinkStatus, Offset, Position, ReplicationId, Settings,
};

/// The replication state of one data node. It starts as an empty primary.
#[derive(Debug)]
pub struct Replication {
    pub(crate) settings: Settings,
    pub(crate) rng: fastrand::Rng,
    pub(crate) effects: VecDeque<Effect>,
    pub(crate) history: History,
    pub(crate) offset: Offset,
    /// While there is none, writes are not counted, so `history` and `offset` say nothing about the data.
    pub(crate) backlog: Option<Backlog>,
    /// The way to our primary. A primary has one only while it catches up from a voter.
    pub(crate) link: Option<Link>,
    pub(crate) downstream: Downstream,
    pub(crate) handover: Option<Progress>,
    pub(crate) quorum: Quorum,
    pub(crate) statistics: Statistics,
    pub(crate) complete: bool,
    /// Whether the data has been current at some time since the process started.
    pub(crate) has_been_current: bool,
    /// Whether `history.id` was made before this node could write, and no other node has learned it.
    pub(crate) id_is_private: bool,
    pub(crate) promotion: Option<Promotion>,
    pub(crate) heartbeat: Option<Duration>,
    pub(crate) draining: bool,
    /// On a replica, the offset up to which the AOF is synced.
    pub(crate) synced_to_disk: Option<Offset>,
    /// On a replica, the offset at which the primary last asked for an acknowledgement.
    pub(crate) asked_at: Offset,
    /// In a cluster, this node's id, and that of the only node that it may copy.
    pub(crate) node_id: Option<String>,
    pub(crate) primary_id: Option<String>,
    stopping: bool,
    pub(crate) closed: bool,
    pub(crate) lease: Option<Duration>,
    pub(crate) lease_expected_by: Duration,
}

/// How a node became the primary.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Promotion {
    pub kind: PromotionKind,
    /// The old primary's member name, or else its address.
    pub from: String,
    /// The replication ID that the promotion began, which no other promotion shares.
    pub id: ReplicationId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PromotionKind {
    /// Without the old primary's help, so its last writes may be lost.
    Failover,
    /// After the old primary paused and this node caught up.
    Handover,
}

/// The counters that INFO stats shows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Statistics {
    pub full_syncs: u64,
    pub partial_syncs: u64,
    pub partial_syncs_refused: u64,
    pub buffer_overruns: u64,
}

impl Replication {
    /// `seed` must differ between all nodes and all their restarts: replication IDs come from it.
    pub fn new(settings: Settings, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        Self {
            quorum: Quorum::new(&settings, &mut fastrand::Rng::with_seed(!seed)),
            settings,
            history: History::new(ReplicationId::random(&mut rng)),
            rng,
            effects: VecDeque::new(),
            offset: 0,
            backlog: None,
            link: None,
            downstream: Downstream::default(),
            handover: None,
            statistics: Statistics::default(),
            complete: false,
            has_been_current: false,
            id_is_private: false,
            promotion: None,
            heartbeat: None,
            draining: false,
            synced_to_disk: None,
            asked_at: 0,
            node_id: None,
            primary_id: None,
            stopping: false,
            closed: false,
            lease: None,
            lease_expected_by: Duration::ZERO,
        }
    }

    /// Declares that the data just loaded from disk is at `position`. Call it before anything is served.
    ///
    /// The file may be old, or another node's, so others may have gone on from there. Our own writes
    /// therefore go under a new ID, and only replicas that are no further than the file can resume.
    pub fn restore(&mut self, position: Position) {
        self.history = History::new(position.id);
        self.offset = position.offset;
        self.backlog = Some(Backlog::starting_at(position.offset));
        self.complete = true;
        if self.is_primary() {
            self.take_private_id();
        }
    }

    pub(crate) fn take_private_id(&mut self) {
        self.history.branch(ReplicationId::random(&mut self.rng), self.offset);
        self.id_is_private = true;
    }

    /// Goes back to the ID that peers know, if nothing was written since, so that it still fits the data.
    pub(crate) fn take_shared_id(&mut self) {
        if self.id_is_private
            && let Some((id, offset)) = self.history.previous
            && offset == self.offset
        {
            self.history = History::new(id);
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn configure(&mut self, settings: Settings) {
        let priority_changed = settings.priority != self.settings.priority;
        self.settings = settings;
        self.trim_backlog();
        if priority_changed {
            self.report_standing();
        }
    }

    /// Names this node and its primary as a cluster does. Another of our nodes at the primary's address is not copied.
    pub fn set_node_ids(&mut self, own: String, primary: Option<String>) {
        (self.node_id, self.primary_id) = (Some(own), primary);
    }

    pub fn next_effect(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    pub fn has_effects(&self) -> bool {
        !self.effects.is_empty()
    }

    /// Runs the timers. Call it about every 100 ms.
    pub fn tick(&mut self, now: Duration) {
        self.tick_link(now);
        self.tick_downstream(now);
        self.advance_handover(now);
    }

    /// Becomes a replica of `primary`. Returns false if it already is one.
    pub fn follow(&mut self, now: Duration, primary: Address) -> bool {
        if self.primary_link().is_some_and(|link| link.is_following(&primary)) {
            return false;
        }
        self.handover = None;
        self.point_at(now, primary);
        true
    }

    pub(crate) fn point_at(&mut self, now: Duration, primary: Address) {
        self.stand_by(now, primary);
        self.dial(now);
    }

    /// Becomes a replica of `primary` that does not dial it before `follow`.
    pub fn stand_by(&mut self, now: Duration, primary: Address) {
        self.step_down(now);
        self.take_shared_id();
        // A primary that was serving has recent data; one that restarted closed, or never served, has not.
        self.has_been_current |= self.is_primary() && self.complete && !self.closed && !self.id_is_private;
        self.hang_up(now);
        self.link = Some(Link::new(primary, self.link.take()));
        (self.closed, self.lease, self.promotion, self.id_is_private) = (false, None, None, false);
        self.downstream.forget_heartbeats();
        self.emit(Event::RoleChanged);
    }

    /// Becomes the primary, unless it is one.
    pub fn promote(&mut self, now: Duration, kind: PromotionKind) {
        let Some(link) = self.primary_link() else { return };
        let from = link.last_primary();
        self.handover = None;
        self.become_primary(now);
        self.promotion = Some(Promotion { kind, from, id: self.history.id });
    }

    pub(crate) fn become_primary(&mut self, now: Duration) {
        self.hang_up(now);
        self.link = None;
        self.history.branch(ReplicationId::random(&mut self.rng), self.offset);
        // A candidate may yet have to catch up under the old ID.
        self.id_is_private = self.is_synchronous();
        info!("Now the primary, with replication ID {} from offset {}", self.history.id, self.offset);
        // Replicas learn an ID only in a handshake. They resume where they were.
        self.drop_replicas();
        self.downstream.last_needed = Some(now);
        self.count_writes_if_supervised();
        self.emit(Event::RoleChanged);
    }

    /// Declares that the data is no longer a state of any stream, so that every next sync is a full one.
    pub fn forget_history(&mut self, now: Duration) {
        self.leave_office(now);
        self.drop_replicas();
        self.history = History::new(ReplicationId::random(&mut self.rng));
        self.offset = 0;
        self.backlog = None;
        self.leave_group();
        (self.complete, self.has_been_current, self.id_is_private) = (false, false, false);
        self.downstream.forget_heartbeats();
        self.count_writes_if_supervised();
        if self.link().is_some_and(|link| link.state != LinkState::Down) {
            self.hang_up(now);
            self.dial(now);
        }
    }

    /// Takes a new ID for the same data, so that no peer can resume.
    pub(crate) fn change_id(&mut self) {
        self.history = History::new(ReplicationId::random(&mut self.rng));
    }

    #[inline]
    pub fn is_primary(&self) -> bool {
        self.link.is_none() || self.quorum.is_fetching()
    }

    pub(crate) fn primary_link(&self) -> Option<&Link> {
        self.link.as_ref().filter(|_| !self.is_primary())
    }

    pub fn offset(&self) -> Offset {
        self.offset
    }

    pub fn history(&self) -> &History {
        &self.history
    }

    /// Where the data is in the stream. None while writes are not being counted.
    pub fn position(&self) -> Option<Position> {
        self.backlog.as_ref().map(|_| Position { id: self.history.id, offset: self.offset })
    }

    /// Whether the data is a whole state of the group's stream, though perhaps an old one.
    pub fn has_complete_copy(&self) -> bool {
        self.complete
    }

    /// Whom this node follows, if it is a replica.
    pub fn primary(&self) -> Option<&Address> {
        self.primary_link().map(|link| &link.primary)
    }

    /// Whether this node is receiving a stream: its primary's, or that of the voter that it catches up from.
    pub fn is_linked(&self) -> bool {
        self.link.as_ref().is_some_and(|link| link.state() == LinkState::Up)
    }

    /// The link to our primary, if this is a replica.
    pub fn link(&self) -> Option<LinkStatus> {
        self.primary_link().map(Link::status)
    }

    /// How this node became the primary, if it was promoted.
    pub fn promotion(&self) -> Option<&Promotion> {
        self.promotion.as_ref()
    }

    pub fn statistics(&self) -> Statistics {
        self.statistics
    }

    pub fn reset_statistics(&mut self) {
        self.statistics = Statistics::default();
    }

    /// Whether the node has data that is fit to serve. A replica stays so while it has lost its primary.
    pub fn is_ready(&self) -> bool {
        match self.primary_link() {
            None => !self.closed && !self.is_electing() && self.has_place(),
            Some(link) => self.has_been_current && link.state() != LinkState::Syncing && self.is_counted(),
        }
    }

    /// Tells our primary not to hand over to this node, which is about to exit.
    pub fn set_stopping(&mut self) {
        self.stopping = true;
        self.report_standing();
    }

    /// Undoes `set_stopping` and `start_draining`, after a shutdown that did not happen.
    pub fn cancel_stopping(&mut self) {
        (self.stopping, self.draining) = (false, false);
        self.report_standing();
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping
    }

    /// Makes a primary ask its replicas this often to confirm that they follow it, and count all its writes.
    pub fn set_heartbeat(&mut self, every: Option<Duration>) {
        self.heartbeat = every;
        self.count_writes_if_supervised();
    }

    fn count_writes_if_supervised(&mut self) {
        if self.heartbeat.is_some() && self.is_primary() {
            self.start_backlog();
        }
    }

    pub(crate) fn emit(&mut self, event: Event) {
        self.effects.push_back(Effect::Event(event));
    }
}
