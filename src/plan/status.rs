//! Says what state a resource is in, and why.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};

use super::{Step, backups, bootstrap, durability, events, external, rollout, settings, sharding, sizes};
use crate::api::{Kind, ShardStatus, Status};
use crate::desired::Desired;
use crate::error::Error;
use crate::names::{self, Group, label};
use crate::observe::{Observed, Pod, Role};

/// A condition's truth, reason and message.
type Verdict = (bool, &'static str, String);

/// The status after `step`, which ended in `failure` if there is one.
pub fn status(want: &Desired, seen: &Observed, step: &Step, failure: Option<&Error>, now: &Time) -> Status {
    let kind = want.names.kind;
    let is_available = seen.is_available(kind) && !want.is_bootstrapping();
    let (reason, message, is_stuck) = match (failure, step) {
        (Some(error), _) => (error.reason(), error.to_string(), true),
        (None, Step::Hold { reason, message }) => (*reason, message.clone(), true),
        (None, Step::Settled) => ("Healthy", step.describe(&want.names), false),
        (None, _) => (
            bootstrap::activity(want).unwrap_or_else(|| activity(want, seen)),
            step.describe(&want.names),
            false,
        ),
    };
    let verdict = |holds| (holds, reason, message.clone());
    let is_ready = reason == "Healthy";
    let verdicts = [
        ("Ready", verdict(is_ready)),
        (
            "Available",
            if is_available { (true, "Serving", "all data is served".into()) } else { verdict(false) },
        ),
        ("Progressing", verdict(!is_ready && !is_stuck)),
        ("Degraded", verdict((is_stuck && !want.paused) || reason == "Recovering")),
        ("FaultTolerant", fault_tolerance(want, seen)),
        ("Durable", durability::verdict(want, seen, step)),
    ];
    let sizes = sizes::standing(want, seen);
    let well = seen.pods.values().filter(|pod| pod.ailment().is_none()).count();
    let mut counted = want.names.labels_and(&[(label::COMPONENT, Group::Shard(0).component())]);
    if kind == Kind::Cluster {
        counted.insert(label::ROLE, label::PRIMARY.into());
    }
    Status {
        observed_generation: want.generation,
        conditions: verdicts
            .map(|(name, verdict)| condition(want, seen, name, verdict, now))
            .into_iter()
            .chain(backups::condition(want, seen))
            .collect(),
        replicas: match kind {
            Kind::Cluster => seen.sets.len() as u32,
            Kind::Sentinel => seen.sets.get(&Group::Shard(0)).map_or(0, |set| set.size),
        },
        ready_pods: format!("{well}/{}", sizes.values().sum::<u32>()),
        selector: names::selector(&counted),
        shards: sizes.keys().filter_map(|&group| shard(seen, group)).collect(),
        bootstrapped: seen.status.bootstrapped || is_ready,
        directives: settings::tracked(want, seen),
        backup: backups::status(seen),
        bootstrap: bootstrap::status(want, seen),
        external_addresses: external::status(want, seen),
    }
}

/// The larger job that the current step belongs to. A job is named after the state in which it began, since
/// the last pod to come back looks the same after an update as after a crash.
fn activity(want: &Desired, seen: &Observed) -> &'static str {
    let is_uneven = |&shard: &Group| {
        seen.primary(shard)
            .and_then(Pod::slots)
            .is_some_and(|slots| slots.len() != sharding::share(want, shard))
    };
    let set_sizes = BTreeMap::from_iter(seen.sets.iter().map(|(&group, set)| (group, set.size)));
    let earlier = seen.status.conditions.iter().find(|it| it.type_ == "Ready").map(|it| it.reason.as_str());
    match earlier {
        _ if !seen.status.bootstrapped => "Creating",
        _ if set_sizes != want.sizes || set_sizes.keys().any(is_uneven) => "Scaling",
        _ if !rollout::outdated(want, seen).is_empty() => "Updating",
        Some("Scaling") => "Scaling",
        Some("Updating") => "Updating",
        _ if seen.status.observed_generation != want.generation => "Updating",
        _ if seen.pods.len() == set_sizes.values().sum::<u32>() as usize
            && seen.pods.values().all(|pod| pod.ailment().is_none()) =>
        {
            "Adjusting"
        }
        _ => "Recovering",
    }
}

fn fault_tolerance(want: &Desired, seen: &Observed) -> Verdict {
    let on_one_machine = |shard: &Group| {
        let mut machines = seen.pods_of(*shard).filter(|pod| pod.ailment().is_none()).map(|pod| &pod.node);
        machines.next().is_none_or(|first| machines.all(|machine| machine == first))
    };
    let sentinels =
        Vec::from_iter(seen.pods_of(Group::Sentinels).filter(|pod| pod.serves_as(Role::Sentinel)));
    let survivors = |lost: &&Pod| sentinels.iter().filter(|pod| pod.node != lost.node).count();
    let voters_spread = match want.names.kind {
        Kind::Cluster => seen.nodes().all(|(_, node)| node.voters_spread),
        Kind::Sentinel => {
            2 * sentinels.iter().map(survivors).min().unwrap_or(0) > want.size(Group::Sentinels) as usize
        }
    };
    if want.size(Group::Shard(0)) == 1 {
        (false, "SingleCopy", "there is one copy of the data, so nothing can take over from it".into())
    } else if let Some(shard) = want.shards().find(on_one_machine) {
        (false, "CopiesTogether", format!("{shard} does not have good copies on two nodes"))
    } else if !voters_spread {
        (
            false,
            "VotersTogether",
            "without one node, no majority would be left to vote; run pods on three".into(),
        )
    } else {
        (true, "Spread", "it keeps serving without any one node".into())
    }
}

fn condition(
    want: &Desired,
    seen: &Observed,
    name: &str,
    (holds, reason, message): Verdict,
    now: &Time,
) -> Condition {
    let status = if holds { "True" } else { "False" };
    let unchanged = seen.status.conditions.iter().find(|it| it.type_ == name && it.status == status);
    Condition {
        type_: name.into(),
        status: status.into(),
        reason: reason.into(),
        message,
        observed_generation: Some(want.generation),
        last_transition_time: unchanged.map_or(now, |it| &it.last_transition_time).clone(),
    }
}

/// While a shard has no primary, it keeps the slots and the promotion that it was last seen with.
fn shard(seen: &Observed, group: Group) -> Option<ShardStatus> {
    let Group::Shard(number) = group else { return None };
    let earlier = seen.status.shards.iter().find(|it| it.shard == number).cloned().unwrap_or_default();
    let primary = seen.primary(group);
    let is_drained = seen.is_available(Kind::Cluster) && primary.is_none();
    let slots = primary.and_then(Pod::slots).map(|slots| slots.len() as u16);
    Some(ShardStatus {
        shard: number,
        primary: primary.map(|pod| pod.name.clone()),
        replicas: seen.replicas(group).map(|pod| pod.name.clone()).collect(),
        slots: slots.or(is_drained.then_some(0)).or(earlier.slots),
        last_promotion: events::promotion(seen, group).map(|(id, _)| id).or(earlier.last_promotion),
    })
}
