//! A primary that crashes, or whose pod is deleted.

use serde_json::json;

use crate::harness::*;

for_both_kinds!(
    each_crash_promotes_a_replica_and_is_reported_once,
    deleting_primaries_again_and_again_loses_nothing
);

fn each_crash_promotes_a_replica_and_is_reported_once(kind: Kind) {
    let db = Db::create(kind, json!({}));
    db.fill();
    let mut writers = vec![db.start_writers(&db.entrance())];
    if kind == Kind::Sentinel {
        writers.push(db.start_writers(&db.plain("db")));
    }
    let mut expected = Vec::new();
    for _ in 0..2 {
        let old = db.primary(0);
        old.kill();
        let new = eventually(|| {
            Some(db.primary(0)).filter(|it| it.name() != old.name()).ok_or("no promotion".into())
        });
        writers.iter().for_each(|writers| writers.wait_for_progress());
        expected.push(format!("Warning shard 0: {} failed, and {} took over", old.name(), new.name()));

        eventually(|| ensure(db.pod(old.name()).role() == "replica", "the old primary is not a replica"));
        db.wait_until_healed();
        assert_eq!(db.wait_for_events("Failover", expected.len()), expected);
        assert_eq!(db.missing_keys(), 0);
        assert_replicas_service_reads_from_synced_replicas(&db);
    }
}

fn assert_replicas_service_reads_from_synced_replicas(db: &Db) {
    eventually(|| {
        let mut slices = list("discovery.k8s.io/v1", "EndpointSlice", &db.namespace);
        slices.retain(|slice| slice["metadata"]["labels"]["kubernetes.io/service-name"] == "db-replicas");
        let endpoints = slices.iter().flat_map(|slice| slice["endpoints"].as_array().into_iter().flatten());
        let mut served = Vec::from_iter(endpoints.filter_map(|it| it["targetRef"]["name"].as_str()));
        served.sort_unstable();
        let pods = db.pods();
        let replicas = Vec::from_iter(pods.iter().filter(|pod| pod.role() == "replica").map(Pod::name));
        ensure(served == replicas, format!("db-replicas leads to {served:?}, not {replicas:?}"))
    });
    // Each connection picks an endpoint at random, once kube-proxy has caught up.
    let service = db.plain("db-replicas");
    let read = || -> redis::RedisResult<bool> {
        let client = &mut *service.connect()?;
        if db.kind == Kind::Cluster {
            redis::cmd("READONLY").exec(client)?;
        }
        let info: String = redis::cmd("INFO").arg("replication").query(client)?;
        let (_, keys): (u64, Vec<String>) =
            redis::cmd("SCAN").arg(&["0", "MATCH", "key:*", "COUNT", "1000"]).query(client)?;
        let value: String = redis::cmd("GET").arg(keys.first()).query(client)?;
        Ok(info.contains("master_link_status:up") && keys[0] == format!("key:{value}"))
    };
    eventually(|| {
        ensure((0..20).all(|_| read().unwrap_or(false)), "db-replicas does not serve from synced replicas")
    });
}

fn deleting_primaries_again_and_again_loses_nothing(kind: Kind) {
    let db = Db::create(kind, json!({"replicas": 2}));
    db.loses_no_write(|writers| {
        db.has_one_primary_at_a_time(|| {
            for _ in 0..3 {
                db.kubectl(&format!("delete pod {}", db.primary(0).name())).run();
                writers.wait_for_progress();
                db.wait_until_healed();
            }
        });
    });
    db.wait_for_events("Handover", 3);
    assert_eq!(db.events("Failover"), [""; 0]);
}
