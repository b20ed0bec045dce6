//! How many pods each StatefulSet has.
//!
//! Invariant: a pod is removed only when what it holds is safe elsewhere. Data pods are added at once. Sentinels
//! come and go one at a time, so that a majority before a change overlaps every majority after it.

use std::collections::BTreeMap;

use super::{Step, health};
use crate::desired::Desired;
use crate::names::Group;
use crate::observe::Observed;

/// The sizes that need no step. A missing StatefulSet is made large enough for every pod and claim that may
/// hold data, wanted or not, so that their data leaves by the usual steps.
pub fn standing(want: &Desired, seen: &Observed) -> BTreeMap<Group, u32> {
    let mut sizes = want.sizes.clone();
    let members = seen.nodes().flat_map(|(_, node)| node.members());
    let owners = members.filter(|member| !member.slots.is_empty()).filter_map(|member| member.seat);
    let occupied =
        seen.pods.keys().chain(seen.claims.keys()).copied().filter(|it| !seen.sets.contains_key(&it.group));
    for seat in occupied.chain(owners.filter(|seat| !seen.pods.contains_key(seat))) {
        let size = sizes.entry(seat.group).or_default();
        *size = (seat.ordinal + 1).max(*size);
    }
    for (&group, set) in &seen.sets {
        let size = sizes.entry(group).or_default();
        *size = match group {
            Group::Shard(_) => set.size.max(*size),
            // Fewer than a spec allows were set by hand.
            Group::Sentinels => set.size.max(3),
        };
    }
    sizes
}

/// Removes a pod, or all those of a drained shard. The pods that go need not be well.
pub fn shrink(want: &Desired, seen: &Observed) -> Option<Step> {
    let (&group, set) = seen.sets.iter().find(|(group, set)| set.size > want.size(**group))?;
    if want.size(group) == 0 {
        return Some(empty(seen, group));
    }
    let size = set.size - 1;
    if seen.leavers().next().is_some() || seen.ailments(want, group, want.size(group)).next().is_some() {
        return health::await_pods(want, seen);
    }
    if seen.primary(group).is_some_and(|primary| primary.seat.ordinal >= want.size(group)) {
        return seen.hand_over(seen.replicas(group).next()?);
    }
    Some(Step::SetSize(group, size))
}

fn empty(seen: &Observed, shard: Group) -> Step {
    let mut members = seen.nodes().flat_map(|(_, node)| node.members());
    match members
        .any(|it| it.seat.is_some_and(|seat| seat.group == shard) && (it.voter || !it.slots.is_empty()))
    {
        true => Step::Wait(format!("waiting for every node to learn that {shard} has no slots and no votes")),
        false => Step::SetSize(shard, 0),
    }
}

/// Deletes what removed pods leave behind, so that a pod that takes the seat later starts empty.
/// A shard's StatefulSet goes last: without it, the claims would be taken for data to recover.
pub fn clear_away(want: &Desired, seen: &Observed) -> Option<Step> {
    let claim =
        seen.claims.keys().find(|&&seat| seen.is_vacated(seat) && seat.ordinal >= want.size(seat.group));
    let set = seen.sets.iter().find(|(group, set)| set.size == 0 && want.size(**group) == 0);
    claim.map(|&seat| Step::DeleteClaim(seat)).or(set.map(|(&group, _)| Step::DeleteSet(group)))
}

pub fn add_sentinel(want: &Desired, seen: &Observed) -> Option<Step> {
    let size = seen.sets.get(&Group::Sentinels)?.size;
    (size < want.size(Group::Sentinels)).then_some(Step::SetSize(Group::Sentinels, size + 1))
}
