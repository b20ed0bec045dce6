//! Pod addresses that pass from one pod or deployment to another.

use std::net::Ipv4Addr;

use serde_json::json;

use super::Undo;
use crate::harness::*;

const NODE: &str = "node3";

for_both_kinds!(
    deployments_that_inherit_addresses_do_not_mix,
    pods_that_restart_on_each_others_addresses_lose_nothing
);

fn deployments_that_inherit_addresses_do_not_mix(kind: Kind) {
    // The same name and the same password: only the namespace tells them apart.
    let create = |mut spec: serde_json::Value| {
        let db = Db::prepare(kind);
        db.kubectl("create secret generic db-auth --from-literal=password=shared").run();
        spec["auth"] = json!({"secretName": "db-auth"});
        db.apply("db", spec).run();
        db.wait_until_healed();
        db
    };
    let first = create(json!({"storage": {"size": "1Gi"}}));
    first.fill();
    let stays_on_node = json!({"spec": {
        "nodeSelector": {"kubernetes.io/hostname": NODE},
        "tolerations": [{"key": "node.kubernetes.io/unschedulable"}],
    }});
    let second = create(json!({"replicas": 2, "podTemplate": stays_on_node}));

    first.loses_no_write(|writers| {
        // Their claims tie these pods to the node, so their peers go on calling the old addresses.
        kubectl(&format!("cordon {NODE}")).run();
        let _uncordon = Undo(|| kubectl(&format!("uncordon {NODE}")).run());
        let mut heirs = second.pods();
        for leaver in first.pods().iter().filter(|pod| pod.node() == NODE) {
            first.kubectl(&format!("delete pod {}", leaver.name())).run();
            let is_alike = |pod: &Pod| pod.shard().is_some() == leaver.shard().is_some();
            let heir = heirs.remove(heirs.iter().position(is_alike).expect("a pod of the same kind"));
            offer_next(leaver.ip());
            second.kubectl(&format!("delete pod {}", heir.name())).run();
            second.wait_until_healed();
            assert_eq!(second.pod(heir.name()).ip(), leaver.ip());
            writers.wait_for_progress();
        }
    });
    second.wait_until_healed();
    assert_eq!(first.missing_keys(), 0);
    for pod in second.pods().iter().filter(|pod| pod.shard().is_some()) {
        assert_eq!(second.ask::<usize>(pod, "DBSIZE"), 0, "keys crossed to {}", pod.name());
    }
}

fn pods_that_restart_on_each_others_addresses_lose_nothing(kind: Kind) {
    let template = json!({"spec": {"nodeSelector": {"kubernetes.io/hostname": NODE}}});
    let db =
        Db::create_gated(kind, json!({"replicas": 2, "storage": {"size": "1Gi"}, "podTemplate": template}));
    db.fill();
    let old = db.pods();
    db.loses_no_write(|_| {
        db.has_one_primary_at_a_time(|| {
            db.kubectl("delete pods --all").run();
            for (pod, other) in old.iter().zip(old.iter().cycle().skip(1)) {
                offer_next(other.ip());
                db.admit(pod.name());
                eventually(|| ensure(!db.pod(pod.name()).ip().is_empty(), "it has no address"));
                assert_eq!(db.pod(pod.name()).ip(), other.ip());
            }
        });
    });
    assert_eq!((db.missing_keys(), db.events("DataLost")), (0, vec![]));
}

/// The node deals addresses in turn. This makes a free one the next.
fn offer_next(ip: &str) {
    let before = Ipv4Addr::from_bits(ip.parse::<Ipv4Addr>().unwrap().to_bits() - 1);
    let write = format!("exec {NODE} tee /var/lib/cni/networks/pods/last_reserved_ip.0");
    Tool::new("bash", &format!("e2e/testbed/testbed {write}")).input(before).run();
}
