//! What the operator costs, and how long a lost node stops writes. These run only by name: `e2e/test kubernetes benchmark`.

use std::time::{Duration, Instant};

use serde_json::json;

use super::Undo;
use super::nodes::{exposed_primary, time_to_write};
use crate::harness::*;

/// Three of the passes that nothing asks for.
const WINDOW: Duration = Duration::from_secs(30);

/// The default `failureTimeout`, and two seconds.
const LONGEST_OUTAGE: Duration = Duration::from_secs(3 + 2);

for_both_kinds!(writes_resume_within_the_failure_timeout_and_two_seconds);

fn writes_resume_within_the_failure_timeout_and_two_seconds(kind: Kind) {
    let db = Db::create(kind, json!({"storage": {"size": "1Gi"}}));
    let outages = [("cut", "heal"), ("power-off", "power-on")].map(|(fault, remedy)| {
        db.wait_until_healed();
        let node = exposed_primary(&db).node().to_owned();
        db.start_writers(&db.entrance());
        let _remedy = Undo(|| testbed(&format!("{remedy} {node}")));
        let start = Instant::now();
        testbed(&format!("{fault} {node}"));
        let outage = start.elapsed() + time_to_write(&db);
        println!("{kind:?}, {fault}: writes through the Service resumed after {outage:.2?}");
        outage
    });
    db.wait_until_healed();
    assert!(outages.iter().all(|outage| *outage < LONGEST_OUTAGE), "{outages:?}");
}

#[test]
fn the_operator_stays_small_and_its_work_is_linear() {
    let db = Db::prepare(Kind::Cluster);
    let [few, many] = [6, 60].map(|count| {
        let resource = |number| {
            let (metadata, spec) = (json!({"name": format!("db{number}")}), json!({"replicas": 1, "followersPerShard": 0}));
            json!({"apiVersion": "redoubt.dev/v1", "kind": "RedisCluster", "metadata": metadata, "spec": spec})
        };
        let items = Vec::from_iter((0..count).map(resource));
        db.kubectl("apply -f -").input(json!({"apiVersion": "v1", "kind": "List", "items": items})).run();
        db.kubectl("wait --for=condition=Ready redisclusters --all --timeout=5m").run();

        let cpu = || Duration::from_nanos(first_number(&operator_file("schedstat")));
        let before = cpu();
        std::thread::sleep(WINDOW);
        let work = cpu() - before;
        let peak = first_number(operator_file("status").split_once("VmHWM:").unwrap().1) >> 10;
        println!("{count} resources: peak memory {peak} MiB; {work:.0?} of CPU in {WINDOW:?} at rest");
        assert!(peak < 64, "{peak} MiB");
        work
    });
    // The margin is for noise.
    assert!(many < few * 10 * 5 / 4, "{few:?}, then {many:?}");
}

/// A file under the operator's `/proc/PID`.
fn operator_file(name: &str) -> String {
    let pid = testbed("exec node1 pgrep --full ^redoubt-operator");
    testbed(&format!("exec node1 cat /proc/{}/{name}", pid.trim()))
}

fn first_number(text: &str) -> u64 {
    text.split_whitespace().next().unwrap().parse().unwrap()
}
