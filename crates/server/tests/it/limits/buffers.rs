//! What clients have sent and not run, and been sent and not read.

use redoubt_resp::command_bytes;
use redoubt_testkit::wait_until;

use super::{MIB, Trial, capped, send_until_closed};

fn with_large_value(directive: &str, value: &str) -> Trial {
    let mut trial = Trial::start(capped().set(directive, value));
    trial.bystander.integer(format!("SETRANGE large {MIB} x"));
    trial
}

/// Ways to ask for a gigabyte with a few kilobytes.
fn greedy_requests() -> [Vec<u8>; 3] {
    let gets = command_bytes(&["GET", "large"]).repeat(1000);
    let transaction = [command_bytes(&["MULTI"]), gets.clone(), command_bytes(&["EXEC"])].concat();
    [gets, transaction, command_bytes(&[&["MGET"][..], &["large"; 1000]].concat())]
}

#[test]
fn commands_that_pile_up_close_their_client() {
    let mut trial = Trial::start(capped().set("client-query-buffer-limit", "4mb"));
    let piece = command_bytes(&["SET", "k", &"v".repeat(10_000)]);
    for (closed, start) in (1..).zip(["BLPOP empty 0\r\n", "MULTI\r\n", "*1\r\n$500000000\r\n"]) {
        let mut client = trial.server.client();
        client.send_bytes(start.as_bytes());
        send_until_closed(&mut client, &piece);
        assert_eq!(trial.count("client_query_buffer_limit_disconnections"), closed);
    }
    trial.server.wait_for_log("reached max query buffer length");
}

#[test]
fn replies_beyond_the_limit_close_their_client_before_they_are_all_built() {
    let mut trial = with_large_value("client-output-buffer-limit", "normal 8mb 0 0");
    for (closed, request) in (1..).zip(greedy_requests()) {
        let mut client = trial.server.client();
        client.send_bytes(&request);
        wait_until("the close", || trial.count("client_output_buffer_limit_disconnections") == closed);
    }
    trial.server.wait_for_log("output buffer limits");
    assert_eq!(trial.bystander.run("MGET large large").as_array().map(<[_]>::len), Some(2));
}

#[test]
fn a_listener_that_does_not_read_is_closed() {
    let mut trial = Trial::start(capped());
    let mut listener = trial.server.client();
    listener.run("SUBSCRIBE news");
    let message = "x".repeat(MIB);
    assert!((0..300).any(|_| trial.bystander.call(&["PUBLISH", "news", &message]).as_integer() == Some(0)));
    assert_eq!(trial.count("client_output_buffer_limit_disconnections"), 1);
}

#[test]
fn all_clients_together_stay_within_their_memory_and_the_largest_go_first() {
    let mut trial = with_large_value("maxmemory-clients", "16mb");
    for (evicted, request) in (1..).zip(greedy_requests()) {
        let mut client = trial.server.client();
        client.send_bytes(&request);
        wait_until("the eviction", || trial.count("evicted_clients") == evicted);
    }
    let unfinished = [&b"*2\r\n$4\r\nECHO\r\n$4000000\r\n"[..], &vec![0; 3 * MIB]].concat();
    let hoard = |_| {
        let mut client = trial.server.client();
        // It may be the one to go.
        _ = client.try_send_bytes(&unfinished);
        client
    };
    let _hoarders = Vec::from_iter((0..100).map(hoard));
    wait_until("the evictions", || trial.count("evicted_clients") >= 3 + 96);
    trial.server.wait_for_log("Evicting client");
    trial.bystander.integer(format!("SADD set {}", "m".repeat(1000)));
    assert!(trial.server.client().try_run("SRANDMEMBER set -4000000000").is_err());
    trial.assert_unharmed();
}

#[test]
fn a_stranger_who_does_not_read_is_closed() {
    let mut trial = Trial::start(capped());
    let mut stranger = trial.server.stranger();
    send_until_closed(&mut stranger, &b"PING\r\n".repeat(10_000));
    assert_eq!(trial.count("client_output_buffer_limit_disconnections"), 1);
}

#[test]
fn a_stranger_who_has_to_wait_may_send_little_ahead() {
    let mut trial = Trial::start(capped());
    let mut stranger = trial.server.stranger();
    trial.bystander.ok("CLIENT PAUSE 600000 ALL");
    stranger.send("AUTH guess");
    send_until_closed(&mut stranger, &[b'\n'; 10_000]);
    trial.server.wait_for_log("reached max query buffer length");
}

#[test]
fn clients_whose_replies_overfill_a_turn_are_all_answered() {
    let mut trial = Trial::start(capped());
    let value = String::from_iter((0..30_000).map(|number| format!("{number} ")));
    trial.bystander.call(&["SET", "large", &value]);
    let mut clients = [(); 40].map(|()| trial.server.client());
    // Their requests gather while it sleeps.
    trial.bystander.send("DEBUG SLEEP 0.2");
    for line in ["GET large", "PING"] {
        clients.iter_mut().for_each(|client| client.send(line));
    }
    for client in &mut clients {
        assert!(client.read().as_str() == Some(&value));
        assert_eq!(client.read().as_str(), Some("PONG"));
    }
}
