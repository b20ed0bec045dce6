//! One of the generator's connections, with at most one batch in flight.

use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::Instant;

use mio::net::TcpStream;
use redoubt_testkit::DEADLINE;
use rustls::{ClientConnection, Stream};

use super::Load;
use super::request::{Digits, Expect, digits};

const READ_SIZE: usize = 64 << 10;
const BYTES_SHOWN: usize = 120;

pub struct Connection<'a> {
    pub stream: TcpStream,
    session: Option<ClientConnection>,
    load: &'a Load,
    random: fastrand::Rng,
    numbers: Vec<Digits>,
    output: Vec<u8>,
    written: usize,
    /// The batch's exact replies, end to end, and how much of them has come.
    expected: Vec<u8>,
    matched: usize,
    /// Holds `filled` bytes that are not yet a whole reply.
    input: Vec<u8>,
    filled: usize,
    replies_owed: usize,
    /// Which of the load's requests the next reply answers.
    turn: usize,
    sent_at: Instant,
}

impl<'a> Connection<'a> {
    pub fn open(load: &'a Load, address: SocketAddr) -> Self {
        let mut stream = std::net::TcpStream::connect(address).expect("the server accepts a connection");
        let session = load.tls.clone().map(|config| {
            let mut session = ClientConnection::new(config, address.ip().into()).expect("a TLS session");
            session.complete_io(&mut stream).expect("a handshake");
            session
        });
        stream.set_nodelay(true).and(stream.set_read_timeout(Some(DEADLINE))).expect("socket options");
        stream.set_nonblocking(!load.reads_in_turn).expect("a socket's mode");
        let numbers = load.requests.iter().map(|request| request.command.numbers()).max();
        Self {
            stream: TcpStream::from_std(stream),
            session,
            load,
            random: fastrand::Rng::new(),
            numbers: vec![Digits::default(); numbers.expect("a load has a request")],
            output: Vec::new(),
            written: 0,
            expected: Vec::new(),
            matched: 0,
            input: Vec::new(),
            filled: 0,
            replies_owed: 0,
            turn: 0,
            sent_at: Instant::now(),
        }
    }

    pub fn is_waiting(&self) -> bool {
        self.replies_owed > 0
    }

    /// Sends a step for each number, up to the pipeline's depth, and returns how many requests that is.
    pub fn send_batch(&mut self, now: Instant, next_number: impl FnMut() -> Option<u32>) -> usize {
        self.output.clear();
        self.expected.clear();
        (self.written, self.matched, self.sent_at) = (0, 0, now);
        for number in std::iter::from_fn(next_number).take(self.load.pipeline) {
            self.numbers[0] = digits(number);
            self.numbers[1..].fill_with(|| digits(self.random.u32(..self.load.keys)));
            for request in &self.load.requests {
                request.command.append(&mut self.output, &self.numbers);
                if let Expect::Exactly(reply) = &request.expect {
                    reply.append(&mut self.expected, &self.numbers);
                }
            }
            self.replies_owed += self.load.requests.len();
        }
        self.write();
        self.replies_owed
    }

    /// Does what the socket allows. If that completes the batch, returns when it was sent.
    pub fn advance(&mut self) -> Option<Instant> {
        self.write();
        while self.is_waiting() {
            let has_more = self.read();
            self.check_replies();
            if !self.is_waiting() {
                return Some(self.sent_at);
            }
            if !has_more {
                break;
            }
        }
        None
    }

    fn write(&mut self) {
        while self.written < self.output.len() {
            let unwritten = &self.output[self.written..];
            let written = match &mut self.session {
                Some(session) => Stream::new(session, &mut self.stream).write(unwritten),
                None => self.stream.write(unwritten),
            };
            match written {
                Ok(len) => self.written += len,
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => panic!("cannot send: {error}"),
            }
        }
    }

    /// Returns whether the socket may hold more. Without TLS, a short read shows that it does not, which saves a call.
    fn read(&mut self) -> bool {
        if self.input.len() < self.filled + READ_SIZE {
            self.input.resize(self.filled + READ_SIZE, 0);
        }
        let room = &mut self.input[self.filled..];
        let read = match &mut self.session {
            Some(session) => Stream::new(session, &mut self.stream).read(room),
            None => self.stream.read(room),
        };
        match read {
            Ok(0) => panic!("the server closed the connection"),
            Ok(len) => self.filled += len,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                assert!(!self.load.reads_in_turn, "no reply came for {DEADLINE:?}");
                return false;
            }
            Err(error) => panic!("cannot receive: {error}"),
        }
        self.session.is_some() || self.filled == self.input.len()
    }

    fn check_replies(&mut self) {
        let mut rest = &self.input[..self.filled];
        while self.replies_owed > 0 {
            let request = &self.load.requests[self.turn];
            let Ok(checked) = request.expect.check(rest, &self.expected[self.matched..]) else {
                panic!("`{}` was answered with `{}`", shown(&request.command.bytes), shown(rest));
            };
            let Some(len) = checked else { break };
            if let Expect::Exactly(_) = request.expect {
                self.matched += len;
            }
            rest = &rest[len..];
            self.replies_owed -= 1;
            self.turn = if self.turn + 1 == self.load.requests.len() { 0 } else { self.turn + 1 };
        }
        let unused = self.filled - rest.len()..self.filled;
        self.filled = unused.len();
        self.input.copy_within(unused, 0);
    }
}

fn shown(bytes: &[u8]) -> String {
    bytes[..bytes.len().min(BYTES_SHOWN)].escape_ascii().to_string()
}
