//! Who serves, who is in sync, and what is wrong with the rest.

use std::collections::BTreeSet;

use super::{Order, Step, sizes};
use crate::api::Kind;
use crate::desired::Desired;
use crate::names::{Group, Seat};
use crate::observe::{Observed, Pod, Report, Role};
use crate::slots::Slots;

impl Observed {
    /// The pod that serves a shard's writes.
    pub(super) fn primary(&self, shard: Group) -> Option<&Pod> {
        let claimants = self.pods_of(shard).filter(|pod| pod.serves_as(Role::Primary));
        claimants.max_by_key(|pod| pod.ready_report().map(|report| report.epoch))
    }

    /// The replicas of a shard that could take over now.
    pub fn replicas(&self, shard: Group) -> impl Iterator<Item = &Pod> {
        self.pods_of(shard).filter(|pod| pod.serves_as(Role::Replica) && pod.ailment().is_none())
    }

    /// The shards to which any node ascribes slots.
    pub(super) fn shards_with_slots(&self) -> BTreeSet<Group> {
        let members = self.nodes().flat_map(|(_, node)| node.members());
        members
            .filter(|member| !member.slots.is_empty())
            .filter_map(|member| Some(member.seat?.group))
            .collect()
    }

    /// The shards that hold data, and so must each have a primary.
    pub(super) fn shards_in_use(&self, kind: Kind) -> BTreeSet<Group> {
        match kind {
            Kind::Cluster => self.shards_with_slots(),
            Kind::Sentinel => [Group::Shard(0)].into(),
        }
    }

    /// The primaries of the shards that hold data.
    pub fn primaries(&self, kind: Kind) -> impl Iterator<Item = &Pod> {
        self.shards_in_use(kind).into_iter().filter_map(|shard| self.primary(shard))
    }

    /// Whether a primary serves every key.
    pub fn is_available(&self, kind: Kind) -> bool {
        let primaries = Vec::from_iter(self.primaries(kind));
        match kind {
            Kind::Cluster => Slots::outside(primaries.into_iter().filter_map(Pod::slots)).is_empty(),
            Kind::Sentinel => !primaries.is_empty(),
        }
    }

    /// What is wrong with the pods in the first `size` seats of a group, a sentence for each.
    pub(super) fn ailments(&self, want: &Desired, group: Group, size: u32) -> impl Iterator<Item = String> {
        (0..size).map(move |ordinal| group.seat(ordinal)).filter_map(|seat| {
            let ailment = self.pods.get(&seat).map_or(Some("does not exist yet"), Pod::ailment)?;
            Some(format!("{} {ailment}", want.names.pod(seat)))
        })
    }

    /// The step that makes `heir` its shard's primary with no write lost.
    pub(super) fn hand_over(&self, heir: &Pod) -> Option<Step> {
        let order = match heir.cluster_node() {
            Some(_) => (heir.seat, Order::Succeed),
            None => {
                let (sentinel, _) = self.sentinels().find(|(pod, _)| pod.ailment().is_none())?;
                (sentinel.seat, Order::HandOverTo(heir.seat))
            }
        };
        Step::tell([order])
    }

    /// The pods that were told to go, and have not gone yet.
    pub(super) fn leavers(&self) -> impl Iterator<Item = &Pod> {
        self.pods.values().filter(|pod| self.is_vacated(pod.seat))
    }

    /// Whether a seat lies beyond the size of its StatefulSet.
    pub(super) fn is_vacated(&self, seat: Seat) -> bool {
        self.sets.get(&seat.group).is_some_and(|set| seat.ordinal >= set.size)
    }
}

impl Pod {
    fn ready_report(&self) -> Option<&Report> {
        self.report.as_ref().ok().filter(|report| report.unready.is_none())
    }

    /// Whether the server says that it is ready in this role.
    pub(super) fn serves_as(&self, role: Role) -> bool {
        let is_idle = role == Role::Primary && self.slots().is_some_and(Slots::is_empty);
        self.ready_report().is_some_and(|report| report.role == role) && !is_idle
    }

    pub fn slots(&self) -> Option<&Slots> {
        self.cluster_node().map(|node| &node.myself.slots)
    }

    /// Whether Kubernetes has tried to run it, and cannot.
    pub(super) fn is_broken(&self) -> bool {
        self.trouble.is_some() && self.report.is_err()
    }

    /// Why it is not joined and in sync, in words that follow its name.
    pub(super) fn ailment(&self) -> Option<&str> {
        match &self.report {
            _ if self.deleting => Some("is stopping"),
            Err(absence) => Some(self.trouble.as_ref().unwrap_or(absence)),
            Ok(Report { unready: Some(why), .. }) => Some(why),
            Ok(report) if report.role == Role::Replica && !report.replicating => {
                Some("has no link to its primary")
            }
            Ok(_) if !self.ready => Some("has not passed its readiness probe yet"),
            Ok(_) => None,
        }
    }
}

/// Holds everything else back while some data is not served.
pub fn await_primaries(want: &Desired, seen: &Observed) -> Option<Step> {
    if seen.is_available(want.names.kind) {
        return None;
    }
    let in_use = seen.shards_in_use(want.names.kind);
    // With no node left to say who owns the slots, the first shard is named: it is never drained.
    let down = match in_use.is_empty() {
        true => Some(Group::Shard(0)),
        false => in_use.into_iter().find(|&shard| seen.primary(shard).is_none()),
    };
    let Some(shard) = down.filter(|_| seen.status.bootstrapped) else {
        return await_pods(want, seen)
            .or_else(|| Some(Step::Wait("waiting for every slot to be served".into())));
    };
    let size = sizes::standing(want, seen).get(&shard).copied().unwrap_or(0);
    let message = format!(
        "{shard} has no primary: {}. If its pods and their data are gone for good, delete those pods and their \
         claims, and it restarts empty",
        summary(seen.ailments(want, shard, size)).unwrap_or_else(|| "an election is under way".into()),
    );
    Some(Step::hold("NoPrimary", message))
}

/// Waits until every pod is joined and in sync.
pub fn await_pods(want: &Desired, seen: &Observed) -> Option<Step> {
    let sizes = sizes::standing(want, seen);
    let ailments = sizes.iter().flat_map(|(&group, &size)| seen.ailments(want, group, size));
    let mut message = summary(ailments.chain(seen.leavers().map(|pod| format!("{} is stopping", pod.name))))?;
    let last_copy = |(&shard, &size): (&Group, &u32)| {
        seen.primary(shard)
            .filter(|_| seen.status.bootstrapped && size > 1 && seen.replicas(shard).next().is_none())
    };
    if let Some(pod) = sizes.iter().find_map(last_copy) {
        message += &format!(
            "; {} is the last good copy of {}, so a drain of its node waits",
            pod.name, pod.seat.group
        );
    }
    Some(match seen.pods.values().any(Pod::is_broken) {
        true => Step::hold("PodCannotRun", message),
        false => Step::Wait(message),
    })
}

/// The first few sentences, and how many more there are.
fn summary(mut sentences: impl Iterator<Item = String>) -> Option<String> {
    let shown = Vec::from_iter(sentences.by_ref().take(2)).join("; ");
    match sentences.count() {
        0 => Some(shown).filter(|shown| !shown.is_empty()),
        more => Some(format!("{shown} (and {more} more)")),
    }
}
