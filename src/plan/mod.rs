//! Decides, with no I/O, what to do next.
//!
//! A plan holds one step. Each step is safe to repeat and leaves a state from which any spec can be reached,
//! so neither a crash of the operator nor an edit that is reversed halfway needs code of its own.

mod backups;
mod bootstrap;
mod claims;
mod durability;
pub mod events;
mod external;
mod health;
pub mod labels;
mod membership;
mod passwords;
mod rollout;
mod roster;
mod settings;
mod sharding;
mod sizes;
mod spread;
pub mod status;
mod step;
mod switchover;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use step::{Order, Step};

use crate::api::Kind;
use crate::desired::Desired;
use crate::names::Group;
use crate::observe::Observed;

#[derive(Debug)]
pub struct Plan {
    /// The StatefulSets to apply, with their sizes. `None` while no edit may reach Kubernetes.
    pub sizes: Option<BTreeMap<Group, u32>>,
    pub step: Step,
}

pub fn plan(want: &Desired, seen: &Observed) -> Plan {
    if want.paused {
        let step = Step::hold("Paused", "spec.paused is set, so nothing is changed or repaired");
        return Plan { sizes: None, step };
    }
    if let Some(mistake) = &want.mistake {
        return Plan {
            sizes: None,
            step: join(want, seen).unwrap_or_else(|| Step::hold("InvalidSpec", mistake)),
        };
    }
    if let Some(step) = bootstrap::await_record(want, seen) {
        return Plan { sizes: None, step };
    }
    let step = backups::defer(seen, next_step(want, seen).unwrap_or(Step::Settled));
    let mut sizes = sizes::standing(want, seen);
    if let Step::SetSize(group, size) = step {
        sizes.insert(group, size);
    }
    sizes.retain(|&group, _| claims::set_takes_edits(want, seen, group));
    Plan { sizes: Some(sizes), step }
}

/// The first step that is due. Repairs come first and wait for nothing; then what needs only the shards that
/// it touches; and last what takes a pod away, for which all must be well.
fn next_step(want: &Desired, seen: &Observed) -> Option<Step> {
    join(want, seen)
        .or_else(|| rollout::replace_broken(want, seen))
        .or_else(|| claims::maintain(want, seen))
        .or_else(|| settings::apply(want, seen))
        .or_else(|| external::maintain(want, seen))
        .or_else(|| passwords::hasten(seen))
        .or_else(|| durability::await_majority(want, seen))
        .or_else(|| health::await_primaries(want, seen))
        .or_else(|| sharding::rebalance(want, seen))
        .or_else(|| switchover::promote(seen))
        .or_else(|| sizes::shrink(want, seen))
        .or_else(|| health::await_pods(want, seen))
        .or_else(|| durability::await_promise(want, seen))
        .or_else(|| sizes::clear_away(want, seen))
        .or_else(|| sizes::add_sentinel(want, seen))
        .or_else(|| passwords::hold(seen))
        .or_else(|| rollout::update(want, seen))
        .or_else(|| passwords::await_servers(seen))
        .or_else(|| claims::grow(want, seen))
        .or_else(|| bootstrap::advance(want, seen))
        .or_else(|| external::await_addresses(want, seen))
        .or_else(|| spread::primaries(seen))
}

/// Makes the servers know each other as they are now.
fn join(want: &Desired, seen: &Observed) -> Option<Step> {
    let guard = |step| durability::guard_fresh_start(want, seen, step);
    match want.names.kind {
        Kind::Cluster => membership::meet(seen)
            .or_else(|| membership::write_off(seen))
            .or_else(|| membership::follow(seen))
            .or_else(|| sharding::assign(want, seen).map(guard))
            .or_else(|| membership::forget(want, seen)),
        Kind::Sentinel => roster::publish(want, seen).map(guard),
    }
}
