//! Clients on a host that reaches the nodes, but neither pods nor Services.

use redoubt_testkit::{StockClient, peer_path};
use serde_json::json;

use crate::harness::*;

for_both_kinds!(an_outside_client_rides_through_a_failover);

const TESTBED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../testbed/testbed");

fn an_outside_client_rides_through_a_failover(kind: Kind) {
    let db = Db::create(kind, json!({"replicas": 2, "externalAccess": {"type": "NodePort"}}));
    let address = |pod: &str| db.resource()["status"]["externalAddresses"][pod].as_str().unwrap().to_owned();
    let ping = Tool::new(
        TESTBED,
        &format!("outside {} -h {} PING", peer_path("redis-cli").display(), db.primary(0).ip()),
    );
    assert!(ping.try_run().unwrap_err().contains("Network is unreachable"));

    let seed = address(if kind == Kind::Cluster { "db-shard-1-0" } else { "db-sentinel-0" });
    let mut clients =
        ["redis-py", "ioredis"].map(|library| db.start_stock_client(&[TESTBED, "outside"], library, &seed));
    db.fail_over_under(&mut clients);
    for counts in clients.map(StockClient::verify) {
        // Replication is asynchronous, so a crash can take the write that was on its way to the replica.
        assert!(counts.lost <= 1 && counts.verified >= 99, "{counts:?}");
    }

    let primary = db.primary(0);
    let inside = match kind {
        Kind::Cluster => db.ask::<String>(&db.primary(1), "CLUSTER NODES"),
        Kind::Sentinel => db
            .ask::<Vec<String>>(&db.pod("db-sentinel-0"), "SENTINEL GET-MASTER-ADDR-BY-NAME mymaster")
            .join(":"),
    };
    assert!(inside.contains(&format!("{}:6379", primary.ip())) && !inside.contains("10.88."), "{inside}");

    // The testbed has no load balancers, so the test gives each Service the status that one would.
    db.edit(json!({"externalAccess": {"type": "LoadBalancer"}})).run();
    eventually(|| ensure(address(primary.name()) == "pending", "it keeps its node port"));
    for pod in db.pods() {
        let status = json!({"status": {"loadBalancer": {"ingress": [{"hostname": format!("{}.example", pod.name())}]}}});
        let patch =
            format!("patch service {}-external --subresource status --type merge --patch", pod.name());
        eventually(|| db.kubectl(&patch).json(&status).try_run());
    }
    db.wait_until_healed();
    let expected = format!("{0}={0}.example:6379", primary.name());
    assert!(db.pods().iter().all(|pod| db.info(pod, "external_addresses").contains(&expected)));

    db.edit(json!({"externalAccess": null})).run();
    eventually(|| {
        let services = list("v1", "Service", &db.namespace);
        ensure(services.iter().all(|it| it["spec"]["type"] == "ClusterIP"), "a pod still has its Service")
    });
}
