//! One story for each rule.

use std::time::Duration;

use redoubt_replication::Address;
use redoubt_resp::Frame;

use super::deployment::{Deployment, Membership, Shape, TIMEOUT, add_sentinel, add_server, name};
use super::watcher::Watcher;
use crate::{DATA_PORT, HostId, Storage, for_each_seed};

const SECOND: Duration = Duration::from_secs(1);
const OUR_OWN: [Membership; 2] = [Membership::Roster, Membership::Discovery];

fn start(membership: Membership) -> (Deployment, HostId) {
    let deployment = Deployment::start(7, Shape::small(membership));
    let primary = deployment.primary().expect("the group has settled");
    (deployment, primary)
}

fn ok() -> Option<Frame> {
    Some(Frame::Simple("OK".to_owned()))
}

#[test]
fn a_crash_is_failed_over_without_waiting_for_the_timeout() {
    for membership in [Membership::Roster, Membership::Discovery, Membership::StockServers] {
        let (mut group, old) = start(membership);
        group.sim.crash(old);
        assert!(group.await_writes_elsewhere(old) < SECOND / 2, "{membership:?}");
        group.sim.start(old);
        group.settle();
        assert!(group.replicas().contains(&old));
    }
}

#[test]
fn an_election_ends_though_messages_take_longer_than_candidates_first_wait() {
    for_each_seed(3, |seed| {
        let mut group = Deployment::start(seed, Shape { sentinels: 5, ..Shape::small(Membership::Roster) });
        group.sim.set_latency(SECOND / 2..=SECOND * 7 / 10);
        group.sim.crash(group.sentinels[0]);
        group.sim.crash(group.primary().expect("the group has settled"));
        assert!(group.run_until(20 * SECOND, |group| group.primary().is_some()));
    });
}

#[test]
fn sigterm_hands_over() {
    for membership in OUR_OWN {
        let (mut group, old) = start(membership);
        group.sim.terminate(old);
        assert!(group.await_writes_elsewhere(old) < SECOND / 4, "{membership:?}");
        group.run_for(SECOND / 10);
        assert!(!group.sim.is_running(old));
        group.assert_no_write_lost();
        assert_eq!(group.field(group.sentinels[0], "change-reason"), "handover");
    }
}

#[test]
fn a_handover_goes_to_the_member_that_is_named() {
    let (mut group, old) = start(Membership::Roster);
    let (heir, sentinel) = (group.replicas()[1], group.sentinels[2]);
    assert_eq!(group.ask(sentinel, &format!("FAILOVER mymaster TO {}", name(heir))), ok());
    group.await_writes_elsewhere(old);
    assert_eq!(group.primary(), Some(heir));
    assert_eq!(group.field(sentinel, "previous-member"), name(old));
    group.assert_no_write_lost();
}

#[test]
fn a_primary_whose_replicas_stop_with_it_waits_for_them_to_return() {
    let (mut group, old) = start(Membership::Roster);
    let replicas = group.replicas();
    group.servers.clone().into_iter().for_each(|host| group.sim.terminate(host));
    group.run_for(5 * SECOND);
    assert!(group.takes_writes(old));
    group.sim.start(replicas[0]);
    group.await_writes_elsewhere(old);
    group.assert_no_write_lost();
}

#[test]
fn a_cut_off_primary_stops_within_the_timeout_and_its_successor_starts_after() {
    for membership in OUR_OWN {
        let (mut group, old) = start(membership);
        group.sim.partition(&[old]);
        assert!(group.run_until(TIMEOUT, |group| !group.takes_writes(old)));
        assert!(group.run_until(SECOND, |group| group.primary().is_some()), "{membership:?}");
        group.sim.heal();
        group.settle();
        assert!(group.replicas().contains(&old));
    }
}

#[test]
fn losing_every_sentinel_does_not_stop_writes_until_a_replica_goes_too() {
    for membership in OUR_OWN {
        let (mut group, primary) = start(membership);
        group.sentinels.clone().into_iter().for_each(|host| group.sim.power_off(host));
        assert!(!group.run_until(5 * TIMEOUT, |group| !group.takes_writes(primary)));
        group.sim.partition(&[group.replicas()[0]]);
        assert!(group.run_until(TIMEOUT, |group| !group.takes_writes(primary)));
    }
}

#[test]
fn a_minority_of_sentinels_promotes_nobody() {
    let (mut group, old) = start(Membership::Roster);
    group.sim.crash(group.sentinels[0]);
    group.sim.crash(group.sentinels[1]);
    group.sim.crash(old);
    assert!(!group.run_until(5 * TIMEOUT, |group| group.primary().is_some()));
    group.sim.start(group.sentinels[0]);
    group.await_writes_elsewhere(old);
}

#[test]
fn a_vote_that_cannot_be_saved_is_not_cast() {
    let (mut group, old) = start(Membership::Roster);
    let set_disks_full = |group: &mut Deployment, is_full| {
        for host in [group.sentinels[0], group.sentinels[1]] {
            group.sim.with(host, |watcher: &mut Watcher, _| watcher.disk_is_full = is_full);
        }
    };
    set_disks_full(&mut group, true);
    group.sim.crash(old);
    assert!(!group.run_until(5 * TIMEOUT, |group| group.primary().is_some()));
    set_disks_full(&mut group, false);
    group.await_writes_elsewhere(old);
}

#[test]
fn another_leader_finishes_what_a_crashed_one_began() {
    for fault in ["crash-after-election", "crash-after-promotion"] {
        let (mut group, old) = start(Membership::Roster);
        let leader = group.sentinels[0];
        assert_eq!(group.ask(leader, &format!("SIMULATE-FAILURE {fault}")), ok());
        assert_eq!(group.ask(leader, "FAILOVER mymaster"), ok());
        assert!(group.run_until(SECOND, |group| !group.sim.is_running(leader)));
        if group.takes_writes(old) {
            group.sim.terminate(old);
        }
        assert!(group.await_writes_elsewhere(old) < SECOND, "{fault}");
        group.assert_no_write_lost();
    }
}

#[test]
fn after_a_total_restart_the_group_waits_for_every_server_unless_forced() {
    let mut group = Deployment::start(7, Shape { storage: Storage::Aof, ..Shape::small(Membership::Roster) });
    let (missing, sentinel) = (group.primary().expect("the group has settled"), group.sentinels[0]);
    let replicas = group.replicas();
    group.servers.clone().into_iter().for_each(|host| group.sim.power_off(host));
    replicas.into_iter().for_each(|host| group.sim.start(host));
    assert!(!group.run_until(5 * TIMEOUT, |group| group.primary().is_some()));
    assert_eq!(group.field(sentinel, "waiting-for"), name(missing));
    assert_eq!(group.ask(sentinel, "FAILOVER mymaster FORCE"), ok());
    group.await_writes_elsewhere(missing);
}

#[test]
fn every_pod_restarts_on_swapped_addresses() {
    for (storage, reason) in [(Storage::Aof, "confirmed"), (Storage::Memory, "empty")] {
        let mut group = Deployment::start(7, Shape { storage, ..Shape::small(Membership::Roster) });
        let hosts = [&group.servers[..], &group.sentinels].concat();
        hosts.iter().for_each(|&host| group.sim.power_off(host));
        group.sim.swap_addresses(hosts[0], hosts[1]);
        group.sim.swap_addresses(hosts[2], hosts[3]);
        hosts.iter().for_each(|&host| group.sim.start(host));
        assert!(!group.run_until(2 * TIMEOUT, |group| group.primary().is_some()));
        group.publish_addresses();
        group.settle();
        assert_eq!(group.field(group.sentinels[0], "change-reason"), reason);
        if storage == Storage::Aof {
            group.assert_no_write_lost();
        }
    }
}

#[test]
fn sentinels_that_all_lose_their_state_adopt_the_serving_primary() {
    for membership in OUR_OWN {
        let (mut group, first) = start(membership);
        assert_eq!(group.ask(group.sentinels[0], "FAILOVER mymaster"), ok());
        group.await_writes_elsewhere(first);
        group.settle();
        let primary = group.primary();
        for host in group.sentinels.clone() {
            group.sim.crash(host);
            group.sim.wipe(host);
        }
        group.sentinels.clone().into_iter().for_each(|host| group.sim.start(host));
        group.publish_addresses();
        group.settle();
        assert_eq!(group.primary(), primary, "{membership:?}");
        group.assert_no_write_lost();
    }
}

#[test]
fn a_server_of_another_deployment_on_a_reused_address_is_left_alone() {
    let (mut group, _) = start(Membership::Roster);
    let (gone, shape) = (group.replicas()[0], group.shape);
    let stranger = add_server(&mut group.sim, shape, "theirs", None);
    group.sim.crash(gone);
    group.sim.crash(stranger);
    group.sim.swap_addresses(gone, stranger);
    group.sim.start(stranger);
    group.run_for(3 * TIMEOUT);
    let stranger = &group.server(stranger).expect("it runs").node;
    assert!(stranger.replication.is_closed() && stranger.data.is_empty());
    let events = &group.watcher(group.sentinels[0]).expect("it runs").events;
    assert!(events.iter().any(|(channel, _)| *channel == "-foreign-instance"));
}

#[test]
fn members_that_are_gone_for_good_are_retired_but_not_by_a_minority() {
    let (mut group, primary) = start(Membership::Discovery);
    let (shape, address) = (group.shape, Address::new(group.sim.ip(primary).to_string(), DATA_PORT));
    let extra = add_sentinel(&mut group.sim, shape, &address);
    group.run_for(5 * SECOND);
    let [first, second, third] = group.sentinels[..] else { unreachable!("the shape has three") };
    for sentinel in [first, second, third, extra] {
        assert_eq!(group.ask(sentinel, "CONFIG SET retire-after-milliseconds 10000"), ok());
        assert_eq!(group.field(sentinel, "num-other-sentinels"), "3");
    }
    group.sim.partition(&[extra]);
    group.sim.crash(group.replicas()[0]);
    group.run_for(20 * SECOND);
    assert_eq!([group.field(first, "num-other-sentinels"), group.field(first, "num-slaves")], ["2", "1"]);
    assert_eq!([group.field(extra, "num-other-sentinels"), group.field(extra, "num-slaves")], ["3", "2"]);
}

#[test]
fn a_sentinel_that_stalled_distrusts_what_it_saw() {
    let (mut group, primary) = start(Membership::Discovery);
    group.sentinels.clone().into_iter().for_each(|host| group.sim.freeze(host));
    group.run_for(2 * TIMEOUT);
    group.sentinels.clone().into_iter().for_each(|host| group.sim.thaw(host));
    group.run_for(35 * SECOND);
    let events = &group.watcher(group.sentinels[0]).expect("it runs").events;
    let channels = events.iter().map(|(channel, _)| *channel).skip_while(|channel| *channel != "+tilt");
    assert_eq!(channels.collect::<Vec<_>>(), ["+tilt", "-tilt"]);
    assert_eq!(group.primary(), Some(primary));
}

#[test]
fn sentinels_that_are_told_the_last_epoch_count_no_further_and_can_restart() {
    let (mut group, primary) = start(Membership::Discovery);
    let (sentinel, ip) = (group.sentinels[0], group.sim.ip(primary));
    group.ask(sentinel, &format!("IS-MASTER-DOWN-BY-ADDR {ip} {DATA_PORT} {} stranger", i64::MAX));
    group.run_for(SECOND);
    let refusal = group.ask(sentinel, "FAILOVER mymaster");
    assert_eq!(refusal, Some(Frame::Error("ERR The current epoch is the highest possible".to_owned())));

    group.sim.crash(primary);
    group.run_for(2 * TIMEOUT);
    for host in group.sentinels.clone() {
        let events = &group.watcher(host).expect("it runs").events;
        let newest = events.iter().rfind(|(channel, _)| *channel == "+new-epoch");
        assert_eq!(newest, Some(&("+new-epoch", i64::MAX.to_string())));
        group.sim.crash(host);
        group.sim.start(host);
    }
}
