//! Atomic slot migration.

use redoubt_resp::key_slot;
use redoubt_testkit::{Authority, Cluster, DEADLINE, Dump, Ports, Writers, wait_for, wait_until};

use super::{assert_filled, fill, patient_node};

const KEYS: usize = 2000;
/// The type of the bus messages with which two shards change the owner of slots.
const TRANSFER: u16 = 0x5203;

fn start_moving(cluster: &Cluster, source: usize, ranges: &str, target: usize) {
    cluster[source]
        .client()
        .ok(format!("CLUSTER MIGRATESLOTS SLOTSRANGE {ranges} NODE {}", cluster.id(target)));
}

/// A field of the node's latest migration.
fn latest(cluster: &Cluster, node: usize, field: &str) -> String {
    let jobs = cluster[node].client().run("CLUSTER GETSLOTMIGRATIONS");
    jobs.as_array().unwrap().first().and_then(|job| job.field(field)?.as_str()).unwrap_or_default().into()
}

#[track_caller]
fn wait_for_state(cluster: &Cluster, node: usize, state: &str) {
    wait_until(&format!("the migration to be {state}"), || latest(cluster, node, "state") == state);
}

#[track_caller]
fn outcome(cluster: &Cluster, node: usize) -> String {
    let is_final = |state: &String| ["success", "failed", "cancelled"].contains(&state.as_str());
    wait_for("the migration to end", || Some(latest(cluster, node, "state")).filter(is_final))
}

/// Waits until the primaries hold `count` keys between them, and each replica as many as its primary.
#[track_caller]
fn wait_for_exact_keys(cluster: &Cluster, count: usize, copies: usize) {
    let total = || cluster.nodes().iter().map(|node| node.client().integer("DBSIZE") as usize).sum::<usize>();
    wait_until("keys to be only where their slots are", || total() == count * copies);
}

#[test]
fn slots_move_under_writes_without_an_error_or_a_loss() {
    let mut cluster =
        Cluster::create(2, 1, |_| patient_node().password("secret").set("masterauth", "secret"));
    let new = cluster.join(patient_node().password("secret").set("masterauth", "secret"));
    fill(&cluster, KEYS);
    let route = cluster.route().password("secret").patience(DEADLINE);
    let writers = Writers::start(&route, 8);
    writers.wait_for_progress();

    let (new_id, other_id) = (cluster.id(new), cluster.id(1));
    cluster[0].client().ok(format!(
        "CLUSTER MIGRATESLOTS SLOTSRANGE 0 99 200 4999 NODE {new_id} SLOTSRANGE 5000 8191 NODE {other_id}"
    ));
    start_moving(&cluster, 1, "12000 16383", new);
    let expected =
        [(0..=99, new), (100..=199, 0), (200..=4999, new), (5000..=11999, 1), (12000..=16383, new)];
    wait_until("the slots to move", || cluster.owners() == expected);
    assert_eq!(outcome(&cluster, new), "success");

    writers.wait_for_progress();
    let ledger = writers.stop();
    assert_eq!(ledger.failures(), [""; 0]);
    ledger.assert_none_lost(&route);
    assert_filled(&cluster, KEYS);
    for node in cluster.nodes() {
        let errors = node.client().text("INFO errorstats");
        assert!(!errors.contains("ASK") && !errors.contains("TRYAGAIN"), "{errors}");
    }
}

#[test]
fn every_type_arrives_with_the_writes_made_on_the_way() {
    let cluster = Cluster::create(2, 0, |_| patient_node());
    let (mut source, mut target) = (cluster[0].client(), cluster[1].client());
    let mut run = |lines: &[&str]| {
        lines.iter().for_each(|line| assert_eq!(source.run(line).as_error(), None, "{line}"));
        Dump::of(&mut source)
    };
    run(&[
        "SET {b}string 1 EX 9000",
        "RPUSH {b}list a b c",
        "SADD {b}set x y",
        "ZADD {b}zset 1.5 m",
        "HSET {b}hash f v g w",
        "HEXPIRE {b}hash 9000 FIELDS 1 f",
        "XADD {b}stream 1-1 f v",
        "XGROUP CREATE {b}stream group 0",
        "FUNCTION LOAD \"#!lua name=library\\nredis.register_function('one', function() return 1 end)\"",
        "DEBUG HALT-SLOT-MIGRATIONS streaming",
    ]);
    start_moving(&cluster, 0, "0 8191", 1);
    wait_for_state(&cluster, 0, "streaming");
    assert_eq!(target.texts("KEYS *"), [""; 0], "keys on their way are not listed");
    let before = run(&[
        "INCR {b}string",
        "LMOVE {b}list {b}other LEFT LEFT",
        "SPOP {b}set",
        "EVAL \"redis.call('DEL', KEYS[1]) redis.call('SET', KEYS[2], 'new')\" 2 {b}zset {b}new",
        "XREADGROUP GROUP group reader STREAMS {b}stream >",
    ]);

    let (mut blocked, mut listener) = (cluster[0].client(), cluster[0].client());
    blocked.send("BLPOP {b}nothing 0");
    listener.run("SSUBSCRIBE b");
    source.ok("DEBUG HALT-SLOT-MIGRATIONS none");
    assert_eq!(outcome(&cluster, 1), "success");
    assert_eq!(before.differences(&Dump::of(&mut target)), [""; 0]);
    assert_eq!(
        blocked.read().as_error(),
        Some(&*format!("MOVED {} {}", key_slot(b"b"), cluster[1].address()))
    );
    assert_eq!(listener.read().as_array().unwrap()[0].as_str(), Some("sunsubscribe"));
    wait_until("the source to delete its copy", || source.integer("DBSIZE") == 0);
}

#[test]
fn a_huge_key_travels_in_small_commands() {
    let cluster = Cluster::create(2, 0, |_| patient_node());
    let (mut source, mut target) = (cluster[0].client(), cluster[1].client());
    let add =
        |batch| ["SADD".into(), "b".into()].into_iter().chain((0..1000).map(move |n| format!("{batch}:{n}")));
    source.pipeline((0..100).map(|batch| add(batch).collect::<Vec<String>>()));
    start_moving(&cluster, 0, "0 8191", 1);
    assert_eq!(outcome(&cluster, 1), "success");
    assert_eq!(target.integer("SCARD b"), 100_000);
    let calls =
        |command| target.info(command).unwrap().split(['=', ',']).nth(1).unwrap().parse::<usize>().unwrap();
    let [commands, chunks] = ["cmdstat_sadd", "cmdstat_cluster|syncslots"].map(calls);
    assert!(commands > 1000 && chunks > 10, "{commands} commands in {chunks} chunks");
}

#[test]
fn a_target_without_room_refuses_or_backs_out() {
    let cluster = Cluster::create(2, 0, |_| patient_node());
    let (mut source, mut target) = (cluster[0].client(), cluster[1].client());
    let used: usize = target.info("used_memory").unwrap().parse().unwrap();
    target.ok(format!("CONFIG SET maxmemory {}", used + (2 << 20)));
    let grow = "SETRANGE b 4000000 x";

    source.ok("DEBUG HALT-SLOT-MIGRATIONS streaming");
    start_moving(&cluster, 0, "0 8191", 1);
    wait_for_state(&cluster, 0, "streaming");
    source.integer(grow);
    source.ok("DEBUG HALT-SLOT-MIGRATIONS none");
    assert_eq!(outcome(&cluster, 0), "failed");
    assert!(latest(&cluster, 0, "message").ends_with("no room for the slots under maxmemory"));
    wait_until("the target to delete its copy", || target.integer("DBSIZE") == 0);

    start_moving(&cluster, 0, "0 8191", 1);
    assert_eq!(outcome(&cluster, 0), "failed");
    assert!(latest(&cluster, 0, "message").contains("they take about"));
    assert_eq!(source.integer("APPEND b y"), 4_000_002);
}

#[test]
fn a_cancel_or_a_flush_leaves_the_slots_with_the_source() {
    let cluster = Cluster::create(2, 0, |_| patient_node());
    fill(&cluster, KEYS);
    let (mut source, mut writer) = (cluster[0].client(), cluster[0].client());
    assert_eq!(source.error("CLUSTER CANCELSLOTMIGRATIONS"), "ERR No migrations ongoing");
    source.ok("DEBUG HALT-SLOT-MIGRATIONS paused");
    start_moving(&cluster, 0, "0 8191", 1);
    wait_for_state(&cluster, 0, "paused");
    let again = format!("CLUSTER MIGRATESLOTS SLOTSRANGE 5 5 NODE {}", cluster.id(1));
    assert_eq!(source.error(again), "ERR Slot 5 is already being migrated");
    writer.send("SET b held");
    wait_until("the write to be held", || source.info("blocked_clients").as_deref() == Some("1"));
    assert!(source.run("GET b").is_null());

    source.ok("CLUSTER CANCELSLOTMIGRATIONS");
    assert_eq!(writer.read().as_str(), Some("OK"));
    assert_eq!([outcome(&cluster, 0), outcome(&cluster, 1)], ["cancelled", "failed"]);
    wait_for_exact_keys(&cluster, KEYS + 1, 1);

    start_moving(&cluster, 0, "0 8191", 1);
    wait_for_state(&cluster, 0, "paused");
    cluster[1].client().ok("FLUSHALL");
    source.ok("DEBUG HALT-SLOT-MIGRATIONS none");
    assert_eq!(outcome(&cluster, 0), "failed");
    assert_eq!(source.text("GET b"), "held");
}

#[test]
fn the_bus_and_both_ways_of_moving_keys_work_over_tls() {
    let (authority, ports) = (Authority::new(), Ports::claim(2));
    let tls_port = |node: usize| ports.first() + node as u16;
    let node = |n| {
        patient_node()
            .cluster()
            .tls(&authority)
            .set("tls-port", tls_port(n))
            .set("tls-cluster", "yes")
            .start()
    };
    let cluster = Cluster::of(vec![node(0), node(1)]);
    let (mut source, mut target) = (cluster[0].client(), cluster[1].client());
    source.ok("CLUSTER ADDSLOTSRANGE 0 16383");
    source.ok(format!("CLUSTER MEET 127.0.0.1 {}", tls_port(1)));
    wait_until("the nodes to meet", || cluster.info(1, "redoubt_voters") == "1");
    cluster.wait_until_settled();
    source.ok("SET a 1");
    source.ok("SET b 2");

    start_moving(&cluster, 0, "0 8191", 1);
    assert_eq!(outcome(&cluster, 1), "success");
    assert_eq!(target.text("GET b"), "2");
    assert_eq!(source.error("GET b"), format!("MOVED {} 127.0.0.1:{}", key_slot(b"b"), tls_port(1)));

    target.ok(format!("CLUSTER SETSLOT {} IMPORTING {}", key_slot(b"a"), cluster.id(0)));
    source.ok(format!("MIGRATE 127.0.0.1 {} a 0 60000", tls_port(1)));
    target.ok("ASKING");
    assert_eq!(target.text("GET a"), "1");
}

/// Runs a migration up to `step`, and keeps it there.
fn halt_at(cluster: &Cluster, step: &str, ranges: &str, [source, target]: [usize; 2]) {
    let drop_transfers = format!("DEBUG DROP-CLUSTER-PACKET-FILTER {TRANSFER}");
    match step {
        "committing" => cluster[target].client().ok(drop_transfers),
        // The source has let go, and the target waits to hear so.
        "success" => cluster[source].client().ok(drop_transfers),
        _ => cluster[source].client().ok(format!("DEBUG HALT-SLOT-MIGRATIONS {step}")),
    }
    start_moving(cluster, source, ranges, target);
    wait_for_state(cluster, source, step);
}

/// Kills one node at each step of a migration, and brings it back once writes go on without it.
fn kill_at_each_step(side: usize, is_primary: bool) {
    let mut cluster = Cluster::create(2, 1, |_| patient_node());
    fill(&cluster, KEYS);
    let writers = Writers::start(&cluster.route(), 4);
    for step in ["connecting", "snapshotting", "streaming", "paused", "committing", "success"] {
        writers.wait_for_progress();
        let pair = [cluster.owner(0), cluster.owner(16383)];
        let pair = if cluster.owner(1) == pair[0] { pair } else { [pair[1], pair[0]] };
        halt_at(&cluster, step, "1 8000", pair);

        let victim = if is_primary { pair[side] } else { (pair[side] + 2) % 4 };
        cluster[victim].kill();
        for node in (0..4).filter(|&node| node != victim) {
            cluster[node].client().ok("DEBUG HALT-SLOT-MIGRATIONS none");
            cluster[node].client().ok("DEBUG DROP-CLUSTER-PACKET-FILTER -1");
        }
        writers.wait_for_progress();
        cluster[victim].restart();
        wait_until("the migration to be over", || {
            (0..4).all(|node| ["", "success", "failed"].contains(&&*latest(&cluster, node, "state")))
        });
        cluster.wait_until_settled();
        assert_filled(&cluster, KEYS);
        wait_for_exact_keys(&cluster, KEYS + 4, 2);
    }
    writers.stop().assert_none_lost(&cluster.route());
}

#[test]
fn the_source_can_be_killed_at_each_step() {
    kill_at_each_step(0, true);
}

#[test]
fn the_target_can_be_killed_at_each_step() {
    kill_at_each_step(1, true);
}

#[test]
fn the_replica_of_the_source_can_be_killed_at_each_step() {
    kill_at_each_step(0, false);
}

#[test]
fn the_replica_of_the_target_can_be_killed_at_each_step() {
    kill_at_each_step(1, false);
}
