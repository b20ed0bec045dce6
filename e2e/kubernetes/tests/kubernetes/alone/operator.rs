//! The operator itself: how fast it is, and what happens without it.

use std::time::{Duration, Instant};

use serde_json::json;

use super::Undo;
use crate::harness::*;

for_both_kinds!(a_resource_is_ready_within_thirty_seconds);

fn a_resource_is_ready_within_thirty_seconds(kind: Kind) {
    let db = Db::prepare(kind);
    let start = Instant::now();
    db.apply("db", json!({})).run();
    db.kubectl(&format!("wait --for=condition=Ready {}/db --timeout=30s", kind.name())).run();
    println!("ready after {:?}", start.elapsed());
    db.start_writers(&db.entrance());
}

#[test]
fn failover_needs_no_operator_no_api_server_and_no_dns() {
    let dbs = Db::create_both(json!({}));
    dbs.iter().for_each(Db::fill);
    let writers = dbs.each_ref().map(|db| db.start_writers(&db.entrance()));
    let old = dbs.each_ref().map(|db| db.primary(0));
    {
        let _return = Undo(|| scale_operator(1));
        scale_operator(0);
        let _unblock = ["dns", "api"].map(|service| {
            testbed(&format!("block {service}"));
            Undo(move || testbed(&format!("unblock {service}")))
        });
        for ((db, old), writers) in dbs.iter().zip(&old).zip(&writers) {
            let replicas = db.labelled(0, "replica");
            let start = Instant::now();
            old.kill();
            let is_primary = |pod| db.ask::<String>(pod, "INFO replication").contains("role:master");
            eventually(|| ensure(replicas.iter().any(is_primary), "no replica is promoted"));
            writers.wait_for_progress();
            let outage = start.elapsed();
            println!("{:?}: writes resumed after {outage:?}", db.kind);
            // A lookup that hangs takes at least this long to give up.
            assert!(outage < Duration::from_secs(10), "the failover waited for DNS: {outage:?}");
        }
    }
    for (db, old) in dbs.iter().zip(&old) {
        assert!(db.wait_for_events("Failover", 1)[0].contains(&format!("{} failed", old.name())));
        db.wait_until_healed();
        assert_eq!((db.events("Failover").len(), db.missing_keys()), (1, 0));
    }
}

#[test]
fn killing_the_leader_of_two_operators_mid_scale_is_harmless() {
    let db = Db::create(Kind::Cluster, json!({"replicas": 2}));
    let _single = Undo(|| scale_operator(1));
    let leader = Pod(list("v1", "Pod", "redoubt-system").remove(0));
    scale_operator(2);
    db.loses_no_write(|_| {
        db.edit(json!({"replicas": 3})).run();
        db.wait_for_events("SlotsMoved", 1);
        leader.kill();
    });
    let slots = db.resource()["status"]["shards"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["slots"].clone())
        .collect::<Vec<_>>();
    assert_eq!(slots, [5462, 5461, 5461]);
}

#[test]
fn a_secret_that_is_deleted_while_the_operator_is_away_locks_no_one_out() {
    let dbs = Db::create_both(json!({"replicas": 2}));
    let state = || dbs.each_ref().map(|db| (db.password(), db.processes()));
    let (before, writers) = (state(), dbs.each_ref().map(|db| db.start_writers(&db.entrance())));
    for secret in ["db-auth", "db-internal"] {
        {
            let _return = Undo(|| scale_operator(1));
            scale_operator(0);
            dbs.iter().for_each(|db| drop(db.kubectl(&format!("delete secret {secret}")).run()));
        }
        for db in &dbs {
            eventually(|| ensure(db.object("v1", "Secret", secret).is_object(), "the Secret is not back"));
            db.wait_until_healed();
            db.start_writers(&db.entrance());
        }
        assert_eq!(state(), before);
    }
    for (db, writers) in dbs.iter().zip(writers) {
        writers.wait_for_progress();
        writers.stop().assert_none_lost(&db.entrance());
    }
}

#[test]
fn an_unreachable_deployment_does_not_delay_another() {
    let spec = Kind::Cluster.with_copies(2, json!({}));
    let [frozen, other] = [(); 2].map(|()| Db::create(Kind::Cluster, spec.clone()));
    let pods = frozen.pods();
    pods.iter().for_each(|pod| pod.signal("STOP"));
    let _thaw = Undo(|| pods.iter().for_each(|pod| pod.signal("CONT")));
    let mut delays = [11, 12, 13, 14, 15].map(|hz| {
        // Each edit starts a pass over the frozen one first.
        frozen.edit(json!({"config": {"hz": hz}})).run();
        other.edit(json!({"config": {"hz": hz}})).run();
        let start = Instant::now();
        eventually(|| other.condition("Ready", true, "Healthy"));
        start.elapsed()
    });
    delays.sort();
    println!("edits took {delays:.2?}");
    // A silent server is given three seconds, so a pass that queued behind one would take that long.
    assert!(delays[2] < Duration::from_secs(3), "{delays:?}");
    eventually(|| {
        let status = frozen.resource()["status"].to_string();
        ensure(status.contains("does not answer"), status)
    });
}

#[test]
fn upgrading_the_operator_rolls_the_pods_that_use_its_image() {
    let [cluster, sentinel] = Kind::BOTH.map(|kind| Db::create(kind, kind.with_copies(2, json!({}))));
    let _restore = Undo(|| upgrade_operator(""));
    cluster.loses_no_write(|_| {
        sentinel.loses_no_write(|_| {
            upgrade_operator("--set image.tag=next --set logFormat=json");
            for db in [&cluster, &sentinel] {
                let is_new = |pod: &Pod| pod.container()["image"] == NEXT_IMAGE;
                eventually(|| ensure(db.pods().iter().all(is_new), "some pod has the old image"));
            }
        });
    });
    assert_eq!([cluster.events("Failover"), sentinel.events("Failover")], [[""; 0]; 2]);
    let log = kubectl("-n redoubt-system logs deployment/redoubt-operator").run();
    let entries = Vec::from_iter(log.lines().map(|line| line.parse::<serde_json::Value>().expect(line)));
    assert!(entries.iter().any(|entry| entry["message"] == "leading"), "{log}");
}

#[test]
fn the_chart_can_be_upgraded_confined_and_removed_with_no_pod_disturbed() {
    let spec = json!({"replicas": 1, "image": IMAGE});
    let (inside, outside) = (Db::create(Kind::Cluster, spec.clone()), Db::prepare(Kind::Cluster));
    inside.fill();
    let processes = inside.processes();
    let _restore = Undo(|| upgrade_operator(""));

    let short_names = "get crd redisclusters.redoubt.dev -o jsonpath={.spec.names.shortNames}";
    let older = json!({"spec": {"names": {"shortNames": ["older"]}}});
    kubectl("patch crd redisclusters.redoubt.dev --type merge --patch").json(&older).run();
    upgrade_operator(&format!("--set image.tag=next --set watchNamespaces={{{}}}", inside.namespace));
    assert_eq!(kubectl(short_names).run(), r#"["rdc"]"#);
    assert!(!kubectl("get clusterroles -o name").run().contains("redoubt"));
    scale_operator(1);
    outside.apply("db", spec).run();
    inside.edit(json!({"config": {"hz": 20}})).run();
    inside.wait_until_healed();
    assert!(outside.resource()["status"].is_null());

    helm("uninstall redoubt --namespace redoubt-system --wait").run();
    assert_eq!((inside.processes(), inside.missing_keys()), (processes, 0));
    assert!(inside.resource()["metadata"]["deletionTimestamp"].is_null());
}

/// How many requests that change something the operator has made for `db`, by the API server's audit log.
fn writes_by_operator(db: &Db) -> usize {
    let log = std::fs::read_to_string(std::env::var("TESTBED_RUN").unwrap() + "/hub/audit.log").unwrap();
    let (user, path) = ("system:serviceaccount:redoubt-system:", format!("/namespaces/{}/", db.namespace));
    log.lines().filter(|line| line.contains(user) && line.contains(&path)).count()
}

#[test]
fn at_rest_it_writes_nothing() {
    let dbs = Db::create_both(json!({"replicas": 1}));
    let at_rest = dbs.each_ref().map(writes_by_operator);
    assert!(!at_rest.contains(&0), "the audit log misses the operator");
    // Long enough for one of the passes that nothing asked for.
    std::thread::sleep(Duration::from_secs(12));
    assert_eq!(dbs.each_ref().map(writes_by_operator), at_rest);
}
