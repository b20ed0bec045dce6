//! FAILOVER, and waiting for replicas at shutdown.

use redoubt_testkit::{Route, Signal, Writers};

use super::*;

#[test]
fn failover_under_writes_loses_none_and_needs_no_full_sync() {
    let (first, second) = pair();
    let route = Route::nodes([&first, &second]);
    let writers = Writers::start(&route, 4);
    for (old, new) in [(&first, &second), (&second, &first), (&first, &second)] {
        writers.wait_for_progress();
        old.client().ok(format!("FAILOVER TO {}", new.host_and_port()));
        new.wait_for_info("role", "master");
        old.wait_for_info("master_link_status", "up");
        assert_eq!(info(new, "last_promotion_kind"), "handover");
    }
    writers.wait_for_progress();
    writers.stop().assert_none_lost(&route);
    assert_copies(&second, &first);
    assert_eq!(count(&first, "sync_full") + count(&second, "sync_full"), 1);
}

#[test]
fn writes_wait_during_a_failover_and_run_once_it_is_aborted() {
    let (primary, replica) = pair();
    let (mut admin, mut writer) = (primary.client(), primary.client());
    replica.signal(Signal::Stop);
    admin.ok("SET key 1");
    admin.ok("FAILOVER");
    writer.send("INCR key");
    primary.wait_for_info("blocked_clients", "1");
    assert_eq!(admin.text("GET key"), "1");
    admin.ok("FAILOVER ABORT");
    assert_eq!(writer.read().as_integer(), Some(2));
}

#[test]
fn a_stopping_primary_waits_for_its_replica() {
    let (mut primary, replica) = pair();
    replica.signal(Signal::Stop);
    // More than the sockets between them hold.
    for index in 0..32 {
        primary.client().integer(format!("SETRANGE key:{index} 0 {}", "x".repeat(1 << 19)));
    }
    primary.client().ok("CONFIG SET shutdown-timeout 600");
    primary.signal(Signal::Terminate);
    primary.wait_for_info("stopping", "1");
    replica.signal(Signal::Continue);
    assert!(primary.wait_for_exit().success());
    assert_eq!(replica.client().integer("DBSIZE"), 32);
}
