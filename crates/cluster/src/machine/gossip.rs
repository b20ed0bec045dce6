//! What a node says: its header, its status, and gossip about others.

use std::time::Duration;

use super::{Cluster, Effect};
use crate::node::Kind;
use crate::nodes_conf::Lineage;
use crate::wire::{Body, Extensions, Gossip, Header, Ledger, Message, NodeFlags, Publication, Status};
use crate::{Health, LinkId, Node, NodeId, Packet, Time};

/// A small cluster gossips about everyone, which costs less than the header does, and so converges in one round.
const MIN_GOSSIP: usize = 16;
const RANDOM_PING_PERIOD: Duration = Duration::from_secs(1);
const RANDOM_PING_SAMPLE: usize = 5;

/// Who is told of a change at once. The others hear of it with the next ping.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Audience {
    Shard,
    /// The shard and the voters.
    Watched,
    Everyone,
}

impl Cluster {
    /// Sends a published message to the other nodes: all of them, or for a shard channel those of this shard.
    pub fn publish(&mut self, publication: Publication) {
        let audience = if publication.sharded { self.view.mates.clone() } else { self.topology.peer_ids() };
        for id in audience {
            // Always on the same one of the two links, so that messages keep their order.
            if self.topology.get(id).is_some_and(|node| self.links.ready(node.contact.outbound).is_some()) {
                self.send(id, Body::Publish(publication.clone()));
            }
        }
        self.outbox.seal();
    }

    pub(super) fn announce(&mut self, audience: Audience) {
        self.outbox.audience = self.outbox.audience.max(Some(audience));
    }

    pub(super) fn send_announcements(&mut self) {
        let mut audience = match self.outbox.audience.take() {
            None => return,
            Some(Audience::Shard) => self.view.mates.clone(),
            Some(Audience::Watched) => [&self.view.mates[..], &self.view.electorate].concat(),
            Some(Audience::Everyone) => self.topology.peer_ids(),
        };
        audience.sort();
        audience.dedup();
        for id in audience {
            if self.link_to(id).is_some() {
                let gossip = self.gossip();
                self.send(id, Body::Pong(gossip));
            }
        }
    }

    /// Whether silence from `node` must be noticed on time: it decides a lease or an election that this node is in.
    pub(super) fn watches(&self, node: &Node) -> bool {
        let view = &self.view;
        view.mates.contains(&node.id)
            || (view.committed && !view.mine.is_empty() && view.is_voter(node.id))
            || (view.committed
                && view.is_voter(self.my_id())
                && (node.owns_slots() || view.is_voter(node.id)))
    }

    pub(super) fn send_pings(&mut self) {
        let idle = |node: &&Node| node.contact.ping_sent.is_none();
        let is_due = |node: &&Node| {
            node.contact.pong_received.is_none_or(|at| self.since(at) > self.timeout() / 2)
                || (self.since(node.contact.last_ping) > self.timeout() / 5 && self.watches(node))
        };
        let mut due: Vec<_> = self.topology.peers().filter(idle).filter(is_due).map(|node| node.id).collect();
        if self.now >= self.next_random_ping {
            self.next_random_ping = self.now + RANDOM_PING_PERIOD;
            let sample =
                self.topology.peers_from(NodeId::random(&mut self.rng)).filter(idle).take(RANDOM_PING_SAMPLE);
            let stalest = sample.min_by_key(|node| node.contact.pong_received).map(|node| node.id);
            due.extend(stalest.filter(|id| !due.contains(id)));
        }
        for id in due {
            self.ping(id);
        }
    }

    pub(super) fn ping(&mut self, id: NodeId) {
        let link = self.topology.get(id).and_then(|node| self.links.ready(node.contact.outbound));
        let Some(link) = link else { return };
        let contact = &mut self.topology.node_mut(id).contact;
        contact.ping_sent.get_or_insert(self.now);
        contact.last_ping = self.now;
        let gossip = self.gossip();
        let mut message = self.message(id, Body::Ping(gossip));
        if let Some(status) = &mut message.extensions.status {
            status.lease = self.lease_request();
        }
        self.send_on(link, message);
    }

    pub(super) fn send_meet(&mut self, link: LinkId) {
        let gossip = self.gossip();
        let message = self.message_in(Kind::Unheard, Body::Meet(gossip));
        self.send_on(link, message);
    }

    pub(super) fn broadcast(&mut self, body: &Body) {
        for id in self.topology.peer_ids() {
            self.send(id, body.clone());
        }
    }

    /// Sends `body` to a node, if some link leads there.
    pub(super) fn send(&mut self, to: NodeId, body: Body) {
        self.send_with(to, body, |_| {});
    }

    pub(super) fn send_with(&mut self, to: NodeId, body: Body, amend: impl FnOnce(&mut Header)) {
        if let Some(link) = self.link_to(to) {
            let mut message = self.message(to, body);
            amend(&mut message.header);
            self.send_on(link, message);
        }
    }

    pub(super) fn send_on(&mut self, link: LinkId, message: Message) {
        self.outbox.sent[message.body.counter()] += 1;
        self.outbox.push(Effect::Send(link, Packet::Message(Box::new(message))));
    }

    fn link_to(&self, id: NodeId) -> Option<LinkId> {
        let contact = &self.topology.get(id)?.contact;
        self.links.ready(contact.outbound).or(contact.inbound)
    }

    /// A message for the known node `to`.
    pub(super) fn message(&mut self, to: NodeId, body: Body) -> Message {
        let mut message = self.message_in(self.topology.node(to).kind, body);
        let paused_for = self.handover.paused_for(to).filter(|_| self.data.paused);
        message.header.paused = paused_for.is_some();
        if let Some(status) = &mut message.extensions.status {
            status.paused_for = paused_for.unwrap_or(0);
            if self.topology.node(to).shard == self.me().shard {
                status.ledger = self.vars.ledger.clone();
            }
        }
        message
    }

    /// A message with only what a node of the given kind understands.
    pub(super) fn message_in(&mut self, dialect: Kind, body: Body) -> Message {
        let mut extensions = Extensions::default();
        let with_status = dialect == Kind::Redoubt && !matches!(body, Body::Publish(_));
        if with_status {
            extensions.status = Some(self.status());
        }
        let me = self.me();
        if with_status || body.gossip().is_some() {
            extensions.hostname = me.hostname.clone();
            if matches!(dialect, Kind::Redoubt | Kind::StockWithShards) {
                extensions.nodename = me.nodename.clone();
                extensions.shard = Some(me.shard);
                let remaining =
                    |(&id, until): (&NodeId, &Time)| (id, until.saturating_sub(self.now).as_secs());
                extensions.forgotten =
                    self.banned.iter().map(remaining).filter(|&(_, seconds)| seconds > 0).collect();
            }
        }
        let head = self.topology.head_of(me);
        // Redis reads offset 0 as "holds nothing", both to rank replicas and to hide them from clients.
        let holds_data = me.is_primary() || (self.vars.copy != Lineage::None && !self.data.loading);
        let header = Header {
            sender: me.id,
            address: self.settings.address.clone(),
            primary: me.primary(),
            current_epoch: self.vars.current_epoch,
            config_epoch: head.config_epoch,
            offset: if holds_data { self.data.offset } else { 0 },
            slots: head.claimed(),
            flags: flags_of(me) | NodeFlags::MYSELF | NodeFlags::REDOUBT,
            cluster_ok: self.is_up(self.now),
            paused: false,
            forced: false,
        };
        Message { header, body, extensions }
    }

    fn status(&mut self) -> Status {
        self.outbox.sequence += 1;
        Status {
            boot: self.boot,
            sequence: self.outbox.sequence,
            condition: self.me().condition,
            member_name: self.settings.member_name.clone(),
            failure_domain: self.settings.failure_domain.clone(),
            voters: self.vars.voters.set.clone(),
            lease: 0,
            node_timeout: self.timeout().as_millis() as u64,
            paused_for: 0,
            ledger: Ledger::default(),
        }
    }

    /// A tenth of the cluster, and every suspect, so that reports reach a majority before they expire.
    pub(super) fn gossip(&mut self) -> Vec<Gossip> {
        self.refresh_view();
        let start = NodeId::random(&mut self.rng);
        let sample =
            self.topology.peers_from(start).filter(|node| node.is_ok() && !node.address.ip.is_empty());
        let unhealthy = self.view.unhealthy.iter().map(|&id| self.topology.node(id));
        let seconds = |at: Option<Time>| at.map_or(0, |at| (self.unix_millis(at) / 1000) as u32);
        let entry = |node: &Node| Gossip {
            id: node.id,
            address: node.address.clone(),
            flags: flags_of(node),
            ping_sent: seconds(node.contact.ping_sent),
            pong_received: seconds(node.contact.pong_received),
        };
        sample.take(MIN_GOSSIP.max(self.topology.nodes().len() / 10)).chain(unhealthy).map(entry).collect()
    }
}

fn flags_of(node: &Node) -> NodeFlags {
    let mut flags = if node.is_primary() { NodeFlags::PRIMARY } else { NodeFlags::REPLICA };
    flags.set(NodeFlags::SUSPECTED, node.health == Health::Suspected);
    flags.set(NodeFlags::FAILED, node.is_failed());
    flags.set(NodeFlags::NO_ADDRESS, node.address.ip.is_empty());
    flags.set(NodeFlags::NO_FAILOVER, node.no_failover);
    flags
}
