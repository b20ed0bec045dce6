//! What a comparison of replies with Redis cannot see: effects, replicas, waiting and chance.

use std::collections::BTreeSet;

use crate::testing::Bench;

/// An engine that has run `lines`, and has no effects pending.
fn bench_with(lines: &[&str]) -> Bench {
    let mut bench = Bench::new();
    lines.iter().for_each(|line| assert!(!bench.run(line).starts_with('-'), "{line}"));
    bench.effects();
    bench
}

#[test]
fn writes_replicate_in_their_oldest_form_and_only_if_they_change_something() {
    let setup = [
        "RPUSH l b a",
        "SADD s a",
        "ZADD z 1 a 2 b",
        "HSET h a 1 b 2",
        "HPEXPIREAT h 4000000000000 FIELDS 1 a",
    ];
    let expiry_of_a = "[HPEXPIREAT h 4000000000000 FIELDS 1 a]";
    for (line, effects) in [
        ("BLPOP none l 0", "[lpop l]"),
        ("LMPOP 2 none l RIGHT COUNT 9", "[rpop l 2]"),
        ("BLMOVE l m LEFT RIGHT 0", "[LMOVE l m LEFT RIGHT]"),
        ("BRPOPLPUSH l m 0", "[RPOPLPUSH l m]"),
        ("BZPOPMAX z 0", "[zpopmax z]"),
        ("BZMPOP 0 1 z MIN COUNT 9", "[zpopmin z 2]"),
        ("SPOP s", "[SREM s a]"),
        ("SPOP s 9", "[DEL s]"),
        ("HINCRBYFLOAT h b 0.1", "[HSET h b 2.1]"),
        ("HINCRBYFLOAT h a 0.1", &format!("[MULTI] [HSET h a 1.1] {expiry_of_a} [EXEC]")),
        ("HSETEX h KEEPTTL FIELDS 2 a 5 b 6", &format!("[MULTI] [HSET h a 5 b 6] {expiry_of_a} [EXEC]")),
        ("HSETEX h EXAT 4000000000 FIELDS 1 a 5", &format!("[MULTI] [HSET h a 5] {expiry_of_a} [EXEC]")),
        ("HEXPIREAT h 4000000000 XX FIELDS 3 a b c", expiry_of_a),
        ("HEXPIRE h 0 FIELDS 2 b c", "[HDEL h b]"),
        ("HGETEX h PERSIST FIELDS 2 a b", "[HPERSIST h FIELDS 1 a]"),
        ("HGETDEL h FIELDS 3 a a c", "[HDEL h a]"),
        ("SORT l BY weight* ALPHA STORE m", "[MULTI] [DEL m] [RPUSH m b a] [EXEC]"),
        ("LTRIM l 0 -1", ""),
        ("LPOP l 0", ""),
        ("SADD s a", ""),
        ("ZADD z 1 a", ""),
        ("SINTERSTORE none s none", ""),
        ("HGETEX h FIELDS 1 a", ""),
    ] {
        let mut bench = bench_with(&setup);
        bench.run(line);
        assert_eq!(bench.effects(), effects, "{line}");
    }
}

#[test]
fn spop_replicates_exactly_the_members_that_it_returned() {
    let mut bench = bench_with(&["SADD s a b c d e"]);
    let popped = bench.run("SPOP s 3");
    assert_eq!(bench.effects(), format!("[SREM s {}", &popped[1..]));
    assert_eq!(bench.run("SCARD s"), "2");
}

#[test]
fn fields_expire_without_being_looked_at() {
    for line in ["HPEXPIRE h 1 FIELDS 1 a", "HSETEX h PX 1 FIELDS 1 a 2", "HGETEX h PX 1 FIELDS 1 a"] {
        let mut bench = bench_with(&["HSET h a 1", line]);
        bench.upkeep_until(|bench| bench.engine.keyspace.is_empty());
        assert_eq!(bench.effects(), "[HDEL h a]", "{line}");
    }
}

#[test]
fn a_replica_hides_an_expired_field_and_keeps_it() {
    let mut bench = bench_with(&["HSET h old 1 new 2", "RPUSH l h"]);
    bench.engine.status.is_replica = true;
    bench.expect(&[
        ("HPEXPIREAT h 1 FIELDS 1 old", "[1]"),
        ("HMGET h old new", "[nil 2]"),
        ("HEXISTS h old", "0"),
        ("HGETALL h", "[new 2]"),
        ("HSCAN h 0", "[0 [new 2]]"),
        ("HRANDFIELD h -3", "[new new new]"),
        ("HTTL h FIELDS 1 old", "[-2]"),
        ("SORT_RO l BY nosort GET *->old", "[nil]"),
        ("HLEN h", "2"),
    ]);
}

#[test]
fn waiting_clients_are_served_in_order_of_arrival() {
    let mut bench = Bench::new();
    let lines =
        ["BLMOVE jobs done LEFT LEFT 0", "BZPOPMIN jobs 0", "BRPOP jobs 0", "BLPOP jobs 0", "BLPOP done 0"];
    let waiters = lines.map(|line| {
        let client = bench.connect();
        assert_eq!(bench.run_as(client, line), "");
        client
    });
    assert_eq!(bench.run("RPUSH jobs a b"), "2");
    assert_eq!(waiters.map(|client| bench.output(client)), ["a", "", "[jobs b]", "", "[done a]"]);
}

#[test]
fn a_positive_count_picks_no_member_twice() {
    let members = Vec::from_iter((0..600).map(|index| format!("m{index}"))).join(" ");
    let mut bench = bench_with(&[&format!("SADD s {members}")]);
    for (count, expected) in [(1, 1), (150, 150), (500, 500), (700, 600)] {
        let reply = bench.run(&format!("SRANDMEMBER s {count}"));
        let picks = Vec::from_iter(reply.trim_matches(['[', ']']).split(' '));
        assert_eq!((picks.len(), BTreeSet::from_iter(&picks).len()), (expected, expected));
    }
}

#[test]
fn a_huge_negative_count_is_refused_before_memory_runs_out() {
    let mut bench = bench_with(&[&format!("SADD s {}", "m".repeat(1000))]);
    bench.engine.config.proto_max_bulk_len = 1 << 20;
    assert!(bench.run("SRANDMEMBER s -9223372036854775807").contains("proto-max-bulk-len"));
}

#[test]
fn ranges_by_member_work_where_scores_rise_with_the_members() {
    for len in [5, 300] {
        let pairs = Vec::from_iter((0..len).map(|index| format!("{index} m{index:03}"))).join(" ");
        bench_with(&[&format!("ZADD z {pairs}")]).expect(&[
            ("ZRANGE z [m001 (m003 BYLEX", "[m001 m002]"),
            ("ZRANGE z [m003 (m001 BYLEX REV", "[m003 m002]"),
        ]);
    }
}
