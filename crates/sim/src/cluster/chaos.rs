//! Random faults, over many seeds.

use std::time::Duration;

use redoubt_cluster::{FailoverMode, Voting};

use super::{Fleet, NODE_TIMEOUT, SECOND, Shape};
use crate::{HostId, Storage, for_each_seed};

const ROUNDS: usize = 2;

fn random_shape(seed: u64) -> Shape {
    let (shards, followers) = [(1, 2), (2, 1), (3, 1), (2, 2), (2, 1)][seed as usize % 5];
    Shape {
        storage: if seed.is_multiple_of(2) { Storage::Aof } else { Storage::Memory },
        ..Shape::new(shards, followers)
    }
}

impl Fleet {
    fn any_node(&mut self) -> HostId {
        self.nodes[self.sim.rng().usize(..self.nodes.len())]
    }

    /// Lets a time pass that is as likely to end within a protocol's step as after its timeout.
    fn run_a_while(&mut self) {
        let most = [SECOND / 100, SECOND / 15, SECOND / 2, 3 * NODE_TIMEOUT][self.sim.rng().usize(..4)];
        let time = most.mul_f64(self.sim.rng().f64());
        self.run_for(time);
    }

    /// Starts something that an operator or a person might ask for.
    fn plan_something(&mut self) {
        let (host, shards) = (self.any_node(), self.shape.shards);
        match self.sim.rng().u8(..4) {
            0 => _ = self.order(host, |cluster, now| cluster.failover(now, FailoverMode::Coordinated)),
            _ => _ = self.migrate(host.0 % shards, (host.0 + 1) % shards),
        }
    }

    fn disturb_network(&mut self) {
        let (a, b) = (self.any_node(), self.any_node());
        match self.sim.rng().u8(..8) {
            0 => self.sim.reset_links(a, b),
            1 => self.sim.block(a, b),
            2 => self.sim.partition(&[a]),
            3 => self.sim.partition(&[a, b]),
            4 => self.sim.freeze(a),
            5 => self.sim.set_latency(Duration::ZERO..=SECOND / 5),
            6 => {
                let drift = self.sim.rng().i32(-20_000..20_000);
                self.sim.set_drift(a, drift);
            }
            _ => self.mend(),
        }
    }

    /// Whether the shard of `host` can do without its disk. It cannot if no other member knows that it is the primary.
    fn is_copied(&self, host: HostId) -> bool {
        let follows = |other| self.myself(other).primary() == Some(self.id(host));
        self.sim.is_running(host) && (!self.myself(host).is_primary() || self.live().any(follows))
    }

    /// Ends a process. If `may_erase`, its disk may go with it.
    fn end_process(&mut self, may_erase: bool) {
        let host = self.any_node();
        let may_erase = may_erase && self.is_copied(host);
        match self.sim.rng().u8(..4) {
            0 => return self.sim.terminate(host),
            1 => self.sim.power_off(host),
            _ => self.sim.crash(host),
        }
        match self.sim.rng().u8(..6) {
            0 if may_erase => self.sim.wipe(host),
            1 => self.sim.readdress(host),
            _ => {}
        }
        if self.sim.rng().bool() {
            self.run_a_while();
            self.sim.start(host);
        }
    }

    /// A few faults, of which at most one destroys a copy of the data.
    pub(super) fn suffer_round(&mut self) {
        let mut may_destroy = true;
        for _ in 0..self.sim.rng().u8(1..5) {
            self.plan_something();
            self.run_a_while();
            if self.sim.rng().bool() && (may_destroy || self.shape.storage != Storage::Memory) {
                self.end_process(std::mem::take(&mut may_destroy));
            } else {
                self.disturb_network();
            }
            self.run_a_while();
        }
    }
}

#[test]
fn faults_never_leave_two_owners_or_lose_replicated_keys() {
    for_each_seed(100, |seed| {
        let mut fleet = Fleet::new(seed, random_shape(seed));
        for _ in 0..ROUNDS {
            fleet.review();
            fleet.suffer_round();
        }
        fleet.review();
    });
}

#[test]
fn nothing_planned_loses_an_acknowledged_write() {
    for_each_seed(40, |seed| {
        let mut fleet = Fleet::new(seed, random_shape(seed));
        for _ in 0..ROUNDS {
            for _ in 0..3 {
                fleet.plan_something();
                fleet.run_a_while();
            }
            fleet.plan_something();
            let host = fleet.any_node();
            fleet.sim.terminate(host);
            assert!(
                fleet.run_until(30 * SECOND, |fleet| !fleet.sim.is_running(host)),
                "a stop takes too long"
            );
            fleet.run_a_while();
            assert_eq!(fleet.review(), []);
        }
    });
}

#[test]
fn stock_voting_and_false_refusals_still_converge() {
    for_each_seed(20, |seed| {
        let by_primaries =
            Shape { adjust: |settings| settings.voting = Voting::Primaries, ..Shape::new(3, 1) };
        let mut fleet =
            Fleet::new(seed, if seed.is_multiple_of(2) { by_primaries } else { random_shape(seed) });
        fleet.watch.demands_one_owner = false;
        fleet.review();
        let victim = fleet.any_node();
        for host in fleet.nodes.clone() {
            if host != victim && fleet.sim.rng().bool() {
                fleet.sim.reject(host, victim);
            }
        }
        fleet.suffer_round();
        fleet.review();
    });
}
