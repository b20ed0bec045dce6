//! The other work that applications give a server.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use redoubt_resp::command_bytes;
use redoubt_testkit::{Authority, DEADLINE, Server};

use super::{Group, Trial};
use crate::figure::{Figure, Goal, Unit};
use crate::lab::Lab;
use crate::load::{Expect, KEY, Load, Request, value};

const PIPELINE: usize = 8;
const NO_WORSE: Goal = Goal::RatioAtLeast(1.0);
const RATE_LIMITER: &str = "local count = redis.call('INCR', KEYS[1]) \
    if count == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end \
    return count <= tonumber(ARGV[2]) and 1 or 0";

pub const GROUP: Group = Group {
    name: "commands",
    title: "Other work: 50 connections, pipelines of 8",
    mean: None,
    trials: &[
        Trial { name: "mget", run: mget },
        Trial { name: "lrange", run: |lab| range(lab, "LRANGE", "RPUSH", |_| String::new()) },
        Trial { name: "zrange", run: |lab| range(lab, "ZRANGE", "ZADD", |rank| rank.to_string()) },
        Trial { name: "hgetall", run: hgetall },
        Trial { name: "stream", run: stream },
        Trial { name: "script", run: script },
        Trial { name: "pubsub", run: fan_out },
        Trial { name: "large", run: large_values },
        Trial { name: "tls", run: tls },
        Trial { name: "eviction", run: eviction },
    ],
};

fn measure(lab: &Lab, name: &str, server: &Server, load: Load) -> Figure {
    lab.throughput(name, server, &load.pipeline(PIPELINE)).0.goal(NO_WORSE)
}

fn server_with(lab: &Lab, data: &Load) -> Server {
    let server = lab.server().start();
    data.fill(server.address());
    server
}

fn mget(lab: &Lab) -> Vec<Figure> {
    let keys = lab.count(2_000_000);
    let [key, value] = [KEY, &value(32)].map(|text| text.replace('#', "@"));
    let request = Request::new(&format!("MGET {}", vec![key; 10].join(" ")), Expect::bulks(&vec![value; 10]));
    vec![measure(lab, "MGET of 10", &server_with(lab, &Load::set(keys, 32)), Load::new(keys, [request]))]
}

/// Reads the first 100 of 200 elements, each of which is added after what `prefix` makes of its rank.
fn range(lab: &Lab, read: &str, add: &str, prefix: fn(usize) -> String) -> Vec<Figure> {
    let keys = lab.count(5000);
    let elements = Vec::from_iter((0..200).map(|rank| format!("element:{rank:08}")));
    let added =
        String::from_iter((0..).zip(&elements).map(|(rank, name)| format!(" {} {name}", prefix(rank))));
    let server =
        server_with(lab, &Load::new(keys, [Request::new(&format!("{add} {KEY}{added}"), Expect::Integer)]));
    let request = Request::new(&format!("{read} {KEY} 0 99"), Expect::bulks(&elements[..100]));
    vec![measure(lab, &format!("{read} of 100"), &server, Load::new(keys, [request]))]
}

fn hgetall(lab: &Lab) -> Vec<Figure> {
    let keys = lab.count(200_000);
    let words = Vec::from_iter((0..10).flat_map(|field| [format!("field:{field}"), value(16)]));
    let add = Request::new(&format!("HSET {KEY} {}", words.join(" ")), Expect::Integer);
    let read = Request::new(&format!("HGETALL {KEY}"), Expect::bulks(&words));
    vec![measure(lab, "HGETALL of 10", &server_with(lab, &Load::new(keys, [add])), Load::new(keys, [read]))]
}

fn stream(lab: &Lab) -> Vec<Figure> {
    let server = lab.server().start();
    server.client().ok("XGROUP CREATE jobs workers $ MKSTREAM");
    let requests = [
        Request::new(&format!("XADD jobs MAXLEN ~ 100000 * task {}", value(32)), Expect::Bulk),
        Request::new("XREADGROUP GROUP workers worker:######## COUNT 1 STREAMS jobs >", Expect::Array(1)),
    ];
    vec![measure(lab, "XADD with XREADGROUP", &server, Load::new(50, requests))]
}

fn script(lab: &Lab) -> Vec<Figure> {
    let server = lab.server().start();
    let sha = server.client().text(format!("SCRIPT LOAD {RATE_LIMITER:?}"));
    let request = Request::new(&format!("EVALSHA {sha} 1 {KEY} 60000 5"), Expect::Integer);
    vec![measure(lab, "A rate-limiter script", &server, Load::new(lab.count(200_000), [request]))]
}

fn large_values(lab: &Lab) -> Vec<Figure> {
    let (keys, len) = (lab.count(10_000), 16 << 10);
    let server = server_with(lab, &Load::set(keys, len));
    vec![
        measure(lab, "GET of 16 KB", &server, Load::get(keys, len)),
        measure(lab, "SET of 16 KB", &server, Load::set(keys, len)),
    ]
}

fn tls(lab: &Lab) -> Vec<Figure> {
    let (authority, keys) = (Authority::new(), lab.count(200_000));
    let server = lab.server().only_tls(&authority).start();
    let [set, get] =
        [Load::set(keys, 32), Load::get(keys, 32)].map(|load| load.tls(authority.client_config()));
    set.fill(server.address());
    vec![measure(lab, "GET over TLS", &server, get)]
}

fn eviction(lab: &Lab) -> Vec<Figure> {
    let limit = (20 << 20) + lab.count(80 << 20);
    let server = lab.server().set("maxmemory", limit).set("maxmemory-policy", "allkeys-lru").start();
    Load::set(limit / 100, 100).fill(server.address());
    assert_ne!(server.client().info("evicted_keys").as_deref(), Some("0"), "the server is full");
    vec![measure(lab, "SET at maxmemory", &server, Load::set(50_000_000, 100))]
}

/// Counts deliveries. A few batches stay in flight, so that the server works while subscribers read.
fn fan_out(lab: &Lab) -> Vec<Figure> {
    const SUBSCRIBERS: usize = 50;
    const BATCH: usize = 32;
    const IN_FLIGHT: usize = 4;
    let server = lab.server().start();
    let connect = || {
        let stream = TcpStream::connect(server.address()).expect("a connection");
        stream.set_nodelay(true).and(stream.set_read_timeout(Some(DEADLINE))).expect("socket options");
        stream
    };
    let (mut publisher, mut subscribers) = (connect(), [(); SUBSCRIBERS].map(|()| connect()));
    for subscriber in &mut subscribers {
        subscriber.write_all(b"SUBSCRIBE news\r\n").expect("a request is sent");
        receive(subscriber, b"*3\r\n$9\r\nsubscribe\r\n$4\r\nnews\r\n:1\r\n");
    }
    let [requests, messages] =
        ["PUBLISH", "message"].map(|word| command_bytes(&[word, "news", &value(64)]).repeat(BATCH));
    let replies = format!(":{SUBSCRIBERS}\r\n").repeat(BATCH);

    publisher.write_all(&requests.repeat(IN_FLIGHT)).expect("requests are sent");
    let (start, mut deliveries) = (Instant::now(), 0);
    while start.elapsed() < lab.time(Duration::from_secs(2)) {
        receive(&mut publisher, replies.as_bytes());
        publisher.write_all(&requests).expect("requests are sent");
        subscribers.iter_mut().for_each(|subscriber| receive(subscriber, &messages));
        deliveries += SUBSCRIBERS * BATCH;
    }
    let rate = deliveries as f64 / start.elapsed().as_secs_f64();
    vec![Figure::new("Messages delivered to 50 subscribers", rate, Unit::PerSecond).goal(NO_WORSE)]
}

fn receive(stream: &mut TcpStream, expected: &[u8]) {
    let mut received = vec![0; expected.len()];
    stream.read_exact(&mut received).expect("the server sends");
    assert!(received == expected, "received `{}`", received.escape_ascii());
}
