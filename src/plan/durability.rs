//! `durability: Sync`: whether its promise is in force, and what to do when a shard cannot keep it.
//!
//! Invariant: acknowledged writes are given up only on a person's word. That word names one occasion, so an
//! annotation that is left behind accepts no later loss.

use super::{Order, Step};
use crate::api::{Durability, Kind};
use crate::desired::Desired;
use crate::names::{ACCEPT_LOSS, Group, digest};
use crate::observe::{Agreement, Observed, Pod, Report};

/// The reason of the conditions while a shard waits for copies.
const MAJORITY_LOST: &str = "MajorityLost";

fn data_pods(seen: &Observed) -> impl Iterator<Item = &Pod> {
    seen.pods.values().filter(|pod| pod.seat.group != Group::Sentinels)
}

/// Lets a step that would start a shard afresh through, unless that would hide the loss of acknowledged writes.
pub fn guard_fresh_start(want: &Desired, seen: &Observed, step: Step) -> Step {
    let has_history = |pod: &Pod| pod.report.as_ref().is_ok_and(|report| report.epoch > 0);
    let shards = match &step {
        _ if !has_promised(want, seen) => return step,
        Step::Tell(orders) => Vec::from_iter(orders.iter().filter_map(|(seat, order)| match order {
            Order::Take(_) => Some(seat.group),
            Order::Roster(_) if seen.sentinels().all(|(_, it)| it.promotion.is_none()) => {
                (!data_pods(seen).any(has_history)).then_some(Group::Shard(0))
            }
            _ => None,
        })),
        _ => return step,
    };
    let pods = Vec::from_iter(data_pods(seen).filter(|pod| shards.contains(&pod.seat.group)));
    let occasion = digest(&String::from_iter(pods.iter().map(|pod| pod.uid.as_str())));
    match shards.first() {
        Some(&shard) if want.accepted_loss.as_ref() != Some(&occasion) => {
            hold(want, shard, &Vec::from_iter(pods.iter().map(|pod| pod.name.clone())), &occasion)
        }
        _ => step,
    }
}

/// Reports a shard whose primary waits for a majority, or lets it go on if the loss has been accepted.
pub fn await_majority(want: &Desired, seen: &Observed) -> Option<Step> {
    let unserved =
        seen.shards_in_use(want.names.kind).into_iter().filter(|&shard| seen.primary(shard).is_none());
    let waiting = Vec::from_iter(unserved.filter(|_| seen.status.bootstrapped).filter_map(|shard| {
        let waits = seen.pods_of(shard).filter_map(|pod| match &pod.report {
            Ok(Report { agreement: Agreement::Waiting { occasion, missing }, epoch, .. }) => {
                Some((epoch, pod.seat, occasion, missing))
            }
            _ => None,
        });
        waits.max()
    }));
    let accepted = waiting.iter().filter(|(_, _, occasion, _)| want.accepted_loss.as_ref() == Some(occasion));
    Step::tell(accepted.map(|&(_, seat, ..)| (seat, Order::AcceptLoss))).or_else(|| {
        let &(_, seat, occasion, missing) = waiting.first()?;
        // With no copy left that remembers the group, any of them may be the one to return.
        let all = Vec::from_iter((0..want.size(seat.group)).map(|it| want.names.pod(seat.group.seat(it))));
        Some(hold(want, seat.group, if missing.is_empty() { &all } else { missing }, occasion))
    })
}

fn hold(want: &Desired, shard: Group, pods: &[String], occasion: &str) -> Step {
    let (names, kind) = (&want.names, if want.names.kind == Kind::Cluster { "rdc" } else { "rds" });
    let message = format!(
        "{shard} has too few copies to prove that no write is lost, and waits for {} with their data. To accept \
         the loss and go on: kubectl -n {} annotate --overwrite {kind} {} {ACCEPT_LOSS}={occasion}",
        pods.join(", "),
        names.namespace,
        names.resource,
    );
    Step::hold(MAJORITY_LOST, message)
}

/// Waits until every data pod is under the promise. Every pod must be well.
pub fn await_promise(want: &Desired, seen: &Observed) -> Option<Step> {
    let pod = outsider(seen).filter(|_| want.durability == Durability::Sync)?;
    Some(Step::Wait(format!("waiting for {} to count toward a majority", pod.name)))
}

/// A data pod that answers, and is not one of an established group.
fn outsider(seen: &Observed) -> Option<&Pod> {
    data_pods(seen).find(|pod| pod.report.as_ref().is_ok_and(|report| report.agreement != Agreement::Sync))
}

/// Whether the promise has been in force since `durability` was last set to `Sync`.
fn has_promised(want: &Desired, seen: &Observed) -> bool {
    let condition = seen.status.conditions.iter().find(|it| it.type_ == "Durable");
    want.durability == Durability::Sync
        && condition
            .is_some_and(|it| it.status == "True" || it.reason == MAJORITY_LOST || it.reason == "Reforming")
}

/// The truth, reason and message of the condition `Durable`.
pub fn verdict(want: &Desired, seen: &Observed, step: &Step) -> (bool, &'static str, String) {
    let was_in_force = seen.status.conditions.iter().any(|it| it.type_ == "Durable" && it.status == "True");
    let is_asynchronous = |pod: &&Pod| pod.report.as_ref().is_ok_and(|it| it.agreement == Agreement::Async);
    let is_unprotected = |shard: Group| {
        seen.primary(shard)
            .is_some_and(|pod| pod.report.as_ref().is_ok_and(|it| it.agreement == Agreement::Forming))
    };
    let all_agree = || {
        let answers = data_pods(seen).filter(|pod| pod.report.is_ok()).count();
        outsider(seen).is_none() && answers >= want.shards().map(|shard| want.size(shard) as usize).sum()
    };
    // Once made, the promise does not depend on a pod being there: a shard that cannot keep it stops.
    let is_kept = || !data_pods(seen).any(|pod| is_asynchronous(&pod)) && !want.shards().any(is_unprotected);
    match step {
        _ if want.durability == Durability::Async => (
            false,
            "Async",
            "a failover can lose the last writes; set durability to Sync to prevent that".into(),
        ),
        Step::Hold { reason: MAJORITY_LOST, message } if has_promised(want, seen) => {
            (false, MAJORITY_LOST, message.clone())
        }
        _ if (was_in_force && is_kept()) || (all_agree() && seen.is_available(want.names.kind)) => {
            (true, "InForce", "a majority of each shard's copies hold every acknowledged write".into())
        }
        _ => {
            let reason = if has_promised(want, seen) { "Reforming" } else { "Forming" };
            (false, reason, "not every data pod counts toward a majority yet".into())
        }
    }
}
