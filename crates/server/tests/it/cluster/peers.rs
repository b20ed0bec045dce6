//! Clusters shared with Redis and Valkey, and Redis's own cluster tool.

use std::process::Command;

use redoubt_testkit::{Cluster, Program, Server, ServerBuilder, Writers, peer_path, wait_until};

use super::{assert_filled, fill, patient_node};

const SHARDS: usize = 3;
const KEYS: usize = 500;

/// Stock nodes spread news with their periodic pings, which a long timeout would make rare.
fn node(program: Program) -> ServerBuilder {
    Server::builder(program).set("cluster-node-timeout", 10_000).set("cluster-allow-replica-migration", "no")
}

/// Nodes of `new` join a cluster of `old` as replicas and take it over, and the old nodes leave.
fn take_over(old: Program, new: Program) {
    let mut cluster = Cluster::create(SHARDS, 0, |_| node(old));
    fill(&cluster, KEYS);
    let writers = Writers::start(&cluster.route(), 2 * SHARDS);
    for shard in 0..SHARDS {
        let replica = cluster.push(node(new).cluster().start());
        cluster.introduce(replica);
        cluster.replicate(replica, shard);
    }
    cluster.wait_until_settled();
    for replica in SHARDS..2 * SHARDS {
        writers.wait_for_progress();
        cluster[replica].client().ok("CLUSTER FAILOVER");
        wait_until("the replica to take over", || cluster.is_primary(replica));
        cluster.wait_until_settled();
    }
    writers.wait_for_progress();
    let ledger = writers.stop();

    let mut subscribers = [0, 2 * SHARDS - 1].map(|node| cluster[node].client());
    subscribers.iter_mut().for_each(|client| drop(client.run("SUBSCRIBE news")));
    for publisher in [1, SHARDS] {
        cluster[publisher].client().run(format!("PUBLISH news {publisher}"));
        for client in &mut subscribers {
            assert_eq!(client.read().as_array().unwrap()[2].as_str(), Some(&*publisher.to_string()));
        }
    }

    (0..SHARDS).for_each(|node| cluster[node].kill());
    ledger.assert_none_lost(&cluster.route());
    assert_filled(&cluster, KEYS);
}

#[test]
fn redoubt_takes_over_from_redis_7() {
    take_over(Program::Redis7, Program::Redoubt);
}

#[test]
fn redoubt_takes_over_from_redis_8() {
    take_over(Program::Redis8, Program::Redoubt);
}

#[test]
fn redoubt_takes_over_from_valkey_9() {
    take_over(Program::Valkey9, Program::Redoubt);
}

#[test]
fn redis_7_takes_over_from_redoubt() {
    take_over(Program::Redoubt, Program::Redis7);
}

#[test]
fn redis_8_takes_over_from_redoubt() {
    take_over(Program::Redoubt, Program::Redis8);
}

#[test]
fn valkey_9_takes_over_from_redoubt() {
    take_over(Program::Redoubt, Program::Valkey9);
}

#[test]
fn a_mixed_cluster_votes_by_primaries_whichever_make_fails() {
    let program = |n| {
        [
            Program::Redoubt,
            Program::Redis7,
            Program::Redoubt,
            Program::Redis7,
            Program::Redoubt,
            Program::Redoubt,
        ][n]
    };
    let mut cluster = Cluster::create(SHARDS, 1, |n| node(program(n)).set("cluster-node-timeout", 3000));
    fill(&cluster, KEYS);
    assert_eq!(cluster.info(0, "redoubt_voters"), "0");
    for primary in [0, 1] {
        cluster[primary].kill();
        wait_until("the replica to be elected", || cluster.is_primary(SHARDS + primary));
        cluster.wait_until_settled();
    }
    assert_filled(&cluster, KEYS);
}

/// Runs `redis-cli --cluster`, and returns what it printed if it succeeded.
fn tool(arguments: &str) -> Result<String, String> {
    let mut command = Command::new(peer_path("redis-cli"));
    let output = command.args(["--cluster-yes", "--cluster"]).args(arguments.split(' ')).output().unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    if output.status.success() { Ok(printed) } else { Err(printed) }
}

#[test]
fn the_stock_tool_manages_a_cluster() {
    let mut cluster = Cluster::of((0..SHARDS).map(|_| patient_node().cluster().start()).collect());
    let addresses: Vec<_> = cluster.nodes().iter().map(|server| server.address().to_string()).collect();
    let seed = &addresses[0];
    let run = |cluster: &Cluster, arguments: String| {
        tool(&arguments).unwrap_or_else(|printed| panic!("`{arguments}` failed:\n{printed}"));
        cluster.wait_until_settled();
        assert!(tool(&format!("check {seed}")).unwrap().contains("All 16384 slots covered"));
    };
    let slots_of = |cluster: &Cluster, node| {
        cluster
            .owners()
            .into_iter()
            .filter(|(_, owner)| *owner == node)
            .map(|(range, _)| range.len())
            .sum::<usize>()
    };
    run(&cluster, format!("create {}", addresses.join(" ")));
    fill(&cluster, 10 * KEYS);

    let new = cluster.push(patient_node().cluster().start());
    let (first_id, new_id) = (cluster.id(0), cluster.id(new));
    run(&cluster, format!("add-node {} {seed}", cluster[new].address()));
    let writers = Writers::start(&cluster.route(), 4);
    run(
        &cluster,
        format!("reshard {seed} --cluster-from {first_id} --cluster-to {new_id} --cluster-slots 40"),
    );
    assert_eq!(slots_of(&cluster, new), 40);

    let slot = cluster.owners().into_iter().find(|(_, owner)| *owner == 1).unwrap().0.start().to_owned();
    cluster[2].client().ok(format!("CLUSTER SETSLOT {slot} IMPORTING {}", cluster.id(1)));
    cluster[1].client().ok(format!("CLUSTER SETSLOT {slot} MIGRATING {}", cluster.id(2)));
    assert!(tool(&format!("check {seed}")).unwrap_err().contains("slots are open"));
    run(&cluster, format!("fix {seed}"));
    assert_eq!(cluster.owner(slot), 2);

    run(&cluster, format!("rebalance {seed} --cluster-weight {new_id}=0"));
    assert_eq!(slots_of(&cluster, new), 0);
    tool(&format!("del-node {seed} {new_id}")).unwrap();
    assert_eq!(cluster.info(0, "cluster_known_nodes"), "3");
    cluster[new].kill();
    writers.wait_for_progress();
    writers.stop().assert_none_lost(&cluster.route());
    assert_filled(&cluster, 10 * KEYS);
}

#[test]
fn the_stock_tool_moves_slots_between_makes() {
    let cluster = Cluster::create(2, 0, |n| node([Program::Redoubt, Program::Redis7][n]));
    fill(&cluster, 10 * KEYS);
    for (from, to) in [(0, 1), (1, 0)] {
        let (seed, from, to) = (cluster[0].address(), cluster.id(from), cluster.id(to));
        tool(&format!("reshard {seed} --cluster-from {from} --cluster-to {to} --cluster-slots 20")).unwrap();
        cluster.wait_until_settled();
        assert_filled(&cluster, 10 * KEYS);
    }
}
