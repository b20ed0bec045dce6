//! Random faults, over many seeds.

use std::collections::BTreeMap;

use redoubt_replication::{HandoverState, Offset, PromotionKind, ReplicationId};

use super::*;
use crate::for_each_seed;

fn random_settings(rng: &mut fastrand::Rng) -> Settings {
    Settings {
        diskless: rng.bool(),
        sync_delay: SECOND * rng.u32(..2),
        timeout: 5 * SECOND,
        ping_period: SECOND,
        ..Settings::default()
    }
}

impl Group {
    fn any_node(&mut self) -> HostId {
        self.nodes[self.sim.rng().usize(..self.nodes.len())]
    }

    fn disturb_network(&mut self) {
        let (a, b) = (self.any_node(), self.any_node());
        match self.sim.rng().u8(..8) {
            0 | 1 => self.sim.reset_links(a, b),
            2 => self.sim.block(a, b),
            3 => self.sim.partition(&[a]),
            4 => self.sim.freeze(a),
            5 => self.sim.set_latency(Duration::ZERO..=SECOND / 5),
            _ => self.mend(),
        }
    }

    fn disturb_roles(&mut self) {
        let (a, b) = (self.any_node(), self.any_node());
        match self.sim.rng().u8(..8) {
            0 => self.sim.crash(a),
            1 => self.sim.power_off(a),
            2 => {
                self.sim.crash(a);
                self.sim.wipe(a);
            }
            3 => _ = self.order(a, |machine, now| machine.promote(now, PromotionKind::Failover)),
            4 => _ = self.hand_over(a, Target::Any, Some(SECOND)),
            _ => self.follow(a, b),
        }
    }

    fn mend(&mut self) {
        self.sim.heal();
        self.sim.set_latency(Duration::ZERO..=SECOND / 500);
        for host in self.nodes.clone() {
            self.sim.thaw(host);
            self.sim.start(host);
        }
    }

    fn run_checking(&mut self, mut check: impl FnMut(&[&DataNode])) {
        let duration = Duration::from_millis(self.sim.rng().u64(..1500));
        self.sim.run_until(duration, |sim| {
            check(&self.nodes.iter().filter_map(|&host| node(sim, host)).collect::<Vec<_>>());
            false
        });
    }

    fn primary(&self) -> Option<HostId> {
        self.nodes.iter().copied().find(|&host| self.node(host).replication.is_primary())
    }
}

#[test]
fn an_id_and_an_offset_name_one_state_whatever_happens() {
    for_each_seed(100, |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let storage = if rng.bool() { Storage::Aof } else { Storage::Memory };
        let (mut group, [first, others @ ..]) = Group::new::<4>(seed, &random_settings(&mut rng), storage);
        let mut states = BTreeMap::<(ReplicationId, Offset), u64>::new();
        for _ in 0..30 {
            group.disturb_network();
            group.disturb_roles();
            group.run_checking(|nodes| {
                for node in nodes {
                    let Some(at) = node.replication.position() else { continue };
                    let known = *states.entry((at.id, at.offset)).or_insert(node.data.digest());
                    assert_eq!(known, node.data.digest(), "two states at {at:?}");
                }
            });
        }
        group.mend();
        // Handovers that are under way would move the primary again.
        group.sim.run_for(10 * SECOND);
        group.order(first, |machine, now| machine.promote(now, PromotionKind::Failover));
        others.iter().for_each(|&other| group.follow(other, first));
        group.assert_converges_on(first);
    });
}

#[test]
fn handovers_lose_no_write_and_never_leave_two_primaries() {
    let mut handovers = 0;
    for_each_seed(100, |seed| {
        let settings = random_settings(&mut fastrand::Rng::with_seed(seed));
        let (mut group, _) = Group::new::<3>(seed, &settings, Storage::Memory);
        let mut primary = group.primary();
        for _ in 0..30 {
            group.disturb_network();
            if let Some(primary) = primary {
                group.hand_over(primary, Target::Any, Some(SECOND));
            }
            group.run_checking(|nodes| {
                assert!(
                    nodes.iter().filter(|node| node.replication.is_primary()).count() <= 1,
                    "two primaries"
                );
            });
            handovers += usize::from(std::mem::replace(&mut primary, group.primary()) != primary);
        }
        group.mend();
        let is_idle = |node: &DataNode| node.replication.handover_state() == HandoverState::None;
        let all_idle = |sim: &Sim| group.nodes.iter().all(|&host| node(sim, host).is_some_and(is_idle));
        assert!(group.sim.run_until(PATIENCE, all_idle), "a handover never ended");
        let primary = group.primary().expect("a primary remains");
        group.assert_converges_on(primary);
        group.assert_no_acknowledged_write_lost(primary);
    });
    assert!(handovers > 0, "no handover completed");
}
