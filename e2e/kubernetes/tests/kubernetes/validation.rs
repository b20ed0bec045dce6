//! What `kubectl apply` accepts and refuses.

use serde_json::json;

use crate::harness::*;

#[track_caller]
fn assert_refused(attempt: Tool, advice: &str) {
    let refusal = attempt.try_run().expect_err(advice);
    assert!(refusal.contains(advice), "{refusal}");
}

#[test]
fn an_invalid_spec_is_refused_with_advice() {
    let [cluster, sentinel] = Kind::BOTH.map(Db::prepare);
    let user =
        |name, rules| json!({"auth": {"users": [{"name": name, "secretName": "app", "rules": rules}]}});
    for (db, spec, advice) in [
        (&sentinel, json!({"sentinels": 2}), "set sentinels to 3 or more"),
        (&sentinel, json!({"masterName": "my master"}), "use only letters"),
        (&cluster, json!({"replicas": 0}), "between 1 and 1000"),
        (&cluster, json!({"failureTimeout": "3"}), "set failureTimeout between"),
        (&cluster, json!({"storage": {"size": "big"}}), "a quantity such as 10Gi"),
        (&cluster, json!({"config": {"port": 1}}), "the operator sets itself"),
        (&cluster, user("default", "+get"), "default and redoubt-* are taken"),
        (&cluster, user("app\nuser other", "+get"), "use only letters"),
        (&cluster, user("app", "+get >secret"), "leave passwords"),
        (&cluster, user("app", "+get\nNOPASS"), "leave passwords"),
        (&cluster, json!({"folowersPerShard": 1}), "unknown field"),
    ] {
        assert_refused(db.apply("db", spec), advice);
    }
    assert_refused(cluster.apply(&"x".repeat(41), json!({})), "shorten the name");
    assert_refused(cluster.apply("my.db", json!({})), "leave out dots");

    let resources = json!({"limits": {"cpu": 1, "memory": "1Gi"}});
    cluster.apply("db", json!({"paused": true, "storage": {"size": "2Gi"}, "resources": resources})).run();
    assert_refused(cluster.edit(json!({"storage": {"size": "1Gi"}})), "a volume cannot shrink");
    assert_refused(cluster.edit(json!({"storage": null})), "storage cannot be added or removed");
    assert_refused(cluster.edit(json!({"tls": {"secretName": "tls"}})), "tls cannot be added or removed");
    assert_refused(cluster.edit(json!({"auth": {"enabled": false}})), "auth.enabled cannot be changed");
    assert_refused(cluster.kubectl("scale rediscluster db --replicas=0"), "between 1 and 1000");
    eventually(|| cluster.condition("Ready", false, "Paused"));
}

#[test]
fn the_examples_and_the_install_manifest_are_current() {
    Db::prepare(Kind::Cluster).kubectl("apply --dry-run=server -f deploy/examples").run();
    kubectl("apply --dry-run=server --server-side --force-conflicts -f deploy/install.yaml").run();
    let generated = Tool::new("bash", "scripts/install-manifest").run();
    let committed = include_str!("../../../../deploy/install.yaml");
    assert!(
        generated.trim_end() == committed.trim_end(),
        "deploy/install.yaml is out of date; run scripts/generate"
    );
}
