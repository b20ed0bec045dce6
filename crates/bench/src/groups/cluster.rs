//! Failover and resharding in a cluster.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use redoubt_resp::{Frame, SLOT_COUNT};
use redoubt_testkit::{Cluster, Program, ServerBuilder, Writers, peer_path};

use super::{Group, Trial};
use crate::figure::{Figure, Goal, Unit};
use crate::lab::Lab;
use crate::outage::{FAILURE_TIMEOUT, Fault};

pub const GROUP: Group = Group {
    name: "cluster",
    title: "Cluster: three shards with a replica each, a 5 s node timeout; resharding from two shards to three",
    mean: None,
    trials: &[
        Trial { name: "kill", run: |lab| fail_over(lab, Fault::Kill) },
        Trial { name: "sigterm", run: |lab| fail_over(lab, Fault::Terminate) },
        Trial { name: "freeze", run: |lab| fail_over(lab, Fault::Freeze) },
        Trial { name: "cut", run: |lab| Fault::with_cut(|fault| fail_over(lab, fault)) },
        Trial { name: "restart", run: restart_empty },
        Trial { name: "reshard", run: reshard },
    ],
};

const SHARDS: usize = 3;
const WRITERS_WHILE_RESHARDING: usize = 24;
/// How many keys go into one pipeline while filling.
const FILL_BATCH: u32 = 50_000;
/// How many slots each of the two sources gives, so that a third of all slots move.
const SHARE: usize = SLOT_COUNT / 6;

fn node(lab: &Lab) -> ServerBuilder {
    lab.server().set("cluster-node-timeout", FAILURE_TIMEOUT.as_millis())
}

fn fail_over(lab: &Lab, fault: Fault<'_>) -> Vec<Figure> {
    let mut cluster = Cluster::create(SHARDS, 1, |number| fault.prepare(number, node(lab)));
    let route = cluster.route();
    fault.measure(&mut cluster[0], route, SHARDS)
}

fn fill(cluster: &Cluster, keys: u32) {
    for first in (0..keys).step_by(FILL_BATCH as usize) {
        let set = |number| vec!["SET".into(), format!("key:{number}"), format!("{number:v>100}")];
        let replies = cluster.pipeline((first..keys.min(first + FILL_BATCH)).map(set));
        assert!(replies.iter().all(|reply| reply.as_str() == Some("OK")), "a key was refused");
    }
}

fn count_lost(cluster: &Cluster, keys: u32) -> usize {
    let replies = cluster.pipeline((0..keys).map(|number| vec!["EXISTS".into(), format!("key:{number}")]));
    replies.iter().filter(|reply| reply.as_integer() != Some(1)).count()
}

fn restart_empty(lab: &Lab) -> Vec<Figure> {
    const KEYS: u32 = 3000;
    let mut cluster = Cluster::create(SHARDS, 1, |_| node(lab));
    fill(&cluster, KEYS);
    cluster.wait_for_replicas();
    // Redis writes the snapshot of a full sync to disk, and would load it.
    cluster[0].kill();
    _ = std::fs::remove_file(cluster[0].dir().join("dump.rdb"));
    cluster[0].restart();
    cluster.wait_until_settled();
    let name = format!("primary restarted empty: replicated keys lost, of {KEYS}");
    vec![Figure::new(name, count_lost(&cluster, KEYS) as f64, Unit::Count).goal(Goal::AtMost(0.0))]
}

fn reshard(lab: &Lab) -> Vec<Figure> {
    let keys = lab.count(1_000_000);
    let mut cluster = Cluster::create(2, 0, |_| node(lab));
    let target = cluster.join(node(lab));
    fill(&cluster, keys);
    let writers = Writers::start(&cluster.route(), WRITERS_WHILE_RESHARDING);
    writers.wait_for_progress();

    let start = Instant::now();
    match lab.program {
        Program::Redoubt | Program::Valkey9 => move_atomically(&cluster, target),
        _ => move_key_by_key(&cluster, target),
    }
    let took = start.elapsed();

    writers.wait_for_progress();
    let ledger = writers.stop();
    cluster.wait_until_settled();
    ledger.assert_none_lost(&cluster.route());
    assert_eq!(count_lost(&cluster, keys), 0, "keys were lost");
    let moved =
        cluster.owners().into_iter().filter(|(_, owner)| *owner == target).map(|(range, _)| range.len());
    assert_eq!(moved.sum::<usize>(), 2 * SHARE);

    let row = |peer, ratio| {
        Figure::duration(format!("move a third of the slots, against {peer}"), took)
            .goal(Goal::RatioAtMost(ratio))
    };
    let classic = (lab.program != Program::Valkey9).then(|| row("redis-cli --cluster reshard", 0.2));
    let atomic = (lab.program != Program::Redis8).then(|| row("atomic migration", 1.0));
    let wait = Figure::duration("resharding: longest wait for a write", ledger.longest_gap());
    classic.into_iter().chain(atomic).chain([wait]).collect()
}

fn move_atomically(cluster: &Cluster, target: usize) {
    let (id, mut sources) = (cluster.id(target), [0, 1].map(|node| cluster[node].client()));
    for (source, first) in sources.iter_mut().zip([0, SLOT_COUNT / 2]) {
        source.ok(format!("CLUSTER MIGRATESLOTS SLOTSRANGE {first} {} NODE {id}", first + SHARE - 1));
    }
    for source in &mut sources {
        loop {
            let jobs = source.run("CLUSTER GETSLOTMIGRATIONS");
            match jobs.as_array().and_then(|jobs| jobs.first()?.field("state")).and_then(Frame::as_str) {
                Some("success") => break,
                Some("failed" | "cancelled") | None => panic!("the migration failed: {jobs:?}"),
                Some(_) => std::thread::sleep(Duration::from_millis(5)),
            }
        }
    }
}

fn move_key_by_key(cluster: &Cluster, target: usize) {
    let (seed, from, to) =
        (cluster[0].address(), [0, 1].map(|node| cluster.id(node)).join(","), cluster.id(target));
    let arguments = format!(
        "--cluster reshard {seed} --cluster-from {from} --cluster-to {to} --cluster-slots {} --cluster-yes",
        2 * SHARE
    );
    let status =
        Command::new(peer_path("redis-cli")).args(arguments.split(' ')).stdout(Stdio::null()).status();
    assert!(status.expect("redis-cli starts").success(), "redis-cli could not reshard");
}
