//! Stock tools against the pods, and what `kubectl` shows.

use redoubt_testkit::peer_path;
use serde_json::json;

use crate::harness::*;

#[test]
fn stock_tools_work_on_a_cluster() {
    let db = Db::create(Kind::Cluster, json!({}));
    db.fill();
    let (host, password) = (format!("db.{}.svc", db.namespace), db.password());
    let run = |tool, arguments: &str| Tool::new(peer_path(tool), &format!("-a {password} {arguments}"));

    // These keys are on three shards, so at least two commands are redirected.
    let replies = run("redis-cli", &format!("-c -h {host}"))
        .input("SET a 1\nSET b 2\nSET c 3\nGET a\nGET b\nGET c\n")
        .run();
    let replies = Vec::from_iter(replies.lines().filter(|line| !line.starts_with("->")));
    assert_eq!(replies, ["OK", "OK", "OK", "1", "2", "3"]);

    let check = run("redis-cli", &format!("--cluster check {}:6379", db.primary(0).ip())).run();
    assert!(check.contains("All nodes agree") && check.contains("All 16384 slots covered"), "{check}");

    let entry = db.primary(0);
    let report =
        run("redis-benchmark", &format!("--cluster -h {} -t set,get -n 2000 -c 6 -q", entry.ip())).run();
    assert_eq!(report.matches("requests per second").count(), 2, "{report}");

    let inside = db.kubectl(&format!("exec {} -- redoubt-cli -c GET a", entry.name())).run();
    assert_eq!(inside.trim(), "1");
}

#[test]
fn kubectl_shows_the_state_and_its_cause() {
    let db = Db::prepare(Kind::Sentinel);
    let row = || {
        db.kubectl("get redissentinel db --no-headers").run().split_whitespace().collect::<Vec<_>>().join(" ")
    };
    db.apply("db", json!({"replicas": 2, "podTemplate": {"spec": {"nodeSelector": {"disk": "fast"}}}})).run();
    eventually(|| db.condition("Ready", false, "PodCannotRun"));
    // The scheduler may turn another pod down first.
    eventually(|| {
        let row = row();
        ensure(
            row.starts_with("db False PodCannotRun 0/5") && row.contains("db-server-0 cannot be scheduled"),
            row,
        )
    });

    db.edit(json!({"podTemplate": null})).run();
    db.wait_until_healed();
    assert!(row().starts_with("db True Healthy db-server-0 5/5"), "{}", row());
    let described = db.kubectl("describe rds db").run();
    for words in ["Available", "Degraded", "Progressing", "Primary:", "Created", "joined and in sync"] {
        assert!(described.contains(words), "{words} is not in {described}");
    }

    db.fill();
    // The benchmark does not wait for the Service to lead to the primary.
    db.start_writers(&db.plain("db"));
    let arguments = format!("-a {} -h db.{}.svc -t set,get -n 2000 -c 6 -q", db.password(), db.namespace);
    let report = Tool::new(peer_path("redis-benchmark"), &arguments).run();
    assert_eq!(report.matches("requests per second").count(), 2, "{report}");
}
