//! Planned handover from a primary to one of its replicas.
//!
//! Invariant: unless forced, a replica is promoted only after it has applied every write that the
//! primary acknowledged.
//!
//! A replica that looks current may trail by the bytes in flight. The primary therefore pauses writes
//! first, which fixes the target: paused at offset 900, it waits for an acknowledgement of 900. It then
//! follows that replica, and orders its promotion with `PSYNC ... FAILOVER`.
//!
//! Once promotion is ordered, a timeout alone never lifts the pause. The order may have arrived, and
//! two primaries would then accept writes.

use std::time::Duration;

use log::{info, warn};

use crate::{Address, Event, Replica, Replication};

/// A request to hand over.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Handover {
    pub target: Target,
    /// How long to wait for the target to catch up.
    pub timeout: Option<Duration>,
    /// At the timeout, go on rather than give up, though the target may lack writes.
    pub force: bool,
}

/// Which replica is to take over.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    /// The first promotable replica to catch up.
    Any,
    Address(Address),
    Member(String),
}

/// How far a handover has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HandoverState {
    None,
    /// Writes are paused until a replica has caught up.
    Waiting,
    /// Following the target, until it answers `PSYNC ... FAILOVER`.
    Promoting,
}

/// Why a handover cannot start. It displays as FAILOVER's error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HandoverError {
    #[error("ERR FAILOVER already in progress.")]
    InProgress,
    #[error("ERR FAILOVER is not valid when server is a replica.")]
    NotPrimary,
    #[error("ERR FAILOVER requires connected replicas.")]
    NoReplicas,
    #[error("ERR FAILOVER with force option requires both a timeout and target HOST and IP.")]
    AimlessForce,
    #[error("ERR FAILOVER target HOST and PORT is not a replica.")]
    UnknownTarget,
    #[error("ERR FAILOVER target replica is not online.")]
    TargetNotOnline,
    #[error("ERR FAILOVER target replica is stopping.")]
    TargetStopping,
}

/// A handover under way.
#[derive(Debug)]
pub(crate) struct Progress {
    target: Target,
    deadline: Option<Duration>,
    /// Where to go at the deadline, if forced.
    forced_to: Option<Address>,
    state: HandoverState,
    /// How many orders to promote have gone out. Any of them may have been obeyed.
    orders: u32,
}

impl Target {
    fn names(&self, replica: &Replica) -> bool {
        match self {
            Self::Any => false,
            Self::Address(address) => replica.address.matches(address),
            Self::Member(name) => replica.member.as_ref() == Some(name),
        }
    }

    fn accepts(&self, replica: &Replica) -> bool {
        match self {
            Self::Any => replica.is_promotable(),
            _ => self.names(replica) && replica.is_online() && !replica.stopping,
        }
    }
}

impl Replication {
    /// Pauses writes and starts waiting for a replica. The offset is final once this returns.
    pub fn start_handover(&mut self, now: Duration, handover: Handover) -> Result<(), HandoverError> {
        let Handover { target, timeout, force } = handover;
        if self.handover.is_some() {
            return Err(HandoverError::InProgress);
        }
        if !self.is_primary() {
            return Err(HandoverError::NotPrimary);
        }
        if self.replicas().next().is_none() {
            return Err(HandoverError::NoReplicas);
        }
        if force && (timeout.is_none() || target == Target::Any) {
            return Err(HandoverError::AimlessForce);
        }
        // A replica that has reconnected may be listed twice until its old link times out.
        let named = match self.replicas().filter(|replica| target.names(replica)).last() {
            None if target == Target::Any => None,
            None => return Err(HandoverError::UnknownTarget),
            Some(replica) if !replica.is_online() => return Err(HandoverError::TargetNotOnline),
            Some(replica) if replica.stopping => return Err(HandoverError::TargetStopping),
            Some(replica) => Some(replica.address.clone()),
        };
        info!("FAILOVER requested to {}.", named.as_ref().map_or("any replica".into(), Address::to_string));

        self.seal(now);
        if !self.replicas().any(|replica| target.accepts(replica) && self.is_caught_up(replica)) {
            self.request_acks(now);
        }
        self.handover = Some(Progress {
            target,
            deadline: timeout.map(|timeout| now.saturating_add(timeout)),
            forced_to: named.filter(|_| force),
            state: HandoverState::Waiting,
            orders: 0,
        });
        self.advance_handover(now);
        Ok(())
    }

    /// Ends a handover with this node as the primary. The caller answers for any order that went out.
    pub fn abort_handover(&mut self, now: Duration) {
        self.give_up_handover(now, "Failover manually aborted");
    }

    fn give_up_handover(&mut self, now: Duration, reason: &str) {
        let Some(handover) = self.handover.take() else { return };
        warn!("FAILOVER aborted: {reason}");
        if handover.state == HandoverState::Promoting {
            self.become_primary(now);
        }
        self.emit(Event::HandoverAborted);
    }

    pub fn handover_state(&self) -> HandoverState {
        self.handover.as_ref().map_or(HandoverState::None, |handover| handover.state)
    }

    /// Pauses writes so that replicas can catch up before a shutdown.
    pub fn start_draining(&mut self, now: Duration) {
        self.seal(now);
        if self.lagging_replicas().next().is_some() {
            self.request_acks(now);
        }
        self.pause_writes();
    }

    /// As `start_draining`, but adds nothing to the stream, since no acknowledgement will be waited for.
    pub fn pause_writes(&mut self) {
        self.draining = true;
    }

    pub fn stop_draining(&mut self) {
        self.draining = false;
    }

    pub(crate) fn advance_handover(&mut self, now: Duration) {
        let Some(handover) = &self.handover else { return };
        if handover.orders > 0 || handover.state == HandoverState::Promoting {
            return;
        }
        let ready =
            self.replicas().filter(|replica| handover.target.accepts(replica) && self.is_caught_up(replica));
        // A reply that still waits for its majority would be lost with the role.
        let best =
            ready.filter(|_| self.is_committed()).min_by_key(|replica| replica.priority.unwrap_or(u32::MAX));
        let overdue = handover.deadline.is_some_and(|deadline| now >= deadline);

        match (best, handover.forced_to.clone()) {
            (Some(replica), _) => {
                info!("Failover target {} is synced, failing over.", replica.address);
                self.choose(now, replica.address.clone());
            }
            (None, Some(address)) if overdue => {
                warn!("FAILOVER to {address} time out exceeded, failing over.");
                self.choose(now, address);
            }
            _ if overdue => self.give_up_handover(now, "Replica never caught up before timeout"),
            _ => {}
        }
    }

    fn choose(&mut self, now: Duration, replica: Address) {
        let Some(handover) = &mut self.handover else { return };
        handover.state = HandoverState::Promoting;
        self.emit(Event::TargetChosen);
        self.point_at(now, replica);
    }

    /// Whether the PSYNC about to be sent should promote its receiver.
    pub(crate) fn order_promotion(&mut self) -> bool {
        let Some(handover) = &mut self.handover else { return false };
        handover.orders += 1;
        true
    }

    /// The target turned us away before PSYNC. If it was never ordered to take over, we can resume.
    pub(crate) fn promotion_unreachable(&mut self, now: Duration) {
        if self.handover.as_ref().is_some_and(|handover| handover.orders == 0) {
            self.give_up_handover(now, "Failover target rejected the handshake");
        }
    }

    /// Ends a handover on the reply to its PSYNC. Returns whether that used up the reply.
    pub(crate) fn promotion_answered(&mut self, now: Duration, reply: &str) -> bool {
        let Some(handover) = &self.handover else { return false };
        let rejected = !reply.starts_with('+');
        if rejected && handover.orders == 1 {
            self.give_up_handover(now, &format!("Failover target rejected psync request: {reply}"));
            return true;
        }
        self.handover = None;
        if rejected {
            // A stock server that obeyed an earlier order rejects this one, so we must stay a replica.
            self.link_lost(now, &format!("Failover target rejected a repeated psync request: {reply}"));
        }
        rejected
    }
}
