//! Each command of `kubectl redoubt`, run through kubectl.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use redoubt_testkit::{ObjectServer, Process, built_binary};
use serde_json::{Value, json};

use crate::harness::*;

/// The arguments of `env` that run the plugin.
fn line(db: &Db, arguments: &str) -> String {
    let folder = built_binary("kubectl-redoubt").parent().unwrap().display().to_string();
    format!(
        "PATH={folder}:{} kubectl redoubt -n {} {arguments}",
        std::env::var("PATH").unwrap(),
        db.namespace
    )
}

fn plugin(db: &Db, arguments: &str) -> Tool {
    Tool::new("env", &line(db, arguments))
}

#[track_caller]
fn assert_fails(db: &Db, arguments: &str, words: &str) {
    let output = Command::new("env").args(line(db, arguments).split(' ')).output().unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(1) && complaint.contains(words), "{arguments}: {output:?}");
}

#[test]
fn every_command_works_on_a_cluster() {
    let (store, db) = (ObjectServer::start(HUB), Db::create(Kind::Cluster, json!({"replicas": 1})));
    db.fill();
    assert_eq!(plugin(&db, "cli db -- GET key:7").run().trim(), "7");
    assert_eq!(plugin(&db, "cli rdc/db").input("SET a 1\nINCR a\n").run(), "OK\n2\n");
    assert_fails(&db, "cli db -- LPUSH a 1", "WRONGTYPE");
    assert_fails(&db, "status rds/db", "not found");
    assert_fails(&db, "status --context elsewhere", "elsewhere");
    assert_fails(&db, "status -o yaml", "json");

    let (primary, heir) = (db.primary(0), db.labelled(0, "replica").remove(0));
    let tree = plugin(&db, "status").run();
    let row =
        Vec::from_iter(tree.lines().find(|line| line.contains(primary.name())).unwrap().split_whitespace());
    assert_eq!(
        row[2..6],
        ["primary", primary.node(), &primary.node().replace("node", "zone"), "201"],
        "{tree}"
    );
    assert!(tree.starts_with("RedisCluster db  Healthy") && tree.contains("shard 0, 16384 slots"), "{tree}");
    assert!(
        Tool::new("env", &format!("CLICOLOR_FORCE=1 {}", line(&db, "status db")))
            .run()
            .contains("\x1b[32mHealthy")
    );
    let status: Value = serde_json::from_str(&plugin(&db, "status db -o json").run()).unwrap();
    let replica =
        status["shards"][0]["pods"].as_array().unwrap().iter().find(|it| it["role"] == "replica").unwrap();
    assert!(
        replica["name"] == heir.name() && replica["lagBytes"].is_u64() && replica["memoryBytes"].is_u64(),
        "{status}"
    );

    assert_fails(&db, "backup db", "backup.destination");
    db.edit(json!({"backup": {"destination": db.location(&store, "s3://missing")}})).run();
    assert_fails(&db, "backup db", "no such bucket");
    db.edit(json!({"backup": {"destination": {"url": "s3://backups"}}})).run();
    let said = plugin(&db, "backup db --name mine").run();
    assert!(store.file(said.rsplit(' ').next().unwrap().trim()).join("manifest.json").exists(), "{said}");

    db.loses_no_write(|_| {
        assert_fails(&db, "switchover db --shard 4", "no shard 4");
        plugin(&db, "switchover db").run();
        assert_eq!(db.primary(0).name(), heir.name());
        let before = db.processes();
        assert!(plugin(&db, "restart db").run().ends_with("db restarted\n"));
        assert!(db.processes().is_disjoint(&before));
    });

    let (output, input) = std::io::pipe().unwrap();
    let mut watch = Command::new("env");
    watch.args(line(&db, "status db --watch").split(' ')).stdin(Stdio::null()).stdout(input);
    let (mut watch, (sender, lines)) = (Process::spawn(watch).unwrap(), std::sync::mpsc::channel());
    std::thread::spawn(move || {
        BufReader::new(output).lines().map_while(Result::ok).try_for_each(|it| sender.send(it))
    });
    let shows = |words: &str| {
        eventually(|| ensure(lines.try_iter().any(|it| it.contains(words)), format!("no {words:?}")))
    };
    shows("Healthy");
    db.edit(json!({"replicas": 2})).run();
    shows("Resharding  █");
    shows("shard 1, 8192 slots");
    watch.kill();
    println!("{}", plugin(&db, "status db").run());
}

#[test]
fn a_sentinel_group_is_shown_and_switched_over() {
    let db = Db::create(Kind::Sentinel, json!({"replicas": 2}));
    let heir = db.labelled(0, "replica").remove(0);
    assert_fails(&db, "switchover db --to db-sentinel-0", "not one of");
    db.loses_no_write(|_| drop(plugin(&db, &format!("switchover rds/db --to {}", heir.name())).run()));
    assert_eq!(db.primary(0).name(), heir.name());
    assert!(plugin(&db, "cli db -- ROLE").run().starts_with("master"));
    assert_eq!(plugin(&db, "status db").run().matches(" sentinel ").count(), 3);
}
