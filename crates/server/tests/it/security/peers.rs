//! Replication, Sentinel and the bus over TLS alone, shared with Redis and Valkey.

use std::time::Duration;

use redoubt_testkit::{Authority, Cluster, Program, SentinelGroup, Server, Writers, wait_until};

#[test]
fn a_cluster_of_all_makes_copies_and_hands_over() {
    let authority = Authority::new();
    let makes = [Program::Redoubt, Program::Redis8, Program::Valkey9, Program::Redoubt];
    let node = |node: usize| {
        let builder = Server::builder(makes[node]).only_tls(&authority).set("cluster-node-timeout", 10_000);
        builder.set("cluster-allow-replica-migration", "no")
    };
    let cluster = Cluster::create(2, 1, node);
    let writers = Writers::start(&cluster.route(), 4);
    for replica in [2, 3] {
        writers.wait_for_progress();
        cluster[replica].client().ok("CLUSTER FAILOVER");
        wait_until("the replica to take over", || cluster.is_primary(replica));
        cluster.wait_until_settled();
    }
    writers.wait_for_progress();
    writers.stop().assert_none_lost(&cluster.route());
}

#[test]
fn sentinels_of_all_makes_replace_a_crashed_primary() {
    let authority = Authority::new();
    let secured = |program| Server::builder(program).only_tls(&authority);
    let mut group = SentinelGroup::start(
        [Program::Redoubt, Program::Redis8].map(secured),
        [Program::Redoubt, Program::Redis8, Program::Valkey9].map(secured),
        Duration::from_secs(3),
    );
    let old = group.settle();
    let mut client = group.servers[old].client();
    client.ok("SET kept 1");
    assert_eq!(client.integer("WAIT 1 0"), 1);
    group.servers[old].kill();
    let port = group.servers[1 - old].port().to_string();
    wait_until("a failover", || group.sentinels.iter().all(|it| SentinelGroup::field(it, "port") == port));
    group.servers[old].restart();
    assert_eq!(group.servers[group.settle()].client().text("GET kept"), "1");
}
