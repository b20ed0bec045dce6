//! What the design promises, one promise at a time.

use std::time::Duration;

use redoubt_cluster::migration::Phase;
use redoubt_cluster::{PromotionKind, Secret, State};

use super::{Fleet, NODE_TIMEOUT, SECOND, Shape};
use crate::{HostId, Storage, for_each_seed};

impl Fleet {
    /// Whether a live node other than those in `gone` takes writes for each shard's first slot.
    fn is_writable_without(&self, gone: &[HostId]) -> bool {
        (0..self.shape.shards)
            .filter_map(|shard| self.shape.slots(shard).iter().next())
            .all(|slot| self.live().any(|host| !gone.contains(&host) && self.accepts(host, slot)))
    }

    #[track_caller]
    fn expect_writable_without(&mut self, gone: &[HostId], limit: Duration) {
        assert!(self.run_until(limit, |fleet| fleet.is_writable_without(gone)), "{}", self.describe());
    }

    fn state(&self, host: HostId) -> State {
        self.cluster(host).state(self.sim.clock(host))
    }
}

#[test]
fn a_crash_is_made_good_at_once_and_silence_after_the_timeout() {
    for_each_seed(10, |seed| {
        let mut fleet = Fleet::new(seed, Shape::new(3, 1));
        fleet.sim.crash(HostId(0));
        fleet.expect_writable_without(&[HostId(0)], SECOND / 5);
        fleet.review();
        fleet.sim.partition(&[HostId(1)]);
        fleet.expect_writable_without(&[HostId(1)], NODE_TIMEOUT + SECOND / 2);
        fleet.review();
    });
}

#[test]
fn the_voters_outlive_any_one_of_three_machines() {
    for_each_seed(4, |seed| {
        for (shards, followers) in [(1, 2), (2, 1), (3, 1), (4, 1), (5, 1)] {
            for machine in 0..3 {
                let mut fleet = Fleet::new(seed, Shape::new(shards, followers));
                let lost: Vec<_> =
                    fleet.live().filter(|&host| fleet.shape.machine(host) == machine).collect();
                lost.iter().for_each(|&host| fleet.sim.power_off(host));
                fleet.expect_writable_without(&lost, NODE_TIMEOUT + SECOND);
            }
        }
    });
}

#[test]
fn a_replica_that_never_finished_a_sync_does_not_stand() {
    let mut fleet = Fleet::new(1, Shape::new(3, 1));
    let (primary, replica) = (HostId(0), HostId(3));
    fleet.review();
    fleet.sim.crash(replica);
    fleet.sim.freeze(primary);
    fleet.sim.start(replica);
    fleet.run_for(10 * NODE_TIMEOUT);
    assert_eq!(fleet.state(replica), State::Syncing);
    fleet.review();
}

#[test]
fn a_shard_restarts_empty_only_once_every_member_has_said_so() {
    let mut fleet = Fleet::new(2, Shape::new(3, 1));
    let (primary, replica) = (HostId(0), HostId(3));
    fleet.sim.crash(replica);
    fleet.sim.crash(primary);
    fleet.sim.start(primary);
    fleet.run_for(10 * NODE_TIMEOUT);
    assert_eq!(fleet.state(primary), State::Recovering);
    fleet.settle();
    assert_eq!(
        fleet.cluster(primary).promotion().map(|promotion| promotion.kind),
        Some(PromotionKind::Empty)
    );
}

#[test]
fn the_slots_of_a_shard_that_lost_every_disk_can_be_given_to_new_members() {
    for_each_seed(10, |seed| {
        let mut fleet = Fleet::new(seed, Shape::new(2, 1));
        let lost = [HostId(2), HostId(0)].map(|host| (host, fleet.id(host)));
        for (host, _) in lost {
            fleet.sim.crash(host);
            fleet.sim.wipe(host);
            fleet.sim.readdress(host);
        }
        fleet.mend();
        fleet.repair();
        fleet.run_for(2 * NODE_TIMEOUT);
        for (_, id) in lost {
            assert_eq!(fleet.order(HostId(1), |cluster, now| cluster.forget(now, id)), Some(Ok(())));
        }
        fleet.run_for(SECOND / 10);
        let slots = fleet.shape.slots(0);
        assert_eq!(fleet.order(HostId(0), |cluster, now| cluster.add_slots(now, &slots)), Some(Ok(())));
        fleet.review();
    });
}

#[test]
fn a_cut_off_primary_does_not_serve_again_when_its_successor_loses_its_disk() {
    let mut fleet = Fleet::new(4, Shape::new(3, 1));
    let (old, new) = (HostId(0), HostId(3));
    fleet.sim.partition(&[old]);
    fleet.expect_writable_without(&[old], 2 * NODE_TIMEOUT);
    fleet.sim.crash(new);
    fleet.sim.wipe(new);
    fleet.sim.heal();
    fleet.sim.partition(&[old, new]);
    fleet.sim.start(new);
    fleet.meet(new, old);
    fleet.run_for(3 * NODE_TIMEOUT);
    assert!(fleet.cluster(old).topology().nodes().any(|node| node.replaced));
    assert_ne!(fleet.state(old), State::Serving);
}

#[test]
fn a_stopping_primary_with_the_only_copy_waits_for_a_replica_to_come() {
    let mut fleet = Fleet::new(5, Shape::new(3, 1));
    let (primary, replica) = (HostId(0), HostId(3));
    fleet.sim.crash(replica);
    fleet.sim.wipe(replica);
    fleet.sim.terminate(primary);
    fleet.run_for(2 * NODE_TIMEOUT);
    assert!(fleet.is_writable_without(&[]));
    assert_eq!(fleet.review(), []);
    assert_eq!(fleet.primary(0), Some(replica));
}

#[test]
fn a_lone_shard_outlives_its_only_replica() {
    let mut fleet = Fleet::new(6, Shape::new(1, 1));
    fleet.sim.crash(HostId(1));
    fleet.run_for(3 * NODE_TIMEOUT);
    assert!(fleet.is_writable_without(&[]));
    assert_eq!(fleet.review(), []);
}

#[test]
fn a_cluster_that_comes_back_on_swapped_addresses_loses_nothing() {
    for_each_seed(10, |seed| {
        let adjust = |settings: &mut redoubt_cluster::Settings| {
            settings.secret = Some(Secret::new("cache", &[b"key"]))
        };
        let mut fleet = Fleet::new(seed, Shape { storage: Storage::Aof, adjust, ..Shape::new(3, 1) });
        fleet.nodes.clone().into_iter().for_each(|host| fleet.sim.power_off(host));
        (1..fleet.nodes.len()).for_each(|other| fleet.sim.swap_addresses(HostId(0), HostId(other)));
        assert_eq!(fleet.review(), []);
    });
}

#[test]
fn a_migration_survives_a_crash_of_either_side_at_any_moment() {
    let (mut moved, mut kept) = (0, 0);
    for_each_seed(240, |seed| {
        let mut fleet = Fleet::new(seed, Shape::new(2, 1));
        fleet.review();
        assert!(fleet.migrate(0, 1));
        // A whole migration takes about 60 ms.
        fleet.run_for(Duration::from_micros(1500 * (seed / 4 % 60)));
        fleet.sim.crash(HostId(seed as usize % 4));
        fleet.run_for(SECOND);
        fleet.review();
        let has_moved = fleet.myself(fleet.primary(0).unwrap()).slots().len() < fleet.shape.slots(0).len();
        *(if has_moved { &mut moved } else { &mut kept }) += 1;
    });
    assert!(moved + kept < 240 || (moved > 20 && kept > 20), "{moved} moved and {kept} were kept");
}

#[test]
fn a_target_refuses_slots_that_its_replica_would_miss() {
    let mut fleet = Fleet::new(3, Shape::new(2, 1));
    fleet.sim.crash(HostId(3));
    fleet.run_for(SECOND);
    assert!(fleet.migrate(0, 1));
    fleet.run_for(SECOND);
    assert_eq!(fleet.phase(HostId(0)), Some(Phase::Failed));
    fleet.settle();
    assert!(fleet.migrate(0, 1));
    assert_eq!(fleet.review(), []);
    assert_eq!(fleet.phase(HostId(0)), Some(Phase::Succeeded));
}
