//! Crashes, restarts and changes of mode, while clients write.

use std::iter::repeat_n;
use std::time::Duration;

use redoubt_testkit::{
    Cluster, Program, Route, SentinelGroup, Server, ServerBuilder, Writers, wait_for, wait_until,
};

use super::{await_promise, synchronous, three};

fn group(server: ServerBuilder) -> SentinelGroup {
    let sentinels = repeat_n(Server::builder(Program::Redoubt), 3);
    let group = SentinelGroup::start(repeat_n(server, 3), sentinels, Duration::from_secs(3));
    await_promise(&group.servers);
    group
}

#[test]
fn a_replica_that_is_behind_catches_up_before_it_serves() {
    // With more than the backlog holds, it takes a whole snapshot.
    for length in [1, 2_000_000] {
        let [mut old, behind, ahead] = three(synchronous());
        behind.client().ok("CLIENT PAUSE 600000 WRITE");
        old.client().integer(format!("SETRANGE key 0 {}", "x".repeat(length)));
        old.kill();
        behind.client().ok("REPLICAOF NO ONE");
        behind.client().ok("CLIENT UNPAUSE");
        ahead.client().ok(format!("REPLICAOF {}", behind.host_and_port()));
        behind.wait_for_info("durability_state", "sync");
        assert_eq!(behind.client().integer("APPEND key y"), length as i64 + 1);
        let full_syncs = ahead.client().info("sync_full").unwrap();
        assert_eq!(full_syncs, if length == 1 { "0" } else { "1" });
    }
}

#[test]
fn under_sentinels_neither_crashes_nor_a_handover_lose_a_write() {
    let mut group = group(synchronous().set("appendonly", "yes"));
    let writers = Writers::start(&group.route(), 4);
    for is_planned in [false, true] {
        writers.wait_for_progress();
        let primary = group.settle();
        if is_planned {
            assert!(group.servers[primary].stop().success());
        } else {
            group.servers[primary].kill()
        }
        writers.wait_for_progress();
        group.servers[primary].restart();
        await_promise(&group.servers);
    }
    // All stop at once, and any two are enough to go on.
    let primary = group.settle();
    group.servers.iter_mut().for_each(Server::kill);
    (1..3).for_each(|step| group.servers[(primary + step) % 3].launch());
    writers.wait_for_progress();
    writers.stop().assert_none_lost(&group.route());
}

#[test]
fn a_shard_that_has_lost_every_copy_waits_until_the_loss_is_accepted() {
    let mut group = group(synchronous().set("durability-timeout", 500));
    group.servers.iter_mut().for_each(Server::kill);
    group.servers.iter_mut().for_each(Server::launch);
    let is_waiting = |server: &&Server| server.shows("durability_state", "waiting");
    let mut client = wait_for("a primary", || group.servers.iter().find(is_waiting)).client();
    assert!(client.error("GET key").starts_with("NOREPLICAS"));
    client.ok("DURABILITY ACCEPT-LOSS");
    await_promise(&group.servers);
    client.ok("CONFIG SET durability-timeout 60000");
    client.ok("SET key 1");
}

#[test]
fn in_a_cluster_neither_a_migration_nor_a_crash_loses_a_write() {
    let mut cluster = Cluster::create(2, 2, |_| synchronous().set("cluster-node-timeout", 3000));
    await_promise(cluster.nodes());
    let writers = Writers::start(&cluster.route(), 8);
    writers.wait_for_progress();
    cluster[0].client().ok(format!("CLUSTER MIGRATESLOTS SLOTSRANGE 0 4095 NODE {}", cluster.id(1)));
    wait_until("the slots to move", || cluster.owner(0) == 1);
    for node in [1, 0] {
        writers.wait_for_progress();
        cluster[node].kill();
        writers.wait_for_progress();
        cluster[node].restart();
        await_promise(cluster.nodes());
    }
    writers.stop().assert_none_lost(&cluster.route());
}

#[test]
fn the_mode_and_the_number_of_copies_change_while_no_write_fails() {
    let builder = synchronous().set("state-file", "state.conf");
    let mut servers = Vec::from(three(builder.clone()));
    let route = Route::nodes(&servers[..1]).patience(redoubt_testkit::DEADLINE);
    let writers = Writers::start(&route, 4);
    for mode in ["async", "sync"] {
        writers.wait_for_progress();
        servers.iter().for_each(|server| server.client().ok(format!("CONFIG SET durability {mode}")));
        servers.iter().for_each(|server| server.wait_for_info("durability_state", mode));
    }
    let replica = builder.set("replicaof", servers[0].host_and_port());
    servers.extend(repeat_n(replica, 2).map(|replica| replica.start()));
    servers[0].wait_for_info("durability_copies", "5");
    // Two of the five would be no majority, had the group not shrunk.
    for mut leaver in servers.drain(1..3) {
        writers.wait_for_progress();
        assert!(leaver.stop().success());
    }
    servers[1].kill();
    writers.wait_for_progress();
    let ledger = writers.stop();
    assert_eq!(ledger.failures(), [""; 0]);
    ledger.assert_none_lost(&route);

    servers[2].client().ok("CONFIG SET durability async");
    servers[2].restart();
    servers[2].wait_for_info("durability_state", "async");
}
