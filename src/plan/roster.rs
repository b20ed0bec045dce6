//! Tells the Sentinels who belongs to the group, and at which addresses.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::{Order, Step, sizes};
use crate::desired::Desired;
use crate::names::{Group, Seat};
use crate::observe::{Observed, Sentinel};

type Roster = BTreeMap<Seat, Option<IpAddr>>;

/// Sends the roster to each Sentinel that has another.
pub fn publish(want: &Desired, seen: &Observed) -> Option<Step> {
    let sizes = sizes::standing(want, seen);
    // A seat without a pod is listed too: its silence must not be taken for emptiness.
    let seats = sizes.iter().flat_map(|(&group, &size)| (0..size).map(move |ordinal| group.seat(ordinal)));
    // A data pod that is leaving may have become the primary, and then needs the Sentinels to hand over.
    let leaving = seen.leavers().map(|pod| pod.seat).filter(|seat| seat.group != Group::Sentinels);
    let roster: Roster =
        seats.chain(leaving).map(|seat| (seat, seen.pods.get(&seat).and_then(|pod| pod.ip))).collect();
    let misinformed = seen.sentinels().filter(|(pod, sentinel)| {
        !pod.deleting && roster.contains_key(&pod.seat) && !agrees(want, pod.seat, sentinel, &roster)
    });
    Step::tell(misinformed.map(|(pod, _)| (pod.seat, Order::Roster(roster.clone().into_iter().collect()))))
}

fn agrees(want: &Desired, own_seat: Seat, sentinel: &Sentinel, roster: &Roster) -> bool {
    // A Sentinel keeps its primary whatever the roster says, and finds its own address itself.
    let primary = sentinel.promotion.as_ref().and_then(|promotion| want.names.seat_of(&promotion.to));
    sentinel.roster.keys().all(|seat| roster.contains_key(seat) || Some(*seat) == primary)
        && roster.iter().all(|(seat, ip)| {
            sentinel
                .roster
                .get(seat)
                .is_some_and(|listed| *seat == own_seat || ip.is_none() || listed.ip == *ip)
        })
}
