//! Repairs of the operator's own objects, pausing, passwords, and clashes of names.

use serde_json::json;

use crate::harness::*;

#[test]
fn objects_that_are_deleted_or_edited_are_repaired() {
    let db = Db::create(Kind::Sentinel, json!({"replicas": 2}));
    let (password, processes) = (db.password(), db.processes());
    db.loses_no_write(|_| {
        db.kubectl("delete secret/db-auth service/db configmap/db-config pdb/db-server").run();
        db.kubectl("delete statefulset db-server --cascade=orphan").run();
        db.kubectl("set selector service db-replicas owner=nobody").run();
        eventually(|| {
            let selector = &db.object("v1", "Service", "db-replicas")["spec"]["selector"];
            ensure(
                selector["redoubt.dev/role"] == "replica" && selector["owner"].is_null(),
                "the selector is wrong",
            )?;
            ensure(db.password() == password, "the password is not back")?;
            db.kubectl("get service/db configmap/db-config pdb/db-server statefulset/db-server").try_run()
        });
    });
    db.start_writers(&db.plain("db"));
    assert_eq!(db.processes(), processes);
}

#[test]
fn a_paused_resource_is_not_changed_but_still_fails_over() {
    let db = Db::create(Kind::Sentinel, json!({"replicas": 2}));
    db.edit(json!({"paused": true, "replicas": 3, "image": NEXT_IMAGE})).run();
    eventually(|| db.condition("Ready", false, "Paused"));
    let writers = db.start_writers(&db.plain("db"));
    db.primary(0).kill();
    db.wait_for_events("Failover", 1);
    writers.wait_for_progress();
    let set = db.object("apps/v1", "StatefulSet", "db-server");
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
    let mut stranger = redis::Client::open(format!("redis://{}", db.primary(0).ip())).unwrap();
    assert_eq!(redis::cmd("DBSIZE").exec(&mut stranger).unwrap_err().code(), Some("NOAUTH"));

    kubectl(&format!("delete namespace {} --timeout=120s", db.namespace)).run();
}
