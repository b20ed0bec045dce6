//! Connections, the protocol and the process itself.

use redoubt_testkit::{Program, Server};

#[test]
fn requests_run_in_order_however_they_are_cut() {
    let server = Server::start(Program::Redoubt);
    let mut client = server.client();
    let requests =
        b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1\r\n1\r\n\r\nINCR k\r\n*0\r\n*2\r\n$4\r\nINCR\r\n$1\r\nk\r\n";
    for piece in [requests.len(), 7, 1] {
        requests.chunks(piece).for_each(|bytes| client.send_bytes(bytes));
        assert_eq!(client.read().as_str(), Some("OK"));
        assert_eq!([client.read(), client.read()].map(|reply| reply.as_integer()), [Some(2), Some(3)]);
    }
}

#[test]
fn a_value_larger_than_any_buffer_comes_back_whole() {
    let server = Server::start(Program::Redoubt);
    let mut client = server.client();
    let value: Vec<u8> = (0..20_000_000_u32).map(|index| (index % 251) as u8).collect();
    client.call(&[b"SET", &b"k"[..], &value]);
    assert!(client.run("GET k").as_bytes() == Some(&value));
}

#[test]
fn a_long_string_arrives_as_it_was_read_whatever_happens_to_its_key() {
    let server = Server::start(Program::Redoubt);
    let (mut reader, mut writer) = (server.client(), server.client());
    let value: Vec<u8> = (0..100_000_u32).map(|index| (index % 251) as u8).collect();
    for change in ["SETRANGE k 5 changed", "APPEND k more", "SET k other", "DEL k", "FLUSHALL ASYNC"] {
        writer.call(&[b"SET", &b"k"[..], &value]);
        // More than the socket takes, so that most replies are still unsent when the key changes.
        reader.send_bytes(&b"GET k\r\nCLIENT REPLY SKIP\r\nGET k\r\nSTRLEN k\r\n".repeat(300));
        reader.send("LPUSH done 1");
        writer.run("BLPOP done 0");
        writer.run(change);
        for _ in 0..300 {
            assert!(reader.read().as_bytes() == Some(&value), "after {change}");
            assert_eq!(reader.read().as_integer(), Some(100_000));
        }
        assert_eq!(reader.read().as_integer(), Some(1));
    }
}

#[test]
fn a_long_string_is_whole_in_a_script_and_in_a_transaction() {
    let server = Server::start(Program::Redoubt);
    let (mut client, value) = (server.client(), "v".repeat(100_000));
    client.ok(format!("SET k {value}"));
    assert_eq!(client.integer("EVAL \"return #redis.call('GET', 'k')\" 0"), 100_000);
    client.ok("MULTI");
    client.run("GET k");
    assert!(client.texts("EXEC") == [value]);
}

#[test]
fn a_malformed_request_is_named_and_ends_only_its_own_connection() {
    let server = Server::start(Program::Redoubt);
    let mut client = server.client();
    client.send_bytes(b"SET k 1\r\n*1\r\n$-5\r\nSET k 2\r\n");
    assert_eq!(client.read().as_str(), Some("OK"));
    assert_eq!(client.read().as_error(), Some("ERR Protocol error: invalid bulk length"));
    assert!(client.try_read().is_err());
    assert_eq!(server.client().text("GET k"), "1");
}

#[test]
fn sigterm_ends_the_server_cleanly() {
    assert!(Server::start(Program::Redoubt).stop().success());
}
