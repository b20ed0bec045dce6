//! Checks the kit itself against real peers: a checker that cannot see a loss proves nothing.

use std::path::Path;

use redoubt_testkit::{Dump, Program, Route, Server, Writers, assert_same_data, compare_servers, wait_until};

fn fill(server: &Server) {
    let lines = [
        "SET string value PXAT 99999999999999",
        "RPUSH list a b",
        "SADD set a b 3",
        "HSET hash a 1 b 2",
        "ZADD zset 0.1 a inf b",
        "XADD stream 1-1 a 1",
        "XGROUP CREATE stream group 0",
        "XREADGROUP GROUP group alice STREAMS stream >",
        r##"FUNCTION LOAD "#!lua name=library\nredis.register_function('f', function() end)""##,
        "SELECT 3",
        "SET other value",
    ];
    let mut client = server.client();
    lines.iter().for_each(|line| assert_eq!(client.run(line).as_error(), None));
}

#[test]
fn the_same_data_dumps_the_same_on_every_peer() {
    let servers = Program::PEERS.map(Server::start);
    servers.iter().for_each(fill);
    assert_eq!(Dump::of(&mut servers[0].client()).len(), 8);
    servers[1..].iter().for_each(|other| assert_same_data(&mut servers[0].client(), &mut other.client()));
}

#[test]
fn a_dump_sees_every_kind_of_change() {
    let server = Server::start(Program::Redis8);
    fill(&server);
    let mut client = server.client();
    for change in [
        "PERSIST string",
        "APPEND string s",
        "LMOVE list list LEFT RIGHT",
        "SREM set a",
        "HEXPIRE hash 1000 FIELDS 1 a",
        "ZINCRBY zset 1e-15 a",
        "XCLAIM stream group bob 0 1-1",
        "XSETID stream 5-5",
        "FUNCTION FLUSH",
        "DEL list",
    ] {
        let before = Dump::of(&mut client);
        client.run(change);
        assert_eq!(before.differences(&Dump::of(&mut client)).len(), 1, "{change}");
    }
}

#[test]
fn the_ledger_sees_writes_that_a_crash_loses_and_no_others() {
    for (appendonly, loses) in [("no", true), ("yes", false)] {
        // Under `everysec`, Redis answers without writing while an fsync runs.
        let builder = Server::builder(Program::Redis7).set("appendfsync", "always");
        let mut server = builder.set("appendonly", appendonly).start();
        let route = Route::nodes([&server]);
        let writers = Writers::start(&route, 2);
        writers.wait_for_progress();
        server.restart();
        writers.wait_for_progress();
        assert_eq!(!writers.stop().lost(&route).is_empty(), loses);
    }
}

#[test]
fn writers_reach_every_shard_and_one_missing_value_is_noticed() {
    let nodes = [(); 2].map(|()| Server::builder(Program::Redis7).cluster().start());
    nodes[0].client().ok("CLUSTER ADDSLOTSRANGE 0 8191");
    nodes[1].client().ok("CLUSTER ADDSLOTSRANGE 8192 16383");
    nodes[0].client().ok(format!("CLUSTER MEET {}", nodes[1].host_and_port()));
    let route = Route::nodes(&nodes[..1]);
    let writers = Writers::start(&route, 4);
    let key = writers.keys().remove(0);
    writers.wait_for_progress();
    let ledger = writers.stop();
    assert_eq!(nodes.each_ref().map(|node| node.client().integer("DBSIZE")), [2, 2]);
    ledger.assert_none_lost(&route);

    let value = nodes[0].client().integer(format!("SPOP {key}"));
    assert_eq!(ledger.lost(&route), [(key, value)]);
}

#[test]
fn writers_find_the_primary_through_a_sentinel() {
    let primary = Server::start(Program::Redis7);
    let monitor = format!("main {} 1", primary.host_and_port());
    let sentinel = Server::builder(Program::Redis7).sentinel().set("sentinel monitor", monitor).start();
    let writers = Writers::start(&Route::sentinels([&sentinel], "main"), 1);
    writers.wait_for_progress();
    writers.stop().assert_none_lost(&Route::nodes([&primary]));
}

#[test]
fn a_server_outlives_the_thread_that_started_it_but_not_its_handle() {
    let server =
        std::thread::spawn(|| Server::builder(Program::Redis7).password("secret").start()).join().unwrap();
    assert_eq!(server.client().text("PING"), "PONG");
    let (process, dir) = (format!("/proc/{}", server.pid()), server.dir());
    drop(server);
    wait_until("the process is gone", || !Path::new(&process).exists());
    assert!(!dir.exists());
}

#[test]
fn a_refused_start_leaves_its_status_and_log() {
    let mut server = Server::builder(Program::Redis7).set("no-such-directive", 1).build();
    server.launch();
    assert_eq!(server.wait_for_exit().code(), Some(1));
    assert!(server.log().contains("no-such-directive"));
}

#[test]
fn random_commands_tell_redis_from_valkey_but_not_from_itself() {
    let [redis, twin, valkey] = [Program::Redis8, Program::Redis8, Program::Valkey9].map(Server::start);
    assert_eq!(compare_servers([&redis, &twin], 27, 1000), Ok(()));
    assert!(compare_servers([&redis, &valkey], 27, 1000).is_err());
}
