//! What backups mean for the plan and for the status.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;

use super::{Order, Step};
use crate::api::{BackupPhase, BackupsStatus};
use crate::desired::Desired;
use crate::observe::Observed;

/// Puts off a step that would move slots or take a pod away from under a backup.
pub fn defer(seen: &Observed, step: Step) -> Step {
    let disturbs = match &step {
        Step::Tell(orders) => orders
            .iter()
            .any(|(_, order)| matches!(order, Order::Move { .. } | Order::Succeed | Order::HandOverTo(_))),
        Step::Evict(seat) => !seen.pods[seat].is_broken(),
        Step::SetSize(..) => true,
        _ => false,
    };
    if disturbs && seen.backups.is_running { Step::Wait("waiting for a backup to end".into()) } else { step }
}

/// The last success outlives its RedisBackup.
pub fn status(seen: &Observed) -> Option<BackupsStatus> {
    let mut status = seen.status.backup.clone().unwrap_or_default();
    status.last_schedule_time = status.last_schedule_time.max(seen.backups.last_schedule_time.clone());
    let success = seen.backups.finished.iter().rfind(|it| it.phase == BackupPhase::Completed);
    if let Some(success) = success.filter(|it| it.finished_at >= status.last_success_time) {
        (status.last_success_time, status.last_success_url) =
            (success.finished_at.clone(), success.url.clone());
    }
    Some(status).filter(|status| *status != BackupsStatus::default())
}

/// `BackedUp`: what the last backup to end said of itself.
pub fn condition(want: &Desired, seen: &Observed) -> Option<Condition> {
    let earlier = seen.status.conditions.iter().find(|it| it.type_ == "BackedUp");
    let latest = seen.backups.finished.last().and_then(|status| status.conditions.first());
    let newer = earlier.into_iter().chain(latest).max_by_key(|it| &it.last_transition_time)?;
    Some(Condition { type_: "BackedUp".into(), observed_generation: Some(want.generation), ..newer.clone() })
}
