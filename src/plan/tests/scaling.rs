//! Adding and removing shards, copies and Sentinels.

use serde_json::json;

use super::world::*;
use super::*;
use crate::names::Group::{Sentinels, Shard};
use crate::observe::{Cause, View};
use crate::plan::plan;

fn shards(count: u32) -> serde_json::Value {
    json!({"replicas": count, "storage": {"size": "1Gi"}})
}

fn moves(from: u32, slots: &str, to: u32) -> Step {
    tell(
        [seat(from, 0)],
        Order::Move { slots: slots.parse().unwrap(), to: Shard(to), primary: id(seat(to, 0)) },
    )
}

#[test]
fn slots_move_only_between_shards_that_are_well() {
    let growing = || cluster(shards(2)).drained(1, 0);
    check([
        ("new shard", growing(), moves(0, "14336-16383", 1)),
        (
            "its pods are not there",
            cluster(shards(1)).edit(shards(2)),
            wait("db-shard-1-0 does not exist yet"),
        ),
        ("its replica syncs", growing().syncing(seat(1, 1)), wait("db-shard-1-1 is syncing")),
        ("a move is under way", growing().node(seat(0, 0), |it| it.migrating = true), wait("8192 to go")),
        (
            "a move has failed",
            growing().node(seat(0, 0), |it| it.failed_migration = Some("no room".into())),
            Step::hold("MoveFailed", "no room"),
        ),
        ("a failover is under way", growing().silent(seat(0, 0)), Step::hold("NoPrimary", "shard 0")),
    ]);
}

#[test]
fn slots_leave_before_pods_do_and_pods_before_their_claims() {
    let shrinking = cluster(shards(2)).edit(shards(1));
    let drained = shrinking.clone().drained(1, 0);
    let podless = drained.clone().shrunk(Shard(1), 0);
    let stopping = drained.clone().with(|seen| seen.sets.get_mut(&Shard(1)).unwrap().size = 0);
    let claimless = podless.clone().with(|seen| seen.claims.retain(|seat, _| seat.group == Shard(0)));
    let forgotten = claimless.clone().reports(|report| {
        let View::Node(node) = &mut report.view else { return };
        node.peers.retain(|peer| peer.seat.unwrap().group == Shard(0));
    });
    let forget = |at| [0, 1].map(|ordinal| (seat(0, at), Order::Forget(id(seat(1, ordinal)))));
    let full = shrinking.clone().reports(|it| (it.used_memory, it.max_memory) = (60 << 20, 100 << 20));
    check([
        ("owns slots", shrinking, moves(1, "14336-16383", 0)),
        (
            "too much data",
            full,
            Step::hold("DataWouldNotFit", "120 MiB of data would not fit in 1 shards of maxmemory 100"),
        ),
        ("still votes", drained.clone().member(seat(1, 1), |it| it.voter = true), wait("no votes")),
        ("drained", drained.clone(), Step::SetSize(Shard(1), 0)),
        ("reversed", drained.edit(shards(2)), moves(0, "14336-16383", 1)),
        ("pods stopping", stopping, wait("db-shard-1-0 is stopping")),
        ("pods gone", podless, Step::DeleteClaim(seat(1, 0))),
        ("claims gone", claimless, Step::Tell([forget(0), forget(1)].concat())),
        ("forgotten", forgotten, Step::DeleteSet(Shard(1))),
    ]);
}

#[test]
fn a_copy_is_removed_only_if_it_is_not_the_primary_and_the_rest_are_in_sync() {
    let fewer = sentinel(json!({"replicas": 3})).edit(json!({"replicas": 2}));
    let single = cluster(json!({"replicas": 1})).edit(json!({"replicas": 1, "followersPerShard": 0}));
    check([
        ("replica", fewer.clone(), Step::SetSize(Shard(0), 2)),
        ("broken replica", fewer.clone().broken(seat(0, 2)), Step::SetSize(Shard(0), 2)),
        ("another syncs", fewer.clone().syncing(seat(0, 1)), wait("db-server-1 is syncing")),
        (
            "primary",
            fewer.promoted(seat(0, 2), Cause::Failover, 2),
            tell([Sentinels.seat(0)], Order::HandOverTo(seat(0, 0))),
        ),
        (
            "a cluster's primary",
            single.promoted(seat(0, 1), Cause::Failover, 2),
            tell([seat(0, 0)], Order::Succeed),
        ),
    ]);
}

#[test]
fn sentinels_come_and_go_one_at_a_time() {
    let sentinels = |count: u32| json!({"sentinels": count});
    let more = sentinel(sentinels(3)).edit(sentinels(5));
    check([
        ("more", more.clone(), Step::SetSize(Sentinels, 4)),
        ("one is not ready", more.syncing(Sentinels.seat(2)), wait("db-sentinel-2")),
        ("fewer", sentinel(sentinels(5)).edit(sentinels(3)), Step::SetSize(Sentinels, 4)),
    ]);
}

#[test]
fn whatever_may_hold_data_gets_a_stateful_set() {
    let promoted = cluster(shards(2)).promoted(seat(1, 1), Cause::Handover, 2);
    let setless = cluster(shards(2)).edit(shards(1)).with(|seen| seen.sets.clear());
    for (case, world) in [
        ("orphaned pods", setless.clone().with(|seen| seen.claims.clear())),
        ("retained claims", setless.with(|seen| seen.pods.clear())),
        ("scaled by hand", promoted.edit(shards(1)).shrunk(Shard(1), 0)),
    ] {
        assert_eq!(
            plan(&world.want, &world.seen).sizes,
            Some([(Shard(0), 2), (Shard(1), 2)].into()),
            "{case}"
        );
    }
}
