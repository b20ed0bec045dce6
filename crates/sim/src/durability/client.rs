//! Clients that read and write a few keys, and record what they saw.

use std::net::SocketAddr;
use std::time::Duration;

use redoubt_resp::{Frame, command_bytes};

use super::history::{self, INITIAL, Kind, Operation};
use crate::{DATA_PORT, HostId, Input, Io, LinkId, Process, Sim, Time};

const CLIENTS: usize = 3;

/// The clients of one run.
pub struct Clients {
    hosts: Vec<HostId>,
}

struct Client {
    servers: Vec<SocketAddr>,
    keys: usize,
    longest_pause: Duration,
    link: Option<LinkId>,
    is_connected: bool,
    input: Vec<u8>,
    redirected_to: Option<SocketAddr>,
    /// The operation under way. It stays for a redirection.
    current: Option<Operation>,
    is_sent: bool,
    deadline: Time,
    count: u64,
    history: Vec<Operation>,
}

impl Clients {
    /// Starts clients of `servers` that use `keys` keys, and pause for up to `longest_pause` after each reply.
    pub fn start(sim: &mut Sim, servers: &[HostId], keys: usize, longest_pause: Duration) -> Self {
        let boot = move |io: &mut Io| Client {
            servers: Vec::new(),
            keys,
            longest_pause,
            link: None,
            is_connected: false,
            input: Vec::new(),
            redirected_to: None,
            current: None,
            is_sent: false,
            deadline: io.now() + Duration::from_millis(1),
            count: 0,
            history: Vec::new(),
        };
        let clients = Self { hosts: (0..CLIENTS).map(|_| sim.add_host(boot)).collect() };
        clients.point_at(sim, servers);
        clients
    }

    pub fn point_at(&self, sim: &mut Sim, servers: &[HostId]) {
        let addresses: Vec<_> =
            servers.iter().map(|&host| SocketAddr::new(sim.ip(host), DATA_PORT)).collect();
        for &host in &self.hosts {
            sim.with(host, |client: &mut Client, _| client.servers.clone_from(&addresses));
        }
    }

    pub fn hosts(&self) -> &[HostId] {
        &self.hosts
    }

    fn all<'a>(&self, sim: &'a Sim) -> impl Iterator<Item = &'a Client> {
        self.hosts.iter().map(|&host| sim.process(host).expect("clients never fail"))
    }

    /// How many operations have been answered.
    pub fn progress(&self, sim: &Sim) -> u64 {
        self.all(sim).map(|client| client.count).sum()
    }

    pub fn check(&self, sim: &Sim) -> Result<(), String> {
        let in_flight = |client: &Client| client.current.filter(|it| it.kind == Kind::Write);
        let operations =
            self.all(sim).flat_map(|client| client.history.iter().copied().chain(in_flight(client)));
        history::check(&operations.collect::<Vec<_>>())
    }
}

impl Client {
    fn begin(&mut self, io: &mut Io) {
        // Some wait long enough to hear from a primary that has been replaced meanwhile.
        self.deadline = io.now() + Duration::from_millis([100, 1500][io.rng().usize(..2)]);
        let Some(link) = self.link else {
            let anywhere = self.servers[io.rng().usize(..self.servers.len())];
            self.link = Some(io.dial(self.redirected_to.take().unwrap_or(anywhere)));
            return;
        };
        let operation = *self.current.get_or_insert_with(|| Operation {
            key: io.rng().usize(..self.keys),
            value: io.rng().u64(1..),
            kind: if io.rng().bool() { Kind::Read } else { Kind::Write },
            called: io.true_time(),
            returned: Time::MAX,
        });
        let key = format!("k{}", operation.key);
        self.is_sent = true;
        io.send(
            link,
            match operation.kind {
                Kind::Read => command_bytes(&["GET", &key]),
                Kind::Write => command_bytes(&["SET", &key, &operation.value.to_string()]),
            },
        );
    }

    fn read(&mut self, io: &mut Io, bytes: &[u8]) {
        self.input.extend(bytes);
        let Some((reply, _)) = Frame::parse(&self.input).expect("servers speak RESP") else { return };
        self.input.clear();
        self.is_sent = false;
        let mut operation = self.current.take().expect("a reply answers a command");
        if let Some(error) = reply.as_error() {
            let target = error.strip_prefix("MOVED ").and_then(|rest| rest.split(' ').nth(1));
            self.redirected_to = target.and_then(|target| target.parse().ok());
            self.current = self.redirected_to.map(|_| operation);
            return self.hang_up(io);
        }
        if operation.kind == Kind::Read {
            operation.value =
                reply.as_str().map_or(INITIAL, |text| text.parse().expect("values are numbers"));
        }
        self.history.push(Operation { returned: io.true_time(), ..operation });
        self.count += 1;
        self.pause(io);
    }

    fn hang_up(&mut self, io: &mut Io) {
        self.link.take().into_iter().for_each(|link| io.close(link));
        self.is_connected = false;
        self.input.clear();
        if std::mem::take(&mut self.is_sent) {
            self.history.extend(self.current.take().filter(|operation| operation.kind == Kind::Write));
        }
        self.pause(io);
    }

    fn pause(&mut self, io: &mut Io) {
        let longest = if self.redirected_to.is_some() { self.longest_pause / 10 } else { self.longest_pause };
        self.deadline = io.now() + longest.mul_f64(io.rng().f64());
    }
}

impl Process for Client {
    fn handle(&mut self, io: &mut Io, input: Input) {
        match input {
            Input::Deadline if io.now() < self.deadline => {}
            Input::Deadline if self.is_sent || self.link.is_some() != self.is_connected => self.hang_up(io),
            Input::Deadline => self.begin(io),
            Input::Connected(_) => {
                self.is_connected = true;
                self.begin(io);
            }
            Input::Bytes(_, bytes) => self.read(io, &bytes),
            Input::Refused(_) | Input::Closed(_) => self.hang_up(io),
            _ => {}
        }
    }

    fn deadline(&self) -> Option<Time> {
        Some(self.deadline)
    }
}
