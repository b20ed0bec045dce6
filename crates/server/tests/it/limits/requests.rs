//! The size and shape of one command.

use std::io::Write;
use std::net::TcpStream;

use redoubt_resp::command_bytes;

use super::{MIB, PASSWORD, Trial, capped};

#[test]
fn an_oversized_request_is_named_as_soon_as_it_is_announced() {
    let mut trial = Trial::start(capped());
    let endless = "1".repeat(64 * 1024 + 1);
    for (is_stranger, request, fault) in [
        (false, "*1\r\n$536870913\r\n", "invalid bulk length"),
        (false, "*2147483648\r\n", "invalid multibulk length"),
        (false, &endless, "too big inline request"),
        (false, &format!("*{endless}"), "too big mbulk count string"),
        (false, &format!("*1\r\n${endless}"), "too big bulk count string"),
        (true, "*11\r\n", "unauthenticated multibulk length"),
        (true, "*1\r\n$16385\r\n", "unauthenticated bulk length"),
    ] {
        let mut client = if is_stranger { trial.server.stranger() } else { trial.server.client() };
        client.send_bytes(request.as_bytes());
        assert_eq!(client.read().as_error(), Some(&*format!("ERR Protocol error: {fault}")));
        assert!(client.try_read().is_err(), "{fault}");
        trial.assert_unharmed();
    }
}

#[test]
fn a_size_that_is_only_announced_takes_no_memory() {
    let mut trial = Trial::start(capped());
    let announce = |_| {
        let mut client = trial.server.client();
        client.send_bytes(
            &[&command_bytes(&["PING"])[..], b"*2147483647\r\n$536870912\r\n", &[0; 40_000]].concat(),
        );
        assert_eq!(client.read().as_str(), Some("PONG"));
        client
    };
    let _waiting = Vec::from_iter((0..20).map(announce));
    trial.assert_unharmed();
}

#[test]
fn no_command_builds_a_string_or_a_sample_beyond_the_bulk_length() {
    let mut trial = Trial::start(capped().set("proto-max-bulk-len", "1mb"));
    let mut client = trial.server.client();
    client.integer(format!("SETRANGE full {} x", MIB - 1));
    client.integer("SADD set member");
    for line in ["APPEND full x", "SETRANGE k 4000000000 x", "LCS full full", "SRANDMEMBER set -4000000000"] {
        assert!(client.error(line).contains("proto-max-bulk-len"), "{line}");
    }
    assert!(client.error("SETBIT k 40000000000 1").contains("out of range"));
    trial.assert_unharmed();
}

#[test]
fn a_pattern_that_would_take_too_long_is_refused_wherever_one_is_taken() {
    let mut trial = Trial::start(capped());
    let mut client = trial.server.client();
    let long = "a".repeat(MIB);
    client.ok(format!("SET {long} 1"));
    client.integer(format!("SADD set {long}"));
    for pattern in [format!("*{}b", "a".repeat(100_000)), "*".repeat(200_000)] {
        for command in [
            "KEYS",
            "SCAN 0 MATCH",
            "SSCAN set 0 MATCH",
            "PSUBSCRIBE",
            "PUBSUB CHANNELS",
            "CONFIG GET",
            "COMMAND LIST FILTERBY PATTERN",
            "FUNCTION LIST LIBRARYNAME",
        ] {
            assert!(
                client.error(format!("{command} {pattern}")).contains("pattern is too long"),
                "{command}"
            );
        }
    }
    assert_eq!(client.texts(format!("KEYS {}b", "a*".repeat(50_000))), [""; 0]);
    trial.assert_unharmed();
}

#[test]
fn a_script_that_nests_or_grows_without_end_fails_alone() {
    let mut trial = Trial::start(capped().set("script-max-memory", "16mb"));
    let mut client = trial.server.client();
    client.integer(format!("SETRANGE large {MIB} x"));
    for (script, fault) in [
        ("return cjson.decode(('['):rep(1e6))", "too many nested"),
        ("local t = {} t[1] = t return cjson.encode(t)", "excessive nesting"),
        ("return cmsgpack.unpack(('\\145'):rep(1e6))", "nested more than"),
        ("return ('a'):rep(1e5):find(('a?'):rep(1e5))", "pattern too complex"),
        ("local t = {} for i = 1, 1e9 do t[i] = {} end", "not enough memory"),
        ("return ('x'):rep(1e9)", "not enough memory"),
        ("local t = {('x'):rep(1e5)} for i = 1, 40 do t = {t, t} end return t", "not enough memory"),
        (
            "local t = {('x'):rep(1e5)} for i = 1, 40 do t = {t, t} end return cjson.encode(t)",
            "not enough memory",
        ),
        (
            "local t = {('x'):rep(1e5)} for i = 1, 15 do t = {t, t} end return cmsgpack.pack(t)",
            "not enough memory",
        ),
        (
            "local t = {} for i = 1, 5000 do t[i] = 'large' end return redis.call('MGET', unpack(t))",
            "script-max-memory",
        ),
    ] {
        let reply = client.call(&["EVAL", script, "0"]);
        assert!(reply.as_error().is_some_and(|error| error.contains(fault)), "{script}: {reply:?}");
        trial.assert_unharmed();
    }
    // Our client reads no reply this deep, so the bytes are looked at.
    let endless = command_bytes(&["EVAL", "local t = {} t[1] = t return t", "0"]);
    let mut socket = TcpStream::connect(trial.server.address()).unwrap();
    socket
        .write_all(&[command_bytes(&["AUTH", PASSWORD]), endless, command_bytes(&["QUIT"])].concat())
        .unwrap();
    let replies = std::io::read_to_string(socket).unwrap();
    assert!(replies.len() < 10_000 && replies.contains("-ERR reached lua stack limit"), "{replies}");
    trial.assert_unharmed();
}
