//! Whether a node may take a client's write now.

use std::time::Duration;

use crate::Replication;

/// What to do with a client's write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Accept,
    /// Neither run nor refuse it for now.
    Hold,
    Refuse(Refusal),
}

/// Why a write is refused. It displays as the error that goes on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", self.text())]
pub enum Refusal {
    Replica,
    Closed,
    LeaseExpired,
    TooFewReplicas,
    NoMajority,
    Deposed,
}

impl Refusal {
    /// The error that goes on the wire.
    pub const fn text(self) -> &'static str {
        match self {
            Self::Replica => "READONLY You can't write against a read only replica.",
            Self::Closed => {
                "LOADING This primary has restarted and waits for its peers to confirm that none holds more data"
            }
            Self::LeaseExpired => {
                "READONLY This primary is cut off from its peers and may have been replaced."
            }
            Self::TooFewReplicas => "NOREPLICAS Not enough good replicas to write.",
            Self::NoMajority => {
                "NOREPLICAS Under durability sync this shard needs a majority of at least three copies; see durability_missing in INFO redoubt"
            }
            Self::Deposed => {
                "MASTERDOWN This node was the primary, and has yet to discard what was not committed"
            }
        }
    }
}

impl Replication {
    /// What to do with a write that is about to run.
    pub fn admit_write(&self, now: Duration) -> Admission {
        if self.is_paused() {
            Admission::Hold
        } else if !self.is_primary() {
            if self.settings.read_only || self.has_group() {
                Admission::Refuse(Refusal::Replica)
            } else {
                Admission::Accept
            }
        } else if self.closed {
            Admission::Refuse(Refusal::Closed)
        } else if self.is_electing() {
            self.admit_access(now)
        } else if self.lease.is_some_and(|until| now >= until) {
            if now < self.lease_expected_by {
                Admission::Hold
            } else {
                Admission::Refuse(Refusal::LeaseExpired)
            }
        } else if self.good_replicas(now).is_some_and(|good| good < self.settings.min_replicas) {
            Admission::Refuse(Refusal::TooFewReplicas)
        } else if self.outpaces_a_replica(now) {
            Admission::Hold
        } else {
            Admission::Accept
        }
    }

    /// Whether writes are held, for a handover or for replicas to catch up before a shutdown.
    pub fn is_paused(&self) -> bool {
        self.handover.is_some() || self.draining
    }

    /// Whether the offset must stand still: no write, expiry, eviction or ping.
    pub fn is_frozen(&self) -> bool {
        self.is_paused() || self.closed || self.is_electing()
    }

    /// Closes a restarted primary to clients and replicas, so that it spreads neither stale data nor emptiness.
    pub fn close(&mut self) {
        if self.is_primary() {
            self.closed = true;
            self.drop_replicas();
        }
    }

    /// Undoes `close`, once its peers have confirmed this primary.
    pub fn open(&mut self, now: Duration) {
        self.closed = false;
        self.downstream.last_needed = Some(now);
    }

    pub fn is_closed(&self) -> bool {
        self.closed
    }

    /// With `Some(time)`, writes are refused from that time on.
    pub fn set_lease(&mut self, until: Option<Duration>) {
        self.lease = until;
    }

    /// Until the given time, a write that lacks the lease is held rather than refused: a primary that
    /// was just promoted is about to get its first grant.
    pub fn hold_until_leased(&mut self, until: Duration) {
        self.lease_expected_by = until;
    }
}
