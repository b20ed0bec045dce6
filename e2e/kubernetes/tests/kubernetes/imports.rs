//! Live imports from real Redis.

use redoubt_testkit::{Authority, Cluster, Dump, Program, Route, Server, Writers};
use serde_json::json;

use crate::harness::*;

/// Follows under writes, through a handover among our own pods, and cuts over as soon as the writes stop.
fn import(kind: Kind, replicas: usize, source: &[Server]) {
    let db = Db::prepare(kind);
    db.create_secret("old", json!({"password": "guess"}));
    let route = Route::nodes(source).password(PEER_PASSWORD);
    let writers = Writers::start(&route, 2 * source.len());
    writers.wait_for_progress();
    let follow = json!({"host": HUB.to_string(), "port": source[0].port(), "secretName": "old"});
    db.apply("db", json!({"replicas": replicas, "bootstrap": {"follow": follow}})).run();
    assert!(db.wait_for_reason("SourceRefused").contains("the password"));
    db.edit_secret("old", json!({"password": PEER_PASSWORD}));

    let is_following = || {
        eventually(|| ensure(db.resource()["status"]["bootstrap"]["lagBytes"].is_u64(), "it shows no lag"));
        db.wait_for_reason("Following");
        writers.wait_for_progress();
    };
    is_following();
    let mut client = eventually(|| db.entrance().connect().map_err(|error| error.to_string()));
    let write = redis::cmd("SET").arg("a").arg(1).exec(&mut *client);
    assert!(write.is_err(), "a client wrote before the cut-over");
    let heir = db.labelled(0, "replica").remove(0);
    db.kubectl(&format!("annotate pod {} redoubt.dev/promote=true", heir.name())).run();
    db.wait_for_events("Handover", 1);
    is_following();

    let ledger = writers.stop();
    db.edit(json!({"bootstrap": {"follow": null}})).run();
    db.wait_until_healed();
    db.wait_for_events("CutOver", 1);
    let expected = Dump::from_iter(source.iter().map(|it| Dump::of(&mut it.client())));
    db.contents("primary").assert_same(&expected);
    db.contents("replica").assert_same(&expected);
    ledger.assert_none_lost(&db.entrance());
    for server in source {
        eventually(|| {
            ensure(server.client().info("connected_slaves").as_deref() == Some("0"), "it still follows")
        });
    }
}

fn sample() -> impl Iterator<Item = Vec<String>> {
    (0..500).map(|n| format!("SET key:{n} {n} EX {}", 9000 + n).split(' ').map(String::from).collect())
}

#[test]
fn a_redis_7_primary_is_imported_with_nothing_lost() {
    let source = [peer(Program::Redis7).start()];
    source[0].client().pipeline(sample());
    import(Kind::Sentinel, 2, &source);
}

#[test]
fn a_redis_8_cluster_is_imported_with_nothing_lost() {
    let source = Cluster::create(3, 0, |_| peer(Program::Redis8));
    source.pipeline(sample());
    import(Kind::Cluster, 3, source.nodes());
}

#[test]
fn a_cut_over_from_a_source_that_is_gone_waits_for_a_person_and_keeps_the_copy() {
    let mut source = Cluster::create(1, 0, |_| peer(Program::Redis8));
    source.pipeline(sample());
    let (mut db, authority) = (Db::prepare(Kind::Cluster), Authority::new());
    let [certificate, key] = authority.issue(&["db"]);
    db.tls = Some(authority.client_config());
    db.create_secret(
        "tls",
        json!({"ca.crt": authority.certificate(), "tls.crt": certificate, "tls.key": key}),
    );
    db.create_secret("old", json!({"password": PEER_PASSWORD}));
    let follow = json!({"host": HUB.to_string(), "port": source[0].port(), "secretName": "old"});
    let spec =
        json!({"tls": {"secretName": "tls", "clientAuth": "Required"}, "bootstrap": {"follow": follow}});
    db.apply("db", db.kind.with_copies(1, spec)).run();
    eventually(|| ensure(db.resource()["status"]["bootstrap"]["lagBytes"] == 0, "it lags"));

    source[0].kill();
    db.edit(json!({"bootstrap": null})).run();
    assert!(db.wait_for_reason("SourceUnreachable").contains("redoubt.dev/end-bootstrap=true"));
    db.kubectl("annotate rediscluster db redoubt.dev/end-bootstrap=true").run();
    db.wait_until_healed();
    db.wait_for_events("BootstrapAbandoned", 1);
    assert_eq!(db.missing_keys(), 0);
}
