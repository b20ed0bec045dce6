//! Makes a pod its shard's primary when an annotation on it asks for that.

use super::Step;
use crate::observe::{Observed, Role};

/// The annotation goes once the pod is the primary, so a later failover is not undone. Until then, a replica that is
/// out of sync keeps it, and holds nothing back.
pub fn promote(seen: &Observed) -> Option<Step> {
    seen.nominees.iter().filter_map(|seat| seen.pods.get(seat)).find_map(|pod| {
        if pod.serves_as(Role::Primary) || pod.serves_as(Role::Sentinel) {
            return Some(Step::EndNomination(pod.seat));
        }
        seen.hand_over(seen.replicas(pod.seat.group).find(|replica| replica.seat == pod.seat)?)
    })
}
