//! Five client libraries, with their default settings, through a failover.

use redoubt_testkit::StockClient;
use serde_json::json;

use crate::harness::*;

for_both_kinds!(stock_libraries_ride_through);

fn stock_libraries_ride_through(kind: Kind) {
    let db = Db::create(kind, json!({}));
    db.fill();
    let (cluster, sentinels) =
        (format!("db.{}.svc:6379", db.namespace), format!("db-sentinel.{}.svc:26379", db.namespace));
    let start = |library| {
        let arguments = match kind {
            Kind::Cluster => vec![library, "cluster", &cluster],
            Kind::Sentinel => vec![library, "sentinel", &sentinels, "mymaster"],
        };
        let mut client = StockClient::start(&[], &arguments, Some(&db.password()));
        client.wait_for_writes(1);
        client
    };
    let mut clients = StockClient::LIBRARIES.map(start);
    let mut progress = || clients.iter_mut().for_each(|client| client.wait_for_writes(50));
    progress();

    db.primary(0).kill();
    db.wait_for_events("Failover", 1);
    progress();
    db.wait_until_healed();
    if kind == Kind::Cluster {
        db.edit(json!({"replicas": 4})).run();
        db.wait_until_healed();
        progress();
    }
    for (library, client) in StockClient::LIBRARIES.into_iter().zip(clients) {
        let counts = client.verify();
        println!("{library}: {counts:?}");
        // Replication is asynchronous, so a crash can take the write that was on its way to the replica.
        assert!(counts.lost <= 1 && counts.verified >= 100, "{library}: {counts:?}");
    }
}
