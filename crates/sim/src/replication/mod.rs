//! Replication and handover under faults, with no supervisor.

mod chaos;
mod scenarios;

use std::net::SocketAddr;
use std::time::Duration;

use redoubt_replication::{Address, Handover, LinkState, Replication, Settings, Target};

use crate::{DATA_PORT, DataNode, HostId, Server, Sim, Storage, Time, Writer};

const SECOND: Duration = Duration::from_secs(1);
/// Far longer than any recovery takes.
const PATIENCE: Duration = Duration::from_secs(120);

/// Data nodes, and one client that writes to whichever accepts.
struct Group {
    sim: Sim,
    nodes: Vec<HostId>,
    writer: HostId,
}

impl Group {
    /// A primary, the first node, with all the others in sync with it.
    fn new<const N: usize>(seed: u64, settings: &Settings, storage: Storage) -> (Self, [HostId; N]) {
        let mut sim = Sim::with_seed(seed);
        let nodes = [(); N].map(|()| {
            let settings = settings.clone();
            sim.add_host(move |io| {
                let node = DataNode::boot(io, settings.clone(), storage);
                Server::new(io, node, ())
            })
        });
        let servers: Vec<_> = nodes.iter().map(|&node| SocketAddr::new(sim.ip(node), DATA_PORT)).collect();
        let writer = sim.add_host(move |io| Writer::new(io, servers.clone(), Duration::from_millis(40)));
        let mut group = Self { sim, nodes: nodes.to_vec(), writer };
        nodes[1..].iter().for_each(|&node| group.follow(node, nodes[0]));
        group.await_links();
        (group, nodes)
    }

    fn address(&self, node: HostId) -> Address {
        SocketAddr::new(self.sim.ip(node), DATA_PORT).into()
    }

    fn node(&self, host: HostId) -> &DataNode {
        node(&self.sim, host).expect("the node runs")
    }

    /// Calls a node's machine, and saves the role that results.
    fn order<R>(&mut self, host: HostId, order: impl FnOnce(&mut Replication, Time) -> R) -> Option<R> {
        self.sim.with(host, |server: &mut Server<()>, io| {
            let result = order(&mut server.node.replication, io.now());
            server.node.save_role(io);
            result
        })
    }

    fn follow(&mut self, replica: HostId, primary: HostId) {
        let primary = self.address(primary);
        self.order(replica, |machine, now| machine.follow(now, primary));
    }

    /// Starts a FAILOVER. Returns whether it was accepted.
    fn hand_over(&mut self, primary: HostId, target: Target, timeout: Option<Duration>) -> bool {
        let handover = Handover { target, timeout, force: false };
        self.order(primary, |machine, now| machine.start_handover(now, handover).is_ok()) == Some(true)
    }

    fn await_links(&mut self) {
        let is_linked =
            |node: &DataNode| node.replication.link().is_none_or(|link| link.state == LinkState::Up);
        let all_linked = |sim: &Sim| self.nodes.iter().all(|&host| node(sim, host).is_some_and(is_linked));
        assert!(self.sim.run_until(PATIENCE, all_linked), "a replica never linked up");
    }

    /// Stops the writer, and checks that every copy comes to equal the primary's.
    fn assert_converges_on(&mut self, primary: HostId) {
        self.sim.with(self.writer, |writer: &mut Writer, _| writer.stop());
        self.sim.run_for(SECOND);
        let state =
            |sim: &Sim, host| node(sim, host).map(|node| (node.replication.position(), node.data.digest()));
        let equal = |sim: &Sim| self.nodes.iter().all(|&host| state(sim, host) == state(sim, primary));
        assert!(self.sim.run_until(PATIENCE, equal), "the copies never became equal");
    }

    fn writer(&self) -> &Writer {
        self.sim.process(self.writer).expect("the writer runs")
    }

    fn assert_no_acknowledged_write_lost(&self, primary: HostId) {
        assert!(!self.writer().acknowledged().is_empty(), "nothing was written");
        assert_eq!(self.writer().missing_from(&self.node(primary).data).first(), None);
    }
}

fn node(sim: &Sim, host: HostId) -> Option<&DataNode> {
    sim.process::<Server<()>>(host).map(|server| &server.node)
}
