//! Holding one client's output until a majority of the shard's copies have confirmed what it reveals.

use std::collections::VecDeque;
use std::ops::Range;

use redoubt_commands::Client;
use redoubt_replication::{Clearance, Ticket};

/// The tickets that a connection's output waits for. Output is counted from the connection's start.
#[derive(Default)]
pub(super) struct MajorityGate {
    /// Each ticket that is not safe yet, and how much output came before what it covers.
    barriers: VecDeque<(Ticket, u64)>,
    /// The ticket of the commands that have run since the last look.
    ticket: Ticket,
    /// Whether such a command is still waiting, and will be answered later.
    owes_reply: bool,
    is_abandoned: bool,
}

impl MajorityGate {
    #[inline]
    pub fn expose(&mut self, ticket: Ticket) {
        self.ticket = self.ticket.max(ticket);
    }

    #[inline]
    pub fn is_holding(&self) -> bool {
        !self.barriers.is_empty()
    }

    /// Whether the outcome of a command is unknown. An error would say that it had no effect, so the connection ends.
    #[inline]
    pub fn is_abandoned(&self) -> bool {
        self.is_abandoned
    }

    /// Up to where the output may be sent. `fresh` is what has been added since the last look.
    #[inline]
    pub fn limit(&mut self, client: &Client, fresh: Range<u64>, clearance: Clearance) -> u64 {
        if self.ticket == 0 && clearance.last_write == 0 && self.barriers.is_empty() {
            self.owes_reply &= !client.is_ready();
            return fresh.end;
        }
        let own = std::mem::take(&mut self.ticket);
        let reveals = !fresh.is_empty() && (own != 0 || self.owes_reply || client.overhears_writes());
        self.owes_reply = (own != 0 || self.owes_reply) && !client.is_ready();
        for ticket in [own, if reveals { clearance.last_write } else { 0 }] {
            if ticket > self.barriers.back().map_or(0, |&(last, _)| last) {
                self.barriers.push_back((ticket, fresh.start));
            }
        }
        self.is_abandoned = self.barriers.front().is_some_and(|&(ticket, _)| ticket <= clearance.abandoned);
        while !self.is_abandoned
            && self.barriers.pop_front_if(|(ticket, _)| *ticket <= clearance.safe).is_some()
        {}
        self.barriers.front().map_or(fresh.end, |&(_, before)| before)
    }
}
