//! Writes with everything on that the operator turns on.

use redoubt_testkit::wait_until;

use super::{Group, Trial};
use crate::figure::{Figure, Goal};
use crate::lab::Lab;
use crate::load::Load;

pub const GROUP: Group = Group {
    name: "pod",
    title: "As a pod runs: cluster mode, a replica on the same core, appendfsync everysec",
    mean: None,
    trials: &[Trial { name: "set", run: set }],
};

fn set(lab: &Lab) -> Vec<Figure> {
    // A replica that is cut off for lagging would leave the whole core to its primary.
    let node = lab.server().set("appendonly", "yes").set("client-output-buffer-limit", "replica 0 0 0");
    let (primary, replica) = (Lab::one_shard_cluster(node.clone()), node.cluster().start());
    let (id, mut client) = (primary.client().text("CLUSTER MYID"), replica.client());
    client.ok(format!("CLUSTER MEET {}", primary.host_and_port()));
    wait_until("the replica to follow", || {
        client.run(format!("CLUSTER REPLICATE {id}")).as_error().is_none()
    });
    wait_until("the replica to sync", || client.info("master_link_status").as_deref() == Some("up"));

    let keys = lab.count(2_000_000);
    let load = Load::set(keys, 32).pipeline(32);
    load.fill(primary.address());
    wait_until("the replica to catch up", || client.integer("DBSIZE") == i64::from(keys));
    vec![lab.throughput("SET, pipelines of 32", &primary, &load).0.goal(Goal::RatioAtLeast(1.5))]
}
