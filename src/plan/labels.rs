//! Which pods the Services should send clients to.
//!
//! The operator's own failure to reach a pod changes nothing, since the operator may be the one that is cut
//! off. Such a pod loses its label when its peers have lost it too, or when another has taken its place.

use crate::names::Seat;
use crate::observe::{Observed, Pod, Role};

/// The pods whose label is wrong, each with the right one. Those that lose the primary's come first.
pub fn corrections(seen: &Observed) -> Vec<(Seat, Option<Role>)> {
    let labels = seen.pods.values().map(|pod| (pod, label(seen, pod)));
    let mut wrong = Vec::from_iter(labels.filter(|(pod, label)| pod.label != *label));
    wrong.sort_by_key(|(pod, label)| (pod.label != Some(Role::Primary), *label != Some(Role::Primary)));
    wrong.into_iter().map(|(pod, label)| (pod.seat, label)).collect()
}

fn label(seen: &Observed, pod: &Pod) -> Option<Role> {
    let primary = seen.primary(pod.seat.group);
    if pod.report.is_err() {
        let is_replaced = pod.label == Some(Role::Primary) && primary.is_some();
        return pod.label.filter(|_| !is_replaced && !is_lost_to_peers(seen, pod.seat));
    }
    if primary.is_some_and(|primary| primary.seat == pod.seat) {
        return Some(Role::Primary);
    }
    [Role::Replica, Role::Sentinel].into_iter().find(|&role| pod.serves_as(role))
}

fn is_lost_to_peers(seen: &Observed, seat: Seat) -> bool {
    let by_nodes =
        seen.nodes().map(|(_, node)| node.peers.iter().any(|it| it.seat == Some(seat) && it.reachable));
    let by_sentinels =
        seen.sentinels().filter_map(|(_, sentinel)| Some(sentinel.roster.get(&seat)?.reachable));
    by_nodes.chain(by_sentinels).map(|reachable| if reachable { -1 } else { 1 }).sum::<i32>() > 0
}
