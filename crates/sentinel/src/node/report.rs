//! What a supervised node says of itself, to Sentinels, to probes and in INFO.

use std::time::Duration;

use redoubt_replication::{HandoverState, LinkState, Replication};

use super::{Role, Supervision};
use crate::wire::{Report, Status, Upstream};
use crate::{Epoch, Identity};

/// Where a data node stands with its Sentinels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Unsupervised,
    /// It has restarted, and has not been given a role.
    Closed,
    /// It is a primary that may not take writes: cut off, or only just promoted.
    Unleased,
    Primary,
    Replica,
}

impl Condition {
    /// The word that INFO shows.
    pub fn name(self) -> &'static str {
        match self {
            Self::Unsupervised => "none",
            Self::Closed => "closed",
            Self::Unleased => "unleased",
            Self::Primary => "primary",
            Self::Replica => "replica",
        }
    }
}

/// How often Sentinels have made this process the primary in another's place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Promotions {
    pub failovers: u64,
    pub handovers: u64,
}

pub(super) fn identity(replication: &Replication) -> Identity {
    let settings = replication.settings();
    Identity { deployment: settings.deployment.clone(), member: settings.member.clone() }
}

impl Supervision {
    pub fn condition(&self, now: Duration) -> Condition {
        match self.role {
            _ if !self.is_supervised() => Condition::Unsupervised,
            Role::Closed => Condition::Closed,
            Role::Primary if self.is_leased(now) => Condition::Primary,
            Role::Primary => Condition::Unleased,
            Role::Yielding | Role::Replica => Condition::Replica,
        }
    }

    /// The newest configuration that this node has acted on.
    pub fn epoch(&self) -> Epoch {
        self.record.as_ref().map_or(0, |record| record.epoch)
    }

    pub fn promotions(&self) -> Promotions {
        self.promotions
    }

    pub(super) fn report(&self, now: Duration, replication: &Replication) -> Report {
        let record = self.record.clone().unwrap_or_default();
        let status = Status {
            identity: identity(replication),
            clock: now,
            epoch: record.epoch,
            fence: self.fence,
            data_epoch: record.data_epoch,
            reign: self.reign,
            reign_began: record.reign_began,
            change: self.change.clone(),
            holds_data: replication.has_complete_copy() || self.has_loose_keys || self.reign.is_some(),
            current_ago: self.current_at.map(|at| now.saturating_sub(at)),
            closed: self.role == Role::Closed,
            ready: replication.is_ready() && self.is_leased(now),
            stopping: replication.is_stopping(),
            wants_handover: self.awaits_handover,
            handing_over: replication.handover_state() != HandoverState::None,
            detached: self.detached,
            in_group: replication.is_synchronous() && replication.has_group(),
        };
        let upstream = replication.link().map(|link| Upstream {
            up: link.state == LinkState::Up,
            down_for: link.down_since.map(|since| now.saturating_sub(since)),
            address: link.primary,
        });
        Report {
            run_id: self.settings.run_id.clone(),
            upstream,
            history: replication.position().map(|position| position.id),
            offset: replication.offset(),
            priority: replication.settings().priority,
            announced: replication.settings().announced,
            replicas: replication.replicas().map(|replica| replica.address.clone()).collect(),
            status: Some(status),
        }
    }
}

impl Report {
    /// The report without its times and its offset.
    pub(super) fn gist(mut self) -> Self {
        self.offset = 0;
        if let Some(upstream) = &mut self.upstream {
            upstream.down_for = None;
        }
        if let Some(status) = &mut self.status {
            (status.clock, status.current_ago) = (Duration::ZERO, None);
        }
        self
    }
}
