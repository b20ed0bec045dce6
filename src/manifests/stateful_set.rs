//! A group's StatefulSet and its disruption budget.

use serde_json::json;

use super::{Manifest, Part, pod};
use crate::desired::Desired;
use crate::names::{DATA_VOLUME, Group};

/// A Sentinel saves a few lines, but few storage classes offer less than this.
const SENTINEL_CLAIM_SIZE: &str = "1Gi";

pub fn stateful_set(want: &Desired, group: Group, size: u32) -> Manifest {
    let labels = want.names.group_labels(group);
    let mut spec = json!({
        "replicas": size,
        "serviceName": want.names.with("pods"),
        "selector": {"matchLabels": labels},
        // No pod is ready until it has met its peers, so they must start together.
        "podManagementPolicy": "Parallel",
        // Only the operator knows which pod can be spared.
        "updateStrategy": {"type": "OnDelete"},
        "template": pod::template(want, group),
    });
    // The StatefulSet's own retention policy stays at Retain: otherwise scaling or deleting it by hand
    // would erase data. The operator deletes claims itself.
    if let Some(storage) = &want.storage {
        let size = if group == Group::Sentinels { SENTINEL_CLAIM_SIZE } else { &storage.size };
        let mut claim =
            json!({"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": size}}});
        if let Some(class) = &storage.storage_class_name {
            claim["storageClassName"] = json!(class);
        }
        spec["volumeClaimTemplates"] = json!([{"metadata": {"name": DATA_VOLUME}, "spec": claim}]);
    }
    Manifest::new(want, Part::StatefulSet, want.names.set(group), labels, json!({"spec": spec}))
}

/// One copy may be away at a time, and a pod that is not in sync can always go.
/// A group of one pod therefore never blocks a drain.
pub fn budget(want: &Desired, group: Group) -> Manifest {
    let labels = want.names.group_labels(group);
    let spec = json!({
        "maxUnavailable": 1,
        "unhealthyPodEvictionPolicy": "AlwaysAllow",
        "selector": {"matchLabels": labels},
    });
    Manifest::new(want, Part::Budget, want.names.set(group), labels, json!({"spec": spec}))
}
