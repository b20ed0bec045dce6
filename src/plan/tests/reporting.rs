//! Labels, conditions and events.

use serde_json::json;

use super::world::*;
use crate::names::Group::Sentinels;
use crate::observe::{Cause, Role};
use crate::plan::{events, labels};

#[test]
fn labels_follow_the_servers_and_not_the_operators_own_reach() {
    let (old, heir) = (seat(0, 0), seat(0, 1));
    for world in [cluster(json!({})), sentinel(json!({}))] {
        let promoted = world.clone().promoted(heir, Cause::Failover, 2);
        for (case, world, corrections) in [
            ("healthy", world.clone(), vec![]),
            ("hidden from the operator", world.clone().hidden(old), vec![]),
            ("lost to its peers", world.clone().silent(heir), vec![(heir, None)]),
            ("syncing", world.syncing(heir), vec![(heir, None)]),
            ("failed over", promoted.clone().hidden(old), vec![(old, None), (heir, Some(Role::Primary))]),
            ("returned", promoted, vec![(old, Some(Role::Replica)), (heir, Some(Role::Primary))]),
        ] {
            assert_eq!(labels::corrections(&world.seen), corrections, "{case}");
        }
    }
    let lost = Sentinels.seat(1);
    assert_eq!(labels::corrections(&sentinel(json!({})).silent(lost).seen), [(lost, None)]);
}

#[test]
fn conditions_say_what_state_it_is_in() {
    let world = || cluster(json!({}));
    for (world, reason, holding) in [
        (world(), "Healthy", "Ready Available FaultTolerant"),
        (sentinel(json!({})), "Healthy", "Ready Available FaultTolerant"),
        (cluster(json!({"followersPerShard": 0})), "Healthy", "Ready Available"),
        (world().blank(), "Creating", "Progressing FaultTolerant"),
        (world().edit(json!({"replicas": 2})), "Scaling", "Available Progressing FaultTolerant"),
        (world().edit(json!({"image": "new"})), "Updating", "Available Progressing FaultTolerant"),
        (world().silent(seat(0, 1)), "Recovering", "Available Progressing Degraded"),
        (world().silent(seat(0, 0)), "NoPrimary", "Degraded"),
        (world().edit(json!({"paused": true})), "Paused", "Available FaultTolerant"),
    ] {
        let conditions = world.status().conditions;
        let held =
            Vec::from_iter(conditions.iter().filter(|it| it.status == "True").map(|it| it.type_.as_str()));
        assert_eq!((conditions[0].reason.as_str(), held.join(" ").as_str()), (reason, holding));
    }
}

#[test]
fn at_rest_the_status_does_not_change() {
    for world in [cluster(json!({})).reported(), sentinel(json!({})).reported()] {
        assert_eq!(world.status(), world.seen.status);
    }
}

#[test]
fn each_change_is_reported_once() {
    let (group, shards) = (sentinel(json!({})).reported(), cluster(json!({"replicas": 2})).reported());
    let failed_over = shards.clone().promoted(seat(1, 1), Cause::Failover, 2);
    let afresh = group.clone().pod(seat(0, 0), |pod| pod.uid = "another".into());
    for (world, expected) in [
        (failed_over.clone(), "Failover: shard 1: db-shard-1-0 failed, and db-shard-1-1 took over"),
        (failed_over.clone().reported(), ""),
        (
            failed_over.reported().promoted(seat(1, 1), Cause::Failover, 4),
            "Failover: shard 1: db-shard-1-0 failed, and db-shard-1-1 took over",
        ),
        (
            group.promoted(seat(0, 2), Cause::Handover, 2),
            "Handover: shard 0: db-server-0 handed over to db-server-2",
        ),
        (afresh, "DataLost: shard 0: every copy was lost, so db-server-0 serves it empty"),
        (shards.drained(1, 0), "SlotsMoved: 8192 slots moved to shard 0, which now owns 16384"),
    ] {
        let events = events::since_last_status(&world.want, &world.seen, &world.status());
        let lines = Vec::from_iter(events.iter().map(|event| format!("{}: {}", event.reason, event.message)));
        assert_eq!(lines.join("\n"), expected);
    }
}
