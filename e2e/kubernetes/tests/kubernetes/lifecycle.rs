//! Repairs of the operator's own objects, pausing, passwords, and clashes of names.

use serde_json::json;

use crate::harness::*;

for_both_kinds!(
    objects_that_are_deleted_or_edited_are_repaired,
    a_paused_resource_is_not_changed_but_still_fails_over
);

/// The name of the StatefulSet of shard 0.
fn first_set(db: &Db) -> &'static str {
    if db.kind == Kind::Cluster { "db-shard-0" } else { "db-server" }
}

fn objects_that_are_deleted_or_edited_are_repaired(kind: Kind) {
    let db = Db::create(kind, kind.with_copies(2, json!({})));
    let (password, processes, set) = (db.password(), db.processes(), first_set(&db));
    let state = || {
        [
            db.object("apps/v1", "StatefulSet", set)["spec"].take(),
            db.object("v1", "Service", "db-replicas")["spec"].take(),
            db.object("v1", "Secret", "db-auth")["data"].take(),
            db.object("v1", "Secret", "db-internal")["data"].take(),
            db.object("v1", "ConfigMap", "db-config")["data"].take(),
            db.object("policy/v1", "PodDisruptionBudget", set)["spec"].take(),
        ]
    };
    let before = state();
    let wait_for_repair = || {
        eventually(|| {
            Some(state()).filter(|now| *now != before).map_or(Ok(()), |now| Err(format!("{now:?}")))
        })
    };
    db.loses_no_write(|_| {
        db.kubectl(&format!(
            "delete secret/db-auth secret/db-internal service/db configmap/db-config pdb/{set}"
        ))
        .run();
        db.kubectl(&format!("delete statefulset {set} --cascade=orphan")).run();
        wait_for_repair();

        db.edit_secret("db-auth", json!({"password": null, "host": "elsewhere"}));
        db.edit_secret("db-internal", json!({"replication": null, "password": "other"}));
        db.kubectl("set selector service db-replicas owner=nobody").run();
        db.kubectl("patch service db-replicas --patch")
            .json(&json!({"spec": {"ports": [{"name": "web", "port": 80}]}}))
            .run();
        db.kubectl(&format!("set env statefulset/{set} ADDED=yes")).run();
        db.kubectl(&format!("set image statefulset/{set} server={NEXT_IMAGE}")).run();
        wait_for_repair();
    });
    db.start_writers(&if kind == Kind::Cluster { db.entrance() } else { db.plain("db") });
    assert_eq!(db.password(), password);
    assert_eq!(db.processes(), processes);
}

fn a_paused_resource_is_not_changed_but_still_fails_over(kind: Kind) {
    let db = Db::create(kind, kind.with_copies(2, json!({})));
    db.edit(kind.with_copies(3, json!({"paused": true, "image": NEXT_IMAGE}))).run();
    eventually(|| db.condition("Ready", false, "Paused"));
    let writers = db.start_writers(&if kind == Kind::Cluster { db.entrance() } else { db.plain("db") });
    db.primary(0).kill();
    db.wait_for_events("Failover", 1);
    writers.wait_for_progress();
    let set = db.object("apps/v1", "StatefulSet", first_set(&db));
    assert_eq!(set["spec"]["replicas"], 2);
    assert_eq!(set["spec"]["template"]["spec"]["containers"][0]["image"], IMAGE);
}

#[test]
fn a_supplied_secret_is_waited_for_and_a_name_in_use_is_refused() {
    let db = Db::prepare(Kind::Cluster);
    db.kubectl("create service clusterip db --tcp=80").run();
    db.apply("db", json!({"replicas": 1, "followersPerShard": 0, "auth": {"secretName": "db-auth"}})).run();
    assert!(eventually(|| db.condition("Ready", false, "NoPassword")).contains("Secret db-auth is missing"));

    db.kubectl("create secret generic db-auth --from-literal=password=opensesame").run();
    assert!(eventually(|| db.condition("Ready", false, "NameTaken")).contains("Service db exists"));
    assert_eq!(db.object("v1", "Service", "db")["spec"]["ports"][0]["port"], 80);

    db.kubectl("delete service db").run();
    db.wait_until_healed();
    db.user("default", "opensesame").ask::<()>(&db.primary(0), "PING").unwrap();

    // The first one's name gives the same objects as that of `db`; the second is named as one of its Services.
    for (kind, name) in [("RedisSentinel", "db"), ("RedisCluster", "db-replicas")] {
        let rival =
            json!({"apiVersion": "redoubt.dev/v1", "kind": kind, "metadata": {"name": name}, "spec": {}});
        db.kubectl("apply -f -").input(rival).run();
        eventually(|| {
            let status = db.object("redoubt.dev/v1", kind, name)["status"].to_string();
            ensure(status.contains("NameTaken"), status)
        });
    }
    assert_eq!(db.pods().len(), 1);
    db.wait_until_healed();

    kubectl(&format!("delete namespace {} --timeout=120s", db.namespace)).run();
}

#[test]
fn without_auth_clients_need_no_password_and_the_topology_is_still_guarded() {
    let db = Db::create(Kind::Sentinel, json!({"replicas": 2, "auth": {"enabled": false}}));
    assert!(db.object("v1", "Secret", "db-auth").is_null());
    db.loses_no_write(|_| drop(db.kubectl(&format!("delete pod {}", db.primary(0).name())).run()));
    let refusal = db.plain("db").ask::<()>(&db.primary(0), "REPLICAOF NO ONE").unwrap_err();
    assert_eq!(refusal.code(), Some("NOPERM"));
}
