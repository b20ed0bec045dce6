//! A large cluster: how fast it converges and fails over, and what its bus costs.

use std::time::Duration;

use super::{Fleet, SECOND, Shape};
use crate::HostId;

const NODE_TIMEOUT: Duration = Duration::from_secs(15);
/// How long after one node the next is introduced.
const JOIN_PAUSE: Duration = Duration::from_millis(10);

impl Fleet {
    /// How long it takes until `done` holds, looking every `step`.
    #[track_caller]
    fn time_until(&mut self, step: Duration, mut done: impl FnMut(&mut Self) -> bool) -> Duration {
        let start = self.sim.now();
        while !done(self) {
            assert!(self.sim.now() < start + 8 * NODE_TIMEOUT, "{:?}", self.disagreement());
            self.sim.run_for(step);
        }
        self.sim.now() - start
    }

    /// How long it takes from `fault` until the replica of `shard` takes writes.
    fn time_failover(&mut self, shard: usize, fault: fn(&mut crate::Sim, HostId)) -> Duration {
        let (replica, slot) =
            (HostId(self.shape.shards + shard), self.shape.slots(shard).iter().next().unwrap());
        fault(&mut self.sim, HostId(shard));
        self.time_until(SECOND / 100, |fleet| fleet.accepts(replica, slot))
    }
}

fn measure(nodes: usize) {
    let shards = nodes / 2;
    let shape = Shape { adjust: |settings| settings.node_timeout = NODE_TIMEOUT, ..Shape::new(shards, 1) };
    let mut fleet = Fleet::empty(1, shape);
    for number in 0..nodes {
        let host = fleet.add_node();
        fleet.with_member(host, |member, _| member.writes_file = false);
        fleet.order(host, |cluster, now| {
            cluster.set_config_epoch(now, redoubt_cluster::Epoch(number as u64 + 1))
        });
        fleet.meet(host, HostId(number % shards * usize::from(number >= shards)));
        fleet.sim.run_for(JOIN_PAUSE);
        if number >= shards {
            let primary = fleet.id(HostId(number - shards));
            fleet.time_until(JOIN_PAUSE, |fleet| {
                fleet.order(host, |cluster, now| cluster.replicate(now, primary)) == Some(Ok(()))
            });
        }
    }
    let joining = fleet.sim.now();
    let convergence = fleet.time_until(SECOND / 4, |fleet| fleet.disagreement().is_none());

    fleet.sim.run_for(NODE_TIMEOUT / 2);
    fleet
        .nodes
        .clone()
        .into_iter()
        .for_each(|host| _ = fleet.with_member(host, |member, _| member.traffic = Some(0)));
    fleet.sim.run_for(NODE_TIMEOUT);
    let sent = |host| fleet.with_member(host, |member, _| member.traffic.take()).flatten().unwrap();
    let mut rates: Vec<_> = (0..nodes)
        .map(HostId)
        .map(sent)
        .map(|bytes| bytes / NODE_TIMEOUT.as_secs() as usize / 1000)
        .collect();
    rates.sort();

    let crash = fleet.time_failover(1, crate::Sim::crash);
    let silence = fleet.time_failover(2, crate::Sim::power_off);
    println!("{nodes} nodes, introduced over {joining:.1?}, converged {convergence:.1?} after the last");
    println!(
        "bus traffic sent per node: median {} kB/s, highest {} kB/s",
        rates[nodes / 2],
        rates[nodes - 1]
    );
    println!("failover: {crash:.2?} after a crash, {silence:.2?} after silence (timeout {NODE_TIMEOUT:?})");
    assert!(convergence < NODE_TIMEOUT && crash < SECOND && silence < NODE_TIMEOUT + SECOND);
}

#[test]
fn sixty_nodes_converge_and_fail_over_in_time() {
    measure(60);
}

#[test]
#[ignore = "takes minutes and gigabytes; run it in a release build with --ignored --nocapture"]
fn a_thousand_nodes_converge_and_fail_over_in_time() {
    measure(std::env::var("REDOUBT_NODES").map_or(1000, |nodes| nodes.parse().expect("a number of nodes")));
}
