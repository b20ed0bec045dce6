//! Spreads a cluster's primaries over the machines again, after failovers have gathered them.

use std::time::Duration;

use super::Step;
use crate::observe::{Observed, Pod};

/// How long all must have been well first: a pod that has just failed may fail again.
pub const CALM: Duration = Duration::from_secs(20);

pub fn primaries(seen: &Observed) -> Option<Step> {
    if seen.ready_for < CALM {
        return None;
    }
    let primaries = Vec::from_iter(seen.sets.keys().filter_map(|&shard| seen.primary(shard)));
    let load = |pod: &Pod| primaries.iter().filter(|primary| primary.node == pod.node).count();
    // With a difference of one, the handover would only move the imbalance.
    let heir =
        |primary: &&Pod| seen.replicas(primary.seat.group).find(|replica| load(replica) + 2 <= load(primary));
    seen.hand_over(primaries.iter().find_map(heir)?)
}
