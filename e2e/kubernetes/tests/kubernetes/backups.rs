//! Backups to a real S3-compatible server, and restores from it.

use std::fs;
use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use redoubt_testkit::{ObjectServer, Reach};
use serde_json::{Value, json};

use crate::harness::*;

/// Applies a RedisBackup, and gives its status once it has ended.
fn back_up(db: &Db, name: &str, destination: Value) -> Value {
    let spec = json!({"source": {"kind": db.kind.name(), "name": "db"}, "destination": destination});
    let backup = json!({"apiVersion": "redoubt.dev/v1", "kind": "RedisBackup", "metadata": {"name": name}, "spec": spec});
    db.kubectl("apply -f -").input(backup).run();
    eventually(|| {
        let status = db.object("redoubt.dev/v1", "RedisBackup", name)["status"].take();
        ensure(status["finishedAt"].is_string(), format!("{name} is {status}")).map(|()| status)
    })
}

fn last_success(db: &Db) -> String {
    db.resource()["status"]["backup"]["lastSuccessUrl"].as_str().unwrap_or_default().into()
}

/// Waits for a scheduled backup that began after this call, and gives its URL.
fn next_scheduled(db: &Db) -> String {
    let begun = Vec::from_iter(
        list("redoubt.dev/v1", "RedisBackup", &db.namespace)
            .into_iter()
            .map(|mut it| it["metadata"]["name"].take()),
    );
    eventually(|| {
        let url = last_success(db);
        let is_new =
            url.rsplit_once('/').is_some_and(|(_, name)| begun.iter().all(|it| it.as_str() < Some(name)));
        ensure(is_new, "there is no new backup").map(|()| url)
    })
}

#[test]
fn a_scheduled_backup_under_writes_and_scaling_is_restored_into_other_shapes() {
    let (store, source) = (ObjectServer::start(HUB), Db::create(Kind::Cluster, json!({})));
    source.with_client(|client| {
        (0..300).try_for_each(|n| {
            redis::cmd("SET").arg(format!("ticket:{n}")).arg(n).arg("EX").arg(9000 + n).exec(client)
        })
    });
    // These writes stop, so all of them must be in the backup. The others go on, and change nothing that is compared.
    let ledger = source.start_writers(&source.entrance()).stop();
    let expected = source.contents("primary");
    let churn = Churn::start(&source);

    let destination = source.location(&store, "s3://backups/prod");
    source
        .edit(json!({"backup": {"schedule": "*/4 * * * * *", "destination": destination, "keep": 2}}))
        .run();
    let early = next_scheduled(&source);
    let asked = back_up(&source, "asked", Value::Null)["url"].as_str().unwrap().to_owned();
    let url = next_scheduled(&source);
    let names = ["manifest.json", "shard-0.rdb", "shard-1.rdb", "shard-2.rdb"];
    for (name, contents) in names.map(|name| (name, fs::read(store.file(&url).join(name)).unwrap())) {
        store.put(&format!("kept/{name}"), contents);
    }
    assert!(churn.writes() > 0);

    // Backups go on while the slots move, and each has them all.
    source.edit(json!({"replicas": 2})).run();
    source.wait_until_healed();
    next_scheduled(&source);
    source.edit(json!({"backup": {"schedule": null}})).run();
    let folder = format!("s3://backups/prod/{}/db", source.namespace);
    eventually(|| {
        let (folders, objects) =
            (store.backups(&folder), list("redoubt.dev/v1", "RedisBackup", &source.namespace));
        ensure(folders.len() == 3 && objects.len() == 3, format!("there are {folders:?}"))
    });
    assert!(
        !store.file(&early).join("shard-0.rdb").exists() && store.file(&asked).join("manifest.json").exists()
    );
    assert_eq!(source.events("BackupFailed"), [""; 0]);
    assert!(source.wait_for_events("BackupCompleted", 4).iter().any(|event| event.contains(&early)));
    let metric = format!(
        "redoubt_backup_last_success_timestamp_seconds{{kind=\"RedisCluster\",namespace=\"{}\"",
        source.namespace
    );
    assert!(
        list("v1", "Pod", "redoubt-system")
            .into_iter()
            .any(|pod| http_get(&Pod(pod), "/metrics").1.contains(&metric))
    );
    drop((churn, source));

    let restores = [
        (Kind::Cluster, "s3://backups/kept"),
        (Kind::Sentinel, "s3://backups/kept"),
        (Kind::Sentinel, &folder),
    ];
    let restores = restores.map(|(kind, url)| {
        let db = Db::prepare(kind);
        let replicas = if url == folder { 1 } else { 2 };
        db.apply("db", json!({"replicas": replicas, "bootstrap": {"backup": db.location(&store, url)}}))
            .run();
        (db, replicas)
    });
    for (db, replicas) in restores {
        db.wait_until_healed();
        for role in ["primary", "replica"].into_iter().take(replicas) {
            let mut differences = db.contents(role).differences(&expected);
            differences.retain(|line| !line.contains("churn:"));
            assert_eq!(differences, [""; 0]);
        }
        ledger.assert_none_lost(&db.entrance());
        db.wait_for_events("Restored", 1);
    }
}

/// Writes to every shard until it is dropped.
struct Churn(Arc<AtomicUsize>);

impl Churn {
    fn start(db: &Db) -> Churn {
        let (churn, mut call) = (Churn(Default::default()), db.entrance().caller());
        let count = Arc::downgrade(&churn.0);
        std::thread::spawn(move || {
            while let Some(count) = count.upgrade() {
                let key = format!("churn:{}", count.load(Ordering::Relaxed) % 50);
                count.fetch_add(call(&["INCR", &key]).is_ok().into(), Ordering::Relaxed);
            }
        });
        churn
    }

    fn writes(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }
}

#[test]
fn each_fault_of_a_backup_or_a_restore_gives_a_clear_condition() {
    let (store, db) = (ObjectServer::start(HUB), Db::prepare(Kind::Cluster));
    let (good, shape) = (
        db.location(&store, "s3://backups"),
        json!({"replicas": 1, "followersPerShard": 0, "storage": {"size": "1Gi"}}),
    );
    let with = |base: &Value, field: &str, value: Value| {
        let mut changed = base.clone();
        changed[field] = value;
        changed
    };
    db.apply("db", with(&shape, "backup", json!({"destination": good}))).run();
    db.wait_until_healed();
    db.fill();
    let url = back_up(&db, "good", Value::Null)["url"].as_str().unwrap().to_owned();

    db.create_secret("wrong", json!({"AWS_ACCESS_KEY_ID": "tester", "AWS_SECRET_ACCESS_KEY": "guess"}));
    let mut noise = vec![0; 64 << 10];
    fs::File::open("/dev/urandom").unwrap().read_exact(&mut noise).unwrap();
    db.with_client(|client| redis::cmd("SET").arg("noise").arg(&noise[..]).exec(client));
    for (name, field, value, reason, words) in [
        ("refused", "secretName", "wrong", "AccessDenied", "credentials are refused"),
        ("no-bucket", "url", "s3://missing", "BucketNotFound", "no such bucket"),
        ("cut", "endpoint", &store.endpoint_cut_after(32 << 10), "StorageError", "shard-0.rdb"),
        ("no-secret", "secretName", "absent", "NoCredentials", "Secret absent"),
    ] {
        let status = back_up(&db, name, with(&good, field, value.into()));
        assert!(status["phase"] == "Failed" && status["conditions"][0]["reason"] == reason, "{status}");
        assert!(eventually(|| db.condition("BackedUp", false, reason)).contains(words), "{status}");
    }
    assert_eq!((db.events("BackupFailed").len(), last_success(&db)), (4, url.clone()));
    assert_eq!(store.backups(&format!("{}/db", db.namespace)).len(), 1);

    // A resource that finds data on its claims keeps that.
    db.kubectl("delete rediscluster db --cascade=foreground").run();
    db.apply("db", with(&shape, "bootstrap", json!({"backup": db.location(&store, &url)}))).run();
    db.wait_for_reason("DataExists");
    db.edit(json!({"bootstrap": null})).run();
    db.wait_until_healed();
    assert_eq!(db.with_client(|client| redis::cmd("GET").arg("noise").query::<Vec<u8>>(client)), noise);
    let refusal = db.edit(json!({"bootstrap": {"follow": {"host": "old"}}})).try_run().unwrap_err();
    assert!(refusal.contains("only a new resource"), "{refusal}");

    let (object, target) = (format!("{url}/shard-0.rdb"), Db::prepare(Kind::Cluster));
    let intact = fs::read(store.file(&object)).unwrap();
    store.put(&object, Vec::from_iter(intact.iter().map(|&byte| if byte == b'k' { b'K' } else { byte })));
    target.apply("db", with(&shape, "bootstrap", json!({"backup": target.location(&store, &url)}))).run();
    assert!(target.wait_for_reason("DamagedData").contains("shard-0.rdb is damaged"));
    let read = target.try_ask::<String>(&target.primary(0), "GET key:1");
    assert_eq!(read.unwrap_err().code(), Some("LOADING"));
    store.put(&object, intact);
    target.wait_until_healed();
    assert_eq!((target.missing_keys(), target.contents("primary").len()), (0, 200));
}
