//! Rollouts, settings, claims, passwords and the spread of primaries.

use serde_json::json;

use super::world::*;
use super::*;
use crate::names::Group::{Sentinels, Shard};
use crate::observe::{Cause, Resizing};
use crate::plan::spread::CALM;

#[test]
fn a_rollout_takes_one_pod_at_a_time_and_primaries_last() {
    let rolling = cluster(json!({"replicas": 2})).edit(json!({"replicas": 2, "image": "new"}));
    let canary = rolling.clone().updated(seat(0, 1));
    let replicas_done = canary.clone().updated(seat(1, 1));
    let reverted = canary.clone().broken(seat(0, 1)).edit(json!({"replicas": 2}));
    let lagging = rolling.clone().with(|seen| seen.sets.get_mut(&Shard(0)).unwrap().revision = None);
    let single = |storage| {
        let spec = |image| json!({"replicas": 1, "followersPerShard": 0, "storage": storage, "image": image});
        cluster(spec("old")).edit(spec("new"))
    };
    check([
        ("first", rolling, Step::Evict(seat(0, 1))),
        ("the StatefulSet lags", lagging, wait("new template")),
        ("syncing", canary.clone().syncing(seat(0, 1)), wait("db-shard-0-1 is syncing")),
        ("cannot work", canary.clone().broken(seat(0, 1)), Step::hold("PodCannotRun", "ErrImagePull")),
        ("reverted", reverted, Step::Evict(seat(0, 1))),
        ("second", canary, Step::Evict(seat(1, 1))),
        ("primary", replicas_done.clone(), tell([seat(0, 1)], Order::Succeed)),
        ("handed over", replicas_done.promoted(seat(0, 1), Cause::Handover, 2), Step::Evict(seat(0, 0))),
        (
            "Sentinels first",
            sentinel(json!({})).edit(json!({"image": "new"})),
            Step::Evict(Sentinels.seat(0)),
        ),
        ("only copy, on disk", single(json!({"size": "1Gi"})), Step::Evict(seat(0, 0))),
        ("only copy, in memory", single(json!(null)), Step::hold("UpdateWouldLoseData", "db-shard-0-0")),
    ]);
}

#[test]
fn resources_change_in_place_and_maxmemory_follows_them() {
    let limit = |memory| json!({"replicas": 1, "resources": {"limits": {"memory": memory}}});
    let (replica, growing) = (seat(0, 1), cluster(limit("1G")).edit(limit("2G")));
    let resized = |how| growing.clone().updated(replica).pod(replica, |pod| pod.resizing = how);
    let maxmemory = Order::Configure([("maxmemory".into(), "1400000000".into())].into());
    check([
        ("asked", growing.clone(), Step::Resize(replica)),
        ("under way", resized(Resizing::UnderWay), wait("resize")),
        ("done", resized(Resizing::Done), tell([replica], maxmemory)),
        ("no room on its node", resized(Resizing::Infeasible), Step::Evict(replica)),
    ]);
}

#[test]
fn live_settings_are_applied_and_reset_when_they_leave_the_spec() {
    let hz = |value: &str| tell([seat(0, 0)], Order::Configure([("hz".into(), value.into())].into()));
    let (plain, tuned) = (json!({"replicas": 1}), json!({"replicas": 1, "config": {"hz": 50}}));
    let untuned =
        sentinel(tuned.clone()).edit(plain.clone()).with(|seen| seen.status.directives = vec!["hz".into()]);
    let patient = sentinel(json!({})).edit(json!({"failureTimeout": "9s"}));
    check([
        ("set", sentinel(plain).edit(tuned), hz("50")),
        ("removed", untuned, hz("10")),
        ("failure timeout", patient, tell([0, 1, 2].map(|it| Sentinels.seat(it)), Order::SetFailureTimeout)),
    ]);
}

#[test]
fn claims_follow_the_storage_settings() {
    let storage = |size, fate| json!({"replicas": 1, "storage": {"size": size, "whenDeleted": fate}});
    let world = cluster(storage("1Gi", "Retain"));
    let larger = world.clone().edit(storage("2Gi", "Retain"));
    let replaced =
        larger.clone().with(|seen| seen.sets.get_mut(&Shard(0)).unwrap().claim_size = Some(2 << 30));
    let owned = world.clone().with(|seen| seen.claims.get_mut(&seat(0, 1)).unwrap().owned = true);
    check([
        ("larger", larger, Step::ReplaceSet(Shard(0))),
        ("replaced", replaced, Step::GrowClaim(seat(0, 0))),
        ("delete", world.edit(storage("1Gi", "Delete")), Step::OwnClaim(seat(0, 0))),
        ("retain", owned, Step::DisownClaim(seat(0, 1))),
    ]);
}

#[test]
fn primaries_are_spread_once_all_has_been_calm() {
    let gathered = cluster(json!({})).promoted(seat(0, 1), Cause::Failover, 2);
    let calm = |world: World| world.with(|seen| seen.ready_for = CALM);
    check([
        ("too soon", gathered.clone(), Step::Settled),
        ("calm", calm(gathered), tell([seat(0, 0)], Order::Succeed)),
        ("as even as can be", calm(cluster(json!({"replicas": 4}))), Step::Settled),
    ]);
}

#[test]
fn new_passwords_are_hastened_to_the_pods_and_waited_for() {
    let (one, other) = (seat(0, 0), seat(0, 1));
    let rotated = cluster(json!({"replicas": 1}))
        .with(|seen| seen.secrets.users_files = [("server.acl".into(), "new".into())].into());
    let half = rotated.clone().report(one, |report| report.users_file = "new".into());
    let prompted = half.clone().pod(other, |pod| pod.refreshed_for = Some("new".into()));
    let done = half.clone().report(other, |report| report.users_file = "new".into());
    let locked_out = half.pod(other, |pod| pod.report = Err(crate::links::REFUSES_PASSWORD.into()));
    let misspelt = prompted.clone().report(other, |report| report.users_error = Some("+gte".into()));
    let missing = done.clone().with(|seen| seen.secrets.problem = Some(("NoPassword", "Secret app".into())));
    check([
        ("rotated", rotated, Step::Refresh(vec![one, other])),
        ("prompted", prompted, wait("db-shard-0-1 to read the new passwords")),
        ("done", done, Step::Settled),
        ("locked out", locked_out, Step::Refresh(vec![other])),
        ("a bad rule", misspelt, Step::hold("InvalidUser", "+gte")),
        (
            "no update without a Secret",
            missing.edit(json!({"replicas": 1, "image": "new"})),
            Step::hold("NoPassword", "app"),
        ),
    ]);
}
