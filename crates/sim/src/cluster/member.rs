//! A simulated cluster node: the shell around the real state machine.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;

use redoubt_cluster::{
    self as cluster, Access, Boot, Cluster, Contents, Effect, NodesConf, Packet, Route, SaveId,
};
use redoubt_cluster::{Settings, Slot};
use redoubt_resp::{command_bytes, key_slot};

use super::mover::{Mover, delete};
use crate::{DataNode, Input, Io, LinkId, Storage, Supervisor, Time, Verdict};

pub const BUS_PORT: u16 = 16379;

/// The cluster's side of a data node.
pub struct Member {
    pub cluster: Cluster,
    pub mover: Mover,
    /// The bytes that it has sent on the bus, while that is being measured.
    pub traffic: Option<usize>,
    /// A run in which nothing restarts can save the time that writing `nodes.conf` takes.
    pub writes_file: bool,
    is_volatile: bool,
    sockets: BTreeMap<cluster::LinkId, LinkId>,
    links: BTreeMap<LinkId, cluster::LinkId>,
    saving: Option<SaveId>,
}

#[derive(Clone)]
struct NodesFile(String);

pub fn slot_of(key: &[u8]) -> Slot {
    Slot::of_hash(key_slot(key))
}

impl Member {
    pub fn boot(io: &mut Io, settings: Settings, storage: Storage) -> Self {
        io.listen(BUS_PORT);
        let mut boot = Boot { seed: [0; 32], unix_origin: io.true_time() + Time::from_secs(1 << 30) };
        io.rng().fill(&mut boot.seed);
        let saved =
            io.load().map(|NodesFile(text)| NodesConf::parse(&text).expect("a node reads what it wrote"));
        Self {
            cluster: Cluster::new(io.now(), boot, settings, saved),
            mover: Mover::default(),
            traffic: None,
            writes_file: true,
            is_volatile: storage == Storage::Memory,
            sockets: BTreeMap::new(),
            links: BTreeMap::new(),
            saving: None,
        }
    }

    /// Whether a client's write to `slot` would be let through now.
    pub fn accepts(&self, now: Time, slot: Slot) -> bool {
        self.cluster.is_up(now) && matches!(self.route(slot), Route::Here)
    }

    fn route(&self, slot: Slot) -> Route<'_> {
        self.cluster.route(slot, Access { write: true, ..Access::default() })
    }

    fn supervise(&mut self, node: &mut DataNode, io: &Io) {
        let contents = Contents { has_keys: !node.data.is_empty(), loading: false };
        self.cluster.supervise(io.now(), &mut node.replication, contents);
    }

    fn sweep(&mut self, node: &mut DataNode, io: &mut Io) {
        let leftovers = self.cluster.leftovers();
        if !leftovers.is_empty() && !node.replication.is_paused() && !node.replication.is_electing() {
            delete(node, io, &leftovers);
            self.supervise(node, io);
            self.cluster.on_swept(io.now(), &leftovers);
        }
    }

    fn register(&mut self, link: cluster::LinkId, socket: LinkId) {
        self.sockets.insert(link, socket);
        self.links.insert(socket, link);
    }

    fn unregister(&mut self, link: cluster::LinkId) -> Option<LinkId> {
        self.sockets.remove(&link).inspect(|socket| _ = self.links.remove(socket))
    }

    fn on_bus_input(&mut self, now: Time, link: cluster::LinkId, input: Input) {
        if matches!(input, Input::Closed(_) | Input::Refused(_)) {
            self.unregister(link);
        }
        match input {
            Input::Connected(_) => self.cluster.on_connected(now, link),
            Input::Refused(_) => self.cluster.on_refused(now, link),
            Input::Message(_, packet) => {
                let packet = packet.downcast::<Packet>().expect("the bus carries packets");
                self.cluster.on_packet(now, link, Rc::unwrap_or_clone(packet));
            }
            _ => self.cluster.on_closed(now, link),
        }
    }

    fn carry_out(&mut self, io: &mut Io, effect: Effect) {
        match effect {
            Effect::Dial { link, ip, port } => {
                self.register(link, io.dial(SocketAddr::new(ip.parse().expect("nodes announce IPs"), port)));
            }
            Effect::Send(link, packet) => {
                if let Some(traffic) = &mut self.traffic {
                    let mut bytes = Vec::new();
                    packet.encode(&mut bytes);
                    *traffic += bytes.len();
                }
                if let Some(&socket) = self.sockets.get(&link) {
                    io.send_message(socket, Rc::new(packet));
                }
            }
            Effect::Close(link) => self.unregister(link).into_iter().for_each(|socket| io.close(socket)),
            Effect::Save(save) => {
                self.saving = Some(save);
                io.save(
                    0,
                    NodesFile(if self.writes_file { self.cluster.nodes_conf() } else { String::new() }),
                );
            }
            Effect::Deliver(_) => unreachable!("no simulated client publishes"),
            Effect::Stop => {
                self.cluster.record_final_offset();
                io.store(NodesFile(self.cluster.nodes_conf()));
                io.exit();
            }
        }
    }
}

impl Supervisor for Member {
    fn command(&mut self, node: &mut DataNode, io: &mut Io, client: LinkId, words: &[&[u8]]) -> Verdict {
        if let Some(verdict) = self.mover.command(&mut self.cluster, node, io, client, words) {
            return verdict;
        }
        let ([b"SET", key, _] | [b"GET", key]) = words else { return Verdict::Pass };
        let (slot, write) = (slot_of(key), words[0] == b"SET");
        match self.cluster.route(slot, Access { write, ..Access::default() }) {
            Route::Moved(owner) => Verdict::Reply(
                format!("-MOVED {slot} {}:{}\r\n", owner.address.ip, owner.address.port).into(),
            ),
            Route::Hold => Verdict::Hold,
            route if !self.cluster.is_up(io.now()) || !matches!(route, Route::Here) => {
                Verdict::Reply(b"-CLUSTERDOWN\r\n".into())
            }
            _ if !write => Verdict::Pass,
            _ if node.replication.is_paused() => Verdict::Hold,
            _ => {
                self.mover.migrations.record(slot, &command_bytes(words));
                Verdict::Pass
            }
        }
    }

    fn handle(&mut self, node: &mut DataNode, io: &mut Io, input: Input) {
        self.supervise(node, io);
        let now = io.now();
        match input {
            Input::Deadline => self.cluster.on_deadline(now),
            Input::Saved(_) => self.cluster.on_saved(now, self.saving.take().expect("a save is under way")),
            Input::Terminate => self.cluster.begin_stop(now, now + Time::from_secs(10), self.is_volatile),
            Input::Accepted { link: socket, from, .. } => {
                let link = self.cluster.on_accepted(now, &from.to_string(), &io.ip().to_string());
                self.register(link, socket);
            }
            input => match input.link().and_then(|socket| self.links.get(&socket)) {
                Some(&link) => self.on_bus_input(now, link, input),
                None => self.mover.handle(&mut self.cluster, io, input),
            },
        }
    }

    fn settle(&mut self, node: &mut DataNode, io: &mut Io) {
        loop {
            self.supervise(node, io);
            self.mover.settle(&mut self.cluster, node, io);
            self.sweep(node, io);
            self.supervise(node, io);
            let Some(effect) = self.cluster.next_effect() else { return };
            self.carry_out(io, effect);
            while let Some(effect) = self.cluster.next_effect() {
                self.carry_out(io, effect);
            }
        }
    }

    fn deadline(&self) -> Option<Time> {
        Some(self.cluster.next_deadline())
    }
}
