//! What the operator costs. It runs only by name: `e2e/test kubernetes benchmark`.

use std::time::Duration;

use serde_json::json;

use crate::harness::*;

/// Three of the passes that nothing asks for.
const WINDOW: Duration = Duration::from_secs(30);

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
