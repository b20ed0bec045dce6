//! The promise of `durability: Sync`, and the acceptance of a loss.

use serde_json::json;

use super::world::*;
use super::{check, tell, wait};
use crate::observe::{Agreement, View};
use crate::plan::{Order, Step};

/// One of each kind, with the promise in force.
fn synchronous() -> [World; 2] {
    let worlds = [
        cluster(json!({"replicas": 1, "followersPerShard": 2, "durability": "Sync"})),
        sentinel(json!({"durability": "Sync"})),
    ];
    worlds.map(|world| world.reports(|report| report.agreement = Agreement::Sync).reported())
}

impl World {
    /// The reason of the condition `Durable`.
    fn durable(self) -> String {
        let mut conditions = self.status().conditions.into_iter();
        conditions.find(|it| it.type_ == "Durable").unwrap().reason
    }

    fn waiting_for(self, missing: &[&str]) -> World {
        self.report(seat(0, 0), |report| {
            let missing = missing.iter().map(|name| name.to_string()).collect();
            report.agreement = Agreement::Waiting { occasion: "5eed".into(), missing };
            report.unready = Some("waits".into());
        })
    }

    fn accepting(mut self, occasion: &str) -> World {
        self.want.accepted_loss = Some(occasion.into());
        self
    }
}

#[test]
fn a_shard_without_a_majority_waits_until_this_very_loss_is_accepted() {
    let hold = |part: &str| Step::Hold { reason: "MajorityLost", message: part.into() };
    for world in synchronous() {
        let (waiting, last) = (world.clone().waiting_for(&["a", "b"]), world.want.names.pod(seat(0, 2)));
        check([
            ("healthy", world.clone(), Step::Settled),
            ("names the pods", waiting.clone(), hold("waits for a, b with their data")),
            ("all have forgotten", world.clone().waiting_for(&[]), hold(&last)),
            ("names the action", waiting.clone(), hold("db redoubt.dev/accept-loss=5eed")),
            ("an earlier loss was accepted", waiting.clone().accepting("01d"), hold("")),
            ("accepted", waiting.accepting("5eed"), tell([seat(0, 0)], Order::AcceptLoss)),
            (
                "a pod does not count yet",
                world.report(seat(0, 1), |report| report.agreement = Agreement::Forming),
                wait("to count toward a majority"),
            ),
        ]);
    }
}

#[test]
fn a_resource_that_has_lost_every_pod_does_not_start_afresh_unasked() {
    let [cluster, sentinel] = synchronous();
    let forget = |report: &mut crate::observe::Report| {
        report.epoch = 0;
        if let View::Sentinel(sentinel) = &mut report.view {
            (sentinel.promotion, sentinel.roster) = Default::default();
        }
    };
    for world in
        [cluster.member(seat(0, 0), |head| head.slots = Default::default()), sentinel.reports(forget)]
    {
        let world = world.reported();
        let Step::Hold { reason: "MajorityLost", message } = world.step() else {
            panic!("{:?}", world.step())
        };
        let (_, occasion) = message.rsplit_once('=').unwrap();
        assert!(matches!(world.accepting(occasion).step(), Step::Tell(_)));
    }
}

#[test]
fn the_status_says_when_the_promise_is_in_force() {
    let set = |agreement: Agreement| move |report: &mut crate::observe::Report| report.agreement = agreement;
    for world in synchronous() {
        let switching = world.clone().with(|seen| seen.status.conditions.clear());
        for (case, world, reason) in [
            ("healthy", world.clone(), "InForce"),
            ("a pod is down", world.clone().silent(seat(0, 1)), "InForce"),
            ("a pod is down since before the switch", switching.clone().silent(seat(0, 1)), "Forming"),
            ("a pod has not switched", switching.report(seat(0, 1), set(Agreement::Async)), "Forming"),
            ("no majority", world.clone().waiting_for(&[]), "MajorityLost"),
            ("after a loss", world.report(seat(0, 0), set(Agreement::Forming)), "Reforming"),
        ] {
            assert_eq!(world.durable(), reason, "{case}");
        }
    }
    assert_eq!(sentinel(json!({})).durable(), "Async");
}
