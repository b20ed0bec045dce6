//! The programs of `e2e/clients`. They need four toolchains, so only `e2e/clients/run` runs these tests.

use redoubt_resp::SLOT_COUNT;
use redoubt_testkit::{Program, Server, ServerBuilder, StockClient, wait_until};

const PASSWORD: &str = "sesame";

fn member() -> ServerBuilder {
    Server::builder(Program::Redoubt).password(PASSWORD).set("masterauth", PASSWORD)
}

/// Has every library write before and after `disturb`, and then find all that it was promised.
fn write_throughout(arguments: &[&str], disturb: impl FnOnce()) {
    let mut clients = StockClient::LIBRARIES
        .map(|library| StockClient::start(&[], &[&[library], arguments].concat(), Some(PASSWORD)));
    clients.iter_mut().for_each(|client| client.wait_for_writes(20));
    disturb();
    clients.iter_mut().for_each(|client| client.wait_for_writes(20));
    for (library, client) in StockClient::LIBRARIES.into_iter().zip(clients) {
        let counts = client.verify();
        assert!(counts.lost == 0 && counts.verified >= 40, "{library}: {counts:?}");
    }
}

#[test]
#[ignore = "run by e2e/clients/run"]
fn every_library_finds_its_everyday_features() {
    let server = Server::start(Program::Redoubt);
    let address = server.address().to_string();
    for library in StockClient::LIBRARIES {
        StockClient::start(&[], &[library, "tour", &address], None).expect_success();
    }
}

#[test]
#[ignore = "run by e2e/clients/run"]
fn a_bullmq_job_is_delayed_and_retried() {
    let server = member().start();
    StockClient::start(&[], &["bullmq", &server.address().to_string()], Some(PASSWORD)).expect_success();
}

#[test]
#[ignore = "run by e2e/clients/run"]
fn every_library_follows_a_sentinel_through_a_handover() {
    let mut primary = member().start();
    let replica = member().set("replicaof", primary.host_and_port()).start();
    replica.wait_for_info("master_link_status", "up");
    let sentinel = Server::builder(Program::Redoubt)
        .sentinel()
        .password(PASSWORD)
        .set("sentinel monitor group", format!("{} 1", primary.host_and_port()))
        .set("sentinel auth-pass group", PASSWORD)
        .set("sentinel down-after-milliseconds group", 5000)
        .start();
    write_throughout(&["sentinel", &sentinel.address().to_string(), "group"], || {
        assert!(primary.stop().success());
    });
}

#[test]
#[ignore = "run by e2e/clients/run"]
fn every_library_follows_a_cluster_through_a_handover() {
    let nodes = [(); 3].map(|()| member().cluster().start());
    let [first, second, replica] = &nodes;
    let half = SLOT_COUNT / 2;
    first.client().ok(format!("CLUSTER ADDSLOTSRANGE 0 {}", half - 1));
    second.client().ok(format!("CLUSTER ADDSLOTSRANGE {half} {}", SLOT_COUNT - 1));
    for node in [second, replica] {
        node.client().ok(format!("CLUSTER MEET {}", first.host_and_port()));
    }
    for node in &nodes {
        let says = |field, value| node.client().field_of("CLUSTER INFO", field).as_deref() == Some(value);
        wait_until("the cluster is formed", || {
            says("cluster_state", "ok") && says("cluster_known_nodes", "3")
        });
    }
    replica.client().ok(format!("CLUSTER REPLICATE {}", second.client().text("CLUSTER MYID")));
    replica.wait_for_info("master_link_status", "up");
    write_throughout(&["cluster", &first.address().to_string()], || {
        replica.client().ok("CLUSTER FAILOVER");
        replica.wait_for_info("role", "master");
    });
}
