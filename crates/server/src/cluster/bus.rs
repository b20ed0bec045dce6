//! The sockets of the cluster bus.

use std::collections::{BTreeMap, VecDeque};

use redoubt_cluster::wire::Publication;
use redoubt_cluster::{self as cluster, Packet};
use redoubt_commands::{Engine, Topic};
use redoubt_config::Config;

use super::{Node, input, settings};
use crate::net::{LinkEvent, LinkId, Links};
use crate::shell::{Shell, StartError};

/// Room in a packet for all but a published channel and message.
const ENVELOPE: usize = 1 << 20;
/// An input buffer up to this size is kept for reuse.
const KEPT_BUFFER: usize = 16 << 10;
/// How many callers may have yet to prove the deployment's secret. Beyond that, the oldest gives way.
const MAX_STRANGERS: usize = 1024;

pub struct Bus {
    listener: LinkId,
    /// The addresses and the port that it listens on.
    place: (Vec<String>, u16),
    sockets: BTreeMap<cluster::LinkId, LinkId>,
    /// The state machine's name for each socket, and the start of its next packet.
    inputs: BTreeMap<LinkId, (cluster::LinkId, Vec<u8>)>,
    /// The accepted links that had not proved the secret at the last look, oldest first.
    strangers: VecDeque<cluster::LinkId>,
    /// How many links were closed for exceeding `cluster-link-sendbuf-limit`.
    pub overflows: u64,
    /// For tests: messages of this type are discarded as they arrive.
    pub dropped_type: Option<u16>,
}

impl Bus {
    pub fn listen(links: &mut Links, config: &Config) -> Result<Self, StartError> {
        let port = settings::bus_port(config).map_err(StartError::Other)?;
        Ok(Self {
            listener: links.listen(config, port, on_event)?,
            place: (config.bind.clone(), port),
            sockets: BTreeMap::new(),
            inputs: BTreeMap::new(),
            strangers: VecDeque::new(),
            overflows: 0,
            dropped_type: None,
        })
    }

    /// Listens where the configuration now says.
    pub fn move_listener(&mut self, links: &mut Links, config: &Config) -> Result<(), StartError> {
        let place = (config.bind.clone(), settings::bus_port(config).map_err(StartError::Other)?);
        if std::mem::replace(&mut self.place, place) != self.place {
            links.close(self.listener);
            self.listener = links.listen(config, self.place.1, on_event)?;
        }
        Ok(())
    }

    pub fn len(&self) -> usize {
        self.sockets.len()
    }

    /// The bytes that wait to be sent on one link.
    pub fn unsent(&self, links: &Links, link: cluster::LinkId) -> usize {
        self.sockets.get(&link).map_or(0, |&socket| links.unsent(socket))
    }

    /// The bytes in the buffers of all links.
    pub fn buffered(&self, links: &Links) -> usize {
        self.inputs.iter().map(|(&socket, (_, input))| links.unsent(socket) + input.capacity()).sum()
    }

    pub fn dial(&mut self, links: &mut Links, link: cluster::LinkId, ip: &str, port: u16) {
        self.add(link, links.dial(ip, port, on_event));
    }

    /// Returns false if it closed the link instead, because more than `limit` bytes were waiting.
    pub fn send(&mut self, links: &mut Links, link: cluster::LinkId, packet: &Packet, limit: u64) -> bool {
        let Some(&socket) = self.sockets.get(&link) else { return true };
        let unsent = links.unsent(socket) as u64;
        if limit > 0 && unsent > limit {
            log::warn!(
                "Closing a cluster bus link on which {unsent} bytes wait; see cluster-link-sendbuf-limit"
            );
            self.overflows += 1;
            self.close(links, link);
            return false;
        }
        let mut bytes = Vec::with_capacity(4096);
        packet.encode(&mut bytes);
        links.send(socket, &bytes);
        true
    }

    pub fn close(&mut self, links: &mut Links, link: cluster::LinkId) {
        if let Some(socket) = self.sockets.remove(&link) {
            self.inputs.remove(&socket);
            links.close(socket);
        }
    }

    fn add(&mut self, link: cluster::LinkId, socket: LinkId) {
        self.sockets.insert(link, socket);
        self.inputs.insert(socket, (link, Vec::new()));
    }

    fn drops(&self, packet: &Packet) -> bool {
        matches!(packet, Packet::Message(message) if Some(message.body.code()) == self.dropped_type)
    }
}

/// Passes a client's message on to the other nodes.
pub fn publish(shell: &mut Shell, topic: Topic, channel: &[u8], message: &[u8]) {
    if let Some(node) = &mut shell.cluster.node {
        let sharded = topic == Topic::ShardChannel;
        node.machine.publish(Publication { channel: channel.into(), payload: message.into(), sharded });
        node.is_busy = true;
    }
}

fn on_event(shell: &mut Shell, engine: &mut Engine, socket: LinkId, event: LinkEvent<'_>) {
    let Some(node) = &mut shell.cluster.node else { return };
    let Some((link, buffer)) = node.bus.inputs.get_mut(&socket) else {
        return node.accept(&mut shell.links, engine, socket);
    };
    let link = *link;
    if let LinkEvent::Data(bytes) = event {
        buffer.extend_from_slice(bytes);
        return read_packets(shell, engine, socket);
    }
    if !matches!(event, LinkEvent::Connected) {
        node.bus.close(&mut shell.links, link);
    }
    input(shell, engine, |node, now| match event {
        LinkEvent::Connected => node.machine.on_connected(now, link),
        LinkEvent::Refused => node.machine.on_refused(now, link),
        _ => node.machine.on_closed(now, link),
    });
}

impl Node {
    fn accept(&mut self, links: &mut Links, engine: &Engine, socket: LinkId) {
        let Some((local, remote)) = links.addresses(socket) else { return links.close(socket) };
        let [local, remote] = [local, remote].map(|address| address.ip().to_canonical().to_string());
        let link = self.machine.on_accepted(engine.clock.uptime(), &remote, &local);
        self.bus.add(link, socket);
        let Bus { strangers, sockets, .. } = &mut self.bus;
        strangers.push_back(link);
        strangers.retain(|link| sockets.contains_key(link) && self.machine.packet_limit(*link).is_some());
        if strangers.len() > MAX_STRANGERS
            && let Some(oldest) = strangers.pop_front()
        {
            self.bus.close(links, oldest);
            self.machine.on_closed(engine.clock.uptime(), oldest);
            self.is_busy = true;
        }
    }
}

fn read_packets(shell: &mut Shell, engine: &mut Engine, socket: LinkId) {
    let longest = usize::try_from(engine.config.proto_max_bulk_len).unwrap_or(usize::MAX).saturating_mul(2);
    let mut consumed = 0;
    while let Some(node) = &mut shell.cluster.node
        && let Some((link, buffer)) = node.bus.inputs.get_mut(&socket)
    {
        let link = *link;
        let limit = node.machine.packet_limit(link).unwrap_or(longest.saturating_add(ENVELOPE));
        match Packet::decode(&buffer[consumed..], limit) {
            Ok(Some((packet, length))) => {
                consumed += length;
                if !node.bus.drops(&packet) {
                    input(shell, engine, |node, now| node.machine.on_packet(now, link, packet));
                }
            }
            Ok(None) => {
                buffer.drain(..consumed);
                return buffer.shrink_to(KEPT_BUFFER.max(2 * buffer.len()));
            }
            Err(error) => {
                input(shell, engine, |node, now| node.machine.on_garbage(now, link, &error));
                return super::carry_out(shell, engine);
            }
        }
    }
}
