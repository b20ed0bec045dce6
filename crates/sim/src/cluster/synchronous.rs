//! A cluster under `durability sync`, with random faults during handovers and migrations.

use redoubt_replication::{Durability, DurabilityState};

use super::{Fleet, SECOND, Shape};
use crate::Storage;
use crate::durability::Clients;

/// Runs one seed, and says what is wrong with its history. No round destroys more than one copy, so the cluster
/// has to recover by itself.
pub fn run_synchronous(seed: u64) -> Result<(), String> {
    let storage = if seed.is_multiple_of(2) { Storage::TrailingAof } else { Storage::Memory };
    let mut fleet = Fleet::empty(seed, Shape { storage, durability: Durability::Sync, ..Shape::new(2, 2) });
    (0..6).for_each(|_| _ = fleet.add_node());
    fleet.settle();
    fleet.sim.set_duplication(20);
    let clients = Clients::start(&mut fleet.sim, &fleet.nodes, 12, SECOND / 5);
    for _ in 0..2 {
        fleet.suffer_round();
        fleet.settle();
        clients.point_at(&mut fleet.sim, &fleet.nodes);
    }
    let goal = clients.progress(&fleet.sim) + 40;
    assert!(
        fleet.run_until(60 * SECOND, |fleet| clients.progress(&fleet.sim) >= goal),
        "clients are not served"
    );
    clients.check(&fleet.sim)
}

impl Fleet {
    /// Whether the promise of `durability sync`, if that is set, is in force on `host`.
    pub(super) fn keeps_its_promise(&self, host: crate::HostId) -> bool {
        let replication = &self.server(host).expect("the node runs").node.replication;
        match replication.durability_state(self.sim.clock(host)) {
            DurabilityState::Async => true,
            state => state == DurabilityState::Sync && replication.is_ready(),
        }
    }
}
