//! Random faults and random planned work, by seed.

use std::time::Duration;

use super::deployment::{Deployment, Membership, Shape};
use crate::{HostId, Storage, for_each_seed};

fn random_deployment(seed: u64) -> Deployment {
    let mut rng = fastrand::Rng::with_seed(seed);
    let shape = Shape {
        membership: if rng.bool() { Membership::Roster } else { Membership::Discovery },
        storage: if rng.bool() { Storage::Aof } else { Storage::Memory },
        servers: rng.usize(2..=4),
        sentinels: if rng.u8(..4) == 0 { 5 } else { 3 },
        durability: redoubt_replication::Durability::Async,
    };
    log::info!("{shape:?}");
    let mut deployment = Deployment::start(seed, shape);
    let slowest = Duration::from_millis([1, 10, 60][rng.usize(..3)]);
    deployment.sim.set_latency(Duration::from_micros(100)..=slowest);
    deployment
}

impl Deployment {
    fn pick(&mut self, hosts: &[HostId]) -> HostId {
        hosts[self.sim.rng().usize(..hosts.len())]
    }

    fn members(&self) -> Vec<HostId> {
        [&self.servers[..], &self.sentinels].concat()
    }

    /// Any member, and the primary more often than the others.
    fn victim(&mut self) -> HostId {
        let anyone = self.pick(&self.members());
        self.primary().filter(|_| self.sim.rng().u8(..3) == 0).unwrap_or(anyone)
    }

    /// Runs for a time that is as likely to end inside a failover as after one.
    pub(super) fn run_a_while(&mut self) {
        let longest = [20, 300, 6000][self.sim.rng().usize(..3)];
        let duration = Duration::from_millis(self.sim.rng().u64(..longest));
        self.run_for(duration);
    }

    fn ask_for_failover(&mut self) {
        let sentinel = self.pick(&self.sentinels.clone());
        self.ask(sentinel, "FAILOVER mymaster");
    }

    /// Replaces a pod: a new address, and for want of a claim, an empty disk.
    fn replace(&mut self, host: HostId) {
        self.sim.crash(host);
        if self.shape.membership == Membership::Roster {
            self.sim.readdress(host);
            // Epochs only stay unique while some Sentinel remembers them, so one loses its disk at a time.
            let is_admitted =
                |&host: &HostId| self.watcher(host).is_some_and(|it| it.sentinel.readiness().is_ok());
            let others_remember = self.sentinels.iter().filter(|&&other| other != host).all(is_admitted);
            if self.shape.storage == Storage::Memory && (self.servers.contains(&host) || others_remember) {
                self.sim.wipe(host);
            }
        }
        self.sim.start(host);
        self.publish_addresses();
    }

    pub(super) fn inject_fault(&mut self) {
        let (host, other) = (self.victim(), self.victim());
        let fault = self.sim.rng().u8(..16);
        log::info!("fault {fault} on {host:?} and {other:?} at {:?}", self.sim.now());
        match fault {
            0 => self.sim.crash(host),
            1 => self.sim.power_off(host),
            2 => {
                self.sim.crash(host);
                self.sim.start(host);
            }
            3 => self.replace(host),
            4 => self.sim.terminate(host),
            5 => self.sim.freeze(host),
            6 => self.sim.partition(&[host]),
            7 => self.sim.partition(&[host, other, self.writer]),
            8 => self.sim.block(host, other),
            9 => self.sim.reset_links(host, other),
            10 => self.ask_for_failover(),
            11 => self.sim.heal(),
            12 if self.sim.rng().u8(..4) == 0 => {
                self.checks_leases = false;
                self.sim.reject(host, other);
            }
            13 => {
                let side: Vec<_> = self.members().into_iter().filter(|_| self.sim.rng().bool()).collect();
                self.sim.partition(&side);
            }
            _ => self.revive(),
        }
    }

    fn revive(&mut self) {
        for host in self.members() {
            self.sim.thaw(host);
            self.sim.start(host);
        }
        self.publish_addresses();
    }

    fn recover(&mut self) {
        self.mend();
        self.settle();
    }

    /// Lifts every fault, and restarts whatever stops, as a kubelet would.
    pub(super) fn mend(&mut self) {
        self.sim.heal();
        self.revive();
        let is_stopping =
            |it: &Self, host| it.server(host).is_some_and(|it| it.node.replication.is_stopping());
        while self.members().into_iter().any(|host| is_stopping(self, host) || !self.sim.is_running(host)) {
            self.run_for(Duration::from_millis(500));
            self.revive();
        }
    }

    /// Disturbs the Sentinels or the links, in a way that gives no cause for a failover.
    fn jostle(&mut self) {
        let (sentinel, host, other) = (self.pick(&self.sentinels.clone()), self.victim(), self.victim());
        match self.sim.rng().u8(..5) {
            0 => {
                self.sim.crash(sentinel);
                self.sim.start(sentinel);
            }
            1 => self.sim.reset_links(host, other),
            2 => self.ask_for_failover(),
            _ => {}
        }
    }
}

/// After every event, an epoch has one leader at most and one server at most takes writes.
#[test]
fn under_any_faults_an_epoch_has_one_leader_and_the_group_converges() {
    for_each_seed(25, |seed| {
        let mut deployment = random_deployment(seed);
        for _ in 0..15 {
            deployment.inject_fault();
            deployment.run_a_while();
        }
        deployment.recover();
        deployment.assert_copies_agree();
    });
}

#[test]
fn no_handover_loses_a_write() {
    for_each_seed(25, |seed| {
        let mut deployment = random_deployment(seed);
        for _ in 0..4 {
            let primary = deployment.primary().expect("the group has settled");
            match deployment.sim.rng().u8(..4) {
                0 => deployment.ask_for_failover(),
                1 => {
                    // The likely heir stops at about the same moment.
                    let replica = deployment.pick(&deployment.replicas());
                    deployment.sim.terminate(primary);
                    let delay = Duration::from_millis(deployment.sim.rng().u64(..30));
                    deployment.run_for(delay);
                    if deployment.servers.len() > 2 {
                        deployment.sim.terminate(replica);
                    }
                }
                _ => deployment.sim.terminate(primary),
            }
            for _ in 0..3 {
                let delay = Duration::from_millis(deployment.sim.rng().u64(..100));
                deployment.run_for(delay);
                deployment.jostle();
            }
            deployment.recover();
            deployment.assert_no_write_lost();
        }
    });
}

#[test]
fn a_primary_that_restarts_empty_loses_nothing_that_had_reached_a_replica() {
    for_each_seed(10, |seed| {
        let mut deployment = random_deployment(seed);
        deployment.run_a_while();
        let primary = deployment.primary().expect("the group has settled");
        let keys_of = |it: &Deployment, host| -> Vec<Vec<u8>> {
            it.server(host).expect("it runs").node.data.keys().map(|key| key.to_vec()).collect()
        };
        let reached: Vec<_> =
            deployment.replicas().into_iter().flat_map(|host| keys_of(&deployment, host)).collect();
        deployment.sim.crash(primary);
        let downtime = Duration::from_millis(deployment.sim.rng().u64(..20));
        deployment.run_for(downtime);
        deployment.recover();
        let kept = keys_of(&deployment, deployment.primary().expect("the group has settled"));
        assert!(!reached.is_empty() && reached.iter().all(|key| kept.binary_search(key).is_ok()));
    });
}
