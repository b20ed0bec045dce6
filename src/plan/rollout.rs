//! Brings pods up to the current template.
//!
//! Invariant: at most one working pod of the whole resource is away, so an edit that cannot work costs one
//! copy and the voters keep their majority. Sentinels go first, then replicas, and a primary only once it has
//! handed over.

use std::collections::BTreeMap;

use super::Step;
use crate::desired::Desired;
use crate::manifests::{self, Revision};
use crate::names::Group;
use crate::observe::{Observed, Pod, Resizing, Role};

/// The pods that differ from the template, each with the revision that it should have.
pub fn outdated<'a>(want: &Desired, seen: &'a Observed) -> Vec<(&'a Pod, Revision)> {
    let revisions =
        BTreeMap::from_iter(want.sizes.keys().map(|&group| (group, manifests::revision(want, group))));
    let pods = seen.pods.values().filter_map(|pod| Some((pod, revisions.get(&pod.seat.group)?.clone())));
    pods.filter(|(pod, revision)| pod.revision != *revision || pod.resizing == Resizing::Infeasible).collect()
}

/// Replaces a pod that cannot run with an earlier template. It serves no one, so nothing has to be well first.
pub fn replace_broken(want: &Desired, seen: &Observed) -> Option<Step> {
    let is_due =
        |(pod, revision): &(&Pod, Revision)| pod.is_broken() && !pod.deleting && set_has(seen, pod, revision);
    outdated(want, seen).into_iter().find(is_due).map(|(pod, _)| Step::Evict(pod.seat))
}

/// Updates one pod. Every pod must be well.
pub fn update(want: &Desired, seen: &Observed) -> Option<Step> {
    if let Some(pod) = seen.pods.values().find(|pod| pod.resizing == Resizing::UnderWay) {
        return Some(Step::Wait(format!("waiting for the node of {} to resize it", pod.name)));
    }
    let (pod, revision) = outdated(want, seen)
        .into_iter()
        .min_by_key(|(pod, _)| (pod.seat.group != Group::Sentinels, pod.serves_as(Role::Primary)))?;
    let shard = pod.seat.group;
    if !set_has(seen, pod, &revision) {
        return Some(Step::Wait(format!("waiting for the StatefulSet of {shard} to take the new template")));
    }
    if pod.revision.fixed == revision.fixed && pod.revision.resources != revision.resources {
        return Some(Step::Resize(pod.seat));
    }
    match (pod.serves_as(Role::Primary), seen.replicas(shard).next()) {
        (true, Some(heir)) => seen.hand_over(heir),
        (true, None) if want.storage.is_none() => {
            let message = format!(
                "{} holds the only copy of {shard}, in memory; add a replica, or delete the pod to update it \
                 and lose its data",
                pod.name
            );
            Some(Step::hold("UpdateWouldLoseData", message))
        }
        _ => Some(Step::Evict(pod.seat)),
    }
}

/// Whether the pod's successor would have this revision.
fn set_has(seen: &Observed, pod: &Pod, revision: &Revision) -> bool {
    seen.sets.get(&pod.seat.group).is_some_and(|set| set.revision.as_ref() == Some(revision))
}
