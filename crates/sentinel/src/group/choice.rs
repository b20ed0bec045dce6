//! Choosing the next primary from the servers' reports.
//!
//! Invariant: silence never counts as emptiness. Either some replica was following the primary until about
//! when it failed, or every server must report before one is chosen.

use std::cmp::Reverse;
use std::time::Duration;

use redoubt_replication::Offset;

use crate::Epoch;
use crate::link::Key;
use crate::wire::Report;

/// One of the group's servers.
pub(super) struct Candidate<'a> {
    pub key: Key,
    pub label: String,
    /// It is the primary in the current configuration.
    pub is_incumbent: bool,
    /// `None` if it has not reported.
    pub report: Option<&'a Report>,
}

/// How much a server holds. Offsets only compare within one primary's reign, so the reign comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Holding {
    anything: bool,
    reign: Epoch,
    offset: Offset,
}

struct Ranked<'a> {
    candidate: &'a Candidate<'a>,
    report: &'a Report,
    holding: Holding,
    is_current: bool,
}

/// The server to promote when the primary has failed, or the labels of those to wait for.
///
/// A replica whose link has been down for longer than `staleness` is not current. `force` accepts whatever
/// the servers that have not reported, or cannot be promoted, would lose.
pub(super) fn successor(
    candidates: &[Candidate],
    staleness: Duration,
    force: bool,
) -> Result<Key, Vec<String>> {
    let missing: Vec<String> =
        candidates.iter().filter(|c| c.report.is_none()).map(|c| c.label.clone()).collect();
    let has_group = candidates.iter().filter_map(|it| it.report).any(|it| it.says(|status| status.in_group));
    let (pool, barred): (Vec<Ranked>, Vec<Ranked>) = candidates
        .iter()
        .filter_map(|candidate| {
            let report = candidate.report?;
            let (holding, is_current) = (holding(report, candidates), is_current(report, staleness));
            Some(Ranked { candidate, report, holding, is_current })
        })
        .partition(|ranked| {
            // An incumbent that follows a live primary has been replaced, though we may not know by whom.
            let is_eligible = if ranked.candidate.is_incumbent {
                !ranked.report.is_linked()
            } else {
                ranked.report.priority != 0
            };
            is_eligible && !ranked.report.is_leaving() && (ranked.report.status.is_some() || !has_group)
        });

    let fullest = pool.iter().max_by_key(|ranked| {
        let is_serving = ranked.report.is_open_primary() && ranked.holding.anything;
        let preference = (is_serving, ranked.candidate.is_incumbent, ranked.is_current);
        (ranked.holding, preference, Reverse(tie_break(ranked.candidate, ranked.report)))
    });
    let Some(fullest) = fullest else { return Err(missing) };
    // Under `durability sync` the copies themselves see to it that the winner holds every write.
    if !force && !has_group {
        if !missing.is_empty() && !pool.iter().any(|ranked| ranked.is_current) {
            return Err(missing);
        }
        let fuller = barred.iter().filter(|ranked| !fullest.is_current && ranked.holding > fullest.holding);
        let fuller: Vec<String> = fuller.map(|ranked| ranked.candidate.label.clone()).collect();
        if !fuller.is_empty() {
            return Err(fuller);
        }
    }
    // As in Redis, priority outranks the offset among replicas that are all about as current.
    let preferred = pool
        .iter()
        .filter(|ranked| ranked.is_current && !ranked.report.is_primary() && !fullest.report.is_primary())
        .filter(|ranked| (ranked.holding.anything, ranked.holding.reign) == (true, fullest.holding.reign))
        .min_by_key(|ranked| order_of_preference(ranked.candidate, ranked.report));
    let preferred = preferred.filter(|ranked| ranked.report.priority < fullest.report.priority);
    Ok(preferred.unwrap_or(fullest).candidate.key)
}

/// The replica to hand over to, from among those that the primary feeds.
pub(super) fn heir(candidates: &[Candidate]) -> Option<Key> {
    let reported = candidates.iter().filter_map(|candidate| Some((candidate, candidate.report?)));
    reported
        .filter(|(_, report)| {
            report.is_linked() && report.priority != 0 && !report.says(|status| status.stopping)
        })
        .min_by_key(|(candidate, report)| order_of_preference(candidate, report))
        .map(|(candidate, _)| candidate.key)
}

/// Whether a server holds a copy of the group's data at all.
pub(super) fn holds_data(report: &Report) -> bool {
    match (&report.status, &report.upstream) {
        (Some(status), _) => status.holds_data,
        (None, Some(upstream)) => upstream.up || upstream.down_for.is_some() || report.offset > 1,
        (None, None) => report.offset > 0,
    }
}

fn holding(report: &Report, candidates: &[Candidate]) -> Holding {
    let reports = || candidates.iter().filter_map(|candidate| candidate.report);
    let shares_history = |other: &&Report| other.history.is_some() && other.history == report.history;
    let stated = |report: &Report| report.status.as_ref().map(|status| status.data_epoch);
    // A node learns its reign a moment after it syncs, and Redis never does, but the history gives it away.
    let reign = reports().filter(shares_history).chain([report]).filter_map(stated).max();
    // Reports are taken at different instants, and a replica cannot really be ahead of the primary it follows.
    let is_followed = report.is_open_primary() && reports().filter(shares_history).any(Report::is_linked);
    Holding {
        anything: holds_data(report),
        reign: reign.filter(|_| holds_data(report)).unwrap_or(0),
        offset: if is_followed { Offset::MAX } else { report.offset },
    }
}

fn is_current(report: &Report, staleness: Duration) -> bool {
    match (&report.status, &report.upstream) {
        (Some(status), _) => status.holds_data && status.current_ago.is_some_and(|ago| ago <= staleness),
        (None, upstream) => {
            holds_data(report)
                && upstream
                    .as_ref()
                    .and_then(|upstream| upstream.down_for)
                    .is_none_or(|down| down <= staleness)
        }
    }
}

fn order_of_preference<'a>(candidate: &'a Candidate, report: &'a Report) -> impl Ord + 'a {
    (report.priority, Reverse(report.offset), tie_break(candidate, report))
}

/// Redis breaks ties by run id. Names make the first primary of a new group predictable.
fn tie_break<'a>(candidate: &'a Candidate, report: &'a Report) -> (u32, &'a str) {
    let is_named = report.says(|status| status.identity.member.is_some());
    (report.priority, if is_named { &candidate.label } else { &report.run_id })
}

#[cfg(test)]
mod tests {
    use redoubt_replication::Address;

    use super::*;
    use crate::wire::{Status, Upstream};

    const STALENESS: Duration = Duration::from_secs(30);

    fn node(reign: Epoch, offset: Offset, current_ago: Option<u64>) -> Report {
        Report {
            run_id: "run".into(),
            upstream: Some(Upstream { address: Address::new("10.0.0.1", 6379), up: false, down_for: None }),
            history: None,
            offset,
            priority: 100,
            announced: true,
            replicas: Vec::new(),
            status: Some(Status {
                data_epoch: reign,
                holds_data: offset > 0,
                current_ago: current_ago.map(Duration::from_secs),
                ..Status::default()
            }),
        }
    }

    fn replica(offset: Offset) -> Option<Report> {
        Some(node(2, offset, Some(1)))
    }

    fn restarted(offset: Offset) -> Option<Report> {
        let mut report = Report { upstream: None, ..node(2, offset, None) };
        report.status.as_mut()?.closed = true;
        Some(report)
    }

    fn with_priority(priority: u32, report: Option<Report>) -> Option<Report> {
        Some(Report { priority, ..report? })
    }

    fn stopping(mut report: Option<Report>) -> Option<Report> {
        report.as_mut()?.status.as_mut()?.stopping = true;
        report
    }

    /// Chooses among servers 0, 1 and 2, of which 0 is the incumbent.
    fn choose(reports: &[Option<Report>; 3], force: bool) -> Result<Key, String> {
        let candidates: Vec<_> = (0..)
            .zip(reports)
            .map(|(key, report)| Candidate {
                key,
                label: key.to_string(),
                is_incumbent: key == 0,
                report: report.as_ref(),
            })
            .collect();
        successor(&candidates, STALENESS, force).map_err(|labels| labels.join(","))
    }

    #[test]
    fn the_server_that_holds_most_wins_and_silence_is_not_emptiness() {
        let waits = |labels: &str| Err(labels.to_owned());
        for (case, reports, choice) in [
            ("highest offset", [None, replica(5), replica(9)], Ok(2)),
            ("one current replica is enough", [None, replica(5), None], Ok(1)),
            ("later reign", [None, replica(5), Some(node(1, 9, Some(1)))], Ok(1)),
            ("priority", [None, with_priority(1, replica(5)), replica(9)], Ok(1)),
            ("priority 0", [None, replica(5), with_priority(0, replica(9))], Ok(1)),
            ("stopping", [None, replica(5), stopping(replica(9))], Ok(1)),
            ("restarted empty", [restarted(0), replica(5), replica(4)], Ok(1)),
            ("restarted with more", [restarted(9), replica(5), replica(4)], Ok(0)),
            ("restarted with as much", [restarted(5), replica(5), replica(4)], Ok(0)),
            ("empty, and one is silent", [restarted(0), restarted(0), None], waits("2")),
            ("from disk, and one is silent", [None, restarted(5), restarted(4)], waits("0")),
            ("long disconnected", [None, Some(node(2, 5, Some(31))), None], waits("0,2")),
            (
                "only one that may not lead has data",
                [restarted(0), with_priority(0, replica(5)), restarted(0)],
                waits("1"),
            ),
            ("all empty", [restarted(0), restarted(0), restarted(0)], Ok(0)),
            ("all from disk", [restarted(4), restarted(5), restarted(3)], Ok(1)),
        ] {
            assert_eq!(choose(&reports, false), choice, "{case}");
        }
    }

    #[test]
    fn force_goes_on_without_the_silent() {
        assert_eq!(choose(&[None, restarted(4), restarted(5)], true), Ok(2));
    }
}
