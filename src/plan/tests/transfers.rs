//! Backups, restores, imports, switchovers and outside addresses.

use serde_json::{Value, json};

use super::world::*;
use super::{check, tell, wait};
use crate::api::Phase;
use crate::observe::Attempt;
use crate::plan::{Order, Step};
use crate::transfer::{Failure, Progress};

fn following() -> Value {
    json!({"bootstrap": {"follow": {"host": "old"}}})
}

impl World {
    /// The status has reached `phase`, and the servers run with the directives of that.
    fn in_phase(mut self, phase: Phase) -> World {
        self.want.bootstrap.as_mut().unwrap().phase = phase;
        self.seen.status.bootstrap = Some(Default::default());
        self
    }

    fn attempt(self, attempt: Attempt) -> World {
        self.with(|seen| seen.attempt = Some(attempt))
    }

    fn next_phase(&self) -> Phase {
        self.status().bootstrap.unwrap().phase
    }
}

#[test]
fn data_is_copied_only_into_shards_that_are_empty_and_closed_to_writes() {
    let pending = cluster(following()).in_phase(Phase::Pending);
    let open = |report: &mut crate::observe::Report| {
        drop(report.directives.insert("ingest-mode".into(), "off".into()))
    };
    for (case, world, phase) in [
        ("empty", pending.clone(), Phase::Copying),
        ("one key", pending.clone().report(seat(2, 0), |report| report.is_empty = false), Phase::Skipped),
        ("a silent shard", pending.clone().silent(seat(2, 0)), Phase::Pending),
        ("still open", pending.clone().report(seat(2, 0), open), Phase::Pending),
        ("done", pending.clone().in_phase(Phase::Copying).attempt(Attempt::Succeeded), Phase::Complete),
        ("for good", pending.clone().in_phase(Phase::Complete), Phase::Complete),
    ] {
        assert_eq!(world.next_phase(), phase, "{case}");
    }
}

#[test]
fn an_attempt_starts_only_when_all_is_settled_and_never_after_the_end() {
    let copying = cluster(following()).in_phase(Phase::Copying);
    let failed =
        |may_retry| Attempt::Failed { failure: Failure::new("SourceRefused", "the password"), may_retry };
    let lagging = Attempt::Running(Progress { lag: Some(7), ..Progress::default() });
    check([
        ("unrecorded", cluster(following()), wait("noting")),
        ("unchecked", copying.clone().in_phase(Phase::Pending), wait("checking")),
        ("due", copying.clone(), Step::Fill),
        ("a pod is away", copying.clone().syncing(seat(0, 1)), wait("is syncing")),
        ("running", copying.clone().attempt(lagging), wait("7 bytes behind")),
        ("failed", copying.clone().attempt(failed(false)), Step::hold("SourceRefused", "the password")),
        ("rested", copying.clone().attempt(failed(true)), Step::Fill),
        (
            "skipped",
            copying.clone().in_phase(Phase::Skipped),
            Step::hold("DataExists", "remove spec.bootstrap"),
        ),
        ("complete", copying.clone().in_phase(Phase::Complete), Step::Settled),
    ]);
}

#[test]
fn a_backup_holds_back_moves_and_handovers_but_no_repair() {
    let busy = |world: World| world.with(|seen| seen.backups.is_running = true);
    let nominated = cluster(json!({})).with(|seen| seen.nominees = vec![seat(1, 1)]);
    check([
        ("scaling in", busy(cluster(json!({})).edit(json!({"replicas": 2}))), wait("a backup")),
        ("a switchover", busy(nominated.clone()), wait("a backup")),
        ("afterwards", nominated.clone(), tell([seat(1, 1)], Order::Succeed)),
        ("at rest", busy(cluster(json!({}))), Step::Settled),
        (
            "promoted",
            busy(nominated.with(|seen| seen.nominees = vec![seat(1, 0)])),
            Step::EndNomination(seat(1, 0)),
        ),
    ]);
}

#[test]
fn pods_learn_their_outside_addresses_and_lose_their_services() {
    let spec = json!({"replicas": 1, "followersPerShard": 0, "externalAccess": {"type": "LoadBalancer"}});
    let expose = |world: World, seat, address| world.with(|seen| drop(seen.exposed.insert(seat, address)));
    let pending = expose(cluster(spec), seat(0, 0), None)
        .reports(|report| report.external_addresses = Some(String::new()));
    let given = expose(pending.clone(), seat(0, 0), Some(("lb.example".into(), 6379)));
    check([
        ("pending", pending.clone(), wait("db-shard-0-0-external")),
        ("given", given, tell([seat(0, 0)], Order::Advertise("db-shard-0-0=lb.example:6379".into()))),
        ("scaled in", expose(pending, seat(1, 0), None), Step::DeleteService(seat(1, 0))),
        ("turned off", expose(cluster(json!({})), seat(0, 0), None), Step::DeleteService(seat(0, 0))),
    ]);
}
