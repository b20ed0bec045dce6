//! Applies the settings that need no restart.

use super::{Order, Step};
use crate::desired::Desired;
use crate::directives::Values;
use crate::manifests;
use crate::observe::{Observed, Resizing, View};

pub fn apply(want: &Desired, seen: &Observed) -> Option<Step> {
    let values = want.directives.running_values(&seen.status.directives);
    Step::tell(seen.pods.values().filter(|pod| !pod.deleting).filter_map(|pod| {
        let report = pod.report.as_ref().ok()?;
        if let View::Sentinel(sentinel) = &report.view {
            let differs = u128::from(sentinel.failure_timeout_ms) != want.failure_timeout.as_millis();
            return differs.then_some((pod.seat, Order::SetFailureTimeout));
        }
        let mut changes: Values = values.clone();
        changes.retain(|name, value| report.directives.get(name) != Some(value));
        // Data must not be allowed to grow into a memory limit that the pod does not have yet.
        if changes.contains_key("maxmemory")
            && (pod.resizing != Resizing::Done
                || pod.revision.resources != manifests::revision(want, pod.seat.group).resources)
        {
            changes.remove("maxmemory");
        }
        (!changes.is_empty()).then_some((pod.seat, Order::Configure(changes)))
    }))
}

/// The directives to keep track of: those of the spec, and former ones that some pod may still hold.
pub fn tracked(want: &Desired, seen: &Observed) -> Vec<String> {
    let is_reset = |name: &String, default: &String| {
        let mut data_pods = want.shards().flat_map(|shard| seen.pods_of(shard));
        data_pods
            .all(|pod| pod.report.as_ref().is_ok_and(|report| report.directives.get(name) == Some(default)))
    };
    let mut values = want.directives.running_values(&seen.status.directives);
    values.retain(|name, value| want.directives.sets(name) || !is_reset(name, value));
    values.into_keys().collect()
}
