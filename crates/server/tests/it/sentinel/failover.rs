//! The failover rules among our own processes.

use std::time::Duration;

use redoubt_testkit::{Frame, SentinelGroup, Server, Signal, Writers, wait_until};

use super::{FOREVER, own_group, wait_for_failover};

#[test]
fn a_killed_primary_is_replaced_without_waiting_for_the_timeout() {
    let mut group = own_group(FOREVER);
    let writers = Writers::start(&group.route(), 1);
    for _ in 0..2 {
        let old = group.settle();
        group.servers[old].kill();
        writers.wait_for_progress();
        group.servers[old].restart();
        assert_ne!(group.settle(), old);
    }
}

#[test]
fn sigterm_hands_over_and_loses_no_write() {
    let mut group = own_group(FOREVER);
    let writers = Writers::start(&group.route(), 4);
    for _ in 0..3 {
        let old = group.settle();
        writers.wait_for_progress();
        assert!(group.servers[old].stop().success());
        writers.wait_for_progress();
        group.servers[old].restart();
        assert_ne!(group.settle(), old);
        assert_eq!(SentinelGroup::field(&group.sentinels[0], "change-reason"), "handover");
    }
    writers.stop().assert_none_lost(&group.route());
}

#[test]
fn sentinel_failover_loses_no_write_and_disconnects_the_old_primary_s_clients() {
    let group = own_group(FOREVER);
    let (writers, mut plain) = (Writers::start(&group.route(), 4), group.servers[0].client());
    writers.wait_for_progress();
    plain.ok("SET plain 1");
    // It is refused until this Sentinel has heard that its peers may vote.
    wait_until("the handover to start", || {
        group.sentinels[1].client().run("SENTINEL FAILOVER mymaster").as_error().is_none()
    });
    wait_for_failover(&group, 0);
    writers.wait_for_progress();
    let mut heir = group.servers[group.settle()].client();
    assert_eq!(["failovers_total", "handovers_total"].map(|name| heir.info(name).unwrap()), ["0", "1"]);
    assert!(plain.try_run("PING").is_err());
    writers.stop().assert_none_lost(&group.route());
}

#[test]
fn a_primary_that_restarts_empty_at_once_loses_nothing_and_returns_as_a_replica() {
    let mut group = own_group(FOREVER);
    let mut client = group.servers[0].client();
    client.ok("SET kept 1");
    assert_eq!(client.integer("WAIT 2 0"), 2);
    group.servers[0].restart();
    assert_ne!(group.settle(), 0);
    for server in &group.servers {
        assert_eq!(server.client().text("GET kept"), "1");
    }
}

#[test]
fn a_restarted_primary_stays_closed_until_sentinels_have_compared_it_with_its_replicas() {
    let mut group = own_group(FOREVER);
    let mut client = group.servers[0].client();
    client.ok("SET kept 1");
    assert_eq!(client.integer("WAIT 2 0"), 2);
    group.sentinels.iter_mut().for_each(Server::kill);
    group.servers[0].launch();
    for replica in &group.servers[1..] {
        replica.wait_for_log("this restarted primary");
        assert_eq!(replica.client().text("GET kept"), "1");
    }
    assert!(group.servers[0].client().error("SET lost 1").starts_with("LOADING"));

    group.sentinels.iter_mut().for_each(Server::restart);
    assert_ne!(group.settle(), 0);
    assert_eq!(group.servers[0].client().text("GET kept"), "1");
}

#[test]
fn replicaof_no_one_opens_a_primary_whose_sentinels_are_gone() {
    let mut group = own_group(FOREVER);
    group.sentinels.clear();
    group.servers[0].restart();
    let mut client = group.servers[0].client();
    assert_eq!(client.info("supervision").as_deref(), Some("closed"));
    client.ok("REPLICAOF NO ONE");
    client.ok("SET key 1");
}

#[test]
fn a_frozen_primary_is_replaced_and_takes_no_write_when_it_wakes() {
    let group = own_group(Duration::from_secs(3));
    let old = group.settle();
    let mut client = group.servers[old].client();
    client.ok("SET early 1");
    group.servers[old].signal(Signal::Stop);
    Writers::start(&group.route(), 1).wait_for_progress();
    client.send("SET late 1");
    group.servers[old].signal(Signal::Continue);
    let reply = client.try_read();
    assert!(matches!(reply, Err(_) | Ok(Frame::Error(_))), "{reply:?}");
    assert_ne!(group.settle(), old);
}

#[test]
fn replicas_keep_the_lease_alive_without_sentinels() {
    let timeout = Duration::from_secs(3);
    let mut group = own_group(timeout);
    let primary = group.settle();
    group.sentinels.clear();
    std::thread::sleep(timeout);
    let mut client = group.servers[primary].client();
    wait_until("a write under the replicas' lease", || client.run("SET key 1").as_error().is_none());

    group.servers[(primary + 1) % 3].kill();
    wait_until("the lease to end", || {
        client.run("SET key 2").as_error().is_some_and(|it| it.contains("cut off"))
    });
    client.ok("CONFIG SET sentinel-lease no");
    client.ok("SET key 3");
}
