//! Clusters of simulated nodes.

mod chaos;
mod checks;
mod member;
mod mover;
mod scale;
mod scenarios;
mod synchronous;

use std::net::SocketAddr;
use std::time::Duration;

use redoubt_cluster::migration::Phase;
use redoubt_cluster::{Address, Cluster, Node, NodeId, Settings, Slot, SlotSet};

use redoubt_replication::Durability;

use crate::{DATA_PORT, DataNode, HostId, Server, Sim, Storage, Time, Writer};
use member::{BUS_PORT, Member};
pub use synchronous::run_synchronous;

const SECOND: Duration = Duration::from_secs(1);
const NODE_TIMEOUT: Duration = Duration::from_secs(2);

/// What a simulated cluster is made of.
#[derive(Clone, Copy)]
struct Shape {
    shards: usize,
    followers: usize,
    storage: Storage,
    durability: Durability,
    /// Changes the settings of every node.
    adjust: fn(&mut Settings),
}

impl Shape {
    fn new(shards: usize, followers: usize) -> Self {
        Self { shards, followers, storage: Storage::Memory, durability: Durability::Async, adjust: |_| {} }
    }

    /// Host `n` belongs to shard `n % shards`, and the copies of a shard are on different machines of three.
    fn machine(self, host: HostId) -> usize {
        (host.0 % self.shards + host.0 / self.shards) % 3
    }

    fn slots(self, shard: usize) -> SlotSet {
        (Slot::COUNT * shard / self.shards..Slot::COUNT * (shard + 1) / self.shards)
            .filter_map(Slot::new)
            .collect()
    }
}

/// A cluster, its clients, and the part of an operator that looks after it.
struct Fleet {
    sim: Sim,
    shape: Shape,
    nodes: Vec<HostId>,
    writers: Vec<HostId>,
    watch: checks::Watch,
}

impl Fleet {
    /// No node has started yet.
    fn empty(seed: u64, shape: Shape) -> Self {
        Self {
            sim: Sim::with_seed(seed),
            shape,
            nodes: Vec::new(),
            writers: Vec::new(),
            watch: checks::Watch::default(),
        }
    }

    /// A settled cluster, with a client that writes to all of it.
    fn new(seed: u64, shape: Shape) -> Self {
        let mut fleet = Self::empty(seed, shape);
        (0..shape.shards * (1 + shape.followers)).for_each(|_| _ = fleet.add_node());
        fleet.settle();
        let servers: Vec<_> =
            fleet.nodes.iter().map(|&host| SocketAddr::new(fleet.sim.ip(host), DATA_PORT)).collect();
        for pause in [SECOND / 20, SECOND / 7] {
            let servers = servers.clone();
            fleet.writers.push(fleet.sim.add_host(move |io| Writer::new(io, servers.clone(), pause)));
        }
        fleet.watch.demands_one_owner = !fleet.cluster(fleet.nodes[0]).voters().is_empty();
        fleet.run_for(SECOND);
        fleet
    }

    /// Starts a node. The first of each shard takes its share of the slots.
    fn add_node(&mut self) -> HostId {
        let shape = self.shape;
        let host = self.sim.add_host(move |io| {
            let mut settings = Settings::new(Address { ip: "".into(), port: DATA_PORT, bus_port: BUS_PORT });
            settings.member_name = format!("node-{}", io.host().0).into();
            settings.failure_domain = shape.machine(io.host()).to_string().into();
            settings.node_timeout = NODE_TIMEOUT;
            (settings.require_full_coverage, settings.allow_replica_migration) = (false, false);
            (shape.adjust)(&mut settings);
            let member = Some(settings.member_name.to_string());
            let replication =
                redoubt_replication::Settings { member, durability: shape.durability, ..Default::default() };
            let node = DataNode::boot(io, replication, shape.storage);
            let member = Member::boot(io, settings, shape.storage);
            Server::new(io, node, member)
        });
        self.nodes.push(host);
        if host.0 < shape.shards {
            self.order(host, |cluster, now| {
                cluster.add_slots(now, &shape.slots(host.0)).expect("the slots are free")
            });
        }
        host
    }

    fn server(&self, host: HostId) -> Option<&Server<Member>> {
        self.sim.process(host)
    }

    fn cluster(&self, host: HostId) -> &Cluster {
        &self.server(host).expect("the node runs").supervisor.cluster
    }

    fn myself(&self, host: HostId) -> &Node {
        self.cluster(host).topology().myself()
    }

    fn id(&self, host: HostId) -> NodeId {
        self.myself(host).id
    }

    /// The nodes that can act.
    fn live(&self) -> impl Iterator<Item = HostId> {
        self.nodes.iter().copied().filter(|&host| self.sim.is_running(host) && !self.sim.is_frozen(host))
    }

    /// The live primary of a shard with the highest epoch.
    fn primary(&self, shard: usize) -> Option<HostId> {
        let members = self.live().filter(|host| host.0 % self.shape.shards == shard);
        let is_joined = |&host: &HostId| self.myself(host).is_primary() && self.is_placed(host);
        members.filter(is_joined).max_by_key(|&host| self.myself(host).config_epoch)
    }

    /// Whether a node has a part in a shard, which one that lost its disk has not.
    fn is_placed(&self, host: HostId) -> bool {
        !self.myself(host).is_primary() || !self.myself(host).slots().is_empty()
    }

    fn with_member<R>(&mut self, host: HostId, action: impl FnOnce(&mut Member, Time) -> R) -> Option<R> {
        if self.sim.is_frozen(host) {
            return None;
        }
        self.sim.with(host, |server: &mut Server<Member>, io| action(&mut server.supervisor, io.now()))
    }

    fn order<R>(&mut self, host: HostId, action: impl FnOnce(&mut Cluster, Time) -> R) -> Option<R> {
        self.with_member(host, |member, now| action(&mut member.cluster, now))
    }

    fn meet(&mut self, host: HostId, other: HostId) {
        let address =
            Address { ip: self.sim.ip(other).to_string().into(), port: DATA_PORT, bus_port: BUS_PORT };
        self.order(host, |cluster, now| cluster.meet(now, address));
    }

    /// Starts moving the lower half of a shard's slots to another. Tells whether the source agreed.
    fn migrate(&mut self, from: usize, to: usize) -> bool {
        let (Some(source), Some(target)) = (self.primary(from), self.primary(to)) else { return false };
        let owned = self.myself(source).slots();
        let moves = vec![(owned.iter().take(owned.len() / 2).collect(), self.id(target))];
        let export =
            |member: &mut Member, now| member.mover.migrations.export(now, &mut member.cluster, moves);
        self.with_member(source, export) == Some(Ok(()))
    }

    /// The phase of a node's latest migration.
    fn phase(&self, host: HostId) -> Option<Phase> {
        Some(self.server(host)?.supervisor.mover.migrations.jobs().next()?.phase)
    }

    /// Does what the operator would: introduces nodes, gives new ones a primary, and forgets replaced ones.
    fn repair(&mut self) {
        let live: Vec<_> = self.live().collect();
        let Some(&seed) = live.iter().find(|&&host| self.is_placed(host)) else { return };
        for &host in &live {
            let listed = self.cluster(seed).topology().get(self.id(host));
            if host != seed && listed.is_none_or(|node| *node.address.ip != self.sim.ip(host).to_string()) {
                self.meet(seed, host);
            }
            let topology = self.cluster(host).topology();
            let is_mate = |node: &&Node| {
                let number =
                    node.member_name.strip_prefix("node-").and_then(|number| number.parse::<usize>().ok());
                number.is_some_and(|number| number % self.shape.shards == host.0 % self.shape.shards)
            };
            let primary =
                topology.nodes().filter(is_mate).find(|node| !node.slots().is_empty()).map(|node| node.id);
            let is_unused =
                |node: &&Node| node.slots().is_empty() && topology.replicas_of(node.id).next().is_none();
            let replaced = topology.nodes().filter(|node| node.replaced).find(is_unused).map(|node| node.id);
            if let Some(primary) = primary.filter(|_| !self.is_placed(host)) {
                self.order(host, |cluster, now| cluster.replicate(now, primary));
            } else if let Some(replaced) = replaced {
                self.order(host, |cluster, now| cluster.forget(now, replaced));
            }
        }
    }

    /// Lifts every fault, and starts every node.
    fn mend(&mut self) {
        self.sim.heal();
        self.sim.set_latency(SECOND / 10_000..=SECOND / 500);
        for host in self.nodes.clone() {
            self.sim.thaw(host);
            self.sim.start(host);
        }
    }

    /// Mends and repairs until the cluster has converged.
    #[track_caller]
    fn settle(&mut self) {
        let give_up = self.sim.now() + 120 * SECOND;
        loop {
            self.mend();
            self.repair();
            self.run_for(SECOND / 4);
            match self.disagreement() {
                None => return,
                Some(why) => assert!(self.sim.now() < give_up, "no convergence: {why}\n{}", self.describe()),
            }
        }
    }

    fn run_for(&mut self, duration: Duration) {
        self.run_until(duration, |_| false);
    }

    /// Runs, checking the invariants after every event, until `done` holds. Returns false if `limit` passes first.
    fn run_until(&mut self, limit: Duration, mut done: impl FnMut(&Self) -> bool) -> bool {
        let end = self.sim.now() + limit;
        while !done(self) {
            let Some(host) = self.sim.step().filter(|_| self.sim.now() <= end) else { return false };
            self.check_invariants(host);
        }
        true
    }
}
