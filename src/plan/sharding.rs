//! Gives each of a cluster's shards an equal share of the slots.

use super::{Order, Step, health, membership};
use crate::desired::Desired;
use crate::names::Group;
use crate::observe::{Observed, Pod};
use crate::slots::{SLOT_COUNT, Slots};

/// The most slots in one move: a failed move starts over, and an edit takes effect only between moves.
const LARGEST_MOVE: usize = 2048;

/// Assigns the slots that no node has an owner for. Every pod must answer: a silent one might own them.
pub fn assign(want: &Desired, seen: &Observed) -> Option<Step> {
    let free = Slots::outside(seen.nodes().flat_map(|(_, node)| node.members()).map(|member| &member.slots));
    if free.is_empty() || seen.nodes().count() < seen.sets.values().map(|set| set.size as usize).sum() {
        return None;
    }
    let (heads, mut free) = (membership::heads(seen), free.iter());
    let mut orders = Vec::new();
    for shard in want.shards() {
        let head = heads.get(&shard)?;
        let slots = Slots::from_iter(free.by_ref().take(share(want, shard).saturating_sub(head.slots.len())));
        if !slots.is_empty() {
            orders.push((head.seat?, Order::Take(slots)));
        }
    }
    Step::tell(orders)
}

/// Moves slots from the shard with the largest surplus to the first that is short of its share.
pub fn rebalance(want: &Desired, seen: &Observed) -> Option<Step> {
    let owners = Vec::from_iter(seen.shards_with_slots().into_iter().filter_map(|shard| seen.primary(shard)));
    let owned = |shard| seen.primary(shard).and_then(Pod::slots).map_or(0, Slots::len);
    let surplus = |pod: &Pod| owned(pod.seat.group).saturating_sub(share(want, pod.seat.group));
    if seen.nodes().any(|(_, node)| node.migrating) {
        let left: usize = owners.iter().map(|pod| surplus(pod)).sum();
        return Some(Step::Wait(format!("moving slots, {left} to go")));
    }
    let giver = *owners.iter().filter(|pod| surplus(pod) > 0).max_by_key(|pod| surplus(pod))?;
    let taker = want.shards().find(|&shard| owned(shard) < share(want, shard))?;
    let source = giver.cluster_node()?;
    if let Some(cause) = &source.failed_migration {
        return Some(Step::hold(
            "MoveFailed",
            format!("slots could not leave {}: {cause}", giver.seat.group),
        ));
    }
    if let Some(hold) = check_room(want, &owners) {
        return Some(hold);
    }
    let Some(target) =
        ready_head(want, seen, taker).filter(|id| source.peer(id).is_some_and(|it| it.reachable))
    else {
        return health::await_pods(want, seen).or_else(|| Some(Step::Wait(format!("{taker} is joining"))));
    };
    let count = surplus(giver).min(share(want, taker) - owned(taker)).min(LARGEST_MOVE);
    let slots = source.myself.slots.iter().skip(source.myself.slots.len() - count).collect();
    Step::tell([(giver.seat, Order::Move { slots, to: taker, primary: target })])
}

/// The id of a shard's head, if its replicas are in sync: data must not move to where it has fewer copies.
fn ready_head(want: &Desired, seen: &Observed, shard: Group) -> Option<String> {
    let head = *membership::heads(seen).get(&shard)?;
    let is_running = seen.pods.get(&head.seat?).is_some_and(|pod| pod.report.is_ok() && !pod.deleting);
    let copies = 1 + seen.replicas(shard).count();
    (is_running && copies >= want.size(shard) as usize).then(|| head.id.clone())
}

/// Holds a scale-in after which an equal share of the data would exceed some shard's `maxmemory`.
fn check_room(want: &Desired, owners: &[&Pod]) -> Option<Step> {
    let reports = || owners.iter().filter_map(|pod| pod.report.as_ref().ok());
    let shards = want.shards().count();
    let used: u64 = reports().map(|report| report.used_memory).sum();
    let limit = reports().map(|report| report.max_memory).filter(|&limit| limit > 0).min()?;
    (owners.len() > shards && used / shards as u64 > limit).then(|| {
        let message = format!(
            "{} MiB of data would not fit in {shards} shards of maxmemory {} MiB; raise the memory, delete keys, \
             or keep more shards",
            used.div_ceil(1 << 20),
            limit >> 20,
        );
        Step::hold("DataWouldNotFit", message)
    })
}

/// How many slots a shard should own. The first shards take one more each, for the remainder.
pub fn share(want: &Desired, shard: Group) -> usize {
    let shards = want.shards().count();
    match shard {
        Group::Shard(number) if (number as usize) < shards => {
            SLOT_COUNT / shards + usize::from((number as usize) < SLOT_COUNT % shards)
        }
        _ => 0,
    }
}
