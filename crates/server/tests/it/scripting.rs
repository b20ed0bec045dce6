//! Scripts and functions, beside a real Redis and across restarts.

use redoubt_testkit::{Client, Frame, Program, Server, wait_until};

const LIBRARY: &str = "#!lua name=counting
    redis.register_function('bump', function(keys) return redis.call('INCR', keys[1]) end)";

/// A script's replies in both protocols.
fn replies(server: &Server, script: &str) -> [String; 2] {
    ["HELLO 2", "HELLO 3"].map(|protocol| {
        let mut client = server.client();
        client.run(protocol);
        client.ok("FLUSHALL");
        shown(&client.call(&["EVAL", script, "1", "key", "argument"]))
    })
}

fn shown(frame: &Frame) -> String {
    match frame {
        Frame::Bulk(bytes) => format!("'{}'", bytes.escape_ascii()),
        Frame::Array(items) => format!("[{}]", items.iter().map(shown).collect::<Vec<_>>().join(" ")),
        other => format!("{other:?}"),
    }
}

#[test]
fn scripts_give_what_they_give_in_redis() {
    let servers = [Program::Redoubt, Program::Redis8].map(Server::start);
    let mut differences = String::new();
    for script in
        include_str!("scripts.txt").lines().filter(|line| !line.is_empty() && !line.starts_with("--"))
    {
        let [ours, theirs] = servers.each_ref().map(|server| replies(server, script));
        if let Some((ours, theirs)) = ours.iter().zip(&theirs).find(|(ours, theirs)| ours != theirs) {
            differences += &format!("{script}\n  Redoubt: {ours}\n  Redis:   {theirs}\n");
        }
    }
    assert!(differences.is_empty(), "{differences}");
}

#[test]
fn function_payloads_pass_to_and_from_real_servers() {
    let ours = Server::start(Program::Redoubt);
    let copy = |from: &mut Client, to: &mut Client| {
        let payload = from.run("FUNCTION DUMP");
        from.ok("FUNCTION FLUSH");
        assert_eq!(
            to.call(&[b"FUNCTION", &b"RESTORE"[..], payload.as_bytes().unwrap()]).as_str(),
            Some("OK")
        );
        assert!(to.integer("FCALL bump 1 counter") > 0);
    };
    ours.client().call(&["FUNCTION", "LOAD", LIBRARY]);
    for peer in Program::PEERS.map(Server::start) {
        copy(&mut ours.client(), &mut peer.client());
        copy(&mut peer.client(), &mut ours.client());
    }
}

#[test]
fn functions_and_their_writes_outlive_a_crash() {
    let mut server =
        Server::builder(Program::Redoubt).set("appendonly", "yes").set("appendfsync", "always").start();
    server.client().call(&["FUNCTION", "LOAD", LIBRARY]);
    assert_eq!(server.client().integer("FCALL bump 1 counter"), 1);
    server.restart();
    assert_eq!(server.client().integer("FCALL bump 1 counter"), 2);
}

fn start_endless_script(server: &Server, first: &str) -> Client {
    let mut client = server.client();
    client.send(format!("EVAL \"{first} while true do pcall(redis.call, 'PING') end\" 0"));
    let mut other = server.client();
    wait_until("the server is busy", || {
        other.run("PING").as_error().is_some_and(|error| error.starts_with("BUSY"))
    });
    client
}

#[test]
fn a_busy_script_can_be_killed_only_until_it_writes() {
    let builder = Server::builder(Program::Redoubt).set("busy-reply-threshold", 10);
    let mut server = builder.set("appendonly", "yes").start();
    let mut reader = start_endless_script(&server, "redis.call('GET', 'half')");
    server.client().ok("SCRIPT KILL");
    assert!(reader.read().as_error().unwrap().starts_with("ERR Script killed by user"));
    reader.ok("SET whole 1");

    let _writer = start_endless_script(&server, "redis.call('SET', 'half', 1)");
    assert!(server.client().error("SCRIPT KILL").starts_with("UNKILLABLE"));
    assert!(server.client().error("SHUTDOWN SAVE").starts_with("BUSY"));
    server.client().send("SHUTDOWN NOSAVE");
    assert!(server.wait_for_exit().success());
    server.restart();
    assert_eq!(server.client().texts("KEYS *"), ["whole"]);
}

#[test]
fn a_script_that_survives_its_kill_for_a_moment_cannot_write() {
    let server = Server::builder(Program::Redoubt).set("busy-reply-threshold", 10).start();
    let first =
        "coroutine.resume(coroutine.create(function() while true do end end)) redis.call('SET', 'half', 1)";
    let mut client = start_endless_script(&server, first);
    server.client().ok("SCRIPT KILL");
    assert!(client.read().as_error().unwrap().starts_with("ERR Script killed by user"));
    assert_eq!(client.integer("DBSIZE"), 0);
}

#[test]
fn the_debugger_steps_inspects_and_stops_at_breakpoints() {
    let server = Server::start(Program::Redoubt);
    let mut client = server.client();
    let script = "local sum = {total = 0}\nfor i = 1, 3 do\nsum.total = redis.call('INCRBY', KEYS[1], i)\nend\n\
                  redis.debug(sum, 'done')\nreturn sum.total";
    client.ok("SCRIPT DEBUG SYNC");
    let first = client.call(&["EVAL", script, "1", "key"]);
    assert_eq!(first.as_array().unwrap()[1].as_str(), Some("-> 1   local sum = {total = 0}"));
    for (command, expected) in [
        ("break 3", "1 breakpoints set.|  #3   sum.total"),
        ("continue", "* Stopped at 3, stop reason = break point|->#3   sum.total"),
        ("print", "<value> sum = {[\"total\"]=0}|<value> i = 1"),
        ("step", "<redis> INCRBY key 1|<reply> 1|* Stopped at 2"),
        ("print KEYS", "<value> {\"key\"}"),
        ("trace", "In top level:|-> 2   for"),
        ("eval 6 * 7", "<retval> 42"),
        ("eval nothing()", "<error> ERR ldb_eval:1:"),
        ("redis SET key 10", "<redis> SET key 10|<reply> \"+OK\""),
        ("break 0", "0 breakpoints set."),
    ] {
        let lines = client.texts(command).join("|");
        assert!(lines.starts_with(expected), "{command}: {lines}");
    }
    assert!(server.client().error("GET key").starts_with("BUSY"));
    assert_eq!(client.texts("continue"), ["<debug> line 5: {[\"total\"]=15}, \"done\"", "<endsession>"]);
    assert_eq!(client.read().as_integer(), Some(15));
    assert_eq!(server.client().text("GET key"), "15");
}

#[test]
fn a_script_that_is_left_in_the_debugger_can_be_killed() {
    let server = Server::start(Program::Redoubt);
    let mut client = server.client();
    client.ok("SCRIPT DEBUG SYNC");
    client.run("EVAL \"return redis.call('SET', 'key', 1)\" 0");
    server.client().ok("SCRIPT KILL");
    assert!(client.read().as_error().unwrap().starts_with("ERR Script killed"));
    assert_eq!(server.client().integer("DBSIZE"), 0);
}
