//! Routing and the `CLUSTER` subcommands, mostly compared with Redis's answers.

use redoubt_testkit::{Cluster, Frame, Program, Server, ServerBuilder, wait_until};

use super::patient_node;

fn node(program: Program) -> ServerBuilder {
    Server::builder(program).set("cluster-node-timeout", 5000).set("cluster-slot-stats-enabled", "yes")
}

/// Runs each line on the node whose number starts it. In lines and replies, `<n>` stands for the id of node `n`.
fn transcript(program: Program, script: &str) -> Vec<String> {
    let cluster = Cluster::create(2, 1, |_| node(program));
    cluster[0].client().ok("SET {b}present 1");
    cluster.wait_for_replicas();
    let ids: Vec<_> = (0..4).map(|node| cluster.id(node)).collect();
    let mut clients: Vec<_> = cluster.nodes().iter().map(Server::client).collect();
    let run = |line: &str| {
        let (node, command) = line.trim().split_once(' ').unwrap();
        let command = ids
            .iter()
            .enumerate()
            .fold(command.to_owned(), |text, (n, id)| text.replace(&format!("<{n}>"), id));
        let reply = format!("{:?}", clients[node.parse::<usize>().unwrap()].run(command));
        let named = |text: String, n: usize| {
            // The colon tells a port from a slot of the same number.
            text.replace(&ids[n], &format!("<{n}>"))
                .replace(&format!(":{}", cluster[n].port()), &format!(":<port {n}>"))
        };
        format!("{line} => {}", (0..4).fold(reply, named))
    };
    script.trim().lines().map(run).collect()
}

#[track_caller]
fn assert_answers_as_redis(script: &str) {
    let (ours, theirs) = (transcript(Program::Redoubt, script), transcript(Program::Redis8, script));
    let differences: Vec<_> = ours.iter().zip(&theirs).filter(|(ours, theirs)| ours != theirs).collect();
    assert!(differences.is_empty(), "ours, then Redis's: {differences:#?}");
}

/// `b` lies in slot 3300, of node 0, and `a` in slot 15495, of node 1.
#[test]
fn commands_are_routed_as_redis_routes_them() {
    assert_answers_as_redis(
        "0 GET a
         0 MGET a b
         0 MSET {b}1 x {b}2 y
         0 SELECT 1
         0 MULTI
         0 GET b
         0 GET f
         0 EXEC
         0 MULTI
         0 GET a
         0 EXEC
         0 EVAL \"return redis.pcall('GET', 'a')['err'] ~= nil\" 0
         0 SPUBLISH a hello
         2 GET {b}present
         2 READONLY
         2 GET {b}present
         2 GET a
         2 SET b 1
         2 READWRITE
         2 GET {b}present
         1 CLUSTER SETSLOT 3300 IMPORTING <0>
         0 CLUSTER SETSLOT 3300 MIGRATING <1>
         0 GET {b}present
         0 GET {b}absent
         0 MGET {b}present {b}absent
         1 GET {b}absent
         1 ASKING
         1 SET {b}new 1
         1 GET {b}new
         1 ASKING
         1 MGET {b}new {b}absent
         0 CLUSTER SETSLOT 3300 NODE <1>
         0 CLUSTER SETSLOT 3300 STABLE
         0 GET {b}absent
         0 CLUSTER DELSLOTS 3300
         0 GET b
         0 GET f
         0 CONFIG SET cluster-allow-reads-when-down yes
         0 GET f
         0 SET f 1
         0 CONFIG SET cluster-require-full-coverage no",
    );
}

#[test]
fn subcommands_answer_and_refuse_as_redis_does() {
    assert_answers_as_redis(
        "0 CLUSTER KEYSLOT {b}c
         0 CLUSTER COUNTKEYSINSLOT 3300
         0 CLUSTER COUNTKEYSINSLOT 16384
         0 CLUSTER COUNTKEYSINSLOT x
         0 CLUSTER GETKEYSINSLOT 3300 5
         0 CLUSTER GETKEYSINSLOT 3300 -1
         0 CLUSTER MEET 127.0.0.1 x
         0 CLUSTER MEET 127.0.0.1 1 x
         0 CLUSTER MEET 127.0.0.1 70000
         0 CLUSTER MEET not-an-ip 1
         0 CLUSTER FORGET <0>
         0 CLUSTER FORGET nobody
         2 CLUSTER FORGET <0>
         0 CLUSTER REPLICATE <0>
         0 CLUSTER REPLICATE <1>
         2 CLUSTER REPLICATE <3>
         0 CLUSTER REPLICAS <2>
         0 CLUSTER COUNT-FAILURE-REPORTS <1>
         0 CLUSTER FAILOVER
         2 CLUSTER FAILOVER SOON
         0 CLUSTER RESET
         0 CLUSTER RESET NEVER
         0 CLUSTER SET-CONFIG-EPOCH 5
         0 CLUSTER SET-CONFIG-EPOCH -5
         0 CLUSTER ADDSLOTS 9000
         0 CLUSTER ADDSLOTS 16384
         0 CLUSTER DELSLOTS 1 1
         0 CLUSTER ADDSLOTSRANGE 1 2 3
         0 CLUSTER DELSLOTSRANGE 2 1
         0 CLUSTER FLUSHSLOTS
         0 CLUSTER SETSLOT 9000 MIGRATING <1>
         0 CLUSTER SETSLOT 1 IMPORTING <1>
         0 CLUSTER SETSLOT 1 MIGRATING <3>
         0 CLUSTER SETSLOT 1 MIGRATING nobody
         0 CLUSTER SETSLOT 1 ELSEWHERE
         2 CLUSTER SETSLOT 1 STABLE
         0 CLUSTER SAVECONFIG
         0 REPLICAOF 127.0.0.1 1
         0 FAILOVER
         0 CLUSTER SLOT-STATS SLOTSRANGE 5 1
         0 CLUSTER SLOT-STATS SLOTSRANGE 9000 9001
         0 CLUSTER SLOT-STATS ORDERBY colour
         0 CLUSTER SLOT-STATS ORDERBY key-count LIMIT 0
         0 CLUSTER SLOT-STATS ORDERBY key-count ASC DESC
         0 CONFIG SET cluster-slot-stats-enabled no
         0 CLUSTER SLOT-STATS ORDERBY key-count LIMIT 2
         0 CLUSTER SLOT-STATS SLOTSRANGE 3299 3300
         2 CLUSTER RESET
         2 DBSIZE
         2 CLUSTER SLOTS",
    );
}

#[test]
fn slot_statistics_count_the_time_and_traffic_of_a_slot() {
    let cluster = Cluster::create(1, 0, |_| node(Program::Redoubt));
    let mut client = cluster[0].client();
    client.ok("SET b value");
    client.run("PING");
    client.text("GET b");
    let top = client.run("CLUSTER SLOT-STATS ORDERBY network-bytes-in LIMIT 1");
    let [slot, figures] = top.as_array().unwrap()[0].as_array().unwrap() else { panic!("{top:?}") };
    let figure = |name| figures.field(name).and_then(Frame::as_integer).unwrap();
    assert_eq!(slot.as_integer(), Some(3300));
    assert_eq!(["key-count", "network-bytes-in", "network-bytes-out"].map(figure), [1, 31 + 20, 5 + 11]);
}

#[test]
fn a_node_keeps_its_identity_and_will_not_start_on_a_damaged_or_shared_file() {
    let mut cluster = Cluster::create(1, 0, |_| patient_node());
    let (id, file) = (cluster.id(0), cluster[0].dir().join("nodes.conf"));
    let mut twin = patient_node().cluster().set("cluster-config-file", file.display()).build();
    twin.launch();
    assert!(!twin.wait_for_exit().success() && twin.log().contains("another node is using it"));

    cluster[0].stop();
    cluster[0].restart();
    wait_until("the node to serve again", || cluster.info(0, "cluster_state") == "ok");
    assert_eq!(cluster.id(0), id);

    cluster[0].stop();
    let damaged = std::fs::read_to_string(&file).unwrap().replace("0-16383", "0-99999");
    std::fs::write(&file, &damaged).unwrap();
    cluster[0].launch();
    assert!(!cluster[0].wait_for_exit().success() && cluster[0].log().contains("line 1 has an invalid slot"));
    assert_eq!(std::fs::read_to_string(&file).unwrap(), damaged);
}

#[test]
fn a_server_outside_a_cluster_says_so() {
    let server = Server::start(Program::Redoubt);
    for line in [
        "CLUSTER INFO",
        "CLUSTER MEET 127.0.0.1 1",
        "CLUSTER ADDSLOTS x",
        "CLUSTER LINKS",
        "ASKING",
        "READONLY",
    ] {
        assert_eq!(server.client().error(line), "ERR This instance has cluster support disabled", "{line}");
    }
}
