//! Five client libraries, with their default settings, through a failover.

use redoubt_testkit::StockClient;
use serde_json::json;

use crate::harness::*;

for_both_kinds!(stock_libraries_ride_through);

fn stock_libraries_ride_through(kind: Kind) {
    let db = Db::create(kind, json!({}));
    db.fill();
    let seed = match kind {
        Kind::Cluster => format!("db.{}.svc:6379", db.namespace),
        Kind::Sentinel => format!("db-sentinel.{}.svc:26379", db.namespace),
    };
    let mut clients = StockClient::LIBRARIES.map(|library| {
        let mut client = db.start_stock_client(&[], library, &seed);
        client.wait_for_writes(1);
        client
    });
    db.fail_over_under(&mut clients);
    if kind == Kind::Cluster {
        db.edit(json!({"replicas": 4})).run();
        db.wait_until_healed();
        clients.iter_mut().for_each(|client| client.wait_for_writes(50));
    }
    for (library, client) in StockClient::LIBRARIES.into_iter().zip(clients) {
        let counts = client.verify();
        println!("{library}: {counts:?}");
        // Replication is asynchronous, so a crash can take the write that was on its way to the replica.
        assert!(counts.lost <= 1 && counts.verified >= 100, "{library}: {counts:?}");
    }
}
