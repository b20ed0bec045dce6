//! Forming a deployment, and taking pods back into it.

use serde_json::json;

use super::world::*;
use super::*;
use crate::names::Group;
use crate::observe::Cause;
use crate::slots::Slots;

fn two_shards() -> World {
    cluster(json!({"replicas": 2}))
}

#[test]
fn a_cluster_forms_only_when_every_pod_answers() {
    let take = |shard, slots: &str| (seat(shard, 0), Order::Take(slots.parse().unwrap()));
    let unpaired = |world: World, shard| world.member(seat(shard, 1), |it| it.follows = None);
    let crowded = two_shards().pod(seat(1, 0), |pod| pod.node = Some("node0".into()));
    let half = two_shards().member(seat(1, 0), |it| it.slots = Slots::default());
    check([
        (
            "strangers",
            cluster(json!({"replicas": 1}))
                .node(seat(0, 0), |it| it.peers.clear())
                .node(seat(0, 1), |it| it.peers.clear()),
            tell([seat(0, 0)], Order::Meet(ip(seat(0, 1)))),
        ),
        ("no replica", unpaired(two_shards().blank(), 1), tell([seat(1, 1)], Order::Follow(id(seat(1, 0))))),
        ("heads keep apart", unpaired(crowded.blank(), 1), tell([seat(1, 0)], Order::Follow(id(seat(1, 1))))),
        ("no slots", two_shards().blank(), Step::Tell(vec![take(0, "0-8191"), take(1, "8192-16383")])),
        ("cut short", half, Step::Tell(vec![take(1, "8192-16383")])),
        (
            "a silent pod may own slots",
            two_shards().blank().silent(seat(1, 1)),
            wait("db-shard-1-1 does not answer"),
        ),
        ("formed", two_shards(), Step::Settled),
    ]);
}

#[test]
fn a_pod_that_lost_its_state_rejoins_and_its_former_self_is_retired() {
    let (primary, replica) = (seat(1, 0), seat(1, 1));
    let everyone = [seat(0, 0), seat(0, 1), primary, replica];
    let rejoined = two_shards().reborn(replica).node(replica, |it| it.myself.follows = Some(id(primary)));
    let succeeded = two_shards().promoted(replica, Cause::Failover, 2).reborn(primary);
    let moved = two_shards().pod(replica, |pod| pod.ip = Some(ip(seat(7, 7))));
    check([
        ("replica", two_shards().reborn(replica), tell([replica], Order::Follow(id(primary)))),
        ("replica rejoined", rejoined, tell(everyone, Order::Forget(id(replica)))),
        (
            "primary, not yet failed over",
            two_shards().reborn(primary),
            Step::hold("NoPrimary", "db-shard-1-0 is unassigned"),
        ),
        ("primary, failed over", succeeded, tell([primary], Order::Follow(id(replica)))),
        (
            "both copies",
            two_shards().reborn(primary).reborn(replica),
            tell(everyone, Order::Forget(id(primary))),
        ),
        (
            "one copy may yet return",
            two_shards().reborn(primary).silent(replica),
            Step::hold("NoPrimary", "db-shard-1-0 is unassigned"),
        ),
        ("new address", moved, tell([seat(0, 0), seat(0, 1), primary], Order::Meet(ip(seat(7, 7))))),
        (
            "silence retires no one",
            two_shards().silent(replica),
            wait("db-shard-1-0 is the last good copy of shard 1"),
        ),
        (
            "the operator elects no one",
            two_shards().silent(primary),
            Step::hold("NoPrimary", "shard 1 has no primary"),
        ),
        (
            "shard lost",
            two_shards().silent(primary).silent(replica),
            Step::hold("NoPrimary", "delete those pods"),
        ),
        (
            "no pod answers",
            everyone.into_iter().fold(two_shards(), World::silent),
            Step::hold("NoPrimary", "shard 0 has no primary: db-shard-0-0 does not answer"),
        ),
    ]);
}

#[test]
fn sentinels_are_told_every_seat_and_address() {
    let sentinels = [0, 1, 2].map(|ordinal| Group::Sentinels.seat(ordinal));
    let roster = |servers: &[_]| {
        let listings = servers.iter().copied().chain(sentinels.map(|it| (it, Some(ip(it)))));
        tell(sentinels, Order::Roster(listings.collect()))
    };
    let (one, first) = (sentinel(json!({"replicas": 1})), seat(0, 0));
    let moved = one.clone().pod(first, |pod| pod.ip = Some(ip(seat(7, 7))));
    check([
        ("known", one.clone(), Step::Settled),
        ("new address", moved, roster(&[(first, Some(ip(seat(7, 7))))])),
        (
            "no pod yet",
            one.edit(json!({"replicas": 2})),
            roster(&[(first, Some(ip(first))), (seat(0, 1), None)]),
        ),
    ]);
}

#[test]
fn a_mistake_stops_edits_and_a_pause_stops_repairs_too() {
    let (mistaken, paused) = (json!({"replicas": 2, "config": {"hz": "often"}}), json!({"paused": true}));
    for spec in [&mistaken, &paused] {
        let world = two_shards().edit(spec.clone());
        assert_eq!(crate::plan::plan(&world.want, &world.seen).sizes, None, "{spec}");
    }
    let reborn = two_shards().reborn(seat(1, 1));
    check([
        ("mistake", two_shards().edit(mistaken.clone()), Step::hold("InvalidSpec", "hz")),
        (
            "mistake, with a repair due",
            reborn.clone().edit(mistaken),
            tell([seat(1, 1)], Order::Follow(id(seat(1, 0)))),
        ),
        ("paused", reborn.edit(paused), Step::hold("Paused", "")),
    ]);
}
