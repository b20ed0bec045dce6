//! Takes a new resource through its restore or its import.
//!
//! Invariant: data is erased only in the phase `Copying`. The status enters that phase only once every shard has been
//! seen empty, and the servers take no writes from their start until the status has left it.

use super::Step;
use super::events::{Event, Severity};
use crate::api::{BootstrapStatus, Phase, Status};
use crate::desired::Desired;
use crate::names::END_BOOTSTRAP;
use crate::observe::{Attempt, Observed, Report};
use crate::transfer::{Failure, Progress};

/// No pod is made until the status has the source. Otherwise, a field that is removed at once would leave them waiting.
pub fn await_record(want: &Desired, seen: &Observed) -> Option<Step> {
    (want.bootstrap.is_some() && seen.status.bootstrap.is_none())
        .then(|| Step::Wait("noting where the data comes from".into()))
}

/// Comes once all else is settled, since a new primary or a moved slot costs the attempt.
pub fn advance(want: &Desired, seen: &Observed) -> Option<Step> {
    let bootstrap = want.bootstrap.as_ref()?;
    let is_import = bootstrap.source.follow.is_some();
    let hold = |Failure { reason, message }: &Failure| match bootstrap.is_in_spec {
        true => Step::hold(reason, message),
        false => Step::hold(
            reason,
            format!("{message}. To serve what has been copied, annotate the resource {END_BOOTSTRAP}=true"),
        ),
    };
    Some(match (bootstrap.phase, &seen.attempt) {
        (Phase::Skipped, _) if bootstrap.is_in_spec => Step::hold(
            "DataExists",
            "the claims hold data already, so it is served and nothing was copied; remove spec.bootstrap to keep it, \
             or delete the resource and its claims to start afresh",
        ),
        (Phase::Skipped | Phase::Complete | Phase::Abandoned, _) => return None,
        (Phase::Pending, _) => Step::Wait("checking that there is no data yet".into()),
        (_, None | Some(Attempt::Failed { may_retry: true, .. })) => Step::Fill,
        (
            _,
            Some(Attempt::Failed { failure, .. } | Attempt::Running(Progress { trouble: Some(failure), .. })),
        ) => hold(failure),
        (_, Some(Attempt::Succeeded)) => Step::Wait("opening to clients".into()),
        (_, Some(Attempt::Running(Progress { copied, total, lag, .. }))) => Step::Wait(match (lag, total) {
            (Some(lag), _) if bootstrap.is_in_spec => {
                format!("{lag} bytes behind the source; remove bootstrap.follow to cut over")
            }
            (Some(lag), _) => format!("cutting over, {lag} bytes behind the source"),
            (None, Some(total)) => format!("restored {copied} of {total} bytes"),
            (None, None) if is_import => format!("copied {copied} bytes of the source's snapshot"),
            (None, None) => "looking for the backup".into(),
        }),
    })
}

/// The reason of `Ready` while data is being copied.
pub fn activity(want: &Desired) -> Option<&'static str> {
    let bootstrap = want.bootstrap.as_ref().filter(|it| it.phase == Phase::Copying)?;
    Some(match bootstrap.source.follow {
        None => "Restoring",
        Some(_) if bootstrap.is_in_spec => "Following",
        Some(_) => "CuttingOver",
    })
}

pub fn status(want: &Desired, seen: &Observed) -> Option<BootstrapStatus> {
    let (bootstrap, kind) = (want.bootstrap.as_ref()?, want.names.kind);
    let reports = || seen.primaries(kind).filter_map(|pod| pod.report.as_ref().ok());
    let is_closed =
        |report: &Report| report.directives.get("ingest-mode").is_some_and(|mode| mode == bootstrap.mode());
    let phase = match bootstrap.phase {
        phase if phase.is_over() || want.paused => phase,
        _ if seen.attempt == Some(Attempt::Succeeded) => Phase::Complete,
        _ if bootstrap.is_abandoned => Phase::Abandoned,
        Phase::Pending if reports().any(|report| !report.is_empty) => Phase::Skipped,
        Phase::Pending if seen.is_available(kind) && reports().all(is_closed) => Phase::Copying,
        phase => phase,
    };
    let progress = match &seen.attempt {
        Some(Attempt::Running(progress)) => Some(progress),
        _ => None,
    };
    Some(BootstrapStatus {
        phase,
        source: bootstrap.source.clone(),
        copied_bytes: progress.map(|it| it.copied),
        total_bytes: progress.and_then(|it| it.total),
        lag_bytes: progress.filter(|it| it.trouble.is_none()).and_then(|it| it.lag),
    })
}

pub fn event(seen: &Observed, status: &Status) -> Option<Event> {
    let (before, after) = (seen.status.bootstrap.as_ref()?, status.bootstrap.as_ref()?);
    let (severity, reason, message) = match (after.phase, &after.source.backup, &after.source.follow) {
        _ if before.phase == after.phase => return None,
        (Phase::Complete, Some(backup), _) => {
            (Severity::Normal, "Restored", format!("restored {}", backup.url))
        }
        (Phase::Complete, _, Some(source)) => (
            Severity::Normal,
            "CutOver",
            format!("caught up with {}:{}, and follows it no more", source.host, source.port),
        ),
        (Phase::Skipped, ..) => {
            (Severity::Warning, "BootstrapSkipped", "there is data already, and it is kept".into())
        }
        (Phase::Abandoned, ..) => {
            (Severity::Warning, "BootstrapAbandoned", "serving a copy that may be incomplete".into())
        }
        _ => return None,
    };
    Some(Event { severity, reason, message, occasion: String::new() })
}
