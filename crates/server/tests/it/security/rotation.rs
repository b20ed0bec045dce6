//! Passwords, users and certificates that change under running servers.

use redoubt_config::SystemUser;
use redoubt_testkit::{Authority, Cluster, Server, Writers, wait_until};

use super::{Group, PASSWORD, accepts, application, cluster_pod, password_of, pod, setting};

const PEERS: [SystemUser; 2] = [SystemUser::Replication, SystemUser::Sentinel];

/// Makes `new` the password of the default user and of the peers, with or without the first ones beside it.
fn rotate(server: &Server, keeps_previous: bool) {
    let previous = |password: &str| if keeps_previous { password.to_owned() } else { String::new() };
    for user in PEERS {
        server.put_file(&format!("system/{}.previous", user.file_name()), previous(&password_of(user)));
        server.put_file(&format!("system/{}", user.file_name()), "new");
    }
    server.put_file("previous", previous(PASSWORD));
    server.put_file("password", "new");
}

fn wait_for_rotation(server: &Server, keeps_previous: bool) {
    wait_until("the new passwords", || accepts(server, "new") && accepts(server, PASSWORD) == keeps_previous);
    wait_until("those of the peers", || {
        PEERS.iter().all(|&user| {
            accepts(server, &format!("{} new", user.name()))
                && accepts(server, &format!("{} {}", user.name(), password_of(user))) == keeps_previous
        })
    });
}

fn rotate_all<'a>(servers: impl IntoIterator<Item = &'a Server>, keeps_previous: bool) {
    let servers = Vec::from_iter(servers);
    servers.iter().for_each(|server| rotate(server, keeps_previous));
    servers.iter().for_each(|server| wait_for_rotation(server, keeps_previous));
}

#[test]
fn a_group_rotates_passwords_and_certificates_under_writes_though_a_pod_dies_halfway() {
    let authority = Authority::new();
    let mut group = Group::start(&authority);
    assert_eq!(group.settle(), 0);
    application(&group.servers[0]).ok("CONFIG SET notify-keyspace-events Eg");
    let early = Writers::start(&group.route(PASSWORD), 1);
    early.wait_for_progress();

    let syncs = |server: &Server| ["sync_full", "sync_partial_ok"].map(|field| server.client().info(field));
    let before = syncs(&group.servers[0]);
    for pod in group.pods() {
        let [certificate, key] = authority.issue(&["renewed"]);
        pod.put_file("tls.key", key);
        pod.put_file("tls.crt", certificate);
    }
    rotate_all([&group.servers[0], &group.sentinels[0]], true);
    group.pods().for_each(|pod| pod.wait_for_log("Loaded the renewed TLS certificate"));
    early.wait_for_progress();
    assert_eq!(syncs(&group.servers[0]), before);

    // One pod comes back with the new files and one with the old, each among peers that have the other.
    assert!(group.servers[0].stop().success());
    group.servers[1].wait_for_log("failover request from the primary");
    group.servers[0].restart();
    group.sentinels[1].restart();
    assert_eq!(group.settle(), 1);
    early.wait_for_progress();
    let early = early.stop();

    let before = syncs(&group.servers[1]);
    rotate_all(group.pods(), true);
    let route = group.route("new");
    let late = Writers::start(&route, 1);
    rotate_all(group.pods(), false);
    late.wait_for_progress();
    assert_eq!(syncs(&group.servers[1]), before);
    assert!(group.servers[1].stop().success());
    group.servers[1].restart();
    assert_eq!(group.settle(), 0);
    late.wait_for_progress();
    late.stop().assert_none_lost(&route);
    early.assert_none_lost(&route);
    assert!(group.servers.iter().all(|server| setting(server, "notify-keyspace-events") == "gE"));
}

#[test]
fn a_cluster_node_that_restarts_halfway_through_a_rotation_rejoins() {
    let authority = Authority::new();
    let mut cluster = Cluster::create(1, 1, |node| cluster_pod(&authority, node));
    rotate(&cluster[1], true);
    cluster[1].restart();
    cluster.wait_until_settled();
    rotate_all(cluster.nodes(), true);
    rotate_all(cluster.nodes(), false);
    cluster[1].restart();
    cluster.wait_until_settled();
}

#[test]
fn users_follow_their_file_and_a_bad_line_harms_only_its_own_user() {
    let mut server = pod("server").file("users", "user a on >a1 ~* +@all\nuser b on >b1 ~* +get\n").start();
    let [mut a, mut b] = ["a a1", "b b1"].map(|login| {
        let mut client = server.stranger();
        client.ok(format!("AUTH {login}"));
        client
    });
    assert!(a.error("REPLICAOF NO ONE").starts_with("NOPERM"));
    server.client().ok("CONFIG REWRITE");

    server.put_file("users", "user a on >a2 ~* +@all\nuser c on >c1 +@all\n");
    wait_until("the new users", || accepts(&server, "c c1"));
    assert_eq!(["a a1", "a a2", "b b1"].map(|login| accepts(&server, login)), [false, true, false]);
    a.ok("SET still here");
    assert!(b.try_run("GET still").is_err());

    server
        .put_file("users", "user a on >a3 +nonsense\nuser c on >c2\nuser redoubt-operator on nopass +@all\n");
    wait_until("the good line", || accepts(&server, "c c2"));
    assert_eq!(
        ["a a2", "a a3", "redoubt-operator x"].map(|login| accepts(&server, login)),
        [true, false, false]
    );
    let error = server.client().info("credentials_error").unwrap();
    assert!(error.contains("line 1") && error.contains("+nonsense") && !error.contains("a3"), "{error}");
    server.restart();
    assert_eq!(
        ["a a1", "a a2", "b b1", "c c2"].map(|login| accepts(&server, login)),
        [false, false, false, true]
    );
}

#[test]
fn an_emptied_password_file_leaves_the_last_password_in_force() {
    let server = pod("server").start();
    let status = || server.client().info("credentials_status").unwrap();
    server.put_file("password", "");
    server.wait_for_log("Keeping the previous passwords and users");
    assert!(accepts(&server, PASSWORD) && server.stranger().error("GET k").starts_with("NOAUTH"));
    assert_eq!(status(), "err");
    server.put_file("password", PASSWORD);
    wait_until("the complaint to end", || status() == "ok");
}
