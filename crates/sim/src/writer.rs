//! A client that keeps writing, and remembers which writes were acknowledged.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use redoubt_resp::{Frame, command_bytes};

use crate::{Data, Input, Io, LinkId, Process, Time};

/// How long it waits for a connection or a reply before it tries another server.
const PATIENCE: Duration = Duration::from_secs(1);

/// Sets one new key after another. It follows redirections, and moves on from errors and silence.
pub struct Writer {
    servers: Vec<SocketAddr>,
    every: Duration,
    connection: Option<Connection>,
    redirected_to: Option<SocketAddr>,
    tries: usize,
    /// Numbers the keys. A key whose fate is unknown is never written again.
    sequence: u64,
    deadline: Option<Time>,
    acknowledged: Vec<Acknowledged>,
}

struct Connection {
    link: LinkId,
    server: SocketAddr,
    input: Vec<u8>,
    waiting: bool,
}

/// A write that a server answered with OK.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Acknowledged {
    pub key: Vec<u8>,
    pub by: IpAddr,
    /// The true time at which the answer arrived.
    pub at: Time,
}

impl Writer {
    /// A writer that pauses for `every` after each reply.
    pub fn new(io: &mut Io, servers: Vec<SocketAddr>, every: Duration) -> Self {
        Self {
            servers,
            every,
            connection: None,
            redirected_to: None,
            tries: 0,
            sequence: 0,
            deadline: Some(io.now()),
            acknowledged: Vec::new(),
        }
    }

    pub fn set_servers(&mut self, servers: Vec<SocketAddr>) {
        self.servers = servers;
    }

    /// Makes no more writes.
    pub fn stop(&mut self) {
        self.deadline = None;
    }

    pub fn acknowledged(&self) -> &[Acknowledged] {
        &self.acknowledged
    }

    /// The acknowledged writes that `data` lacks.
    pub fn missing_from(&self, data: &Data) -> Vec<&Acknowledged> {
        self.acknowledged.iter().filter(|write| data.get(&write.key).is_none()).collect()
    }

    fn key(&self, io: &Io) -> Vec<u8> {
        format!("w{}:{}", io.host().0, self.sequence).into_bytes()
    }

    fn write(&mut self, io: &mut Io) {
        let key = self.key(io);
        match &mut self.connection {
            Some(connection) => {
                connection.waiting = true;
                io.send(connection.link, command_bytes(&[b"SET", &key[..], b"1"]));
            }
            None => {
                let server =
                    self.redirected_to.take().unwrap_or(self.servers[self.tries % self.servers.len()]);
                self.tries += 1;
                self.connection =
                    Some(Connection { link: io.dial(server), server, input: Vec::new(), waiting: true });
            }
        }
        self.deadline = Some(io.now() + PATIENCE);
    }

    fn read(&mut self, io: &mut Io, bytes: &[u8]) {
        let key = self.key(io);
        let Some(connection) = &mut self.connection else { return };
        connection.input.extend(bytes);
        let Some((reply, length)) = Frame::parse(&connection.input).expect("servers speak RESP") else {
            return;
        };
        connection.input.drain(..length);
        connection.waiting = false;
        if let Some(error) = reply.as_error() {
            let target = error.strip_prefix("MOVED ").and_then(|rest| rest.split(' ').nth(1));
            self.redirected_to = target.and_then(|target| target.parse().ok());
            return self.hang_up(io);
        }
        self.acknowledged.push(Acknowledged { key, by: connection.server.ip(), at: io.true_time() });
        self.sequence += 1;
        self.deadline = Some(io.now() + self.every);
    }

    fn hang_up(&mut self, io: &mut Io) {
        if let Some(connection) = self.connection.take() {
            io.close(connection.link);
        }
        let redirected = self.redirected_to.is_some();
        self.sequence += u64::from(!redirected);
        self.deadline = Some(io.now() + if redirected { Duration::ZERO } else { self.every });
    }
}

impl Process for Writer {
    fn handle(&mut self, io: &mut Io, input: Input) {
        let Some(deadline) = self.deadline else { return };
        match input {
            Input::Deadline if io.now() < deadline => {}
            Input::Deadline if self.connection.as_ref().is_some_and(|link| link.waiting) => self.hang_up(io),
            Input::Deadline | Input::Connected(_) => self.write(io),
            Input::Bytes(_, bytes) => self.read(io, &bytes),
            Input::Refused(_) | Input::Closed(_) => self.hang_up(io),
            _ => {}
        }
    }

    fn deadline(&self) -> Option<Time> {
        self.deadline
    }
}
