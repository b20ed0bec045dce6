//! A load generator that checks every reply, and costs less than any server.
//!
//! One thread drives all connections. Each sends a batch, waits for all its replies, and sends the next.

mod connection;
mod do_nothing;
mod request;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::{Events, Interest, Poll, Token};
use redoubt_testkit::DEADLINE;
use rustls::ClientConfig;

use connection::Connection;
pub use do_nothing::DoNothing;
pub use request::{Expect, Request, value};

/// The key that most loads use. It is 16 bytes long.
pub const KEY: &str = "key:0000########";

/// What to send, and how.
#[derive(Clone, Debug)]
pub struct Load {
    /// Sent in turn, as one step.
    requests: Vec<Request>,
    /// The numbers in the requests are below this.
    keys: u32,
    connections: usize,
    /// Steps in a batch.
    pipeline: usize,
    tls: Option<Arc<ClientConfig>>,
    reads_in_turn: bool,
}

impl Load {
    /// Sends `requests` in turn, with numbers below `keys`, on 50 connections and without pipelining.
    pub fn new(keys: u32, requests: impl Into<Vec<Request>>) -> Self {
        Self {
            requests: requests.into(),
            keys,
            connections: 50,
            pipeline: 1,
            tls: None,
            reads_in_turn: false,
        }
    }

    /// Sets [`KEY`]s to [`value`]s of `len` bytes.
    pub fn set(keys: u32, len: usize) -> Self {
        Self::new(keys, [Request::new(&format!("SET {KEY} {}", value(len)), Expect::ok())])
    }

    /// Reads what [`Load::set`] wrote.
    pub fn get(keys: u32, len: usize) -> Self {
        Self::new(keys, [Request::new(&format!("GET {KEY}"), Expect::bulk(&value(len)))])
    }

    pub fn connections(self, connections: usize) -> Self {
        Self { connections, ..self }
    }

    pub fn pipeline(self, pipeline: usize) -> Self {
        Self { pipeline, ..self }
    }

    pub fn tls(self, config: Arc<ClientConfig>) -> Self {
        Self { tls: Some(config), ..self }
    }

    /// Waits for each connection in turn. With one small request in flight on each, asking epoll which are
    /// ready would make the generator cost as much as a server.
    pub fn read_in_turn(self) -> Self {
        Self { reads_in_turn: true, ..self }
    }

    /// Sends each number once, in order, in small batches on two connections.
    pub fn fill(&self, address: SocketAddr) -> Stats {
        let mut numbers = 0..self.keys;
        self.clone().connections(2).pipeline(64).run(address, |_| numbers.next())
    }

    /// Sends random numbers for `duration`.
    pub fn run_for(&self, address: SocketAddr, duration: Duration) -> Stats {
        self.run_while(address, |elapsed| elapsed < duration)
    }

    /// Sends random numbers while `goes_on`, which is told the time so far and must be cheap.
    pub fn run_while(&self, address: SocketAddr, mut goes_on: impl FnMut(Duration) -> bool) -> Stats {
        let mut random = fastrand::Rng::new();
        self.run(address, |elapsed| goes_on(elapsed).then(|| random.u32(..self.keys)))
    }

    fn run(&self, address: SocketAddr, mut next_number: impl FnMut(Duration) -> Option<u32>) -> Stats {
        let mut connections = Vec::from_iter((0..self.connections).map(|_| Connection::open(self, address)));
        let mut poll = (!self.reads_in_turn).then(|| watch(&mut connections));
        let start = Instant::now();
        let mut send = |connection: &mut Connection<'_>, now: Instant| {
            let elapsed = now - start;
            connection.send_batch(now, || next_number(elapsed))
        };
        let mut requests: usize = connections.iter_mut().map(|connection| send(connection, start)).sum();
        let (mut events, mut latencies) = (Events::with_capacity(self.connections), Vec::new());
        let mut advance = |connection: &mut Connection<'_>| {
            if let Some(sent_at) = connection.advance() {
                let now = Instant::now();
                latencies.push(now - sent_at);
                requests += send(connection, now);
            }
        };
        while connections.iter().any(Connection::is_waiting) {
            let Some(poll) = &mut poll else {
                connections.iter_mut().for_each(&mut advance);
                continue;
            };
            match poll.poll(&mut events, Some(DEADLINE)) {
                Ok(()) => assert!(!events.is_empty(), "no reply came for {DEADLINE:?}"),
                Err(error) => assert_eq!(error.kind(), std::io::ErrorKind::Interrupted),
            }
            events.iter().for_each(|event| advance(&mut connections[event.token().0]));
        }
        let elapsed = start.elapsed();
        latencies.sort_unstable();
        Stats { requests, elapsed, latencies }
    }
}

/// An epoll instance that names each connection by its index.
fn watch(connections: &mut [Connection<'_>]) -> Poll {
    let poll = Poll::new().expect("an epoll instance");
    for (index, connection) in connections.iter_mut().enumerate() {
        let interest = Interest::READABLE | Interest::WRITABLE;
        poll.registry().register(&mut connection.stream, Token(index), interest).expect("a socket to poll");
    }
    poll
}

/// How a load went.
#[derive(Debug)]
pub struct Stats {
    pub requests: usize,
    pub elapsed: Duration,
    /// Of each batch, in rising order.
    latencies: Vec<Duration>,
}

impl Stats {
    /// The time within which 99% of the batches were answered.
    pub fn p99(&self) -> Duration {
        self.latencies[self.latencies.len() * 99 / 100]
    }

    /// The longest that a batch waited.
    pub fn longest_wait(&self) -> Duration {
        *self.latencies.last().expect("a batch was sent")
    }
}

#[cfg(test)]
mod tests {
    use redoubt_testkit::{Program, Server};

    use super::*;

    #[test]
    fn every_number_is_sent_once_and_read_back() {
        let server = Server::start(Program::Redis8);
        assert_eq!(Load::set(300, 100_000).fill(server.address()).requests, 300);
        assert_eq!(server.client().integer("DBSIZE"), 300);
        assert_eq!(server.client().text("GETRANGE key:000000000299 0 8"), "v00000299");
        assert_eq!(Load::get(300, 100_000).fill(server.address()).requests, 300);
        assert_eq!(Load::get(300, 100_000).read_in_turn().fill(server.address()).requests, 300);
    }

    #[test]
    #[should_panic(expected = "was answered with `$32\\r\\nv00000007")]
    fn the_value_of_another_key_is_noticed() {
        let server = Server::start(Program::Redis8);
        Load::set(10, 32).fill(server.address());
        server.client().integer("COPY key:000000000007 key:000000000008 REPLACE");
        let mut numbers = [8].into_iter();
        Load::get(10, 32).run(server.address(), |_| numbers.next());
    }
}
