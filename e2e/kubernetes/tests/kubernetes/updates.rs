//! Edits of the image, the resources and the configuration.

use serde_json::json;

use crate::harness::*;

for_both_kinds!(
    a_rollout_loses_nothing_and_a_bad_one_costs_one_pod,
    live_directives_need_no_restart_and_bad_ones_reach_no_pod,
    memory_grows_in_place_and_a_full_pod_survives_a_snapshot_and_a_sync,
);

fn a_rollout_loses_nothing_and_a_bad_one_costs_one_pod(kind: Kind) {
    let db = Db::create(kind, json!({"replicas": 2}));
    let impossible = json!({"requests": {"cpu": "1000"}});
    db.loses_no_write(|writers| {
        for (edit, revert, cause) in [
            (json!({"image": "localhost/redoubt:missing"}), json!({"image": null}), "cannot start"),
            (json!({"resources": impossible}), json!({"resources": null}), "Insufficient cpu"),
        ] {
            db.edit(edit).run();
            let message = eventually(|| db.condition("Degraded", true, "PodCannotRun"));
            assert!(message.contains(cause), "{message}");
            writers.wait_for_progress();
            assert_eq!(db.pods().iter().filter(|pod| !pod.is_ready()).count(), 1);
            db.edit(revert).run();
            db.wait_until_healed();
        }

        let (primary, earlier, old) = (db.primary(0), db.events("PodUpdated").len(), db.pods());
        db.edit(json!({"image": NEXT_IMAGE, "podTemplate": {"metadata": {"labels": {"team": "payments"}}}}))
            .run();
        eventually(|| {
            let is_present = |pod: &&Pod| match old.iter().any(|it| it.uid() == pod.uid()) {
                true => !pod.is_stopping(),
                false => pod.is_ready(),
            };
            let away = old.len() - db.pods().iter().filter(is_present).count();
            assert!(away <= 1, "{away} pods are away at once");
            db.condition("Ready", true, "Healthy")
        });
        let order = db.events("PodUpdated").split_off(earlier);
        assert_eq!(order.len(), db.pods().len(), "{order:?}");
        let shard = primary.name().rsplit_once('-').unwrap().0;
        assert!(
            order.iter().rfind(|event| event.contains(shard)).unwrap().ends_with(primary.name()),
            "{order:?}"
        );
    });
    for pod in db.pods() {
        assert_eq!(pod.container()["image"], NEXT_IMAGE);
        assert_eq!(pod.0["metadata"]["labels"]["team"], "payments");
    }
    assert_eq!(db.events("Failover"), [""; 0]);
}

fn running_values(db: &Db, directive: &str) -> Vec<String> {
    let value = |pod: &Pod| db.ask::<(String, String)>(pod, &format!("CONFIG GET {directive}")).1;
    db.pods().iter().filter(|pod| pod.shard().is_some()).map(value).collect()
}

fn live_directives_need_no_restart_and_bad_ones_reach_no_pod(kind: Kind) {
    let db = Db::create(kind, kind.with_copies(2, json!({})));
    let processes = db.processes();
    db.edit(json!({"config": {"maxmemory-policy": "allkeys-lru", "hz": 20}, "failureTimeout": "4s"})).run();
    db.wait_until_healed();
    assert_eq!(running_values(&db, "maxmemory-policy"), ["allkeys-lru"; 2]);
    assert!(db.events("ConfigApplied")[0].contains("maxmemory-policy"));

    let file = db.object("v1", "ConfigMap", "db-config");
    db.edit(json!({"config": {"maxmemory-policy": "sometimes"}})).run();
    let message = eventually(|| db.condition("Degraded", true, "InvalidSpec"));
    assert!(message.contains("maxmemory-policy cannot be \"sometimes\""), "{message}");
    assert_eq!(db.object("v1", "ConfigMap", "db-config"), file);

    db.edit(json!({"config": {"maxmemory-policy": null}})).run();
    db.wait_until_healed();
    assert_eq!(running_values(&db, "maxmemory-policy"), ["noeviction"; 2]);
    assert_eq!(db.processes(), processes);

    db.loses_no_write(|_| drop(db.edit(json!({"config": {"databases": 4}})).run()));
    assert_eq!(running_values(&db, "databases"), ["4"; 2]);
    assert_eq!(running_values(&db, "hz"), ["20"; 2]);
}

fn memory_grows_in_place_and_a_full_pod_survives_a_snapshot_and_a_sync(kind: Kind) {
    let memory = |limit| kind.with_copies(2, json!({"resources": {"limits": {"memory": limit}}}));
    let db = Db::create(kind, memory("100M"));
    let processes = db.processes();
    db.edit(memory("200M")).run();
    db.wait_until_healed();
    assert_eq!(running_values(&db, "maxmemory"), ["140000000"; 2]);
    for pod in db.pods().iter().filter(|pod| pod.shard().is_some()) {
        assert_eq!(pod.container()["resources"]["limits"]["memory"], "200M");
    }
    assert_eq!(db.processes(), processes);

    let primary = db.primary(0);
    let is_refused = |key| {
        let reply = db.try_ask::<usize>(&primary, &format!("SETRANGE {key} 1000000 x"));
        reply.is_err_and(|error| error.code() == Some("OOM"))
    };
    assert!((0..1000).any(is_refused), "maxmemory is not reached");
    db.ask::<String>(&primary, "BGSAVE");
    db.kubectl(&format!("delete pod {}", db.labelled(0, "replica")[0].name())).run();
    db.wait_until_healed();
    eventually(|| {
        ensure(db.ask::<String>(&primary, "INFO").contains("rdb_bgsave_in_progress:0"), "still saving")
    });
    assert_eq!(db.primary(0).process(), primary.process());
    assert!(db.pods().iter().all(|pod| pod.restarts() == 0));
}
