//! When a leader's replies may leave.
//!
//! Invariant: a ticket is safe only once a majority holds every write made before it was sealed. If it covers a
//! read, a majority has also acknowledged bytes that were sent after that read, and so had promised no later term
//! when the read ran. One round of acknowledgements serves all the commands of a turn.

use std::collections::VecDeque;
use std::time::Duration;

use log::warn;
use redoubt_resp::command_bytes;

use super::Role;
use super::group::CopyId;
use crate::{Admission, Offset, Refusal, Replica, Replication};

/// With this much of the stream uncommitted, commands wait before they run.
const MOST_UNCOMMITTED: u64 = 32 << 20;

/// Numbers the batches of replies that wait for a majority. Zero waits for nothing.
pub type Ticket = u64;

/// What becomes of the replies that wait.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Clearance {
    /// Up to this ticket the outcome is unknown, so the connection must be closed. This outranks `safe`.
    pub abandoned: Ticket,
    /// Up to this ticket they may leave.
    pub safe: Ticket,
    /// Any output that may reveal a write waits for this ticket at least.
    pub last_write: Ticket,
}

#[derive(Debug, Default)]
pub(super) struct Gate {
    clearance: Clearance,
    sealed: Ticket,
    /// What the ticket after that one covers so far.
    has_read: bool,
    has_write: bool,
    /// Where the last write ends. What follows it are pings, which nobody needs to hold.
    written: Offset,
    pending: VecDeque<Checkpoint>,
    /// Whether the oldest checkpoint has outlasted the timeout.
    is_stalled: bool,
}

/// What a majority must have done for a ticket to be safe.
#[derive(Debug)]
struct Checkpoint {
    ticket: Ticket,
    held: Offset,
    applied: Offset,
    sealed_at: Duration,
}

impl Gate {
    pub fn note_write(&mut self, end: Offset) {
        (self.written, self.has_write, self.clearance.last_write) = (end, true, self.sealed + 1);
    }

    pub fn is_stalled(&self) -> bool {
        self.is_stalled
    }

    fn is_idle(&self) -> bool {
        self.pending.is_empty() && !self.has_read && !self.has_write
    }

    /// Ends every wait, and gives the last ticket, if there was any.
    fn clear(&mut self) -> Option<Ticket> {
        let was_idle = self.is_idle();
        self.pending.clear();
        (self.has_read, self.has_write, self.is_stalled) = (false, false, false);
        self.sealed += u64::from(!was_idle);
        (!was_idle).then_some(self.sealed)
    }

    pub fn abandon(&mut self) {
        self.clearance.abandoned = self.clear().unwrap_or(self.clearance.abandoned);
    }

    pub fn release(&mut self) {
        self.clearance.safe = self.clear().unwrap_or(self.clearance.safe);
    }
}

impl Replication {
    /// What to do with a command that reads or changes data. A write needs [`Replication::admit_write`] too.
    pub fn admit_access(&self, now: Duration) -> Admission {
        match &self.quorum.role {
            Role::Asynchronous | Role::Founder { serves: true } => Admission::Accept,
            Role::Idle if !self.is_primary() && self.quorum.is_deposed => Admission::Refuse(Refusal::Deposed),
            Role::Idle if !self.is_electing() => Admission::Accept,
            _ if self.is_closed() => Admission::Refuse(Refusal::Closed),
            _ if self.is_waiting(now) => Admission::Refuse(Refusal::NoMajority),
            // While the offset stands still, a read could not be confirmed.
            Role::Leader(leadership) if self.quorum.blocked_since.is_none() && !self.is_paused() => {
                let uncommitted = self.offset - leadership.committed.max(leadership.marked);
                if uncommitted > MOST_UNCOMMITTED { Admission::Hold } else { Admission::Accept }
            }
            _ => Admission::Hold,
        }
    }

    /// Whether this primary has been without a majority for longer than `durability-timeout`.
    pub(super) fn is_waiting(&self, now: Duration) -> bool {
        let is_overdue = |since| now.saturating_sub(since) >= self.settings.durability_timeout;
        self.quorum.gate.is_stalled || self.quorum.blocked_since.is_some_and(is_overdue)
    }

    /// The ticket for the reply of a command that is about to run.
    #[inline]
    pub fn take_ticket(&mut self) -> Ticket {
        if !self.is_leading() {
            return 0;
        }
        self.quorum.gate.has_read = true;
        self.quorum.gate.sealed + 1
    }

    /// Notes that the data has changed, whether or not the stream has the change yet.
    pub fn note_change(&mut self) {
        if self.is_leading() {
            self.quorum.gate.note_write(self.offset);
        }
    }

    /// Closes the open ticket. Call it once its commands have run and their writes are fed, and send the stream
    /// after that.
    pub fn seal(&mut self, now: Duration) {
        let Gate { has_read, has_write, .. } = self.quorum.gate;
        if has_read && self.replicas().any(|replica| replica.holds_stream() && replica.sent == self.offset) {
            if self.is_frozen() {
                return;
            }
            self.extend_stream(now, &command_bytes(&["PING"]));
        }
        if has_read || has_write {
            let gate = &mut self.quorum.gate;
            gate.sealed += 1;
            (gate.has_read, gate.has_write) = (false, false);
            let applied = if has_read { self.offset } else { 0 };
            gate.pending.push_back(Checkpoint {
                ticket: gate.sealed,
                held: gate.written,
                applied,
                sealed_at: now,
            });
        }
    }

    /// What becomes of the replies that wait. Apply it to all output so far.
    #[inline]
    pub fn take_clearance(&mut self) -> Clearance {
        let (is_leading, clearance) = (self.is_leading(), self.quorum.gate.clearance);
        if !is_leading || clearance.last_write <= clearance.safe {
            self.quorum.gate.clearance.last_write = 0;
        }
        clearance
    }

    /// Whether no reply waits for a majority, or none can hope for one.
    pub fn is_committed(&self) -> bool {
        self.quorum.gate.is_idle() || self.quorum.gate.is_stalled
    }

    /// The highest offset that a majority has reached, by this node's measure and by that of its replicas.
    fn majority_offset(&self, own: Offset, of: impl Fn(&Replica) -> Offset) -> Offset {
        let offset_of = |id: CopyId| match id == self.quorum.record.id {
            true => own,
            false => {
                self.replicas().filter(|replica| replica.voter.id == Some(id)).map(&of).max().unwrap_or(0)
            }
        };
        self.quorum.group().map_or(0, |group| group.reach(offset_of))
    }

    pub(super) fn commit(&mut self, now: Duration) {
        let held = self.majority_offset(self.quorum.held.unwrap_or(0), |replica| replica.voter.held);
        let applied = self.majority_offset(self.offset, |replica| replica.acknowledged);
        let (Role::Leader(leadership), gate) = (&mut self.quorum.role, &mut self.quorum.gate) else { return };
        leadership.committed = leadership.committed.max(held);
        let is_met = |it: &mut Checkpoint| it.held <= leadership.committed && it.applied <= applied;
        while let Some(checkpoint) = gate.pending.pop_front_if(is_met) {
            gate.clearance.safe = checkpoint.ticket;
        }
        let waited = gate.pending.front().map(|oldest| now.saturating_sub(oldest.sealed_at));
        let is_stalled = waited.is_some_and(|waited| waited >= self.settings.durability_timeout);
        if is_stalled && !gate.is_stalled {
            warn!(
                "No majority acknowledges, so commands are refused, and clients that wait are disconnected"
            );
        }
        if is_stalled {
            // One checkpoint stays, to show when the majority is back.
            let (ticket, sealed_at) = (gate.sealed + 1, gate.pending[0].sealed_at);

            if gate.has_read || gate.has_write || gate.clearance.abandoned < gate.sealed {
                gate.abandon();
                gate.pending.push_back(Checkpoint {
                    ticket,
                    held: gate.written,
                    applied: self.offset,
                    sealed_at,
                });
            }
        }
        gate.is_stalled = is_stalled;
        self.advance_handover(now);
    }
}
