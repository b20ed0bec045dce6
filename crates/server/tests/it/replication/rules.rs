//! What replication's commands and directives promise.

use redoubt_testkit::Signal;

use super::*;

#[test]
fn each_way_that_passwords_can_disagree_has_its_own_log_line() {
    let open = ours().start();
    let locked = ours().password("right").start();
    let replica = ours().start();
    let mut client = replica.client();
    for (primary, user, password, line) in [
        (&locked, "", "", "it requires a password, and masterauth is not set"),
        (&open, "", "needless", "masterauth is set, but it has no requirepass"),
        (&locked, "", "wrong", "masterauth must match its requirepass"),
        (&locked, "nobody", "right", "it must have an enabled user 'nobody'"),
    ] {
        client.call(&["CONFIG", "SET", "masteruser", user, "masterauth", password]);
        client.text(format!("REPLICAOF {}", primary.host_and_port()));
        replica.wait_for_log(line);
    }
    locked.client().ok("ACL SETUSER nobody on >right +ping +replconf");
    replica.wait_for_log("needs +psync");
    locked.client().ok("ACL SETUSER nobody +psync");
    await_sync(&locked, &replica);
}

#[test]
fn wait_counts_the_replicas_that_hold_the_callers_writes() {
    let (primary, replica) = pair();
    let mut client = primary.client();
    client.ok("SET key 1");
    assert_eq!(client.integer("WAIT 1 0"), 1);
    assert_eq!(replica.client().text("GET key"), "1");
    replica.signal(Signal::Stop);
    client.ok("SET key 2");
    assert_eq!(client.integer("WAIT 1 50"), 0);
    client.send("WAIT 1 0");
    replica.signal(Signal::Continue);
    assert_eq!(client.read().as_integer(), Some(1));
}

#[test]
fn a_replica_refuses_writes_and_can_refuse_stale_reads() {
    let (mut primary, replica) = pair();
    let mut client = replica.client();
    assert!(client.error("SET key 1").starts_with("READONLY"));
    client.ok("CONFIG SET replica-serve-stale-data no");
    assert!(client.run("GET key").is_null());
    primary.kill();
    replica.wait_for_info("master_link_status", "down");
    assert!(client.error("GET key").starts_with("MASTERDOWN"));
}

#[test]
fn only_the_primary_expires_keys() {
    let (primary, replica) = pair();
    primary.client().ok("DEBUG SET-ACTIVE-EXPIRE 0");
    primary.client().ok("SET key 1 PX 50");
    await_sync(&primary, &replica);
    wait_until("the replica to hide the key", || replica.client().run("GET key").is_null());
    assert_eq!(replica.client().integer("DBSIZE"), 1);
    primary.client().ok("DEBUG SET-ACTIVE-EXPIRE 1");
    wait_until("the primary to delete the key", || replica.client().integer("DBSIZE") == 0);
}

#[test]
fn role_and_client_list_show_both_ends_as_announced() {
    let primary = ours().start();
    let announced = ours().set("replica-announce-ip", "replica.invalid").set("replica-announce-port", 7);
    let replica = start_replica(announced, &primary);
    let role = primary.client().run("ROLE");
    let listed = role.as_array().unwrap()[2].as_array().unwrap()[0].as_array().unwrap();
    assert_eq!((listed[0].as_str(), listed[1].as_str()), (Some("replica.invalid"), Some("7")));
    assert_eq!(replica.client().run("ROLE").as_array().unwrap()[3].as_str(), Some("connected"));
    assert!(primary.client().text("CLIENT LIST TYPE replica").contains(" flags=S "));
    assert!(replica.client().text("CLIENT LIST TYPE master").contains(" flags=M "));
}

#[test]
fn the_backlog_shrinks_live_and_is_freed_after_its_ttl() {
    let (primary, replica) = pair();
    let mut client = primary.client();
    client.ok(format!("SET key {}", "x".repeat(500_000)));
    await_sync(&primary, &replica);
    assert!(count(&primary, "repl_backlog_histlen") > 500_000);
    client.ok("CONFIG SET repl-backlog-size 16kb repl-backlog-ttl 1");
    assert!(count(&primary, "repl_backlog_histlen") < 100_000);
    drop(replica);
    primary.wait_for_info("repl_backlog_active", "0");
}

#[test]
fn a_partial_resync_survives_restarts_and_keeps_the_selected_database() {
    for (directive, value) in [("appendonly", "yes"), ("save", "3600 1")] {
        let mut primary = ours().set(directive, value).start();
        let mut replica = start_replica(ours().set(directive, value), &primary);
        let mut client = primary.client();
        client.ok("SELECT 5");
        client.integer("INCR counter");
        await_sync(&primary, &replica);
        wait_until("the AOF to be whole", || info(&replica, "aof_rewrite_in_progress") == "0");

        replica.stop();
        client.integer("INCR counter");
        replica.restart();
        assert_copies(&primary, &replica);
        assert_eq!(count(&primary, "sync_full"), 1, "{directive}: the replica restarted");

        primary.stop();
        primary.restart();
        primary.client().integer("INCR counter");
        assert_copies(&primary, &replica);
        assert_eq!(count(&primary, "sync_full"), 0, "{directive}: the primary restarted");
    }
}

#[test]
fn a_replica_of_a_replica_starts_in_the_selected_database() {
    let (primary, middle) = pair();
    let mut client = primary.client();
    client.ok("SELECT 5");
    client.integer("INCR counter");
    await_sync(&primary, &middle);
    let last = start_replica(ours(), &middle);
    client.integer("INCR counter");
    await_sync(&primary, &middle);
    assert_copies(&middle, &last);
    assert_same_data(&mut primary.client(), &mut last.client());
}
