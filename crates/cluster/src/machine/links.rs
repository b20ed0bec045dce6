//! The connections of the bus. Each node dials every other, so two links join each pair.
//!
//! Invariant: with a deployment secret, no message is read from a link, or sent on it, before the peer has proved the
//! secret. The dialer proves it first, so a stranger who connects learns nothing.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::{Cluster, Effect, TICK};
use crate::secret::{self, Nonces, Side, Token};
use crate::wire::DecodeError;
use crate::{Address, LinkId, NodeId, Packet, Time};

/// A dying process may still accept a dial and then reset it, so one immediate redial is not always enough.
const QUICK_REDIALS: u8 = 3;
/// How long to leave an address alone after it turned out to hold a stranger.
const STRANGER_BACKOFF: Duration = Duration::from_secs(1);
/// The largest packet that a peer may send before it has proved the secret.
const GREETING_LIMIT: usize = 1024;

const NO_PROOF: &str = "it does not prove the deployment secret";

pub(super) struct Links {
    open: BTreeMap<LinkId, Link>,
    /// Addresses being met, by the made-up id under which `CLUSTER NODES` lists each.
    pub handshakes: BTreeMap<NodeId, Handshake>,
    count: u64,
    seed: Token,
}

pub(super) struct Link {
    pub peer: Peer,
    pub outbound: bool,
    pub created: Time,
    pub active: Time,
    pub remote_ip: Arc<str>,
    pub local_ip: Arc<str>,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Peer {
    Node(NodeId),
    Handshake(NodeId),
    Unknown,
}

#[derive(Clone, Copy)]
enum Stage {
    Dialing,
    AwaitingChallenge,
    AwaitingProof(Nonces),
    Ready,
}

pub(super) struct Handshake {
    pub address: Address,
    pub started: Time,
    pub link: Option<LinkId>,
}

/// A link to a known node, for `CLUSTER LINKS`.
pub struct LinkInfo {
    /// The link.
    pub link: LinkId,
    /// The node at its other end.
    pub node: NodeId,
    /// Whether this node dialed it.
    pub outbound: bool,
    /// When it was made, in Unix milliseconds.
    pub created: u64,
}

impl Links {
    pub fn new(seed: Token) -> Self {
        Self { open: BTreeMap::new(), handshakes: BTreeMap::new(), count: 0, seed }
    }

    pub fn get(&self, id: LinkId) -> Option<&Link> {
        self.open.get(&id)
    }

    pub fn get_mut(&mut self, id: LinkId) -> Option<&mut Link> {
        self.open.get_mut(&id)
    }

    /// The link, if messages may pass on it.
    pub fn ready(&self, id: Option<LinkId>) -> Option<LinkId> {
        id.filter(|id| self.open.get(id).is_some_and(|link| matches!(link.stage, Stage::Ready)))
    }

    fn add(
        &mut self,
        now: Time,
        peer: Peer,
        stage: Stage,
        remote_ip: Arc<str>,
        local_ip: Arc<str>,
    ) -> LinkId {
        self.count += 1;
        let link = Link {
            peer,
            outbound: peer != Peer::Unknown,
            created: now,
            active: now,
            remote_ip,
            local_ip,
            stage,
        };
        self.open.insert(LinkId(self.count), link);
        LinkId(self.count)
    }

    fn nonce(&self, link: LinkId) -> Token {
        secret::derive(&self.seed, link.0)
    }
}

impl Cluster {
    /// Names a connection that a peer made from `remote_ip` to this node's `local_ip`.
    pub fn on_accepted(&mut self, now: Time, remote_ip: &str, local_ip: &str) -> LinkId {
        let stage = if self.settings.secret.is_some() { Stage::AwaitingChallenge } else { Stage::Ready };
        self.links.add(now, Peer::Unknown, stage, remote_ip.into(), local_ip.into())
    }

    /// A dial succeeded.
    pub fn on_connected(&mut self, now: Time, id: LinkId) {
        self.now = now;
        if self.settings.secret.is_none() {
            self.open_link(id);
        } else if let Some(link) = self.links.get_mut(id) {
            link.stage = Stage::AwaitingChallenge;
            self.outbox.push(Effect::Send(id, Packet::Challenge(self.links.nonce(id))));
        }
        self.settle();
    }

    /// A dial was refused: nothing listens there.
    pub fn on_refused(&mut self, now: Time, id: LinkId) {
        self.now = now;
        if let Some(Peer::Node(node)) = self.forget_link(id) {
            self.note_refusal(node);
        }
        self.settle();
    }

    /// A link ended, or a dial failed in some other way than a refusal.
    pub fn on_closed(&mut self, now: Time, id: LinkId) {
        self.now = now;
        let stage = self.links.get(id).map(|link| link.stage);
        if let Some(Peer::Node(node)) = self.forget_link(id) {
            let contact = &mut self.topology.node_mut(node).contact;
            if contact.outbound.is_none() && contact.quick_redials > 0 {
                contact.quick_redials -= 1;
                self.dial(node);
            } else if matches!(stage, Some(Stage::AwaitingProof(_))) {
                contact.next_dial = now + STRANGER_BACKOFF;
            }
        }
        self.settle();
    }

    /// A packet arrived.
    pub fn on_packet(&mut self, now: Time, id: LinkId, packet: Packet) {
        self.now = now;
        let Some(link) = self.links.get_mut(id) else { return };
        link.active = now;
        match (link.stage, packet) {
            (Stage::Ready, Packet::Message(message)) => self.on_message(id, *message),
            (Stage::AwaitingChallenge, Packet::Challenge(nonce)) => self.on_challenge(id, nonce),
            (Stage::AwaitingProof(nonces), Packet::Proof(proofs)) => self.on_proof(id, &nonces, &proofs),
            (Stage::Ready, _) => self.reject(id, "it has a deployment secret, and this node has none"),
            _ => self.reject(id, NO_PROOF),
        }
        self.settle();
    }

    /// What arrived is not a packet.
    pub fn on_garbage(&mut self, now: Time, id: LinkId, error: &DecodeError) {
        self.now = now;
        match error {
            DecodeError::Length(_) if self.packet_limit(id).is_some() => self.reject(id, NO_PROOF),
            _ => self.reject(id, &error.to_string()),
        }
    }

    /// The largest packet to buffer from a link, if the peer is not yet trusted with more.
    pub fn packet_limit(&self, id: LinkId) -> Option<usize> {
        self.links.ready(Some(id)).is_none().then_some(GREETING_LIMIT)
    }

    /// The links to known nodes.
    pub fn links(&self) -> impl Iterator<Item = LinkInfo> {
        self.links.open.iter().filter_map(|(&id, link)| match link.peer {
            Peer::Node(node) => Some(LinkInfo {
                link: id,
                node,
                outbound: link.outbound,
                created: self.unix_millis(link.created),
            }),
            _ => None,
        })
    }

    fn on_challenge(&mut self, id: LinkId, theirs: Token) {
        let mine = self.links.nonce(id);
        let (Some(link), Some(secret)) = (self.links.get_mut(id), &self.settings.secret) else { return };
        let (nonces, answer) = if link.outbound {
            let nonces = Nonces { dialer: mine, listener: theirs };
            (nonces, Packet::Proof(secret.prove(Side::Dialer, &nonces)))
        } else {
            (Nonces { dialer: theirs, listener: mine }, Packet::Challenge(mine))
        };
        link.stage = Stage::AwaitingProof(nonces);
        self.outbox.push(Effect::Send(id, answer));
    }

    fn on_proof(&mut self, id: LinkId, nonces: &Nonces, proofs: &[Token]) {
        let (Some(link), Some(secret)) = (self.links.get(id), &self.settings.secret) else { return };
        let prover = if link.outbound { Side::Listener } else { Side::Dialer };
        if !secret.accepts(prover, nonces, proofs) {
            return self.reject(id, "its deployment-id or password differs");
        }
        if !link.outbound {
            self.outbox.push(Effect::Send(id, Packet::Proof(secret.prove(Side::Listener, nonces))));
        }
        self.open_link(id);
    }

    fn reject(&mut self, id: LinkId, why: &str) {
        if let Some(link) = self.links.get(id) {
            log::warn!("Closing the cluster bus link with {}: {why}", link.remote_ip);
        }
        if let Some(Peer::Node(node)) = self.close_link(id) {
            self.topology.node_mut(node).contact.next_dial = self.now + STRANGER_BACKOFF;
        }
    }

    fn open_link(&mut self, id: LinkId) {
        let Some(link) = self.links.get_mut(id) else { return };
        link.stage = Stage::Ready;
        match link.peer {
            Peer::Node(node) => self.ping(node),
            Peer::Handshake(_) => self.send_meet(id),
            Peer::Unknown => {}
        }
    }

    /// Notes that `node` answered on a link that this node dialed.
    pub(super) fn confirm_link(&mut self, node: NodeId) {
        let contact = &mut self.topology.node_mut(node).contact;
        (contact.confirmed, contact.was_confirmed, contact.quick_redials) = (true, true, QUICK_REDIALS);
    }

    /// Notes who is at the other end of an accepted link. A node's new link replaces its old one.
    pub(super) fn identify_link(&mut self, id: LinkId, node: NodeId) {
        let Some(link) = self.links.get_mut(id).filter(|link| link.peer == Peer::Unknown) else { return };
        link.peer = Peer::Node(node);
        if let Some(old) = self.topology.node_mut(node).contact.inbound.replace(id) {
            self.close_link(old);
        }
    }

    pub(super) fn dial(&mut self, id: NodeId) {
        let now = self.now;
        let node = self.topology.node_mut(id);
        // A node that cannot even be dialed must come under suspicion too.
        node.contact.ping_sent.get_or_insert(now);
        node.contact.next_dial = now + TICK / 2;
        if !node.address.ip.is_empty() {
            let address = node.address.clone();
            let link = self.dial_address(Peer::Node(id), address);
            self.topology.node_mut(id).contact.outbound = Some(link);
        }
    }

    fn dial_address(&mut self, peer: Peer, Address { ip, bus_port: port, .. }: Address) -> LinkId {
        let link = self.links.add(self.now, peer, Stage::Dialing, ip.clone(), Arc::default());
        self.outbox.push(Effect::Dial { link, ip, port });
        link
    }

    pub(super) fn start_handshake(&mut self, address: Address) {
        if self.links.handshakes.values().all(|handshake| handshake.address != address) {
            let name = NodeId::random(&mut self.rng);
            let link = Some(self.dial_address(Peer::Handshake(name), address.clone()));
            self.links.handshakes.insert(name, Handshake { address, started: self.now, link });
        }
    }

    pub(super) fn set_address(&mut self, id: NodeId, address: Address) {
        let node = self.topology.node_mut(id);
        if node.address == address {
            return;
        }
        log::info!("Address of node {node} is now {}:{}@{}", address.ip, address.port, address.bus_port);
        node.address = address;
        node.contact.was_confirmed = false;
        if let Some(link) = node.contact.outbound {
            self.close_link(link);
        }
        self.dial(id);
        self.changed();
    }

    pub(super) fn close_link(&mut self, id: LinkId) -> Option<Peer> {
        self.forget_link(id).inspect(|_| self.outbox.push(Effect::Close(id)))
    }

    pub(super) fn close_all_links(&mut self) {
        while let Some((&id, _)) = self.links.open.first_key_value() {
            self.close_link(id);
        }
    }

    fn forget_link(&mut self, id: LinkId) -> Option<Peer> {
        let peer = self.links.open.remove(&id)?.peer;
        match peer {
            Peer::Node(node) => {
                let contact = &mut self.topology.node_mut(node).contact;
                contact.inbound.take_if(|link| *link == id);
                if contact.outbound.take_if(|link| *link == id).is_some() {
                    contact.confirmed = false;
                }
            }
            Peer::Handshake(name) => {
                self.links.handshakes.entry(name).and_modify(|handshake| handshake.link = None);
            }
            Peer::Unknown => {}
        }
        Some(peer)
    }

    /// Drops links that lead nowhere, and dials whoever lacks one.
    pub(super) fn tend_links(&mut self) {
        let (now, patience) = (self.now, self.timeout().max(Duration::from_secs(1)));
        let expired = self.links.handshakes.extract_if(.., |_, handshake| now > handshake.started + patience);
        let mut dead: Vec<_> = expired.filter_map(|(_, handshake)| handshake.link).collect();
        dead.extend(
            self.links.open.iter().filter(|(_, link)| self.is_stuck(link, patience)).map(|(&id, _)| id),
        );
        for id in dead {
            self.close_link(id);
        }

        let unlinked = self
            .topology
            .peers()
            .filter(|node| node.contact.outbound.is_none() && node.contact.next_dial <= now);
        for id in unlinked.map(|node| node.id).collect::<Vec<_>>() {
            self.dial(id);
        }
        let mut handshakes = std::mem::take(&mut self.links.handshakes);
        for (&name, handshake) in handshakes.iter_mut().filter(|(_, handshake)| handshake.link.is_none()) {
            handshake.link = Some(self.dial_address(Peer::Handshake(name), handshake.address.clone()));
        }
        self.links.handshakes = handshakes;
    }

    fn is_stuck(&self, link: &Link, patience: Duration) -> bool {
        let idle = self.since(link.active);
        match (link.stage, link.peer) {
            // The trouble may be the connection alone, so it is replaced before the node comes under suspicion.
            (Stage::Ready, Peer::Node(id)) => {
                link.outbound
                    && idle > patience / 2
                    && self.since(link.created) > patience
                    && self
                        .topology
                        .node(id)
                        .contact
                        .ping_sent
                        .is_some_and(|sent| self.since(sent) > patience / 2)
            }
            (Stage::Ready, _) => idle > 4 * patience,
            _ => idle > patience / 2,
        }
    }
}
