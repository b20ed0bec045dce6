//! What a node tells clients and the operator about the cluster.

use std::fmt::{self, Write};

use super::Cluster;
use crate::nodes_conf::{Lineage, Liveness, escape, write_line};
use crate::wire::{Body, Condition};
use crate::{Address, Epoch, Health, Node, NodeId, Promotion, Time};

/// What a node is doing, in one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// A primary that owns slots and serves them.
    Serving,
    /// A replica in sync, or one that was until its primary failed.
    Following,
    /// A replica that is not in sync.
    Syncing,
    /// A primary without slots.
    Unassigned,
    /// A restarted primary that waits to hear from its shard.
    Recovering,
    /// A restarted primary that asks to be replaced.
    Yielding,
    /// A primary that cannot tell that it has not been replaced.
    Isolated,
    /// It is shutting down.
    Stopping,
}

/// How often this process has become a primary.
#[derive(Clone, Copy, Debug, Default)]
pub struct Promotions {
    /// By a handover.
    pub planned: u64,
    /// In any other way.
    pub unplanned: u64,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl Cluster {
    /// What this node is doing.
    pub fn state(&self, now: Time) -> State {
        match self.me() {
            _ if self.handover.is_stopping() => State::Stopping,
            _ if self.recovery.is_yielding() => State::Yielding,
            _ if self.is_recovering() => State::Recovering,
            me if me.is_primary() && !me.owns_slots() => State::Unassigned,
            me if me.is_primary() && self.has_authority(now) => State::Serving,
            me if me.is_primary() => State::Isolated,
            _ if self.is_in_sync(now) => State::Following,
            _ => State::Syncing,
        }
    }

    fn is_in_sync(&self, now: Time) -> bool {
        let Some(fresh_at) = self.fresh_at.filter(|_| self.vars.copy != Lineage::None && !self.data.loading)
        else {
            return false;
        };
        let is_away = |primary: &Node| !primary.is_ok() || primary.condition.contains(Condition::RECOVERING);
        // The allowance covers the time to notice a failure, and to link to the new primary after it.
        self.data.linked.is_some()
            || self.topology.my_primary().is_some_and(is_away)
            || now.saturating_sub(fresh_at) < 3 * self.timeout()
    }

    /// Whether this node has a part in a shard, and is in sync with it.
    pub fn is_ready(&self, now: Time) -> bool {
        matches!(self.state(now), State::Serving | State::Following)
    }

    /// The committed voters. Empty while the primaries vote.
    pub fn voters(&self) -> &[NodeId] {
        if self.view.committed { &self.view.electorate } else { &[] }
    }

    /// How this node became a primary, if it was a replica before.
    pub fn promotion(&self) -> Option<&Promotion> {
        self.vars.promotion.as_ref()
    }

    /// How often this process has become a primary.
    pub fn promotions(&self) -> Promotions {
        self.promotions
    }

    /// Writes the line of `CLUSTER NODES` for one node.
    pub fn write_node(&self, node: &Node, out: &mut String) -> fmt::Result {
        let millis = |at: Option<Time>| at.map_or(0, |at| self.unix_millis(at));
        let liveness = Liveness {
            ping_sent: millis(node.contact.ping_sent),
            pong_received: millis(node.contact.pong_received),
            connected: self.links.ready(node.contact.outbound).is_some(),
        };
        write_line(out, &self.topology, node, Some(liveness))
    }

    /// Writes `CLUSTER NODES`.
    pub fn write_nodes(&self, out: &mut String) -> fmt::Result {
        self.topology.nodes().try_for_each(|node| self.write_node(node, out))?;
        self.links.handshakes.iter().try_for_each(|(name, handshake)| {
            let Address { ip, port, bus_port } = &handshake.address;
            writeln!(out, "{name} {ip}:{port}@{bus_port} handshake - 0 0 0 disconnected")
        })
    }

    /// Writes `CLUSTER MEMBERS`.
    pub fn write_members(&self, out: &mut String) -> fmt::Result {
        let yes = |holds: bool| if holds { "yes" } else { "no" };
        for node in self.topology.nodes() {
            let Node { id, address: Address { ip, port, .. }, shard, offset, .. } = node;
            let health = match node.health {
                _ if node.replaced => "replaced",
                Health::Ok => "ok",
                Health::Suspected => "suspected",
                Health::Failed { .. } => "failed",
            };
            write!(out, "id={id} name={} ip={ip} port={port}", escape(&node.member_name))?;
            write!(out, " myself={}", yes(*id == self.my_id()))?;
            write!(out, " role={}", if node.is_primary() { "primary" } else { "replica" })?;
            write!(out, " primary={}", node.primary().map(|id| id.to_string()).unwrap_or_default())?;
            write!(out, " shard={shard} epoch={} health={health}", self.topology.epoch_of(node))?;
            write!(out, " voter={} domain={}", yes(self.voters().contains(id)), escape(node.domain()))?;
            write!(out, " copy={} stopping={}", yes(node.has_copy()), yes(node.is_stopping()))?;
            writeln!(out, " offset={offset} slots={}", node.slots.join(","))?;
        }
        Ok(())
    }

    /// Writes Redis's fields of `CLUSTER INFO`.
    pub fn write_info(&self, now: Time, out: &mut String) -> fmt::Result {
        let mut field = |name: &str, value: &dyn fmt::Display| write!(out, "cluster_{name}:{value}\r\n");
        let nodes = self.topology.nodes();
        let slots = |counts: fn(&Node) -> bool| {
            nodes.clone().filter(|node| counts(node)).map(|node| node.slots.len()).sum::<usize>()
        };
        field("state", &if self.is_up(now) { "ok" } else { "fail" })?;
        field("slots_assigned", &self.topology.assigned().len())?;
        field("slots_ok", &slots(Node::is_ok))?;
        field("slots_pfail", &slots(|node| node.health == Health::Suspected))?;
        field("slots_fail", &slots(Node::is_failed))?;
        field("known_nodes", &(nodes.len() + self.links.handshakes.len()))?;
        field("size", &nodes.clone().filter(|node| node.owns_slots()).count())?;
        field("current_epoch", &self.vars.current_epoch)?;
        field("my_epoch", &self.topology.epoch_of(self.me()))?;
        for (direction, counts) in [("sent", &self.outbox.sent), ("received", &self.outbox.received)] {
            for (name, count) in Body::NAMES.iter().zip(counts).filter(|(_, count)| **count > 0) {
                field(&format!("stats_messages_{name}_{direction}"), count)?;
            }
            field(&format!("stats_messages_{direction}"), &counts.iter().sum::<u64>())?;
        }
        Ok(())
    }

    /// Writes our own fields of `CLUSTER INFO`.
    pub fn write_own_info(&self, now: Time, out: &mut String) -> fmt::Result {
        let mut field = |name: &str, value: &dyn fmt::Display| write!(out, "redoubt_{name}:{value}\r\n");
        let promotion = self.promotion();
        field("ready", &u8::from(self.is_ready(now)))?;
        field("state", &self.state(now))?;
        field(
            "waiting_for",
            &self.awaited().map(|node| escape(&node.label())).collect::<Vec<_>>().join(","),
        )?;
        field("voters", &self.voters().len())?;
        field("voters_settled", &u8::from(self.are_voters_settled()))?;
        field("voters_survive_domain_loss", &u8::from(self.voters_survive_domain_loss()))?;
        field("promotion_kind", &promotion.map_or("none", |promotion| promotion.kind.name()))?;
        field("promotion_epoch", &promotion.map_or(Epoch(0), |promotion| promotion.epoch))?;
        field("promotion_from", &promotion.map(|promotion| escape(&promotion.from)).unwrap_or_default())
    }
}
