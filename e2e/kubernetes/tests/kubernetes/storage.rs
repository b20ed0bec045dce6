//! Losing pods and claims.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::harness::*;

for_both_kinds!(
    restarting_every_pod_loses_nothing_with_storage,
    deleting_every_pod_without_storage_restarts_empty_and_says_so,
    a_replica_and_then_a_primary_lose_their_claims,
    claims_grow_and_meet_the_fate_that_the_spec_names,
    no_probe_kills_a_long_load_or_sync,
);

fn restarting_every_pod_loses_nothing_with_storage(kind: Kind) {
    let db = Db::create(kind, json!({"storage": {"size": "1Gi"}}));
    db.fill();
    let delete = || drop(db.kubectl("delete pods --all").run());
    // All are frozen first, so that none sees another die.
    let crash = || {
        let pods = db.pods();
        for signal in ["STOP", "KILL"] {
            std::thread::scope(|scope| pods.iter().for_each(|pod| drop(scope.spawn(|| pod.signal(signal)))));
        }
    };
    for restart in [&delete as &dyn Fn(), &crash] {
        let before = db.processes();
        db.loses_no_write(|_| {
            db.has_one_primary_at_a_time(|| {
                restart();
                eventually(|| ensure(db.processes().is_disjoint(&before), "some server has not restarted"));
            });
        });
    }
    assert_eq!((db.missing_keys(), db.events("DataLost")), (0, vec![]));
}

fn deleting_every_pod_without_storage_restarts_empty_and_says_so(kind: Kind) {
    let db = Db::create(kind, json!({"replicas": 2}));
    db.fill();
    // The pause keeps a new pod from joining while an old one still holds a copy.
    db.edit(json!({"paused": true})).run();
    eventually(|| db.condition("Ready", false, "Paused"));
    db.has_one_primary_at_a_time(|| {
        db.kubectl("delete pods --all").run();
        db.edit(json!({"paused": false})).run();
    });
    assert!(db.wait_for_events("DataLost", 1)[0].starts_with("Warning"));
    assert_eq!(db.ask::<usize>(&db.primary(0), "DBSIZE"), 0);
    db.start_writers(&db.entrance());
}

fn a_replica_and_then_a_primary_lose_their_claims(kind: Kind) {
    let db = Db::create(kind, json!({"replicas": 2, "storage": {"size": "1Gi"}}));
    db.loses_no_write(|_| {
        for role in ["replica", "primary"] {
            let pod = db.labelled(0, role).remove(0);
            db.kubectl(&format!("delete pvc/data-{0} pod/{0}", pod.name())).run();
            db.wait_until_healed();
        }
    });
}

fn claims_grow_and_meet_the_fate_that_the_spec_names(kind: Kind) {
    let spec = |size, fate| json!({"replicas": 1, "storage": {"size": size, "whenDeleted": fate}});
    let db = Db::create(kind, spec("1Gi", "Retain"));
    let claims = || list("v1", "PersistentVolumeClaim", &db.namespace);
    let delete = || {
        db.kubectl(&format!("delete {} db --cascade=foreground", kind.name())).run();
        eventually(|| ensure(db.pods().is_empty(), "pods are left"));
    };
    db.fill();

    let (primary, processes) = (db.primary(0), db.processes());
    db.edit(spec("2Gi", "Retain")).run();
    db.wait_until_healed();
    let set = db.object("apps/v1", "StatefulSet", primary.name().rsplit_once('-').unwrap().0);
    let claim = db.object("v1", "PersistentVolumeClaim", &format!("data-{}", primary.name()));
    for claim in [&set["spec"]["volumeClaimTemplates"][0], &claim] {
        assert_eq!(claim["spec"]["resources"]["requests"]["storage"], "2Gi");
    }
    assert_eq!(db.processes(), processes);

    delete();
    assert_eq!(claims().len(), processes.len());
    db.apply("db", spec("2Gi", "Delete")).run();
    db.wait_until_healed();
    assert_eq!(db.missing_keys(), 0);

    delete();
    eventually(|| ensure(claims().is_empty(), "claims are left"));
}

fn no_probe_kills_a_long_load_or_sync(kind: Kind) {
    // Loading takes ten seconds, and this probe would kill a server that failed it for three.
    let probe = json!({"periodSeconds": 1, "failureThreshold": 3});
    let spec = json!({
        "storage": {"size": "1Gi"},
        "config": {"key-load-delay": 50_000},
        "podTemplate": {"spec": {"containers": [{"name": "server", "livenessProbe": probe}]}},
    });
    let db = Db::create(kind, kind.with_copies(2, spec));
    db.fill();
    let name = db.labelled(0, "replica")[0].name().to_owned();
    db.loses_no_write(|_| {
        // Without its claim it syncs, and then with it, it loads what it was sent.
        for objects in [format!("pvc/data-{name} pod/{name}"), format!("pod/{name}")] {
            db.kubectl(&format!("delete {objects}")).run();
            eventually(|| {
                let info = db.try_ask::<String>(&db.pod(&name), "INFO").map_err(|error| error.to_string())?;
                ensure(
                    info.contains("loading:1") || info.contains("master_sync_in_progress:1"),
                    "it is not loading",
                )
            });
            let (pod, start) = (db.pod(&name), Instant::now());
            assert_eq!(["/livez", "/readyz"].map(|path| http_get(&pod, path).0), [200, 503]);
            db.wait_until_healed();
            assert!(start.elapsed() > Duration::from_secs(4), "the load was too short to tell");
            assert_eq!(db.pod(&name).restarts(), 0);
        }
    });
}

#[test]
fn a_shard_that_is_lost_leaves_the_others_serving() {
    let db = Db::create_gated(Kind::Cluster, json!({"replicas": 3, "storage": {"size": "1Gi"}}));
    db.fill();
    let size = |shard| db.ask::<usize>(&db.primary(shard), "DBSIZE");
    let lost = size(1);
    db.kubectl("delete pvc,pods --selector redoubt.dev/shard=1").run();
    let advice = eventually(|| db.condition("Degraded", true, "NoPrimary"));
    assert!(
        advice.starts_with("shard 1") && advice.contains("delete those pods and their claims"),
        "{advice}"
    );
    // Key `b` is in the first shard.
    db.ask::<()>(&db.primary(0), "SET b 1");

    db.admit_all();
    assert!(db.wait_for_events("DataLost", 1)[0].contains("shard 1"));
    assert_eq!((size(1), db.missing_keys()), (0, lost));
}
