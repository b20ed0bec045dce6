//! What a node learns from a message: who sent it, what the sender says of itself, and what it says of others.
//!
//! Invariant: only a known node changes the map. A stranger becomes known through `MEET` or a known node's gossip.

use std::time::Duration;

use super::gossip::Audience;
use super::links::Peer;
use super::{Cluster, Effect};
use crate::node::Kind;
use crate::wire::{Body, Extensions, Gossip, Header, Message, NodeFlags, Status};
use crate::{Address, LinkId, Node, NodeId, Role};

/// How long gossip may not bring a forgotten node back.
pub(super) const BAN: Duration = Duration::from_secs(60);

impl Cluster {
    pub(super) fn on_message(&mut self, link: LinkId, message: Message) {
        let Message { header, body, extensions } = message;
        self.outbox.received[body.counter()] += 1;
        let sender = header.sender;
        if !self.check_identity(link, &header) {
            return;
        }
        if matches!(body, Body::Ping(_) | Body::Meet(_)) {
            self.learn_addresses(link, &header, matches!(body, Body::Meet(_)));
        }
        if sender == self.my_id() || self.topology.get(sender).is_none() {
            if matches!(body, Body::Ping(_) | Body::Meet(_)) {
                let pong = self.message_in(dialect(&header, &extensions), Body::Pong(Vec::new()));
                self.send_on(link, pong);
            }
            return;
        }

        self.identify_link(link, sender);
        self.topology.node_mut(sender).contact.heard = Some(self.now);
        if header.current_epoch > self.vars.current_epoch {
            self.vars.current_epoch = header.current_epoch;
            self.outbox.want_save();
        }
        let describes_sender = match &extensions.status {
            Some(status) => self.is_latest(sender, status),
            None => body.gossip().is_some() && self.topology.node(sender).contact.boot.is_none(),
        };
        if describes_sender {
            self.learn_sender(link, &header, &extensions);
        }
        self.learn_gossip(sender, body.gossip().unwrap_or_default());
        for &(id, seconds) in &extensions.forgotten {
            if id != self.my_id() && id != sender && self.me().primary() != Some(id) {
                self.remove_node(id, Duration::from_secs(seconds).min(BAN));
            }
        }
        self.refresh_view();
        self.on_body(link, &header, body, extensions.status.as_ref());
    }

    fn on_body(&mut self, link: LinkId, header: &Header, body: Body, status: Option<&Status>) {
        let sender = header.sender;
        let lease = status.map_or(0, |status| status.lease);
        match body {
            Body::Ping(_) | Body::Meet(_) => {
                let granted = lease != 0 && self.grant_lease(header);
                let gossip = self.gossip();
                let mut pong = self.message(sender, Body::Pong(gossip));
                if let Some(status) = pong.extensions.status.as_mut().filter(|_| granted) {
                    status.lease = lease;
                }
                self.send_on(link, pong);
            }
            Body::Pong(_) => {
                if self.links.get(link).is_some_and(|link| link.outbound) {
                    self.confirm_link(sender);
                    self.note_pong(sender);
                    self.on_lease_granted(sender, lease);
                }
                self.review_failure(sender);
            }
            Body::Fail(id) => self.on_fail(sender, id),
            Body::Publish(publication) => self.outbox.push(Effect::Deliver(publication)),
            Body::VoteRequest => self.on_vote_request(link, header),
            Body::Vote => self.on_vote(sender, header.current_epoch),
            Body::EpochSpent => self.on_epoch_spent(header.current_epoch),
            Body::Update { owner, epoch, slots } => self.on_update(owner, epoch, &slots),
            Body::PauseRequest => self.on_pause_request(sender, status.map_or(0, |status| status.sequence)),
            Body::Handover => self.on_handover_order(sender),
            Body::Voters(version, step) => self.on_voter_step(sender, version, step),
            Body::Transfer(job, step) => self.on_transfer_step(sender, job, step),
            Body::Unknown(code) => log::debug!("Skipping a cluster bus message of unknown type {code}"),
        }
    }

    /// Compares the sender with the node that the link was meant for. Tells whether to read on.
    fn check_identity(&mut self, link: LinkId, header: &Header) -> bool {
        let sender = header.sender;
        match self.links.get(link).map(|link| (link.peer, link.outbound)) {
            Some((Peer::Node(expected), outbound)) if expected != sender => {
                self.close_link(link);
                if outbound {
                    log::info!(
                        "Node {sender} answers at the address of node {}",
                        self.topology.node(expected)
                    );
                    self.note_refusal(expected);
                    self.set_address(expected, Address::default());
                }
                false
            }
            Some((Peer::Handshake(name), _)) => {
                self.close_link(link);
                if let Some(handshake) =
                    self.links.handshakes.remove(&name).filter(|_| sender != self.my_id())
                {
                    self.admit(header, handshake.address);
                }
                false
            }
            found => found.is_some(),
        }
    }

    /// Learns the sender's address from a link that it dialed, and this node's own.
    fn learn_addresses(&mut self, link: LinkId, header: &Header, is_meet: bool) {
        let Some(link) = self.links.get(link).filter(|link| !link.outbound) else { return };
        let (remote_ip, local_ip) = (link.remote_ip.clone(), link.local_ip.clone());
        let known = self.topology.get(header.sender).is_some();
        let my_ip = &self.me().address.ip;
        if self.settings.address.ip.is_empty() && *my_ip != local_ip && (is_meet || known || my_ip.is_empty())
        {
            self.topology.myself_mut().address.ip = local_ip;
            self.changed();
        }
        if header.sender != self.my_id() && (is_meet || known) {
            let ip = if header.address.ip.is_empty() { remote_ip } else { header.address.ip.clone() };
            self.admit(header, Address { ip, ..header.address.clone() });
        }
    }

    /// Adds the sender of `header` at `address`, or moves it there.
    fn admit(&mut self, header: &Header, address: Address) {
        if self.topology.get(header.sender).is_some() {
            return self.set_address(header.sender, address);
        }
        self.banned.remove(&header.sender);
        self.add_node(header.sender, address, header.flags);
        // Its first answer names everyone it knows. The others learn of it in the same way.
        self.announce(Audience::Everyone);
    }

    fn add_node(&mut self, id: NodeId, address: Address, flags: NodeFlags) {
        let mut node = Node::new(id, address);
        if flags.contains(NodeFlags::REPLICA) {
            node.role = Role::Replica(None);
        }
        if flags.contains(NodeFlags::REDOUBT) {
            node.kind = Kind::Redoubt;
        }
        self.topology.insert(node);
        self.dial(id);
        self.changed();
    }

    /// Takes a node off the map, and keeps gossip from bringing it back for `ban`.
    pub(super) fn remove_node(&mut self, id: NodeId, ban: Duration) {
        self.banned.entry(id).or_insert(self.now + ban);
        let voters = &mut self.vars.voters;
        if voters.set.members.contains(&id) && !voters.departed.contains(&id) {
            voters.departed.push(id);
            self.changed();
        }
        let Some(node) = self.topology.get(id) else { return };
        log::info!("Forgetting node {node}");
        for link in [node.contact.outbound, node.contact.inbound].into_iter().flatten() {
            self.close_link(link);
        }
        self.topology.remove(id);
        self.changed();
    }

    /// Whether no later status of the sender has been seen.
    fn is_latest(&mut self, sender: NodeId, status: &Status) -> bool {
        let contact = &mut self.topology.node_mut(sender).contact;
        if contact.boot != Some(status.boot) {
            if contact.previous_boot == Some(status.boot) {
                return false;
            }
            contact.previous_boot = contact.boot.replace(status.boot);
            contact.sequence = 0;
            if contact.previous_boot.is_some() {
                // The process that held the lease is gone.
                contact.promised = None;
            }
        }
        let latest = status.sequence > contact.sequence;
        contact.sequence = contact.sequence.max(status.sequence);
        latest
    }

    fn learn_sender(&mut self, link: LinkId, header: &Header, extensions: &Extensions) {
        let id = header.sender;
        let node = self.topology.node_mut(id);
        let kind = dialect(header, extensions);
        let no_failover = header.flags.contains(NodeFlags::NO_FAILOVER);
        let newly_ours = kind == Kind::Redoubt && !node.is_ours();
        let mut changed = update(&mut node.kind, &kind) | update(&mut node.no_failover, &no_failover);
        changed |= update(&mut node.hostname, &extensions.hostname)
            | update(&mut node.nodename, &extensions.nodename);
        node.offset = header.offset;
        if let Some(status) = &extensions.status {
            changed |= update(&mut node.member_name, &status.member_name);
            changed |= update(&mut node.failure_domain, &status.failure_domain);
            node.contact.ledger_version = status.ledger.version;
            node.contact.node_timeout = Duration::from_millis(status.node_timeout);
            self.view.stale |= update(&mut node.condition, &status.condition);
        }
        if changed {
            self.changed();
        }
        self.learn_role(header, extensions.shard);
        self.correct_stale_claim(link, header);
        self.resolve_collision(header);
        if header.paused {
            self.on_primary_paused(header, extensions.status.as_ref().map(|status| status.paused_for));
        }
        if let Some(status) = &extensions.status {
            self.adopt_voters(&status.voters);
            self.note_recovery(id);
            self.transfers.offer(id, self.topology.myself(), &status.ledger);
        }
        if newly_ours {
            // What it has from this node so far came without a status.
            self.ping(id);
        }
    }

    fn learn_gossip(&mut self, sender: NodeId, gossip: &[Gossip]) {
        self.refresh_view();
        let my_id = self.my_id();
        for entry in gossip.iter().filter(|entry| entry.id != my_id && entry.id != sender) {
            let failing = entry.flags.intersects(NodeFlags::SUSPECTED | NodeFlags::FAILED);
            let has_address = !entry.flags.contains(NodeFlags::NO_ADDRESS) && !entry.address.ip.is_empty();
            let Some(node) = self.topology.get_mut(entry.id) else {
                if has_address && !self.banned.contains_key(&entry.id) {
                    self.add_node(entry.id, entry.address.clone(), entry.flags - NodeFlags::REDOUBT);
                }
                continue;
            };
            if failing {
                self.note_report(sender, entry.id);
                continue;
            }
            let contact = &mut node.contact;
            contact.reports.remove(&sender);
            // Another's recent pong saves a ping. That is what keeps a large cluster's traffic down.
            let answered = Duration::from_secs(entry.pong_received.into()).checked_sub(self.unix_origin);
            if contact.ping_sent.is_none() && contact.reports.is_empty() && answered <= Some(self.now) {
                contact.pong_received = contact.pong_received.max(answered);
            }
            let lost = node.address.ip.is_empty() || !node.is_ok();
            if lost && has_address && node.contact.inbound.is_none() && entry.ping_sent == 0 {
                self.set_address(entry.id, entry.address.clone());
            }
        }
    }
}

fn dialect(header: &Header, extensions: &Extensions) -> Kind {
    match extensions.shard {
        _ if header.flags.contains(NodeFlags::REDOUBT) => Kind::Redoubt,
        Some(_) => Kind::StockWithShards,
        None => Kind::Stock,
    }
}

/// Sets `field`, and tells whether that changed it.
fn update<T: PartialEq + Clone>(field: &mut T, value: &T) -> bool {
    let differs = field != value;
    if differs {
        field.clone_from(value);
    }
    differs
}
