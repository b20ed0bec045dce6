//! A job of ten times the usual size takes no more than about ten times the processor time and memory.

use std::time::Duration;

use redoubt_resp::command_bytes;
use redoubt_testkit::{Program, Server, wait_until};

use super::{MIB, allow_many_files};

/// Caches and neighbours make time noisy, and buffers grow in steps. A quadratic cost would give a hundred.
const TIME_FACTOR: f64 = 30.0;
const MEMORY_FACTOR: usize = 15;

/// Below these, a measurement is mostly noise.
const LEAST_SECONDS: f64 = 0.05;
const LEAST_MEMORY: usize = 4 * MIB;

/// The server's processor time in seconds, and its peak memory.
fn usage(server: &Server) -> (f64, usize) {
    let mut client = server.client();
    let seconds =
        ["used_cpu_user", "used_cpu_sys"].map(|field| client.info(field).unwrap().parse::<f64>().unwrap());
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    (seconds.iter().sum(), peak.unwrap().trim().parse::<usize>().unwrap() * 1024)
}

fn assert_linear(name: &str, size: usize, job: impl Fn(&Server, usize)) {
    let [(usual_time, usual_memory), (time, memory)] = [size / 10, size].map(|size| {
        let builder = Server::builder(Program::Redoubt).set("maxclients", 10_100).set("tcp-backlog", 4096);
        let server = builder.wrapped_in(&["prlimit", "--data=4000000000", "--cpu=1200"]).start();
        let before = usage(&server);
        job(&server, size);
        let after = usage(&server);
        let (time, memory) = (after.0 - before.0, after.1.saturating_sub(before.1));
        println!("{size} {name}: {time:.2} s, {} MiB", memory / MIB);
        (time, memory)
    });
    assert!(time < TIME_FACTOR * usual_time.max(LEAST_SECONDS), "time grows faster than the job");
    assert!(memory < MEMORY_FACTOR * usual_memory.max(LEAST_MEMORY), "memory grows faster than the job");
}

/// Writes keys, walks them, saves and loads them.
fn keys(server: &Server, count: usize) {
    let mut client = server.client();
    client.set_timeout(Duration::from_secs(3600));
    for batch in 0..count / 1000 {
        let pairs = (0..1000).flat_map(|number| [format!("key:{batch}:{number}"), "value".into()]);
        client.call(&Vec::from_iter(["MSET".to_owned()].into_iter().chain(pairs)));
    }
    assert_eq!(client.texts("KEYS key:0:*").len(), 1000);
    client.ok("DEBUG RELOAD");
    assert_eq!(client.integer("DBSIZE"), count as i64);
}

#[test]
fn two_hundred_thousand_keys() {
    assert_linear("keys", 200_000, keys);
}

#[test]
#[ignore = "it takes minutes unless optimized; docs/testing.md has the command"]
fn ten_million_keys() {
    assert_linear("keys", 10_000_000, keys);
}

#[test]
fn ten_thousand_connections() {
    allow_many_files();
    assert_linear("connections", 10_000, |server, count| {
        let mut clients = Vec::from_iter((0..count).map(|_| server.client()));
        clients.iter_mut().for_each(|client| client.send("INCR visits"));
        assert_eq!(
            clients.iter_mut().filter_map(|client| client.read().as_integer()).max(),
            Some(count as i64)
        );
        clients.iter_mut().for_each(|client| client.send("BLPOP jobs 0"));
        let mut producer = server.client();
        wait_until("all to wait", || producer.info("blocked_clients") == Some(count.to_string()));
        producer.integer(format!("RPUSH jobs{}", " job".repeat(count)));
        assert!(clients.iter_mut().all(|client| client.read().as_array().is_some()));
        drop(clients);
        wait_until("all to leave", || producer.info("connected_clients").unwrap() == "1");
    });
}

#[test]
fn a_value_of_a_hundred_megabytes() {
    assert_linear("bytes", 100 * MIB, |server, len| {
        let (mut client, value) = (server.client(), b"0123456789".repeat(len / 10));
        client.call(&[b"SET", &b"k"[..], &value]);
        assert!(client.run("GET k").as_bytes() == Some(&value));
    });
}

#[test]
fn a_command_of_a_million_arguments() {
    assert_linear("arguments", 1_000_000, |server, count| {
        let mut client = server.client();
        let words = ["RPUSH", "k"].map(String::from).into_iter().chain((0..count).map(|n| n.to_string()));
        // In the pieces that a network makes of it.
        command_bytes(&Vec::from_iter(words)).chunks(1400).for_each(|piece| client.send_bytes(piece));
        assert_eq!(client.read().as_integer(), Some(count as i64));
    });
}
