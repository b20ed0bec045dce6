//! The rules of `INGEST`. The operator's tests cover whole restores and imports.

use redoubt_resp::command_bytes;
use redoubt_testkit::{Client, Frame, Program, Server, assert_same_data, wait_until};

fn stream(client: &mut Client, lines: &[&str]) -> Frame {
    let bytes = Vec::from_iter(lines.iter().flat_map(|line| command_bytes(&Vec::from_iter(line.split(' ')))));
    client.call(&[&b"INGEST"[..], b"STREAM", &bytes])
}

#[test]
fn only_a_server_that_takes_no_writes_can_be_filled_or_erased() {
    let server = Server::start(Program::Redoubt);
    let mut client = server.client();
    client.ok("SET precious 1");
    assert!(client.error("INGEST BEGIN 0-16383 ERASE").contains("ingest-mode"));

    client.ok("CONFIG SET ingest-mode restore");
    assert!(client.error("GET precious").starts_with("LOADING"));
    client.ok("CONFIG SET ingest-mode follow");
    assert!(client.error("SET precious 2").starts_with("READONLY"));
    client.ok("INGEST BEGIN 0-16383");
    client.ok("CONFIG SET ingest-mode off");
    assert!(stream(&mut client, &["DEL precious"]).as_error().is_some());
    assert_eq!(client.text("GET precious"), "1");
}

#[test]
fn a_stream_reaches_the_replicas_and_may_revive_an_expired_key() {
    let primary = Server::builder(Program::Redoubt).set("ingest-mode", "follow").start();
    let replica = Server::builder(Program::Redoubt).set("replicaof", primary.host_and_port()).start();
    replica.wait_for_info("master_link_status", "up");
    let mut client = primary.client();
    client.ok("INGEST BEGIN 0-16383 ERASE");
    assert_eq!(stream(&mut client, &["SELECT 2", "SET late 1 PXAT 5", "PING"]).as_error(), None);
    client.ok("SELECT 2");
    assert!(client.run("GET late").is_null());
    assert_eq!(stream(&mut client, &["MULTI", "PERSIST late", "INCR late", "EXEC"]).as_error(), None);
    assert_eq!(client.text("GET late"), "2");
    wait_until("the replica has it", || {
        replica.client().info("master_repl_offset") == client.info("master_repl_offset")
    });
    assert_same_data(&mut client, &mut replica.client());
}

#[test]
fn bad_input_is_named_and_ends_the_ingest() {
    let server = Server::builder(Program::Redoubt).set("ingest-mode", "follow").start();
    let mut client = server.client();
    for (line, code) in [("SHUTDOWN NOSAVE", "UNSUPPORTED"), ("JSON.SET a . 1", "UNSUPPORTED")] {
        client.ok("INGEST BEGIN 0-16383");
        assert!(stream(&mut client, &[line]).as_error().unwrap().starts_with(code), "{line}");
        assert!(stream(&mut client, &["SET a 1"]).as_error().is_some());
    }
    for bytes in ["not an RDB at all", "REDIS0010"] {
        client.ok("INGEST BEGIN 0-16383");
        client.call(&["INGEST", "SNAPSHOT", bytes]);
        assert!(
            client.call(&["INGEST", "SNAPSHOT", ""]).as_error().unwrap().starts_with("DAMAGED"),
            "{bytes}"
        );
    }
    assert_eq!(client.integer("DBSIZE"), 0);
}
