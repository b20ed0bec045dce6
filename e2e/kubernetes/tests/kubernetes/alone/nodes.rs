//! Nodes that are drained, cut off or powered off. The operator runs on `node1`, which is spared.

use std::time::{Duration, Instant};

use redoubt_testkit::Reach;
use serde_json::json;

use super::Undo;
use crate::harness::*;

/// Generous, but well before Kubernetes itself notices a lost node. The benchmark holds it to its target.
const RESUME_WITHIN: Duration = Duration::from_secs(25);

/// Hands shard 0 over, if need be, until its primary is on a node that may be disturbed.
pub fn exposed_primary(db: &Db) -> Pod {
    if db.primary(0).node() == "node1" {
        let heir = db.labelled(0, "replica").into_iter().find(|pod| pod.node() != "node1").unwrap();
        db.hand_over(&heir);
    }
    db.primary(0)
}

/// How long it takes until a new connection through the Service `db` has a write to shard 0 acknowledged.
/// Each attempt runs on its own, so one that hangs on the lost node does not hold up the next.
pub fn time_to_write(db: &Db) -> Duration {
    let entrance = if db.kind == Kind::Cluster { db.entrance() } else { db.plain("db") };
    let (start, (done, written)) = (Instant::now(), std::sync::mpsc::channel());
    eventually(|| {
        let (mut call, done) = (entrance.caller(), done.clone());
        std::thread::spawn(move || call(&["INCR", "b"]).map(|_| done.send(start.elapsed())));
        written.try_recv().map_err(|_| "no write gets through".into())
    })
}

for_both_kinds!(
    a_node_that_is_cut_off_is_failed_over_in_time,
    the_last_good_copy_cannot_be_evicted_but_a_single_copy_can
);

fn a_node_that_is_cut_off_is_failed_over_in_time(kind: Kind) {
    let db = Db::create(kind, json!({}));
    db.fill();
    let old = exposed_primary(&db);
    {
        testbed(&format!("cut {}", old.node()));
        let _heal = Undo(|| testbed(&format!("heal {}", old.node())));
        let outage = time_to_write(&db);
        println!("writes resumed after {outage:?}");
        assert!(outage < RESUME_WITHIN, "writes resumed after {outage:?}");

        let cli = redoubt_testkit::peer_path("redis-cli");
        let write =
            format!("exec {} {} -h {} -a {} SET b 0", old.node(), cli.display(), old.ip(), db.password());
        let reply = testbed(&write);
        assert!(
            reply.starts_with("CLUSTERDOWN") || reply.starts_with("READONLY"),
            "the old primary said {reply}"
        );
        eventually(|| {
            ensure(
                db.pods().iter().all(|it| it.node() != old.node() || it.role().is_empty()),
                "still labelled",
            )
        });
    }
    eventually(|| ensure(db.pod(old.name()).role() == "replica", "the old primary does not follow"));
    db.wait_until_healed();
    assert_eq!(db.missing_keys(), 0);
}

#[test]
fn after_a_power_cut_both_kinds_heal_and_primaries_spread_again() {
    let dbs = Db::create_both(json!({"storage": {"size": "1Gi"}}));
    dbs.iter().for_each(Db::fill);
    let node = exposed_primary(&dbs[1]).node().to_owned();
    let writers = dbs.each_ref().map(|db| db.start_writers(&db.entrance()));
    {
        testbed(&format!("power-off {node}"));
        let _power_on = Undo(|| testbed(&format!("power-on {node}")));
        assert!(dbs.iter().map(time_to_write).sum::<Duration>() < RESUME_WITHIN);
        dbs[1].wait_for_events("Failover", 1);
        writers.iter().for_each(|writers| writers.wait_for_progress());
    }
    for db in &dbs {
        db.wait_until_healed();
        assert_eq!(db.missing_keys(), 0);
    }
    eventually(|| {
        let nodes = std::collections::BTreeSet::from_iter(
            (0..3).map(|shard| dbs[0].primary(shard).node().to_owned()),
        );
        ensure(nodes.len() == 3, format!("the primaries are on {nodes:?}"))
    });
}

#[test]
fn draining_two_nodes_at_once_loses_nothing() {
    let [cluster, sentinel] = Db::create_both(json!({}));
    exposed_primary(&sentinel);
    let _uncordon = Undo(|| kubectl("uncordon node2 node3").run());
    cluster.loses_no_write(|_| {
        sentinel.loses_no_write(|_| {
            kubectl("cordon node2 node3").run();
            std::thread::scope(|scope| {
                for node in ["node2", "node3"] {
                    scope.spawn(move || {
                        kubectl(&format!("drain {node} --delete-emptydir-data --timeout=180s")).run()
                    });
                }
            });
        });
    });
    assert!(cluster.pods().iter().chain(&sentinel.pods()).all(|pod| pod.node() == "node1"));
    eventually(|| cluster.condition("FaultTolerant", false, "CopiesTogether"));
}

fn the_last_good_copy_cannot_be_evicted_but_a_single_copy_can(kind: Kind) {
    let db = Db::create(kind, kind.with_copies(2, json!({"storage": {"size": "1Gi"}})));
    db.fill();
    let writers = db.start_writers(&db.entrance());
    let (primary, replica) = (db.primary(0), db.labelled(0, "replica").remove(0));
    {
        // Its claim ties the replica to its node, so it cannot come back.
        kubectl(&format!("cordon {}", replica.node())).run();
        let _uncordon = Undo(|| kubectl(&format!("uncordon {}", replica.node())).run());
        eventually(|| db.evict(replica.name()).try_run());
        let message = eventually(|| db.condition("Degraded", true, "PodCannotRun"));
        assert!(message.contains(&format!("{} is the last good copy", primary.name())), "{message}");
        let drain = format!(
            "drain {} --delete-emptydir-data --timeout=2s --pod-selector redoubt.dev/shard",
            primary.node()
        );
        let refusal = kubectl(&format!("{drain} --dry-run=server")).try_run().unwrap_err();
        assert!(refusal.contains("disruption budget"), "{refusal}");
        db.evict(replica.name()).run();
    }
    db.edit(kind.with_copies(1, json!({}))).run();
    db.wait_until_healed();
    let single = db.primary(0);
    eventually(|| db.evict(single.name()).try_run());
    db.wait_until_healed();
    assert_ne!(db.primary(0).process(), single.process());
    writers.wait_for_progress();
    writers.stop().assert_none_lost(&db.entrance());
    assert_eq!(db.missing_keys(), 0);
}
