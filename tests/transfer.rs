//! Transfers between real processes on loopback: our servers, Redis, Valkey and an S3-compatible server.

use std::fs;
use std::net::Ipv4Addr;
use std::thread;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use redoubt_testkit::{
    self as kit, Authority, Cluster, Dump, ObjectServer, Ports, Program, Route, ServerBuilder, Writers,
    assert_same_data, wait_until,
};

use redoubt_operator::api::{Follow, Kind, Location};
use redoubt_operator::slots::Slots;
use redoubt_operator::transfer::follow::Import;
use redoubt_operator::transfer::*;

type Data = std::collections::BTreeMap<String, String>;

fn run<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}

fn ours(mode: &str) -> ServerBuilder {
    kit::Server::builder(Program::Redoubt).set("ingest-mode", mode)
}

fn server(it: &kit::Server) -> Server {
    Server {
        name: it.port().to_string(),
        side: Side::Ours,
        host: "127.0.0.1".into(),
        port: it.port(),
        access: Access::default(),
    }
}

fn alone(it: &kit::Server) -> [Shard; 1] {
    [Shard { slots: Slots::all(), primary: server(it), replicas: vec![] }]
}

fn shards(cluster: &Cluster) -> Vec<Shard> {
    let owners = cluster.owners();
    let shard = |(range, node): &(std::ops::RangeInclusive<u16>, usize)| Shard {
        slots: range.clone().collect(),
        primary: server(&cluster[*node]),
        replicas: Vec::from_iter(cluster.nodes().get(node + owners.len()).map(server)),
    };
    owners.iter().map(shard).collect()
}

fn open_to_clients(servers: &[kit::Server]) {
    servers.iter().for_each(|it| it.client().ok("CONFIG SET ingest-mode off"));
}

/// The keys of some primaries, with their values and expiries.
fn contents(primaries: &[kit::Server]) -> Dump {
    primaries.iter().map(|it| Dump::of(&mut it.client())).collect()
}

fn sample() -> impl Iterator<Item = Vec<String>> {
    let lines = (0..200).flat_map(|n| {
        [
            format!("SET text:{n} {n} EX {}", 5000 + n),
            format!("RPUSH list:{n} a b {n}"),
            format!("HSET hash:{n} field {n}"),
            format!("ZADD board:{n} 1.5 a {n} b"),
            format!("XADD log:{n} 1-{n}1 n {n}"),
        ]
    });
    lines.map(|line| line.split(' ').map(String::from).collect())
}

/// Random bytes, which no snapshot can compress.
fn add_bulk(server: &kit::Server, mebibytes: usize) {
    let mut value = vec![0; 1 << 20];
    for n in 0..mebibytes {
        getrandom::fill(&mut value).unwrap();
        server.client().call(&[b"SET", format!("bulk:{n}").as_bytes(), &value]);
    }
}

fn credentials() -> Data {
    ObjectServer::CREDENTIALS.map(|(key, value)| (key.into(), value.into())).into()
}

fn open(url: &str, endpoint: String, secret: &Data) -> Result<Bucket> {
    Bucket::open(
        &Location { url: url.into(), endpoint: Some(endpoint), region: None, secret_name: "s3".into() },
        secret,
    )
}

fn place(store: &ObjectServer, path: &str) -> Bucket {
    open(&format!("s3://backups/{path}"), store.endpoint(), &credentials()).unwrap()
}

fn origin(uid: &str, scheduled: bool) -> Origin {
    Origin { kind: "RedisCluster".into(), uid: uid.into(), scheduled, started_at: Time(Timestamp::now()) }
}

fn take(store: &ObjectServer, path: &str, shards: &[Shard]) {
    run(backup::take(&place(store, path), shards, origin("1", true))).unwrap();
}

fn restore(store: &ObjectServer, path: &str, targets: &[Shard]) -> Result {
    run(restore::restore(&place(store, path), targets, &Shared::default()))
}

#[track_caller]
fn assert_fails<T>(outcome: Result<T>, reason: &str, words: &str) {
    let failure = outcome.err().expect(reason);
    assert!(failure.reason == reason && failure.message.contains(words), "{failure:?}");
}

#[test]
fn three_shards_are_restored_into_two_and_into_one_and_redis_loads_their_files() {
    let (store, source) = (ObjectServer::start(Ipv4Addr::LOCALHOST), Cluster::create(3, 1, |_| ours("off")));
    source.pipeline(sample());
    let library = "#!lua name=lib\nredis.register_function('f', function() return 1 end)";
    source.nodes()[..3].iter().for_each(|it| drop(it.client().call(&["FUNCTION", "LOAD", library])));
    take(&store, "db/first", &shards(&source));
    let full_syncs = |node: usize| source[node].client().info("sync_full").unwrap();
    assert_eq!([full_syncs(0), full_syncs(3)], ["1", "1"], "the snapshot comes from the replica");

    let (two, one) = (Cluster::create(2, 1, |_| ours("restore")), [ours("restore").start()]);
    restore(&store, "db/first", &shards(&two)).unwrap();
    restore(&store, "db", &alone(&one[0])).unwrap();
    open_to_clients(two.nodes());
    open_to_clients(&one);
    let expected = contents(&source.nodes()[..3]);
    assert_eq!(expected.len(), 1001);
    for copy in [&two.nodes()[..2], &two.nodes()[2..], &one] {
        contents(copy).assert_same(&expected);
    }
    let file = fs::read(store.file("db/first/shard-1.rdb")).unwrap();
    let redis = kit::Server::builder(Program::Redis7).file("dump.rdb", file).start();
    assert_same_data(&mut redis.client(), &mut source[1].client());
}

#[test]
fn a_backup_that_fails_says_why_and_never_counts() {
    let (store, source) = (ObjectServer::start(Ipv4Addr::LOCALHOST), ours("off").start());
    add_bulk(&source, 17);
    take(&store, "db/good", &alone(&source));
    let mut wrong = credentials();
    wrong.insert("AWS_SECRET_ACCESS_KEY".into(), "guess".into());
    let closed = Ports::claim(1);
    for (url, endpoint, secret, reason, words) in [
        ("s3://backups/db/bad", store.endpoint(), wrong, "AccessDenied", "check the Secret"),
        ("s3://missing/db/bad", store.endpoint(), credentials(), "BucketNotFound", "s3://missing"),
        (
            "s3://backups/db/bad",
            store.endpoint_cut_after(1 << 20),
            credentials(),
            "StorageError",
            "shard-0.rdb",
        ),
        (
            "s3://backups/db/bad",
            format!("http://127.0.0.1:{}", closed.first()),
            credentials(),
            "StorageError",
            "refused",
        ),
    ] {
        let folder = open(url, endpoint, &secret).unwrap();
        assert_fails(run(backup::take(&folder, &alone(&source), origin("1", true))), reason, words);
    }
    run(backup::prune(&place(&store, "db"), "1", 1)).unwrap();
    assert_eq!(store.backups("db"), ["good"]);

    let target = [ours("restore").start()];
    restore(&store, "db", &alone(&target[0])).unwrap();
    open_to_clients(&target);
    assert_eq!(target[0].client().run("GET bulk:16"), source.client().run("GET bulk:16"));
    assert_eq!(target[0].client().integer("DBSIZE"), 17);
}

#[test]
fn a_bad_location_or_secret_is_named_before_anything_is_sent() {
    let local = || "http://127.0.0.1:1".to_owned();
    let with = |key: &str, value: &str| {
        Data::from_iter(credentials().into_iter().chain([(key.into(), value.into())]))
    };
    for (url, endpoint, secret, reason, words) in [
        ("s3://b", local(), Data::new(), "NoCredentials", "AWS_ACCESS_KEY_ID"),
        ("gs://b", local(), Data::new(), "NoCredentials", "GOOGLE_SERVICE_ACCOUNT_KEY"),
        ("az://b", local(), Data::new(), "NoCredentials", "AZURE_STORAGE_ACCOUNT_NAME"),
        ("gs://b", local(), with("GOOGLE_SERVICE_ACCOUNT_KEY", "{"), "NoCredentials", "malformed"),
        ("s3://b", local(), with("AWS_SESSION_TOKEN", "a\nb"), "NoCredentials", "AWS_SESSION_TOKEN"),
        ("s3://b", local(), with("ca.crt", "text"), "NoCredentials", "ca.crt"),
        ("s3://b/../c", local(), credentials(), "InvalidLocation", ".."),
        ("s3://b", "http://no where".into(), credentials(), "InvalidLocation", "endpoint"),
    ] {
        assert_fails(open(url, endpoint, &secret), reason, words);
    }
}

#[test]
fn google_and_azure_are_asked_in_their_own_dialects() {
    let google = r#"{"private_key": "", "private_key_id": "", "client_email": "", "disable_oauth": true}"#;
    let azure = [("AZURE_STORAGE_ACCOUNT_NAME", "shop"), ("AZURE_STORAGE_ACCOUNT_KEY", "c2VzYW1l")];
    for (url, secret, expected) in [
        ("gs://b/db", &[("GOOGLE_SERVICE_ACCOUNT_KEY", google)][..], "put /b/db"),
        ("az://b/db", &azure, "authorization: sharedkey shop:"),
    ] {
        let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let secret = secret.iter().map(|&(key, value)| (key.into(), value.into())).collect();
        let bucket = open(url, format!("http://{}", listener.local_addr().unwrap()), &secret).unwrap();
        let server = thread::spawn(move || {
            use std::io::{BufRead, BufReader, Write};
            let (stream, _) = listener.accept().unwrap();
            let head = BufReader::new(&stream)
                .lines()
                .map(std::io::Result::unwrap)
                .take_while(|line| !line.is_empty());
            let head = Vec::from_iter(head).join("\n").to_lowercase();
            (&stream).write_all(b"HTTP/1.1 403 Forbidden\r\ncontent-length: 0\r\n\r\n").unwrap();
            head
        });
        assert_fails(run(bucket.write(vec![])), "AccessDenied", url);
        let head = server.join().unwrap();
        assert!(head.contains(expected), "{head}");
    }
}

#[test]
fn pruning_takes_only_the_oldest_of_the_resources_own_scheduled_backups() {
    let (store, source) = (ObjectServer::start(Ipv4Addr::LOCALHOST), ours("off").start());
    for (name, uid, scheduled) in [
        ("asked", "1", false),
        ("earlier", "0", true),
        ("s1", "1", true),
        ("s2", "1", true),
        ("s3", "1", true),
    ] {
        run(backup::take(&place(&store, &format!("db/{name}")), &alone(&source), origin(uid, scheduled)))
            .unwrap();
    }
    run(backup::prune(&place(&store, "db"), "1", 2)).unwrap();
    assert_eq!(store.backups("db"), ["asked", "earlier", "s2", "s3"]);
    assert!(!store.file("db/s1/shard-0.rdb").exists());
}

#[test]
fn a_backup_of_shards_whose_slots_have_changed_fails() {
    let (store, source) = (ObjectServer::start(Ipv4Addr::LOCALHOST), Cluster::create(2, 0, |_| ours("off")));
    let mut stale = shards(&source);
    (stale[0].slots, stale[1].slots) = ((0..100).collect(), (100..16384).collect());
    assert_fails(run(backup::take(&place(&store, "db/a"), &stale, origin("1", true))), "SlotsMoved", "slots");
    assert_eq!(store.backups("db"), [""; 0]);
}

#[test]
fn damage_is_found_wherever_it_lies() {
    let (store, source, target) =
        (ObjectServer::start(Ipv4Addr::LOCALHOST), ours("off").start(), ours("restore").start());
    source.client().pipeline(sample());
    take(&store, "db/a", &alone(&source));
    let attempt = |path| restore(&store, path, &alone(&target));
    let (object, manifest) = ("db/a/shard-0.rdb", "db/a/manifest.json");
    let (good, text) =
        (fs::read(store.file(object)).unwrap(), fs::read_to_string(store.file(manifest)).unwrap());
    for at in [0, good.len() / 3, good.len() / 2, good.len() - 1] {
        let mut bad = good.clone();
        bad[at] ^= 0x55;
        store.put(object, bad);
        assert_fails(attempt("db/a"), "DamagedData", "SHA-256");
    }
    assert_fails(attempt("db/a/shard-0.rdb"), "DamagedData", "CRC");
    store.put(object, &good[..100]);
    assert_fails(attempt("db/a"), "DamagedData", "it has 100 bytes");
    store.delete(object);
    assert_fails(attempt("db/a"), "DamagedData", "missing");
    for (edited, reason, words) in [
        (text.replace("16383", "16382"), "DamagedData", "every slot"),
        (text.replace("\"version\": 1", "\"version\": 2"), "UnsupportedData", "upgrade"),
        (text[..20].into(), "DamagedData", "manifest.json"),
    ] {
        store.put(manifest, edited);
        assert_fails(attempt("db/a"), reason, words);
    }
    assert_fails(attempt("elsewhere"), "BackupNotFound", "no complete backup");
    assert_fails(attempt("dump.rdb"), "BackupNotFound", "dump.rdb");
}

#[test]
fn a_users_own_dump_is_restored_where_it_fits() {
    let (store, redis) = (ObjectServer::start(Ipv4Addr::LOCALHOST), kit::Server::start(Program::Redis8));
    let mut client = redis.client();
    client.pipeline(sample());
    add_bulk(&redis, 4);
    for line in [
        "HEXPIRE hash:1 5000 FIELDS 1 field",
        "XGROUP CREATE log:1 readers 0",
        "SELECT 3",
        "SET other 1",
        "SAVE",
    ] {
        assert_eq!(client.run(line).as_error(), None);
    }
    store.put("dump.rdb", fs::read(redis.dir().join("dump.rdb")).unwrap());

    let cluster = Cluster::create(1, 0, |_| ours("restore"));
    assert_fails(restore(&store, "dump.rdb", &shards(&cluster)), "TooManyDatabases", "database 3");
    let target = [ours("restore").set("maxmemory", "3mb").set("maxmemory-policy", "allkeys-lru").start()];
    assert_fails(restore(&store, "dump.rdb", &alone(&target[0])), "DataWouldNotFit", "maxmemory");
    target[0].client().ok("CONFIG SET maxmemory 0");
    restore(&store, "dump.rdb", &alone(&target[0])).unwrap();
    open_to_clients(&target);
    assert_same_data(&mut target[0].client(), &mut client);
    assert_fails(restore(&store, "dump.rdb", &alone(&target[0])), "ServerError", "ingest-mode");
}

fn source_at(port: u16, secret: &Data) -> Server {
    let follow =
        Follow { host: "127.0.0.1".into(), port, secret_name: None, tls: secret.contains_key("ca.crt") };
    follow::seed(&follow, secret).unwrap()
}

/// Imports, runs `meanwhile` once the snapshots are copied, and then cuts over.
fn import(seed: &Server, kind: Kind, targets: &[Shard], meanwhile: impl FnOnce()) -> Result {
    let (progress, cuts_over) = (Shared::<Progress>::default(), Shared::default());
    let (seed, targets, shared) = (seed.clone(), targets.to_vec(), (progress.clone(), cuts_over.clone()));
    let job = thread::spawn(move || {
        run(Import { seed: &seed, kind, targets: &targets, progress: &shared.0, cuts_over: &shared.1 }.run())
    });
    wait_until("the snapshots to be copied", || progress.get().lag.is_some() || job.is_finished());
    if !job.is_finished() {
        meanwhile();
    }
    cuts_over.update(|it| *it = true);
    wait_until("the cut-over", || job.is_finished());
    job.join().unwrap()
}

#[test]
fn an_import_from_each_peer_loses_nothing_over_a_broken_link() {
    for (program, diskless) in Program::PEERS.into_iter().zip(["no", "yes", "yes"]) {
        let (authority, tls) = (Authority::new(), Ports::claim(1));
        let source =
            kit::Server::builder(program).password("sesame").tls(&authority).set("tls-port", tls.first());
        let source = source.set("repl-diskless-sync", diskless).start();
        let [certificate, key] = authority.issue(&["client"]);
        let secret = [
            ("password", "sesame\n".into()),
            ("ca.crt", authority.certificate()),
            ("tls.crt", certificate),
            ("tls.key", key),
        ];
        let seed = source_at(tls.first(), &secret.map(|(key, value)| (key.into(), value)).into());
        let mut client = source.client();
        client.pipeline(sample());
        client.run("HEXPIRE hash:1 5000 FIELDS 1 field");

        let (target, writers) =
            ([ours("follow").start()], Writers::start(&Route::nodes([&source]).password("sesame"), 2));
        let meanwhile = || {
            writers.wait_for_progress();
            assert_eq!(client.integer("CLIENT KILL TYPE replica"), 1);
            for line in [
                "SELECT 5",
                "MULTI",
                "INCR n",
                "EXPIRE n 5000",
                "EXEC",
                "EVAL \"redis.call('INCR', 'n')\" 0",
                "PUBLISH a b",
            ] {
                client.run(line);
            }
            writers.wait_for_progress();
            assert!(writers.stop().acknowledged() > 0);
        };
        import(&seed, Kind::Sentinel, &alone(&target[0]), meanwhile).unwrap();
        assert_eq!(client.info("sync_full").as_deref(), Some("1"), "{program:?}");
        open_to_clients(&target);
        assert_same_data(&mut target[0].client(), &mut client);
    }
}

#[test]
fn a_redis_cluster_is_imported_into_any_number_of_shards() {
    let source = Cluster::create(3, 0, |_| kit::Server::builder(Program::Redis8));
    source.pipeline(sample());
    let (target, writers) = (Cluster::create(2, 1, |_| ours("follow")), Writers::start(&source.route(), 6));
    let seed = source_at(source[1].port(), &Data::new());
    let meanwhile = || {
        // Both of our shards have keys of this one, and must keep those of the others.
        source[1].client().ok("FLUSHALL");
        writers.wait_for_progress();
        writers.stop();
    };
    import(&seed, Kind::Cluster, &shards(&target), meanwhile).unwrap();
    open_to_clients(target.nodes());
    contents(&target.nodes()[..2]).assert_same(&contents(source.nodes()));
    contents(&target.nodes()[2..]).assert_same(&contents(source.nodes()));

    target.nodes().iter().for_each(|it| it.client().ok("CONFIG SET ingest-mode follow"));
    let reshard = || source[0].client().ok(format!("CLUSTER SETSLOT 0 MIGRATING {}", source.id(1)));
    assert_fails(import(&seed, Kind::Cluster, &shards(&target), reshard), "SourceChanged", "moving slots");
}

#[test]
fn a_source_that_cannot_be_followed_is_named_and_erases_nothing() {
    let (mut source, target) =
        (kit::Server::builder(Program::Redis7).password("sesame").start(), ours("off").start());
    target.client().ok("SET copied 1");
    target.client().ok("CONFIG SET ingest-mode follow");
    let port = source.port();
    let attempt = |password: &str, kind| {
        import(&source_at(port, &[("password".into(), password.into())].into()), kind, &alone(&target), || ())
    };
    assert_fails(attempt("guess", Kind::Sentinel), "SourceRefused", "the password");
    assert_fails(attempt("sesame", Kind::Cluster), "SourceMismatch", "not a cluster");
    source.client().ok("ACL SETUSER default -psync");
    assert_fails(attempt("sesame", Kind::Sentinel), "SourceRefused", "PSYNC");
    source.kill();
    assert_fails(attempt("sesame", Kind::Sentinel), "SourceUnreachable", "refused");
    assert_eq!(target.client().text("GET copied"), "1");
}
