//! Joins a cluster's pods into shards, and retires the nodes that are gone.

use std::collections::BTreeMap;

use super::{Order, Step, sizes};
use crate::desired::Desired;
use crate::names::Group;
use crate::observe::{Member, Node, Observed, Pod};

/// Introduces nodes that do not know each other, or that have an old address for each other.
pub fn meet(seen: &Observed) -> Option<Step> {
    let nodes = seen.nodes().filter(|(pod, _)| !pod.deleting);
    let pairs = nodes.clone().flat_map(|one| nodes.clone().map(move |other| (one, other)));
    Step::tell(pairs.filter_map(|((pod, node), (other_pod, other))| {
        // A meeting goes both ways, so of two strangers only one is told.
        let is_left_to_other = pod.seat >= other_pod.seat && !knows(other, pod, node);
        let is_due = pod.seat != other_pod.seat && !knows(node, other_pod, other) && !is_left_to_other;
        Some((pod.seat, Order::Meet(other_pod.ip.filter(|_| is_due)?)))
    }))
}

fn knows(node: &Node, other_pod: &Pod, other: &Node) -> bool {
    node.peer(&other.myself.id).is_some_and(|peer| peer.ip == other_pod.ip)
}

/// Retires the owner of a shard in whose every seat a new, empty node answers. That frees its slots.
pub fn write_off(seen: &Observed) -> Option<Step> {
    let is_lost = |shard: Group, head: &Member| {
        let is_blank = |node: &Node| {
            node.myself.id != head.id && node.myself.follows.is_none() && node.myself.slots.is_empty()
        };
        let blank = seen.pods_of(shard).filter(|pod| pod.cluster_node().is_some_and(is_blank)).count();
        let seats = seen.sets.get(&shard).map_or(usize::MAX, |set| set.size as usize);
        blank > 0 && blank >= seats.max(seen.pods_of(shard).count())
    };
    let (_, head) = heads(seen).into_iter().find(|(shard, head)| is_lost(*shard, head))?;
    let listers = seen.nodes().filter(|(_, node)| node.peer(&head.id).is_some());
    Step::tell(listers.map(|(pod, _)| (pod.seat, Order::Forget(head.id.clone()))))
}

/// Makes each node that has nothing to do a replica in its pod's shard.
pub fn follow(seen: &Observed) -> Option<Step> {
    // The replica of a dead node could neither sync nor take over, and would no longer count as blank.
    let mut heads = heads(seen);
    heads.retain(|_, head| seen.nodes().any(|(_, node)| node.myself.id == head.id));
    Step::tell(seen.nodes().filter_map(|(pod, node)| {
        let head = node.peer(&heads.get(&pod.seat.group)?.id).filter(|head| head.follows.is_none())?;
        // A replica of a node that owns slots is left to the servers, which know of a failover first.
        let is_idle = match &node.myself.follows {
            None => node.myself.slots.is_empty() && !node.migrating,
            Some(id) => *id != head.id && node.peer(id).is_none_or(|followed| followed.slots.is_empty()),
        };
        (is_idle && !pod.deleting).then(|| (pod.seat, Order::Follow(head.id.clone())))
    }))
}

/// The node that the others of each shard should follow: the one with its slots, even if that one is dead.
/// A shard without slots gets a head once all its pods answer, on a machine that has few.
pub fn heads(seen: &Observed) -> BTreeMap<Group, &Member> {
    let mut heads = BTreeMap::new();
    let members = seen.nodes().flat_map(|(_, node)| node.members());
    for member in members.filter(|member| !member.slots.is_empty()) {
        let Some(seat) = member.seat else { continue };
        let head = heads.entry(seat.group).or_insert(member);
        if member.epoch > head.epoch {
            *head = member;
        }
    }
    for (&shard, set) in &seen.sets {
        let nodes = Vec::from_iter(seen.nodes().filter(|(pod, _)| pod.seat.group == shard));
        if heads.contains_key(&shard) || nodes.len() < set.size as usize {
            continue;
        }
        let is_chosen = |node: &Node| {
            node.migrating
                || nodes.iter().any(|(_, mate)| mate.myself.follows.as_ref() == Some(&node.myself.id))
        };
        let neighbours = |pod: &Pod| {
            heads
                .values()
                .filter_map(|head| seen.pods.get(&head.seat?))
                .filter(|it| it.node == pod.node)
                .count()
        };
        let primaries = nodes.iter().filter(|(_, node)| node.myself.follows.is_none());
        if let Some((_, node)) = primaries.min_by_key(|(pod, node)| (!is_chosen(node), neighbours(pod))) {
            heads.insert(shard, &node.myself);
        }
    }
    heads
}

/// Retires nodes whose pod was removed, or came back under another id. Silence alone retires no one.
pub fn forget(want: &Desired, seen: &Observed) -> Option<Step> {
    let sizes = sizes::standing(want, seen);
    let all_answer = seen.nodes().count() == sizes.values().sum::<u32>() as usize;
    let is_gone = |member: &Member| match member.seat.map(|seat| (seat, seen.pods.get(&seat))) {
        Some((_, Some(pod))) => pod.cluster_node().is_some_and(|node| node.myself.id != member.id),
        // While its claim exists, a reversed edit could bring the node back.
        Some((seat, None)) => {
            sizes.get(&seat.group).is_none_or(|&size| seat.ordinal >= size)
                && !seen.claims.contains_key(&seat)
        }
        None => all_answer && !member.reachable && seen.nodes().all(|(_, node)| node.myself.id != member.id),
    };
    let is_needed = |id: &String| {
        seen.nodes().any(|(_, node)| {
            node.myself.follows.as_ref() == Some(id) || node.peer(id).is_some_and(|it| !it.slots.is_empty())
        })
    };
    let listed = seen.nodes().flat_map(|(pod, node)| node.peers.iter().map(move |peer| (pod.seat, peer)));
    let gone = listed.filter(|(_, peer)| is_gone(peer) && !is_needed(&peer.id));
    Step::tell(gone.map(|(seat, peer)| (seat, Order::Forget(peer.id.clone()))))
}
