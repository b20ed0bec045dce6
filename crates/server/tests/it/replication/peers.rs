//! Ours as the primary and as the replica of each real peer.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use redoubt_testkit::{DEADLINE, Process, Signal, peer_path};

use super::*;

const EVERY_TYPE: &[&str] = &[
    "SET string text EX 100000",
    "SETBIT bitmap 1000 1",
    "PFADD visitors a b c",
    "RPUSH list a 1 b",
    "SADD integers 1 2 3",
    "SADD set a b",
    "HSET hash a 1 b two",
    "ZADD ranking 1.5 a -inf b",
    "GEOADD places 13.36 38.11 palermo",
    "XADD stream * field value",
    "XGROUP CREATE stream group 0",
    "XREADGROUP GROUP group consumer STREAMS stream >",
    "XAUTOCLAIM stream group heir 0 0",
    r#"FUNCTION LOAD REPLACE "\x23!lua name=copied\nredis.register_function('copied', function() return 1 end)""#,
];

fn write_every_type(client: &mut Client, db: usize) {
    client.ok(format!("SELECT {db}"));
    for line in EVERY_TYPE {
        assert_eq!(client.run(line).as_error(), None, "{line}");
    }
}

const SETS_FIELD_EXPIRY: &[&str] = &["HEXPIRE", "HPEXPIRE", "HEXPIREAT", "HPEXPIREAT", "HGETEX", "HSETEX"];
/// When these deliver nothing, the peers create a consumer without telling their replicas, even their own.
const CREATES_CONSUMERS: &[&str] = &["XCLAIM", "XAUTOCLAIM", "XREADGROUP"];

fn is_one_of(call: &Call, names: &[&str]) -> bool {
    names.iter().any(|name| call.words[0].eq_ignore_ascii_case(name.as_bytes()))
}

/// Copies by a full sync, by the stream, and by a partial resync after a dropped link.
fn copies_and_resumes(primary: Program, replica: Program) {
    let lacks_field_expiry = [primary, replica].contains(&Program::Redis7);
    let skips = move |call: &Call| {
        (lacks_field_expiry && is_one_of(call, SETS_FIELD_EXPIRY))
            || (primary != Program::Redoubt && is_one_of(call, CREATES_CONSUMERS))
    };
    let primary = Server::builder(primary).set("repl-backlog-size", "16mb").start();
    let (mut client, mut random_client) = (primary.client(), primary.client());
    let mut commands = RandomCommands::new(6);
    let mut write = |db| {
        write_randomly(&mut random_client, &mut commands, 1500, skips);
        write_every_type(&mut client, db);
        if !lacks_field_expiry {
            client.run("HEXPIRE hash 100000 FIELDS 1 a");
        }
    };

    write(3);
    let replica = start_replica(Server::builder(replica), &primary);
    assert_copies(&primary, &replica);
    write(4);
    assert_copies(&primary, &replica);

    replica.signal(Signal::Stop);
    assert_eq!(primary.client().integer("CLIENT KILL TYPE replica"), 1);
    // The stream has this database selected, and so will not name it again.
    client.ok("SET resumed here");
    write_randomly(&mut random_client, &mut commands, 1500, skips);
    replica.signal(Signal::Continue);
    assert_copies(&primary, &replica);
    assert_eq!((count(&primary, "sync_full"), count(&primary, "sync_partial_ok")), (1, 1));
    assert_eq!(count(&replica, "unexpected_error_replies"), 0);
}

#[test]
fn redis_7_follows_us() {
    copies_and_resumes(Program::Redoubt, Program::Redis7);
}

#[test]
fn redis_8_follows_us() {
    copies_and_resumes(Program::Redoubt, Program::Redis8);
}

#[test]
fn valkey_9_follows_us() {
    copies_and_resumes(Program::Redoubt, Program::Valkey9);
}

#[test]
fn we_follow_redis_7() {
    copies_and_resumes(Program::Redis7, Program::Redoubt);
}

#[test]
fn we_follow_redis_8() {
    copies_and_resumes(Program::Redis8, Program::Redoubt);
}

#[test]
fn we_follow_valkey_9() {
    copies_and_resumes(Program::Valkey9, Program::Redoubt);
}

#[test]
fn a_snapshot_of_known_length_works_both_ways() {
    for (primary, replica) in [(Program::Redoubt, Program::Redis7), (Program::Redis7, Program::Redoubt)] {
        let primary = Server::builder(primary).set("repl-diskless-sync", "no").start();
        write_every_type(&mut primary.client(), 1);
        let replica = start_replica(Server::builder(replica), &primary);
        write_every_type(&mut primary.client(), 2);
        assert_copies(&primary, &replica);
    }
}

#[test]
fn a_payload_restored_from_a_newer_redis_reaches_older_replicas() {
    let (source, primary) = (Server::start(Program::Redis8), ours().start());
    let replica = start_replica(Server::builder(Program::Redis7), &primary);
    source.client().integer("SADD set a b");
    let payload = source.client().run("DUMP set");
    primary.client().call(&[b"RESTORE", &b"set"[..], b"0", payload.as_bytes().unwrap()]);
    await_sync(&primary, &replica);
    assert_eq!(replica.client().integer("SCARD set"), 2);
}

#[test]
fn we_fall_back_to_sync_when_a_primary_rejects_psync() {
    let primary = Server::builder(Program::Redis7).set("rename-command", "PSYNC \"\"").start();
    primary.client().ok("SET before 1");
    let replica = ours().set("replicaof", primary.host_and_port()).start();
    replica.wait_for_info("master_link_status", "up");
    primary.client().ok("SET after 1");
    wait_until("both keys to arrive", || replica.client().integer("EXISTS before after") == 2);
}

#[test]
fn failover_hands_over_to_redis_and_back() {
    let first = ours().start();
    let second = start_replica(Server::builder(Program::Redis8), &first);
    for (old, new) in [(&first, &second), (&second, &first)] {
        old.client().integer("INCR handovers");
        old.client().ok("FAILOVER");
        new.wait_for_info("role", "master");
        assert_copies(new, old);
    }
    assert_eq!(count(&first, "sync_full") + count(&second, "sync_full"), 1);
}

fn redis_cli(server: &Server, options: &[&str], output: Stdio) -> Process {
    let mut command = Command::new(peer_path("redis-cli"));
    command.args(["-h", "127.0.0.1", "-p", &server.port().to_string()]).args(options).stdout(output);
    Process::spawn(command).unwrap()
}

#[test]
fn redis_cli_fetches_an_rdb_that_redis_loads() {
    let primary = ours().start();
    write_every_type(&mut primary.client(), 0);
    let file = primary.dir().join("fetched.rdb");
    let mut fetch = redis_cli(&primary, &["--rdb", file.to_str().unwrap()], Stdio::null());
    assert!(redoubt_testkit::wait_for("redis-cli to finish", || fetch.exit_status()).success());
    let loaded = Server::builder(Program::Redis7).file("dump.rdb", std::fs::read(file).unwrap()).start();
    assert_same_data(&mut primary.client(), &mut loaded.client());
}

#[test]
fn redis_cli_prints_the_stream() {
    let primary = ours().start();
    let (output, input) = std::os::unix::net::UnixStream::pair().unwrap();
    output.set_read_timeout(Some(DEADLINE)).unwrap();
    let _cli = redis_cli(&primary, &["--replica"], std::os::fd::OwnedFd::from(input).into());
    wait_until("redis-cli to attach", || primary.client().text("INFO replication").contains("state=online"));
    primary.client().ok("SET greeting hello");
    let mut lines = BufReader::new(output).lines().map(|line| line.unwrap().to_lowercase());
    assert!(lines.any(|line| line == r#""set","greeting","hello""#));
}
