//! Crashes, stops, silence and restarts. Unless a test sets a node timeout, none can run out.

use redoubt_testkit::{Cluster, DEADLINE, Signal, Writers, wait_until};

use super::{assert_filled, fill, patient_node};

const KEYS: usize = 300;

fn named_cluster(shards: usize, followers: usize) -> Cluster {
    let cluster =
        Cluster::create(shards, followers, |n| patient_node().set("member-name", format!("node-{n}")));
    fill(&cluster, KEYS);
    cluster
}

#[track_caller]
fn assert_promoted(cluster: &Cluster, node: usize, kind: &str, from: &str) {
    wait_until("the replica to be promoted", || cluster.is_primary(node));
    assert_eq!(cluster.info(node, "redoubt_promotion_kind"), kind);
    assert_eq!(cluster.info(node, "redoubt_promotion_from"), from);
}

#[test]
fn a_crashed_primary_is_replaced_without_a_timeout_and_returns_as_a_replica() {
    let mut cluster = named_cluster(3, 1);
    let mut watcher = cluster[3].client();
    watcher.run("SUBSCRIBE __redoubt__:cluster");
    for (old, new) in [(0, 3), (3, 0)] {
        cluster[old].kill();
        assert_promoted(&cluster, new, "failover", &format!("node-{old}"));
        if new == 3 {
            while watcher.read().as_array().unwrap()[2].as_str() != Some("serving") {}
        }
        cluster[old].restart();
        cluster.wait_until_settled();
        assert!(!cluster.is_primary(old));
        assert_filled(&cluster, KEYS);
    }
}

#[test]
fn a_stopping_primary_hands_over_and_loses_no_write() {
    let mut cluster = named_cluster(2, 1);
    let writers = Writers::start(&cluster.route(), 4);
    for (old, new) in [(0, 2), (2, 0)] {
        writers.wait_for_progress();
        assert!(cluster[old].stop().success());
        assert!(cluster.is_primary(new), "the handover is over before the process ends");
        assert_promoted(&cluster, new, "handover", &format!("node-{old}"));
        writers.wait_for_progress();
        cluster[old].restart();
        cluster.wait_until_settled();
    }
    writers.stop().assert_none_lost(&cluster.route());
}

#[test]
fn a_shard_that_stops_all_at_once_keeps_its_data() {
    let mut cluster = Cluster::create(1, 2, |_| patient_node().set("appendonly", "yes"));
    let writers = Writers::start(&cluster.route(), 2);
    writers.wait_for_progress();
    (0..3).rev().for_each(|node| cluster[node].signal(Signal::Terminate));
    (0..3).for_each(|node| assert!(cluster[node].wait_for_exit().success()));
    (0..3).for_each(|node| cluster[node].restart());
    writers.wait_for_progress();
    writers.stop().assert_none_lost(&cluster.route());
}

#[test]
fn a_manual_failover_loses_no_write_and_redirects_the_waiting_clients() {
    let cluster = named_cluster(1, 1);
    let writers = Writers::start(&cluster.route().patience(DEADLINE), 2);
    writers.wait_for_progress();
    cluster[1].client().ok("CLUSTER FAILOVER");
    assert_promoted(&cluster, 1, "handover", "node-0");
    writers.wait_for_progress();
    let ledger = writers.stop();
    ledger.assert_none_lost(&cluster.route());
    assert_eq!(ledger.failures(), [""; 0]);
}

#[test]
fn a_frozen_primary_is_replaced_and_acknowledges_nothing_when_it_thaws() {
    let cluster = named_cluster(1, 2);
    let mut stale = cluster[0].client();
    cluster.nodes().iter().for_each(|node| node.client().ok("CONFIG SET cluster-node-timeout 2000"));
    cluster[0].signal(Signal::Stop);
    stale.send("SET late value");
    wait_until("a replica to be promoted", || cluster.is_primary(1) || cluster.is_primary(2));
    cluster[0].signal(Signal::Continue);
    let reply = stale.read();
    assert!(reply.as_error().is_some(), "{reply:?}");
    cluster.wait_until_settled();
    assert_filled(&cluster, KEYS);
}

#[test]
fn a_primary_that_restarts_empty_before_anyone_notices_yields_to_its_replica() {
    let mut cluster = named_cluster(2, 1);
    cluster.nodes().iter().for_each(|node| node.client().ok("CONFIG SET cluster-fast-failover no"));
    cluster[0].restart();
    assert_promoted(&cluster, 2, "failover", "node-0");
    cluster.wait_until_settled();
    assert_filled(&cluster, KEYS);
}

#[test]
fn a_restarted_primary_waits_for_a_replica_that_it_cannot_reach() {
    let mut cluster = named_cluster(2, 1);
    cluster[2].signal(Signal::Stop);
    cluster[0].restart();
    wait_until("the primary to name the replica", || cluster.info(0, "redoubt_waiting_for") == "node-2");
    assert_eq!(cluster.info(0, "redoubt_ready"), "0");
    assert!(cluster[0].client().error("GET b").starts_with("CLUSTERDOWN"));
    cluster[2].signal(Signal::Continue);
    assert_promoted(&cluster, 2, "failover", "node-0");
    cluster.wait_until_settled();
    assert_filled(&cluster, KEYS);
}

#[test]
fn the_voters_outlive_a_machine_that_holds_half_of_the_primaries() {
    let machines = ["a", "a", "b", "c", "b", "c", "c", "a"];
    let mut cluster = Cluster::create(4, 1, |n| patient_node().set("failure-domain", machines[n]));
    fill(&cluster, KEYS);
    assert_eq!(cluster.info(2, "redoubt_voters_survive_domain_loss"), "1");
    [0, 1, 7].into_iter().for_each(|node| cluster[node].signal(Signal::Stop));
    [0, 1, 7].into_iter().for_each(|node| cluster[node].kill());
    wait_until("both replicas to be promoted", || cluster.is_primary(4) && cluster.is_primary(5));
    cluster.wait_until_settled();
    assert_filled(&cluster, KEYS);
}

#[test]
fn a_placement_that_cannot_outlive_a_machine_is_reported() {
    let cluster = Cluster::create(2, 1, |n| patient_node().set("failure-domain", n % 2));
    assert_eq!(cluster.info(0, "redoubt_voters_survive_domain_loss"), "0");
}

#[test]
fn a_member_that_lost_its_state_is_reported_as_replaced_and_rejoins() {
    let mut cluster = named_cluster(1, 2);
    let old_id = cluster.id(2);
    cluster[2].kill();
    cluster[2].erase_data();
    cluster[2].restart();
    cluster.introduce(2);
    cluster.replicate(2, 0);
    let is_replaced = |line: &str| line.contains(&old_id) && line.contains("health=replaced");
    wait_until("the old id to be replaced", || {
        cluster[0].client().text("CLUSTER MEMBERS").lines().any(is_replaced)
    });
    cluster[0].client().ok(format!("CLUSTER FORGET {old_id}"));
    wait_until("gossip to spread that", || {
        (0..3).all(|node| cluster.info(node, "cluster_known_nodes") == "3")
    });
    cluster.wait_until_settled();
    assert_eq!(cluster.info(1, "redoubt_voters"), "3");
}

#[test]
fn only_nodes_that_prove_the_deployment_secret_can_join() {
    let member = |id: &str, password| {
        patient_node().set("deployment-id", id).password(password).set("masterauth", password)
    };
    let mut cluster = Cluster::create(1, 1, |_| member("cache", "right"));
    for stranger in [member("queue", "right"), member("cache", "wrong"), patient_node()] {
        let refusals = |cluster: &Cluster| cluster[0].log().matches("Closing the cluster bus link").count();
        let (before, stranger) = (refusals(&cluster), stranger.cluster().start());
        stranger.client().ok(format!("CLUSTER MEET {}", cluster[0].host_and_port()));
        wait_until("the stranger to be refused", || refusals(&cluster) > before);
        assert_eq!(cluster.info(0, "cluster_known_nodes"), "2");
    }
    cluster.join(member("cache", "right"));
    assert_eq!(cluster.info(0, "cluster_known_nodes"), "3");
}
