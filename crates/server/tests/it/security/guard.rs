//! What an application's user cannot do, and what becomes of the settings that it can make.

use redoubt_testkit::{Authority, Cluster, Frame, Server, Writers, wait_until};

use super::{PASSWORD, application, cluster_pod, pod, setting};

const EVENTS: &str = "notify-keyspace-events";

#[track_caller]
fn assert_refused(server: &Server, lines: &[&str]) {
    let mut client = application(server);
    for line in lines {
        let error = client.error(line);
        assert!(error.starts_with("NOPERM"), "`{line}` gave {error}");
    }
}

#[test]
fn an_application_cannot_change_the_topology_or_lift_the_guard() {
    let server = pod("server").set("masterauth", "upstream-secret").start();
    assert_refused(
        &server,
        &[
            "REPLICAOF NO ONE",
            "SLAVEOF NO ONE",
            "FAILOVER",
            "PSYNC ? -1",
            "SYNC",
            "REPLCONF ACK 1",
            "SUPERVISE fence",
            "SHUTDOWN",
            "DEBUG SLEEP 0",
            "CLIENT PAUSE 1",
            "CLUSTER RESET",
            "CLUSTER FLUSHSLOTS",
            "CLUSTER FORGET 0",
            "CLUSTER SETSLOT 0 STABLE",
            "CLUSTER SYNCSLOTS 0",
            "ACL SETUSER redoubt-operator nopass",
            "ACL DELUSER redoubt-replication",
            "ACL LOAD",
            "CONFIG REWRITE",
            "PUBLISH __sentinel__:hello x",
        ],
    );
    let (mut client, mut operator) = (application(&server), server.client());
    for change in ["maxmemory 1", "replica-priority 0", "masterauth x", "port 0", "timeout 9 appendonly yes"]
    {
        assert!(client.error(format!("CONFIG SET {change}")).contains("the operator owns"), "{change}");
    }
    assert_eq!(setting(&server, "timeout"), "0");
    let script = client.error("EVAL \"return redis.call('cluster', 'flushslots')\" 0");
    assert!(script.contains("no permissions"), "{script}");
    assert_ne!(client.text("ACL DRYRUN default REPLICAOF NO ONE"), "OK");

    assert_eq!(client.texts("CONFIG GET masterauth"), [""; 0]);
    assert_eq!(client.texts("ACL USERS"), ["default"]);
    assert!(client.run("ACL GETUSER redoubt-operator").is_null());
    assert_eq!(client.integer("CLIENT KILL USER redoubt-operator"), 0);
    client.error(format!("CLIENT TRACKING ON BCAST REDIRECT {}", operator.integer("CLIENT ID")));
    assert_eq!(client.integer("PUBLISH news x"), 0);
    client.ok("SLOWLOG RESET");

    operator.ok("REPLICAOF NO ONE");
    operator.ok("CONFIG SET maxmemory 1gb");
    assert_eq!(operator.texts("ACL USERS").len(), 4);
}

#[test]
fn an_application_that_takes_every_connection_does_not_keep_the_operator_out() {
    let server = pod("server").set("maxclients", 3).start();
    let mut admitted = Vec::new();
    wait_until("the application to fill the server", || {
        let mut client = server.stranger();
        if client.run(format!("AUTH {PASSWORD}")).as_error().is_none() {
            admitted.push(client);
        }
        admitted.len() == 3
    });
    assert_eq!(server.stranger().error(format!("AUTH {PASSWORD}")), "ERR max number of clients reached");
    server.client().ok("REPLICAOF NO ONE");
}

#[test]
fn every_cluster_subcommand_but_those_that_look_is_refused_to_an_application() {
    let server = pod("node").cluster().start();
    let mut client = application(&server);
    let mut allowed = client.texts("COMMAND LIST FILTERBY PATTERN cluster|*");
    allowed.retain(|name| {
        let words = |count| format!("ACL DRYRUN default {}{}", name.replace('|', " "), " 0".repeat(count));
        (0..8).any(|count| client.run(words(count)).as_str() == Some("OK"))
    });
    let looks = "count-failure-reports countkeysinslot getkeysinslot getslotmigrations help info keyslot links \
        members myid myshardid nodes replicas shards slaves slot-stats slots";
    allowed.sort();
    assert_eq!(allowed, Vec::from_iter(looks.split(' ').map(|name| format!("cluster|{name}"))));
}

#[test]
fn an_application_may_only_ask_a_sentinel() {
    let sentinel = pod("sentinel").sentinel().set("sentinel manage", "mymaster").start();
    assert_refused(
        &sentinel,
        &[
            "SENTINEL REMOVE mymaster",
            "SENTINEL RESET *",
            "SENTINEL SET mymaster quorum 1",
            "SENTINEL ROSTER mymaster",
            "SENTINEL FAILOVER mymaster",
            "SENTINEL PEER mymaster",
            "SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 1 1 *",
            "SENTINEL CONFIG GET *",
            "SENTINEL SIMULATE-FAILURE help",
            "PUBLISH __sentinel__:hello x",
        ],
    );
    let mut client = application(&sentinel);
    for question in ["MASTERS", "MASTER mymaster", "REPLICAS mymaster", "GET-MASTER-ADDR-BY-NAME mymaster"] {
        assert!(!matches!(client.run(format!("SENTINEL {question}")), Frame::Error(_)), "{question}");
    }
}

#[test]
fn an_applications_setting_reaches_replicas_old_and_new_and_outlives_a_restart() {
    let mut primary = pod("primary").start();
    let follower = |name| pod(name).set("replicaof", primary.host_and_port()).start();
    let early = follower("early");
    early.wait_for_info("master_link_status", "up");
    primary.client().ok("CONFIG SET maxmemory 1gb");
    application(&primary).ok(format!("CONFIG SET {EVENTS} Eg"));
    let late = follower("late");
    for replica in [&early, &late] {
        wait_until("the replica to adopt it", || setting(replica, EVENTS) == "gE");
        assert_eq!(setting(replica, "maxmemory"), "0");
    }
    primary.kill();
    for mut server in [early, late, primary] {
        server.restart();
        assert_eq!([setting(&server, EVENTS), setting(&server, "maxmemory")], ["gE", "0"]);
    }
}

#[test]
fn a_cluster_scales_out_and_fails_over_with_only_tls_and_system_users() {
    let authority = Authority::new();
    let mut cluster = Cluster::create(1, 1, |node| cluster_pod(&authority, node));
    application(&cluster[0]).ok(format!("CONFIG SET {EVENTS} Eg"));
    let route = cluster.route().password(PASSWORD);
    let writers = Writers::start(&route, 4);
    writers.wait_for_progress();
    application(&cluster[0]).integer("SETRANGE {a}large 3000000 end");

    let new = cluster.join(cluster_pod(&authority, 2));
    cluster[0].client().ok(format!("CLUSTER MIGRATESLOTS SLOTSRANGE 8192 16383 NODE {}", cluster.id(new)));
    wait_until("the slots to move", || cluster.owners() == [(0..=8191, 0), (8192..=16383, new)]);
    writers.wait_for_progress();
    assert_eq!(application(&cluster[new]).integer("STRLEN {a}large"), 3_000_003);

    cluster.wait_until_settled();
    assert!(cluster[0].stop().success());
    wait_until("the replica to take over", || cluster.is_primary(1));
    writers.wait_for_progress();
    writers.stop().assert_none_lost(&route);
    assert_eq!([1, new].map(|node| setting(&cluster[node], EVENTS)), ["gE"; 2]);
}
