//! One story for each rule.

use redoubt_replication::{Admission, HandoverState, PromotionKind, Refusal};

use super::*;

fn group<const N: usize>() -> (Group, [HostId; N]) {
    let (mut group, nodes) = Group::new(7, &Settings::default(), Storage::Aof);
    group.sim.run_for(SECOND);
    (group, nodes)
}

fn full_syncs(group: &Group, host: HostId) -> u64 {
    group.node(host).replication.statistics().full_syncs
}

#[test]
fn handover_waits_for_a_lagging_replica() {
    let (mut group, [old, new]) = group();
    group.sim.block(old, new);
    group.sim.run_for(SECOND);
    assert!(group.hand_over(old, Target::Any, None));
    group.sim.run_for(5 * SECOND);
    assert!(!group.node(new).replication.is_primary(), "it still lacks writes");

    group.sim.heal();
    group.sim.run_for(SECOND);
    assert!(group.node(new).replication.is_primary());
    group.assert_converges_on(new);
    group.assert_no_acknowledged_write_lost(new);
    assert_eq!(full_syncs(&group, new), 0);
}

#[test]
fn handover_gives_up_at_its_timeout_and_writes_resume() {
    let (mut group, [old, new]) = group();
    group.sim.block(old, new);
    group.sim.run_for(SECOND);
    assert!(group.hand_over(old, Target::Any, Some(SECOND)));
    group.sim.run_for(2 * SECOND);
    assert_eq!(group.node(old).replication.admit_write(group.sim.clock(old)), Admission::Accept);
}

#[test]
fn no_timeout_lifts_the_pause_once_promotion_is_ordered() {
    let (mut group, [old, new]) = group();
    assert!(group.hand_over(old, Target::Any, Some(SECOND)));
    assert!(group.sim.run_until(SECOND, |sim| node(sim, new).unwrap().replication.is_primary()));
    group.sim.block(new, old);
    group.sim.run_for(100 * SECOND);
    assert_eq!(group.node(old).replication.handover_state(), HandoverState::Promoting);

    group.sim.heal();
    group.assert_converges_on(new);
    group.assert_no_acknowledged_write_lost(new);
}

#[test]
fn handover_passes_over_a_replica_that_is_stopping() {
    let (mut group, [old, stopping, staying]) = group();
    group.order(stopping, |machine, _| machine.set_stopping());
    group.sim.block(old, staying);
    group.sim.run_for(SECOND);
    assert!(group.hand_over(old, Target::Any, None));
    group.sim.run_for(SECOND);
    group.sim.heal();
    group.sim.run_for(SECOND);
    assert!(group.node(staying).replication.is_primary() && !group.node(stopping).replication.is_primary());
}

#[test]
fn a_partial_resync_survives_a_restart_of_either_side_and_a_promotion() {
    let (mut group, [first, second, third]) = group();
    for restarted in [second, first] {
        group.sim.crash(restarted);
        group.sim.run_for(SECOND);
        group.sim.start(restarted);
        group.await_links();
    }
    group.sim.run_for(SECOND);
    assert_eq!(full_syncs(&group, first), 0);

    group.sim.crash(first);
    group.sim.run_for(SECOND);
    group.order(second, |machine, now| machine.promote(now, PromotionKind::Failover));
    group.follow(third, second);
    group.sim.start(first);
    group.follow(first, second);
    group.assert_converges_on(second);
    assert_eq!(full_syncs(&group, second), 0);
}

#[test]
fn a_deposed_primary_that_took_more_writes_gets_a_full_sync() {
    let (mut group, [old, new]) = group();
    group.order(new, |machine, now| machine.promote(now, PromotionKind::Failover));
    group.sim.run_for(SECOND);
    group.follow(old, new);
    group.assert_converges_on(new);
    assert_eq!(full_syncs(&group, new), 1);
}

#[test]
fn a_closed_primary_does_not_spread_its_emptiness() {
    let (mut group, [primary, replica]) = group();
    group.sim.crash(primary);
    group.sim.wipe(primary);
    group.sim.start(primary);
    group.order(primary, |machine, _| machine.close());
    group.sim.run_for(10 * SECOND);
    assert!(group.node(primary).data.is_empty());
    group.assert_no_acknowledged_write_lost(replica);
}

#[test]
fn a_replica_confirms_heartbeats_only_while_it_hears_them() {
    let (mut group, [primary, replica]) = group();
    let confirmed_at =
        |group: &Group| group.node(primary).replication.replicas().next().unwrap().confirmed_at;
    group.order(primary, |machine, _| machine.set_heartbeat(Some(SECOND / 4)));
    group.sim.run_for(SECOND);
    let cut_at = group.sim.clock(primary);
    group.sim.block(primary, replica);
    group.sim.run_for(5 * SECOND);
    assert!(confirmed_at(&group).is_some_and(|at| (cut_at - SECOND / 2..=cut_at).contains(&at)));
}

#[test]
fn a_primary_refuses_writes_while_too_few_replicas_answer() {
    let settings = Settings { min_replicas: 1, max_lag: 2 * SECOND, ..Settings::default() };
    let (mut group, [primary, replica]) = Group::new(7, &settings, Storage::Memory);
    let admission = |group: &Group| group.node(primary).replication.admit_write(group.sim.clock(primary));
    group.sim.run_for(SECOND);
    assert_eq!(admission(&group), Admission::Accept);
    group.sim.freeze(replica);
    group.sim.run_for(4 * SECOND);
    assert_eq!(admission(&group), Admission::Refuse(Refusal::TooFewReplicas));
}

#[test]
fn nodes_of_different_deployments_never_replicate() {
    let of = |deployment: &str| Settings { deployment: Some(deployment.into()), ..Settings::default() };
    let (mut group, [primary, replica]) = Group::new(7, &of("ours"), Storage::Memory);
    group.sim.run_for(SECOND);
    group.sim.crash(primary);
    group.sim.start(primary);
    group.order(primary, |machine, _| machine.configure(of("theirs")));
    group.sim.run_for(10 * SECOND);
    assert_eq!(group.node(primary).replication.replicas().count(), 0);
    assert!(!group.node(replica).data.is_empty());
}
