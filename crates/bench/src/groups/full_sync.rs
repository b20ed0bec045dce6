//! How long a new replica takes to copy its primary.

use std::time::Instant;

use redoubt_testkit::wait_until;

use super::{Group, Trial};
use crate::figure::{Figure, Goal};
use crate::lab::Lab;
use crate::load::Load;

pub const GROUP: Group = Group {
    name: "full-sync",
    title: "Full sync: a core each for primary and replica, diskless on both sides, no delay",
    mean: None,
    trials: &[Trial { name: "strings", run: strings }],
};

fn strings(lab: &Lab) -> Vec<Figure> {
    // The values do not compress, so trying would only slow the peers down. Nor do they go through a file.
    let primary = lab.server().set("rdbcompression", "no").start();
    let replica = lab.server_on(lab.cores.generator).set("repl-diskless-load", "on-empty-db").start();
    let keys = lab.count(3_000_000);
    Load::set(keys, 100).pipeline(32).fill(primary.address());

    let mut client = replica.client();
    let started = Instant::now();
    client.ok(format!("REPLICAOF {}", primary.host_and_port()));
    wait_until("the replica to sync", || {
        client.field_of("INFO replication", "master_link_status").as_deref() == Some("up")
    });
    let elapsed = started.elapsed();
    assert_eq!(client.integer("DBSIZE"), i64::from(keys));
    vec![Figure::duration("Copy 3 million 100-byte values", elapsed).goal(Goal::RatioAtMost(0.5))]
}
