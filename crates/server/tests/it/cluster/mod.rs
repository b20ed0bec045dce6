//! Clusters of real processes.

mod commands;
mod failover;
mod migration;
mod peers;

use redoubt_testkit::{Cluster, Program, Server, ServerBuilder};

/// So long that a test which passes cannot have waited for it.
const LONG_TIMEOUT_MS: u32 = 600_000;

/// A node whose peers never suspect it for being slow.
fn patient_node() -> ServerBuilder {
    Server::builder(Program::Redoubt)
        .set("cluster-node-timeout", LONG_TIMEOUT_MS)
        .set("cluster-allow-replica-migration", "no")
}

/// Writes `count` keys all over the slots, and waits until the replicas have them.
fn fill(cluster: &Cluster, count: usize) {
    let replies = cluster.pipeline((0..count).map(|n| vec!["SET".into(), format!("key:{n}"), n.to_string()]));
    assert!(replies.iter().all(|reply| reply.as_str() == Some("OK")), "{:?}", replies.first());
    cluster.wait_for_replicas();
}

/// Checks that the owners of the slots hold what [`fill`] wrote.
#[track_caller]
fn assert_filled(cluster: &Cluster, count: usize) {
    let replies = cluster.pipeline((0..count).map(|n| vec!["GET".into(), format!("key:{n}")]));
    for (n, reply) in replies.iter().enumerate() {
        assert_eq!(reply.as_str(), Some(&*n.to_string()), "key:{n} gave {reply:?}");
    }
}
