//! Keeps the claims in line with `storage`.

use super::Step;
use crate::api::WhenDeleted;
use crate::desired::Desired;
use crate::names::Group;
use crate::observe::Observed;
use crate::quantity;

pub fn maintain(want: &Desired, seen: &Observed) -> Option<Step> {
    let owns = want.storage.as_ref()?.when_deleted == WhenDeleted::Delete;
    if let Some((&seat, _)) = seen.claims.iter().find(|(_, claim)| claim.owned != owns) {
        return Some(if owns { Step::OwnClaim(seat) } else { Step::DisownClaim(seat) });
    }
    if let Some((&group, set)) = seen.sets.iter().find(|(group, _)| !set_takes_edits(want, seen, **group)) {
        return Some(match set.deleting {
            true => Step::Wait(format!("the StatefulSet of {group} is being replaced")),
            false => Step::ReplaceSet(group),
        });
    }
    None
}

/// Grows a claim. This comes after all else, because a storage class may refuse it for good.
pub fn grow(want: &Desired, seen: &Observed) -> Option<Step> {
    let is_small = |group, size| wanted_size(want, group).is_some_and(|wanted| size < wanted);
    seen.claims
        .iter()
        .find(|(seat, claim)| is_small(seat.group, claim.size))
        .map(|(&seat, _)| Step::GrowClaim(seat))
}

/// Kubernetes refuses any edit of a StatefulSet that would change its claim template.
pub fn set_takes_edits(want: &Desired, seen: &Observed, group: Group) -> bool {
    seen.sets.get(&group).is_none_or(|set| {
        !set.deleting && wanted_size(want, group).is_none_or(|wanted| set.claim_size == Some(wanted))
    })
}

fn wanted_size(want: &Desired, group: Group) -> Option<u64> {
    quantity::bytes(&want.storage.as_ref().filter(|_| group != Group::Sentinels)?.size)
}
