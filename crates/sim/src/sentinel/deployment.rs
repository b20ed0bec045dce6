//! One group with its Sentinels and a writer, and the invariants that are checked after every event.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use redoubt_replication::{Address, Admission, Durability, LinkState, Settings};
use redoubt_resp::Frame;
use redoubt_sentinel::{Condition, Epoch, Identity, Mode, Options};

use super::SENTINEL_PORT;
use super::supervised::Supervised;
use super::watcher::Watcher;
use crate::{DATA_PORT, DataNode, HostId, Server, Sim, Storage, Time, Writer};

pub const TIMEOUT: Duration = Duration::from_secs(3);
const GROUP: &str = "mymaster";

/// How the members know each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Membership {
    /// As on Kubernetes.
    Roster,
    /// From `sentinel monitor` and `replicaof`.
    Discovery,
    /// Likewise, with servers that speak only Redis's protocol.
    StockServers,
}

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub membership: Membership,
    pub storage: Storage,
    pub servers: usize,
    pub sentinels: usize,
    pub durability: Durability,
}

impl Shape {
    pub fn small(membership: Membership) -> Self {
        Self { membership, storage: Storage::Memory, servers: 3, sentinels: 3, durability: Durability::Async }
    }
}

pub struct Deployment {
    pub sim: Sim,
    pub shape: Shape,
    pub servers: Vec<HostId>,
    pub sentinels: Vec<HostId>,
    pub writer: HostId,
    /// Off with stock servers, which take no lease, and after a false refusal, which can overlap two.
    pub checks_leases: bool,
    leaders: BTreeMap<Epoch, HostId>,
}

pub fn name(host: HostId) -> String {
    format!("pod-{}", host.0)
}

impl Deployment {
    /// A deployment that has settled, with its writer at work.
    pub fn start(seed: u64, shape: Shape) -> Self {
        let mut sim = Sim::with_seed(seed);
        let first = add_server(&mut sim, shape, "ours", None);
        let primary = Address::new(sim.ip(first).to_string(), DATA_PORT);
        let mut servers = vec![first];
        servers
            .extend((1..shape.servers).map(|_| add_server(&mut sim, shape, "ours", Some(primary.clone()))));
        let sentinels = (0..shape.sentinels).map(|_| add_sentinel(&mut sim, shape, &primary)).collect();
        let addresses = addresses(&sim, &servers);
        let writer = sim.add_host(move |io| Writer::new(io, addresses.clone(), Duration::from_millis(40)));
        let checks_leases = shape.membership != Membership::StockServers;
        let mut deployment =
            Self { sim, shape, servers, sentinels, writer, checks_leases, leaders: BTreeMap::new() };
        deployment.publish_addresses();
        deployment.settle();
        deployment
    }

    /// Does the operator's part: tells the Sentinels and the writer where everyone is.
    pub fn publish_addresses(&mut self) {
        let addresses = addresses(&self.sim, &self.servers);
        self.sim.with(self.writer, |writer: &mut Writer, _| writer.set_servers(addresses));
        if self.shape.membership != Membership::Roster {
            return;
        }
        let mut command = format!("ROSTER {GROUP}");
        for (kind, hosts, port) in
            [("SERVER", &self.servers, DATA_PORT), ("SENTINEL", &self.sentinels, SENTINEL_PORT)]
        {
            command.extend(
                hosts.iter().map(|&host| format!(" {kind} {} {} {port}", name(host), self.sim.ip(host))),
            );
        }
        for sentinel in self.sentinels.clone() {
            self.ask(sentinel, &command);
        }
    }

    /// Runs a subcommand of `SENTINEL`, if that Sentinel is in a state to.
    pub fn ask(&mut self, sentinel: HostId, command: &str) -> Option<Frame> {
        let words: Vec<&[u8]> = command.split(' ').map(str::as_bytes).collect();
        let is_awake = !self.sim.is_frozen(sentinel);
        is_awake.then(|| self.sim.with(sentinel, |watcher: &mut Watcher, io| watcher.command(io, &words)))?
    }

    /// A field of `SENTINEL MASTER`.
    pub fn field(&mut self, sentinel: HostId, name: &str) -> String {
        let reply = self.ask(sentinel, &format!("MASTER {GROUP}")).expect("the Sentinel runs");
        reply.field(name).and_then(Frame::as_str).expect("the field exists").to_owned()
    }

    pub fn server(&self, host: HostId) -> Option<&Server<Supervised>> {
        self.sim.process(host)
    }

    pub fn watcher(&self, host: HostId) -> Option<&Watcher> {
        self.sim.process(host)
    }

    pub fn writer(&self) -> &Writer {
        self.sim.process(self.writer).expect("the writer is never stopped")
    }

    pub fn takes_writes(&self, host: HostId) -> bool {
        let admission = self.server(host).map(|it| it.node.replication.admit_write(self.sim.clock(host)));
        admission == Some(Admission::Accept)
    }

    /// The server that takes writes.
    pub fn primary(&self) -> Option<HostId> {
        self.servers.iter().copied().find(|&host| self.takes_writes(host))
    }

    pub fn replicas(&self) -> Vec<HostId> {
        self.servers.iter().copied().filter(|&host| Some(host) != self.primary()).collect()
    }

    /// Runs until `done` holds, or for `limit`, checking the invariants after every event.
    pub fn run_until(&mut self, limit: Duration, done: impl Fn(&Self) -> bool) -> bool {
        let end = self.sim.now() + limit;
        while self.sim.now() < end {
            if done(self) {
                return true;
            }
            let host = self.sim.step().expect("the writer never rests");
            self.check(host);
        }
        false
    }

    pub fn run_for(&mut self, duration: Duration) {
        self.run_until(duration, |_| false);
    }

    fn check(&mut self, host: HostId) {
        if let Some(epoch) = self.watcher(host).and_then(|watcher| watcher.group().leads) {
            let leader = *self.leaders.entry(epoch).or_insert(host);
            assert_eq!(leader, host, "epoch {epoch} has two leaders");
        }
        if self.checks_leases && self.takes_writes(host) {
            let writable: Vec<_> = self.servers.iter().filter(|&&host| self.takes_writes(host)).collect();
            assert_eq!(writable.len(), 1, "{writable:?} all take writes at {:?}", self.sim.now());
        }
    }

    /// Whether one primary takes writes, every other server follows it, and every Sentinel agrees and can vote.
    pub fn is_settled(&self) -> bool {
        let Some(primary) = self.primary() else { return false };
        let address = Address::new(self.sim.ip(primary).to_string(), DATA_PORT);
        let follows = |host| {
            let link = self.server(host).and_then(|server| server.node.replication.link());
            link.is_some_and(|link| link.state == LinkState::Up && link.primary == address)
        };
        let agrees = |&host: &HostId| {
            self.watcher(host).is_some_and(|watcher| {
                let group = watcher.group();
                watcher.sentinel.readiness().is_ok()
                    && group.leads.is_none()
                    && group.primary.as_ref() == Some(&address)
            })
        };
        let condition =
            self.server(primary).map(|it| it.supervisor.supervision.condition(self.sim.clock(primary)));
        (condition == Some(Condition::Primary) || self.shape.membership == Membership::StockServers)
            && self.replicas().into_iter().all(follows)
            && self.sentinels.iter().all(agrees)
    }

    /// Runs until the group has been settled for long enough that every Sentinel knows every member.
    #[track_caller]
    pub fn settle(&mut self) {
        let stay = if self.shape.membership == Membership::StockServers { 11 } else { 3 };
        let end = self.sim.now() + Duration::from_secs(120);
        loop {
            let limit = end.saturating_sub(self.sim.now());
            assert!(self.run_until(limit, Self::is_settled), "the group does not converge");
            if !self.run_until(Duration::from_secs(stay), |deployment| !deployment.is_settled()) {
                return;
            }
        }
    }

    /// Runs until a server other than `old` acknowledges a write, and says how long that took.
    #[track_caller]
    pub fn await_writes_elsewhere(&mut self, old: HostId) -> Duration {
        let (start, ip): (Time, _) = (self.sim.now(), self.sim.ip(old));
        let has_moved = |it: &Self| {
            it.writer().acknowledged().last().is_some_and(|last| last.at > start && last.by != ip)
        };
        assert!(self.run_until(Duration::from_secs(60), has_moved), "writes do not resume");
        self.sim.now() - start
    }

    #[track_caller]
    pub fn assert_no_write_lost(&self) {
        let primary = self.primary().and_then(|host| self.server(host)).expect("there is a primary");
        assert!(!self.writer().acknowledged().is_empty());
        assert_eq!(self.writer().missing_from(&primary.node.data), Vec::<&crate::Acknowledged>::new());
    }

    /// Stops the writer, and checks that every server ends with the same data.
    #[track_caller]
    pub fn assert_copies_agree(&mut self) {
        self.sim.with(self.writer, |writer: &mut Writer, _| writer.stop());
        self.run_for(Duration::from_secs(1));
        let data = |host| &self.server(host).expect("it runs").node.data;
        assert!(self.servers.iter().all(|&host| data(host) == data(self.servers[0])), "the copies differ");
    }
}

fn addresses(sim: &Sim, servers: &[HostId]) -> Vec<SocketAddr> {
    servers.iter().map(|&host| SocketAddr::new(sim.ip(host), DATA_PORT)).collect()
}

/// Adds a server of `deployment`. Without a roster it first follows `primary`.
pub fn add_server(sim: &mut Sim, shape: Shape, deployment: &str, mut primary: Option<Address>) -> HostId {
    let deployment = deployment.to_owned();
    sim.add_host(move |io| {
        let (mode, member) = match shape.membership {
            Membership::Roster => (Mode::Always, Some(name(io.host()))),
            Membership::Discovery => (Mode::Auto, None),
            Membership::StockServers => (Mode::Never, None),
        };
        let deployment = member.as_ref().map(|_| deployment.clone());
        let mut node = DataNode::boot(
            io,
            Settings { member, deployment, durability: shape.durability, ..Settings::default() },
            shape.storage,
        );
        if let Some(primary) = primary.take().filter(|_| mode != Mode::Always) {
            node.replication.follow(io.now(), primary);
            node.save_role(io);
        }
        let supervised = Supervised::boot(io, &mut node, mode);
        Server::new(io, node, supervised)
    })
}

pub fn add_sentinel(sim: &mut Sim, shape: Shape, primary: &Address) -> HostId {
    let has_roster = shape.membership == Membership::Roster;
    let config = [
        match has_roster {
            true => format!("sentinel manage {GROUP}"),
            false => format!(
                "sentinel monitor {GROUP} {} {} {}",
                primary.host,
                primary.port,
                shape.sentinels / 2 + 1
            ),
        },
        format!("sentinel down-after-milliseconds {GROUP} {}", TIMEOUT.as_millis()),
        format!("sentinel failover-timeout {GROUP} 10000"),
    ];
    sim.add_host(move |io| {
        let identity = Identity { deployment: Some("ours".to_owned()), member: Some(name(io.host())) };
        let options = Options::new(SENTINEL_PORT, if has_roster { identity } else { Identity::default() });
        Watcher::boot(io, options, &config)
    })
}
