//! Servers that listen only on `::1`.

use std::iter::repeat_n;
use std::time::Duration;

use redoubt_testkit::{Cluster, Program, SentinelGroup, Server, ServerBuilder, Writers, wait_until};

fn server() -> ServerBuilder {
    Server::builder(Program::Redoubt).ipv6()
}

#[test]
fn a_cluster_moves_slots_hands_over_and_fails_over() {
    // Some announce their address, as pods do, and the others learn it from their peers.
    let mut cluster = Cluster::create(2, 1, |node| match node % 2 {
        0 => server().set("cluster-announce-ip", "::1"),
        _ => server(),
    });
    assert_eq!(cluster[0].client().error("GET a"), format!("MOVED 15495 ::1:{}", cluster[1].port()));
    let writers = Writers::start(&cluster.route(), 4);
    writers.wait_for_progress();
    cluster[0].client().ok(format!("CLUSTER MIGRATESLOTS SLOTSRANGE 0 4095 NODE {}", cluster.id(1)));
    wait_until("the slots to move", || cluster.owner(0) == 1);
    assert!(cluster[0].stop().success());
    writers.wait_for_progress();
    cluster[0].restart();
    cluster.wait_until_settled();
    let ledger = writers.stop();

    cluster.wait_for_replicas();
    cluster[1].kill();
    wait_until("the replica to be promoted", || cluster.is_primary(3));
    ledger.assert_none_lost(&cluster.route());
}

#[test]
fn sentinels_find_each_other_and_fail_over() {
    let mut group =
        SentinelGroup::start(repeat_n(server(), 2), repeat_n(server(), 3), Duration::from_secs(20));
    let mut primary = group.servers[0].client();
    primary.ok("SET kept yes");
    assert_eq!(primary.integer("WAIT 1 0"), 1);
    group.servers[0].kill();
    let heir = ["::1".to_owned(), group.servers[1].port().to_string()];
    wait_until("every Sentinel to name the replica", || {
        group
            .sentinels
            .iter()
            .all(|it| it.client().texts("SENTINEL GET-MASTER-ADDR-BY-NAME mymaster") == heir)
    });
    group.servers[0].restart();
    assert_eq!(group.settle(), 1);
    assert_eq!(group.servers[0].client().text("GET kept"), "yes");
}
