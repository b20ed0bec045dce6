//! The lease under which a primary serves.
//!
//! Invariant: while a primary holds its lease, no replica replaces it because of silence.
//!
//! Each of a primary's pings asks for a promise not to help replace it for one node timeout. It holds the lease while a
//! majority of the voters have promised, or every other member of its shard has. The primary counts from when it sent
//! the ping and the peer from when it got it, so the lease ends first, and clocks need only run at similar rates.

use std::time::Duration;

use super::Cluster;
use crate::wire::{Condition, Header};
use crate::{Node, NodeId, Time};

#[derive(Default)]
pub(super) struct Lease {
    /// What the promises in hand give.
    until: Time,
    /// What an election, or an earlier set of voters, gave.
    carried: Time,
    /// When the voters last changed.
    voters_changed: Time,
    /// The voters changed, so the new ones must be asked.
    ask: bool,
}

impl Cluster {
    /// Whether this primary knows that it has not been replaced. Where primaries vote there is no lease, and as in
    /// Redis it is enough to be on the majority's side.
    pub(super) fn has_authority(&self, now: Time) -> bool {
        let confirmed = if self.view.committed { now < self.lease.until } else { self.view.quorum_reachable };
        confirmed && !self.is_recovering()
    }

    fn lease_term(&self) -> Duration {
        term_under(self.timeout())
    }

    /// Ends a lease sooner if the node timeout has become shorter.
    pub(super) fn limit_lease(&mut self) {
        self.lease.carried = self.lease.carried.min(self.now + self.lease_term());
    }

    pub(super) fn lease_request(&self) -> u64 {
        if self.me().is_primary() && !self.is_recovering() { self.now.as_millis() as u64 + 1 } else { 0 }
    }

    pub(super) fn on_lease_granted(&mut self, by: NodeId, request: u64) {
        let asked = request.checked_sub(1).map(Duration::from_millis).filter(|&asked| asked <= self.now);
        let granted = &mut self.topology.node_mut(by).contact.granted;
        *granted = asked.max(*granted);
    }

    /// Decides on the request in a primary's ping.
    pub(super) fn grant_lease(&mut self, header: &Header) -> bool {
        let (me, node) = (self.me(), self.topology.node(header.sender));
        let is_rival = node.shard == me.shard && me.primary() != Some(node.id);
        let is_contested = if me.primary() == Some(node.id) {
            self.campaign.is_some()
        } else {
            node.is_failed() || self.has_voted_against(node)
        };
        let seems_dead = node.contact.refused.is_some_and(|at| self.since(at) < self.timeout());
        let is_stale =
            !node.is_primary() || !(&header.slots - &node.slots).is_empty() && self.is_superseded(node);
        let granted = !(is_rival || is_contested || seems_dead || is_stale);
        if granted {
            self.topology.node_mut(header.sender).contact.promised = Some(self.now);
        }
        granted
    }

    fn is_superseded(&self, node: &Node) -> bool {
        self.topology.shard(node.shard).any(|other| other.id != node.id && other.owns_slots())
    }

    /// A candidate may use a vote for two node timeouts.
    fn has_voted_against(&self, node: &Node) -> bool {
        node.contact.voted.is_some_and(|(_, at)| self.since(at) < self.election_timeout())
    }

    /// Whether a promise to `primary` still keeps this node from helping to replace it.
    pub(super) fn is_bound_to(&self, primary: &Node) -> bool {
        self.view.committed
            && !primary.condition.contains(Condition::RECOVERING)
            && primary.contact.promised.is_some_and(|at| self.since(at) <= self.timeout())
    }

    /// Whether no election can be won without this primary, as when it is one of two voters. The other must have
    /// granted a lease since anything happened that could have replaced it.
    fn is_indispensable(&self) -> bool {
        let (me, register) = (self.me(), &self.vars.voters);
        let since = me.contact.voted.map_or(Time::ZERO, |(_, at)| at).max(self.lease.voters_changed);
        let has_granted = |id| self.topology.get(id).is_some_and(|node| node.contact.granted >= Some(since));
        match register.set.members[..] {
            [a, b] if register.accepted.is_none() => {
                (a == me.id && has_granted(b)) || (b == me.id && has_granted(a))
            }
            _ => false,
        }
    }

    pub(super) fn renew_lease(&mut self) {
        let me = self.me();
        if !me.is_primary() || !self.view.committed {
            return;
        }
        let expiry = |node: &Node| match node.contact.granted {
            _ if node.id == me.id && !self.has_voted_against(me) => Time::MAX,
            granted => granted
                .map_or(Time::ZERO, |at| at + term_under(self.timeout().min(node.contact.node_timeout))),
        };
        let mut voters: Vec<_> =
            self.view.electorate.iter().filter_map(|&id| self.topology.get(id)).map(expiry).collect();
        voters.sort_by(|a, b| b.cmp(a));
        let from_voters = if self.is_indispensable() {
            Time::MAX
        } else {
            voters.get(self.view.quorum() - 1).copied().unwrap_or_default()
        };
        let from_shard = self.mates().map(expiry).min().unwrap_or(Time::MAX);
        // A member that is gone may have been promoted first, which only the voters would know.
        if let Some(lost) = self.mate_lost {
            let has_granted = |id: &&NodeId| {
                **id == me.id
                    || self.topology.get(**id).is_some_and(|node| node.contact.granted >= Some(lost))
            };
            self.mate_lost =
                (!self.view.is_quorum(self.view.electorate.iter().filter(has_granted))).then_some(lost);
        }
        let from_shard = if self.mate_lost.is_some() { Time::ZERO } else { from_shard };
        self.lease.until = self.lease.carried.max(from_voters).max(from_shard);

        // Without a lease, each answer that brings none is followed by a new request on the next tick.
        let lacking = self.lease.until < self.now + self.lease_term() / 2 && !self.view.mine.is_empty();
        let ask_all = std::mem::take(&mut self.lease.ask);
        if (ask_all || lacking) && !self.is_recovering() {
            for id in [&self.view.electorate[..], &self.view.mates].concat() {
                let is_idle = |node: &Node| {
                    node.contact.ping_sent.is_none() && self.since(node.contact.last_ping) >= super::TICK
                };
                if ask_all || self.topology.get(id).is_some_and(is_idle) {
                    self.ping(id);
                }
            }
        }
    }

    /// Keeps the primary serving while the new voters are asked. Call it before the view changes.
    pub(super) fn carry_lease_over(&mut self) {
        if self.me().is_primary() && self.has_authority(self.now) {
            let most = self.now + self.lease_term();
            self.lease.carried = if self.view.committed { self.lease.until.min(most) } else { most };
        }
        (self.lease.ask, self.lease.voters_changed) = (true, self.now);
    }

    /// Starts a new primary's lease. Its votes, asked for at `since`, were promises too.
    pub(super) fn start_lease(&mut self, since: Time) {
        let until = since + self.lease_term();
        self.lease = Lease { until, carried: until, voters_changed: self.now, ask: true };
    }

    /// Disowns the promises asked for before `when`, because a replica was free to stand until then.
    pub(super) fn void_lease(&mut self, when: Time) {
        for node in self.topology.nodes_mut() {
            node.contact.granted.take_if(|at| *at < when);
        }
        self.lease = Lease { ask: true, ..Lease::default() };
    }
}

/// How long a promise is counted on. A tenth is given up for clock drift.
fn term_under(node_timeout: Duration) -> Duration {
    node_timeout * 9 / 10
}
