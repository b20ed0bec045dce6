//! A blocking client that shows replies exactly as they came.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use redoubt_resp::{Frame, command_bytes, encode_command, split_args};
use rustls::{ClientConfig, ClientConnection, Stream};

use crate::DEADLINE;

/// How many commands of a pipeline are sent before their replies are read.
const BATCH: usize = 1000;

/// One connection. An error reply is a [`Frame`] like any other; only a broken connection panics.
///
/// Methods that take a line split it as `redis.conf` does, so `SET key "two words"` works.
#[derive(Debug)]
pub struct Client {
    stream: TcpStream,
    tls: Option<Box<ClientConnection>>,
    input: Vec<u8>,
    /// How much of `input` has been handed out.
    consumed: usize,
}

impl Client {
    /// Connects to `address`.
    pub fn connect(address: SocketAddr) -> io::Result<Self> {
        Self::connect_within(address, DEADLINE)
    }

    /// Connects, and gives up on a silent address after `patience`.
    pub(crate) fn connect_within(address: SocketAddr, patience: Duration) -> io::Result<Self> {
        let stream = TcpStream::connect_timeout(&address, patience)?;
        stream.set_nodelay(true)?;
        let client = Self { stream, tls: None, input: Vec::new(), consumed: 0 };
        client.set_timeout(DEADLINE);
        Ok(client)
    }

    /// Connects to `address`, with TLS if there is a configuration for it.
    pub(crate) fn connect_with(address: SocketAddr, tls: Option<&Arc<ClientConfig>>) -> io::Result<Self> {
        Self::connect(address)?.secured(tls)
    }

    /// Has a new connection speak TLS, if there is a configuration for it.
    pub(crate) fn secured(self, tls: Option<&Arc<ClientConfig>>) -> io::Result<Self> {
        let name = self.stream.peer_addr()?.ip().into();
        let session = tls.map(|config| ClientConnection::new(config.clone(), name));
        Ok(Self { tls: session.transpose().map_err(io::Error::other)?.map(Box::new), ..self })
    }

    /// Sets how long a read or a write may block.
    pub fn set_timeout(&self, timeout: Duration) {
        let set =
            self.stream.set_read_timeout(Some(timeout)).and(self.stream.set_write_timeout(Some(timeout)));
        set.expect("the timeout is not zero");
    }

    /// Runs a line.
    #[track_caller]
    pub fn run(&mut self, line: impl AsRef<str>) -> Frame {
        self.call(&words(line.as_ref()))
    }

    /// Runs a line, and reports a broken connection.
    pub fn try_run(&mut self, line: impl AsRef<str>) -> io::Result<Frame> {
        self.try_call(&words(line.as_ref()))
    }

    /// Runs a line whose reply must be `OK`.
    #[track_caller]
    pub fn ok(&mut self, line: impl AsRef<str>) {
        self.expect(line.as_ref(), "OK", |reply| (reply.as_str() == Some("OK")).then_some(()));
    }

    /// Runs a line whose reply must be an integer.
    #[track_caller]
    pub fn integer(&mut self, line: impl AsRef<str>) -> i64 {
        self.expect(line.as_ref(), "an integer", Frame::as_integer)
    }

    /// Runs a line whose reply must be a string.
    #[track_caller]
    pub fn text(&mut self, line: impl AsRef<str>) -> String {
        self.expect(line.as_ref(), "a string", |reply| reply.as_str().map(String::from))
    }

    /// Runs a line whose reply must be an array of strings.
    #[track_caller]
    pub fn texts(&mut self, line: impl AsRef<str>) -> Vec<String> {
        self.expect(line.as_ref(), "an array of strings", |reply| {
            reply.as_array()?.iter().map(|item| item.as_str().map(String::from)).collect()
        })
    }

    /// Runs a line whose reply must be an error.
    #[track_caller]
    pub fn error(&mut self, line: impl AsRef<str>) -> String {
        self.expect(line.as_ref(), "an error", |reply| reply.as_error().map(String::from))
    }

    /// A field of `INFO everything`.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> Option<String> {
        self.field_of("INFO everything", field)
    }

    /// A field of a reply made of `name:value` lines, such as that of `CLUSTER INFO`.
    #[track_caller]
    pub fn field_of(&mut self, line: &str, field: &str) -> Option<String> {
        self.text(line).lines().find_map(|line| Some(line.strip_prefix(field)?.strip_prefix(':')?.into()))
    }

    /// Runs a command given as words.
    #[track_caller]
    pub fn call(&mut self, words: &[impl AsRef<[u8]>]) -> Frame {
        match self.try_call(words) {
            Ok(reply) => reply,
            Err(error) => panic!("no reply to {}: {error}", words[0].as_ref().escape_ascii()),
        }
    }

    /// Runs a command given as words, and reports a broken connection.
    pub fn try_call(&mut self, words: &[impl AsRef<[u8]>]) -> io::Result<Frame> {
        self.try_send_bytes(&command_bytes(words))?;
        self.try_read()
    }

    /// Runs many commands with few round trips.
    #[track_caller]
    pub fn pipeline<W: AsRef<[u8]>>(&mut self, commands: impl IntoIterator<Item: AsRef<[W]>>) -> Vec<Frame> {
        let (mut commands, mut replies) = (commands.into_iter().peekable(), Vec::new());
        while commands.peek().is_some() {
            let mut bytes = Vec::new();
            let sent =
                commands.by_ref().take(BATCH).map(|words| encode_command(&mut bytes, words.as_ref())).count();
            self.send_bytes(&bytes);
            for _ in 0..sent {
                replies.push(self.read());
            }
        }
        replies
    }

    /// Sends a line without waiting for its reply.
    #[track_caller]
    pub fn send(&mut self, line: impl AsRef<str>) {
        self.send_bytes(&command_bytes(&words(line.as_ref())));
    }

    /// Sends bytes as they are.
    #[track_caller]
    pub fn send_bytes(&mut self, bytes: &[u8]) {
        self.try_send_bytes(bytes).expect("the connection takes a request");
    }

    /// Sends bytes as they are, and reports a broken connection.
    pub fn try_send_bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        match &mut self.tls {
            Some(session) => {
                let mut stream = Stream::new(&mut **session, &mut self.stream);
                stream.write_all(bytes).and_then(|()| stream.flush())
            }
            None => self.stream.write_all(bytes),
        }
    }

    /// The next reply or push.
    #[track_caller]
    pub fn read(&mut self) -> Frame {
        self.try_read().expect("the server replies")
    }

    /// The next reply or push, or why there is none: a timeout, a closed connection or a malformed reply.
    pub fn try_read(&mut self) -> io::Result<Frame> {
        loop {
            if let Some((frame, len)) =
                Frame::parse(&self.input[self.consumed..]).map_err(io::Error::other)?
            {
                self.consumed += len;
                return Ok(frame);
            }
            self.input.drain(..std::mem::take(&mut self.consumed));
            self.fill()?;
        }
    }

    /// Reads more. The room grows with the reply, so that a large one is not parsed again for each packet.
    fn fill(&mut self) -> io::Result<()> {
        let filled = self.input.len();
        self.input.resize(filled + filled.clamp(4096, 4 << 20), 0);
        let room = &mut self.input[filled..];
        let read = match &mut self.tls {
            Some(session) => Stream::new(&mut **session, &mut self.stream).read(room),
            None => self.stream.read(room),
        };
        self.input.truncate(filled + read.as_ref().map_or(0, |&len| len));
        match read {
            Ok(0) => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the server closed the connection")),
            Err(error) if error.kind() != io::ErrorKind::Interrupted => Err(error),
            _ => Ok(()),
        }
    }

    #[track_caller]
    fn expect<T>(&mut self, line: &str, wanted: &str, convert: impl FnOnce(&Frame) -> Option<T>) -> T {
        let reply = self.run(line);
        let Some(value) = convert(&reply) else { panic!("`{line}` gave {reply:?} instead of {wanted}") };
        value
    }
}

#[track_caller]
fn words(line: &str) -> Vec<Vec<u8>> {
    split_args(line.as_bytes()).expect("the line's quotes are balanced")
}
