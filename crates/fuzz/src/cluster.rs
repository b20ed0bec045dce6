//! The cluster bus and `nodes.conf`, each given to a running node.

use std::time::Duration;

use redoubt_cluster::wire::{Ballot, Body, Message, Proposal, Publication, TransferStep, VoterStep};
use redoubt_cluster::{Address, Boot, Cluster, Contents, Effect, Epoch, JobId, LinkId, NodeId, NodesConf};
use redoubt_cluster::{Packet, Settings, Time};
use redoubt_replication::Replication;

use crate::{Target, owned};

pub const BUS: Target = Target { name: "bus", check: bus, seeds: packets };

pub const NODES_CONF: Target = Target {
    name: "nodes-conf",
    check: nodes_conf,
    seeds: || owned([stock_file(0), stock_file(2), exchange().1.cluster.nodes_conf()]),
};

fn id(node: usize) -> String {
    ["a", "b", "c"][node].repeat(40)
}

/// Two primaries and a replica, as node `me` knows them.
fn stock_file(me: usize) -> String {
    let ([a, b, c], mut marks) = ([0, 1, 2].map(id), [""; 3]);
    marks[me] = "myself,";
    let [is_a, is_b, is_c] = marks;
    format!(
        "{a} 127.0.0.1:7000@17000,host {is_a}master - 0 0 1 connected 0-8000 [5->-{b}]\n\
         {b} 127.0.0.1:7001@17001,,shard-id={b} {is_b}master - 0 0 2 connected 8001-16383\n\
         {c} 127.0.0.1:7002@17002 {is_c}slave {a} 0 0 1 connected\n\
         vars currentEpoch 2 lastVoteEpoch 0\n"
    )
}

/// A node whose dials and saves all succeed at once.
struct Node {
    cluster: Cluster,
    replication: Replication,
    now: Time,
    /// Its links, each with the port that was dialed. The first is one that it accepted.
    links: Vec<(LinkId, u16)>,
    sent: Vec<Packet>,
}

impl Node {
    fn start(saved: NodesConf, port: u16) -> Self {
        let settings = Settings::new(Address { ip: "127.0.0.1".into(), port, bus_port: port + 10_000 });
        let boot = Boot { seed: [port as u8; 32], unix_origin: Duration::from_secs(1 << 30) };
        let now = Time::from_secs(1);
        let mut cluster = Cluster::new(now, boot, settings, Some(saved));
        let links = vec![(cluster.on_accepted(now, "127.0.0.1", "127.0.0.1"), 0)];
        let replication = Replication::new(Default::default(), 1);
        let mut node = Self { cluster, replication, now, links, sent: Vec::new() };
        node.pass(Duration::ZERO);
        node
    }

    fn stock(me: usize) -> Self {
        Self::start(NodesConf::parse(&stock_file(me)).expect("the file is valid"), 7000 + me as u16)
    }

    fn pass(&mut self, time: Duration) {
        self.now += time;
        self.cluster.on_deadline(self.now);
        self.carry_out();
    }

    /// An answer arrives on the link that was dialed to its sender, and all else on the accepted one.
    fn receive(&mut self, packet: Packet) {
        let port = match &packet {
            Packet::Message(message) if matches!(message.body, Body::Pong(_)) => {
                message.header.address.bus_port
            }
            _ => 0,
        };
        let (link, _) = *self.links.iter().rfind(|(_, dialed)| *dialed == port).unwrap_or(&self.links[0]);
        self.cluster.on_packet(self.now, link, packet);
        self.carry_out();
    }

    fn carry_out(&mut self) {
        self.cluster.supervise(self.now, &mut self.replication, Contents::default());
        while let Some(effect) = self.cluster.next_effect() {
            match effect {
                Effect::Dial { link, port, .. } => {
                    self.links.push((link, port));
                    self.cluster.on_connected(self.now, link);
                }
                Effect::Save(save) => self.cluster.on_saved(self.now, save),
                Effect::Send(_, packet) => self.sent.push(packet),
                _ => {}
            }
        }
    }

    /// Lets its timeouts pass. It must then describe itself line by line, and be able to start from its file.
    fn assert_sound(mut self) {
        [1, 20].into_iter().for_each(|seconds| self.pass(Duration::from_secs(seconds)));
        let mut listing = String::new();
        self.cluster.write_nodes(&mut listing).expect("a string takes any text");
        let is_node = |line: &str| line.get(..40).and_then(NodeId::parse).is_some();
        assert!(listing.lines().all(is_node) && !listing.contains('\r'), "{listing}");
        let file = self.cluster.nodes_conf();
        let saved = NodesConf::parse(&file).unwrap_or_else(|error| panic!("{error} in:\n{file}"));
        let restarted = Self::start(saved, 7000).cluster;
        assert_eq!(restarted.topology().nodes().count(), self.cluster.topology().nodes().count());
    }
}

/// Has the nodes talk, and gives what the others said to the first one, and that node.
fn exchange() -> (Vec<Packet>, Node) {
    let (mut nodes, mut heard) = ([0, 1, 2].map(Node::stock), Vec::new());
    for speaker in (0..3).cycle().take(12) {
        nodes[speaker].pass(Duration::from_secs(1));
        for packet in std::mem::take(&mut nodes[speaker].sent) {
            (0..3).filter(|&node| node != speaker).for_each(|node| nodes[node].receive(packet.clone()));
            heard.extend((speaker != 0).then_some(packet));
        }
    }
    let [first, ..] = nodes;
    (heard, first)
}

fn packets() -> Vec<Vec<u8>> {
    let (heard, _) = exchange();
    let Some(Packet::Message(last)) = heard.last() else { panic!("the nodes did not talk") };
    let peer = NodeId::parse(id(1)).expect("it is 40 digits");
    let ballot = Ballot { round: 3, proposer: peer };
    let proposal = Proposal { ballot, members: vec![peer] };
    let bodies = [
        Body::Meet(Vec::new()),
        Body::Fail(peer),
        Body::Publish(Publication { channel: b"news"[..].into(), payload: b"hi"[..].into(), sharded: false }),
        Body::VoteRequest,
        Body::Update { owner: peer, epoch: Epoch(9), slots: last.header.slots.clone() },
        Body::PauseRequest,
        Body::Voters(1, VoterStep::Promise(ballot, Some(proposal.clone()))),
        Body::Voters(1, VoterStep::Accept(proposal)),
        Body::Transfer(JobId::parse(id(2)).expect("it is 40 digits"), TransferStep::Clear),
    ];
    let others = bodies.map(|body| Packet::Message(Box::new(Message { body, ..(**last).clone() })));
    let greetings = [Packet::Challenge([1; 32]), Packet::Proof(vec![[2; 32]])];
    heard.iter().step_by(heard.len().div_ceil(8)).chain(&others).chain(&greetings).map(encode).collect()
}

fn encode(packet: &Packet) -> Vec<u8> {
    let mut bytes = Vec::new();
    packet.encode(&mut bytes);
    bytes
}

/// Each packet can be sent on, and none leaves a primary or a replica unsound.
fn bus(mut input: &[u8]) -> bool {
    let mut packets = Vec::new();
    while let Ok(Some((packet, length))) = Packet::decode(input, 1 << 20) {
        assert!(matches!(Packet::decode(&encode(&packet), usize::MAX), Ok(Some(_))));
        packets.push(packet);
        input = &input[length..];
    }
    if packets.is_empty() {
        return false;
    }
    for mut node in [0, 2].map(Node::stock) {
        packets.iter().for_each(|packet| node.receive(packet.clone()));
        node.assert_sound();
    }
    true
}

/// A node can run from any file that is accepted.
fn nodes_conf(input: &[u8]) -> bool {
    let Ok(saved) = NodesConf::parse(&String::from_utf8_lossy(input)) else { return false };
    Node::start(saved, 7000).assert_sound();
    true
}
