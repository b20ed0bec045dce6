//! What clients hear, and when.

use std::io::ErrorKind;
use std::time::Duration;

use redoubt_testkit::{Client, Frame, Program, Server, Signal, wait_until};

use super::{await_promise, synchronous, three};

/// Has the replicas apply nothing more. They still report that they are there.
fn stall(replicas: &[Server]) {
    replicas.iter().for_each(|replica| replica.client().ok("CLIENT PAUSE 600000 WRITE"));
}

/// Sends a line, and waits until the server has run it.
fn begin(server: &Server, line: &str) -> Client {
    let (mut client, name) = (server.client(), line.split(' ').next().unwrap().to_lowercase());
    let id = client.integer("CLIENT ID");
    client.send(line);
    wait_until("the command to run", || {
        server.client().text(format!("CLIENT LIST ID {id}")).contains(&format!("cmd={name}"))
    });
    client
}

#[track_caller]
fn assert_silent(client: &mut Client) {
    client.set_timeout(Duration::from_millis(20));
    assert_eq!(client.try_read().map_err(|error| error.kind()), Err(ErrorKind::WouldBlock));
    client.set_timeout(redoubt_testkit::DEADLINE);
}

#[test]
fn nothing_reveals_a_write_before_a_majority_holds_it() {
    let servers = three(synchronous().set("durability-timeout", 600_000).set("notify-keyspace-events", "KA"));
    let primary = &servers[0];
    let [mut subscriber, mut tracker, mut monitor] = [(); 3].map(|()| primary.client());
    subscriber.run("SUBSCRIBE __keyspace@0__:list");
    for line in ["HELLO 3", "CLIENT TRACKING ON", "LLEN list"] {
        tracker.run(line);
    }
    let blocked = begin(primary, "BLPOP list 0");
    primary.client().run("GET settled");
    stall(&servers[1..]);

    let mut clients = vec![begin(primary, "RPUSH list a b"), blocked, subscriber, tracker];
    let reads = ["LLEN list", "SCAN 0", "DBSIZE", "EVAL \"return redis.call('llen', 'list')\" 0"];
    clients.extend(reads.map(|line| begin(primary, line)));
    monitor.send("MONITOR");
    clients.push(monitor);
    assert_eq!(primary.client().text("PING"), "PONG");
    clients.iter_mut().for_each(assert_silent);

    servers[1].client().ok("CLIENT UNPAUSE");
    let replies = Vec::from_iter(clients.iter_mut().map(Client::read));
    assert_eq!([&replies[0], &replies[4], &replies[7]], [2, 1, 1].map(Frame::Integer).each_ref());
}

#[test]
fn a_read_waits_for_a_majority_though_nothing_was_written() {
    let servers = three(synchronous().set("durability-timeout", 600_000));
    servers[0].client().ok("SET key old");
    stall(&servers[1..]);
    let mut reader = begin(&servers[0], "GET key");
    assert_silent(&mut reader);
    servers[2].client().ok("CLIENT UNPAUSE");
    assert_eq!(reader.read().as_str(), Some("old"));
}

#[test]
fn held_replies_are_bounded() {
    let servers = three(synchronous().set("durability-timeout", 600_000));
    servers[0].client().integer("SETRANGE big 600000 x");
    stall(&servers[1..]);
    let mut reader = begin(&servers[0], "GET big");
    (0..50).for_each(|_| reader.send("GET big"));
    let calls = || servers[0].client().info("cmdstat_get").unwrap();
    wait_until("the second read", || !calls().starts_with("calls=1,"));
    assert_silent(&mut reader);
    assert!(calls().starts_with("calls=2,"), "{}", calls());
    servers[1].client().ok("CLIENT UNPAUSE");
    (0..=50).for_each(|_| assert_eq!(reader.read().as_bytes().unwrap().len(), 600_001));
}

#[test]
fn an_unknown_outcome_closes_the_connection_and_a_stock_replica_is_no_help() {
    let servers = three(synchronous());
    let stock = Server::builder(Program::Redis8).set("replicaof", servers[0].host_and_port()).start();
    stock.wait_for_info("master_link_status", "up");
    let mut client = servers[0].client();
    client.ok("CONFIG SET durability-timeout 300");
    stall(&servers[1..]);

    assert_eq!(client.try_run("SET key 1").unwrap_err().kind(), ErrorKind::UnexpectedEof);
    wait_until("the stock replica to have it", || stock.client().run("GET key").as_str() == Some("1"));
    for line in ["SET key 2", "GET key"] {
        assert!(servers[0].client().error(line).starts_with("NOREPLICAS"));
    }
    servers[0].wait_for_info("durability_state", "waiting");

    servers[0].client().ok("CONFIG SET durability-timeout 60000");
    servers[1].client().ok("CLIENT UNPAUSE");
    servers[0].wait_for_info("durability_state", "sync");
    assert_eq!(servers[0].client().text("GET key"), "1");
    assert_eq!(stock.client().info("unexpected_error_replies").as_deref(), Some("0"));
}

#[test]
fn a_deposed_primary_serves_no_stale_read_and_discards_its_tail() {
    let servers = three(synchronous().set("durability-timeout", 600_000));
    let [old, heir, other] = &servers;
    old.client().ok("SET key old");
    stall(&servers[1..]);
    let mut clients = [begin(old, "GET key"), begin(old, "SET doomed 1")];
    heir.client().ok("REPLICAOF NO ONE");
    other.client().ok(format!("REPLICAOF {}", heir.host_and_port()));
    servers[1..].iter().for_each(|server| server.client().ok("CLIENT UNPAUSE"));
    heir.client().ok("SET key new");
    clients.iter_mut().for_each(assert_silent);

    heir.signal(Signal::Stop);
    old.client().ok(format!("REPLICAOF {}", heir.host_and_port()));
    assert!(old.client().error("GET key").starts_with("MASTERDOWN"));
    for client in &mut clients {
        assert_eq!(client.try_read().unwrap_err().kind(), ErrorKind::UnexpectedEof);
    }
    heir.signal(Signal::Continue);
    await_promise(&servers);
    assert_eq!(old.client().text("GET key"), "new");
    assert_eq!(old.client().integer("EXISTS doomed"), 0);
}

#[test]
fn with_an_aof_a_copy_holds_only_what_it_has_synced() {
    let servers = three(synchronous().set("appendonly", "yes").set("appendfsync", "no"));
    let mut client = servers[0].client();
    for _ in 0..20 {
        client.integer("INCR counter");
        // Inside a transaction it does not wait, and tells how things stand.
        let replies = client.pipeline([&["MULTI"][..], &["WAITAOF", "0", "0", "0"], &["EXEC"]]);
        let copies =
            replies[2].as_array().unwrap()[0].as_array().unwrap().iter().filter_map(Frame::as_integer);
        assert!(copies.sum::<i64>() >= 2, "{replies:?}");
    }
    assert!(client.error("CONFIG SET appendonly no").contains("set durability async"));
}

#[test]
fn fewer_than_three_copies_take_no_write_from_the_start() {
    let primary = synchronous().set("durability-timeout", 100).start();
    let replica = synchronous().set("replicaof", primary.host_and_port()).start();
    replica.wait_for_info("master_link_status", "up");
    assert!(primary.client().error("SET key 1").starts_with("NOREPLICAS"));
    assert!(replica.client().error("DURABILITY ACCEPT-LOSS").contains("not a primary that waits"));
}
