//! Changing the number of shards, copies and Sentinels.

use serde_json::json;

use crate::harness::*;

/// How many slots each shard's primary says that it owns.
fn slot_counts(db: &Db) -> Vec<usize> {
    let count = |pod: &Pod| {
        let nodes: String = db.ask(pod, "CLUSTER NODES");
        let ranges = nodes.lines().find(|line| line.contains("myself")).unwrap().split(' ').skip(8);
        let ends = ranges.map(|range| range.split_once('-').unwrap_or((range, range)));
        ends.map(|(first, last)| last.parse::<usize>().unwrap() - first.parse::<usize>().unwrap() + 1).sum()
    };
    db.pods().iter().filter(|pod| pod.role() == "primary").map(count).collect()
}

/// Has a HorizontalPodAutoscaler set `replicas`. The testbed has no metrics, so its bounds do the work.
fn autoscale(db: &Db, replicas: usize) {
    let target = json!({"apiVersion": "redoubt.dev/v1", "kind": db.kind.name(), "name": "db"});
    let spec = json!({"scaleTargetRef": target, "minReplicas": replicas, "maxReplicas": replicas});
    let autoscaler = json!({"apiVersion": "autoscaling/v2", "kind": "HorizontalPodAutoscaler", "metadata": {"name": "db"}, "spec": spec});
    db.kubectl("apply -f -").input(autoscaler).run();
    eventually(|| ensure(db.resource()["spec"]["replicas"] == replicas, "the autoscaler has not acted"));
}

/// An autoscaler averages its metric over the pods of the status's selector, so there must be one per replica.
fn assert_selector_matches_replicas(db: &Db) {
    let resource = db.resource();
    let selector = resource["status"]["selector"].as_str().unwrap();
    let selected = db.kubectl(&format!("get pods -o name --selector {selector}")).run().lines().count();
    assert_eq!([&resource["spec"]["replicas"], &resource["status"]["replicas"]], [selected; 2]);
}

#[test]
fn a_cluster_grows_to_five_shards_and_shrinks_to_two() {
    let db = Db::create(Kind::Cluster, json!({"replicas": 3}));
    db.fill();
    db.loses_no_write(|writers| {
        autoscale(&db, 5);
        eventually(|| {
            let progress = db.condition("Progressing", true, "Scaling")?;
            ensure(progress.contains("slots"), progress)
        });
        db.wait_until_healed();
        assert_eq!(slot_counts(&db), [3277, 3277, 3277, 3277, 3276]);
        writers.wait_for_progress();
        autoscale(&db, 2);
        eventually(|| {
            ensure(db.resource()["status"]["shards"][1]["slots"] == 8192, "slots are still moving")
        });
    });
    assert_selector_matches_replicas(&db);
    assert_eq!(slot_counts(&db), [8192, 8192]);
    assert_eq!((db.pods().len(), db.missing_keys()), (4, 0));
    assert_eq!((db.events("ShardAdded").len(), db.events("ShardRemoved").len()), (2, 3));
    assert_ne!(db.events("SlotsMoved"), [""; 0]);
}

#[test]
fn a_scale_out_survives_a_handover_and_being_reversed_and_old_keys_stay_gone() {
    let db = Db::create(Kind::Cluster, json!({"replicas": 1, "storage": {"size": "1Gi"}}));
    db.fill();
    db.loses_no_write(|_| {
        db.edit(json!({"replicas": 2})).run();
        db.wait_for_events("SlotsMoved", 1);
        db.kubectl(&format!("delete pod {} --wait=false", db.primary(0).name())).run();
        db.kubectl("scale rediscluster db --replicas=1").run();
    });
    assert_eq!((slot_counts(&db), db.missing_keys()), (vec![16384], 0));
    eventually(|| {
        ensure(list("v1", "PersistentVolumeClaim", &db.namespace).len() == 2, "a claim is left over")
    });

    db.ask::<()>(&db.primary(0), "FLUSHALL");
    db.edit(json!({"replicas": 2})).run();
    db.wait_until_healed();
    assert_eq!(db.ask::<usize>(&db.primary(1), "DBSIZE"), 0);
}

#[test]
fn followers_come_and_go() {
    let db = Db::create(Kind::Cluster, json!({"replicas": 1}));
    db.loses_no_write(|_| {
        db.edit(json!({"followersPerShard": 2})).run();
        db.wait_until_healed();
        db.hand_over(&db.pod("db-shard-0-2"));
        db.edit(json!({"followersPerShard": 0})).run();
    });
    assert_eq!(db.pods().len(), 1);
    assert!(db.events("SingleCopy")[0].contains("lost whenever its pod is drained"));
    eventually(|| db.evict("db-shard-0-0").try_run());
    db.wait_for_events("DataLost", 1);
}

#[test]
fn data_pods_and_sentinels_come_and_go() {
    let db = Db::create(Kind::Sentinel, json!({"replicas": 2}));
    db.loses_no_write(|_| {
        db.edit(json!({"sentinels": 5})).run();
        autoscale(&db, 3);
        db.wait_until_healed();
        assert_eq!(db.pods().len(), 8);
        db.hand_over(&db.pod("db-server-2"));
        db.edit(json!({"sentinels": 3})).run();
        autoscale(&db, 2);
    });
    assert_eq!(db.pods().len(), 5);
    assert_selector_matches_replicas(&db);
}

for_both_kinds!(a_crash_and_a_reversal_in_mid_scale_are_harmless);

fn a_crash_and_a_reversal_in_mid_scale_are_harmless(kind: Kind) {
    let db = Db::create(kind, kind.with_copies(2, json!({})));
    db.fill();
    let (writers, primary, pods) = (db.start_writers(&db.entrance()), db.primary(0), db.pods().len());
    if kind == Kind::Cluster {
        db.edit(json!({"replicas": 2})).run();
        db.wait_for_events("SlotsMoved", 1);
    } else {
        db.edit(json!({"replicas": 3, "sentinels": 5})).run();
        eventually(|| ensure(db.pod("db-sentinel-3").is_ready(), "no Sentinel has come"));
    }
    primary.kill();
    db.edit(if kind == Kind::Cluster {
        json!({"replicas": 1})
    } else {
        json!({"replicas": 2, "sentinels": 3})
    })
    .run();
    db.wait_until_healed();
    writers.wait_for_progress();
    assert_eq!((db.pods().len(), db.missing_keys()), (pods, 0));
}

#[test]
fn a_scale_in_that_would_not_fit_is_held() {
    let db = Db::create(
        Kind::Cluster,
        json!({"replicas": 2, "followersPerShard": 0, "config": {"maxmemory": "30mb"}}),
    );
    // One key in each half of the slots.
    for key in ["a", "b"] {
        db.with_client(|client| redis::cmd("SETRANGE").arg(key).arg(17 << 20).arg("x").exec(client));
    }
    db.edit(json!({"replicas": 1})).run();
    let message = eventually(|| db.condition("Degraded", true, "DataWouldNotFit"));
    assert!(message.contains("MiB of data would not fit in 1 shards of maxmemory 30 MiB"), "{message}");
    assert_eq!(slot_counts(&db), [8192, 8192]);

    db.edit(json!({"config": {"maxmemory": "100mb"}})).run();
    db.wait_until_healed();
    assert_eq!(db.ask::<usize>(&db.primary(0), "DBSIZE"), 2);
}
