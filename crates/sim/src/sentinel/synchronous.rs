//! A group under `durability sync`, with random faults.

use std::time::Duration;

use redoubt_replication::{Durability, DurabilityState};

use super::deployment::{Deployment, Membership, Shape};
use super::supervised::Supervised;
use crate::durability::Clients;
use crate::{HostId, Server, Storage, Writer};

/// Runs one seed, and says what is wrong with its history.
pub fn run_synchronous(seed: u64) -> Result<(), String> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let shape = Shape {
        storage: if rng.bool() { Storage::TrailingAof } else { Storage::Memory },
        servers: [3, 3, 5][rng.usize(..3)],
        durability: Durability::Sync,
        ..Shape::small(if rng.bool() { Membership::Roster } else { Membership::Discovery })
    };
    log::info!("{shape:?}");
    let mut group = Deployment::start(seed, shape);
    group.sim.with(group.writer, |writer: &mut Writer, _| writer.stop());
    group.sim.set_duplication(20);
    assert!(group.servers.iter().all(|&host| group.state(host) == Some(DurabilityState::Sync)));
    let clients = Clients::start(&mut group.sim, &group.servers, 6, Duration::from_millis(300));
    for _ in 0..10 {
        group.inject_fault();
        clients.point_at(&mut group.sim, &group.servers);
        group.run_a_while();
    }
    group.mend();

    let waiting = |group: &Deployment| {
        let may_wait = shape.storage == Storage::Memory;
        group
            .servers
            .iter()
            .copied()
            .find(|&host| may_wait && group.state(host) == Some(DurabilityState::Waiting))
    };
    let goal = clients.progress(&group.sim) + 30;
    let is_done = |group: &Deployment| clients.progress(&group.sim) >= goal && group.is_settled();
    group.run_until(Duration::from_secs(120), |group| is_done(group) || waiting(group).is_some());
    clients.check(&group.sim)?;
    // Each restart has destroyed a copy, and too few may be left.
    for _ in 0..120 {
        if let Some(host) = waiting(&group) {
            group.sim.with(host, |it: &mut Server<Supervised>, io| it.node.replication.accept_loss(io.now()));
        }
        if group.run_until(Duration::from_secs(1), is_done) {
            return Ok(());
        }
    }
    panic!("the group does not recover");
}

impl Deployment {
    fn state(&self, host: HostId) -> Option<DurabilityState> {
        Some(self.server(host)?.node.replication.durability_state(self.sim.clock(host)))
    }
}
