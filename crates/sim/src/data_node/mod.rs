//! A data node: the real replication machine, around a map of strings.

mod commands;
mod data;
mod disk;
mod gate;
mod links;
mod server;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;

use redoubt_replication::{Address, Position, Replication, ReplicationId, Settings, Ticket};
use redoubt_resp::{OwnedArgs, Parsed, RequestLimits, RequestParser, command_bytes};

pub use data::Data;
pub use server::{Server, Supervisor, Verdict};

use crate::{Io, LinkId};

/// Where a data node listens.
pub const DATA_PORT: u16 = 6379;

/// What a data node keeps across a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Storage {
    Memory,
    /// Every write, as with `appendfsync always`.
    Aof,
    /// What had been synced, and perhaps some of the rest.
    TrailingAof,
}

/// The part of a simulated server that holds and replicates data.
pub struct DataNode {
    pub replication: Replication,
    pub data: Data,
    storage: Storage,
    syncs: disk::Syncs,
    run_id: String,
    clients: BTreeMap<LinkId, Client>,
    upstream: Option<links::Upstream>,
}

struct Client {
    ip: IpAddr,
    input: Vec<u8>,
    channels: BTreeSet<Vec<u8>>,
    transaction: Option<Vec<OwnedArgs>>,
    /// The replies that wait for a majority.
    held: VecDeque<(Ticket, Vec<u8>)>,
}

#[derive(Clone, Default)]
struct AofFile {
    data: Data,
    position: Option<Position>,
    record: String,
}

/// The `replicaof` line of the configuration file.
#[derive(Clone)]
struct ConfigFile(Option<Address>);

impl DataNode {
    /// Starts listening, with the data and the role that the host's disk holds.
    pub fn boot(io: &mut Io, settings: Settings, storage: Storage) -> Self {
        io.listen(DATA_PORT);
        let mut replication = Replication::new(settings, io.rng().u64(..));
        let AofFile { data, position, record } = io.load().unwrap_or_default();
        if let Some(position) = position {
            replication.restore(position);
            replication.restore_record(&record);
        }
        if let Some(ConfigFile(Some(primary))) = io.load() {
            replication.follow(io.now(), primary);
        }
        let run_id = ReplicationId::random(io.rng()).to_string();
        Self {
            replication,
            data,
            storage,
            syncs: disk::Syncs::default(),
            run_id,
            clients: BTreeMap::new(),
            upstream: None,
        }
    }

    /// Differs at every start.
    pub fn run_id(&self) -> &str {
        &self.run_id
    }

    /// Executes and replicates a primary's SET or DEL, without asking whether writes are allowed.
    pub fn write(&mut self, io: &mut Io, words: &[&[u8]]) {
        self.apply(io, words);
        self.replication.feed(io.now(), &command_bytes(words));
        self.save_position(io);
    }

    fn apply(&mut self, io: &mut Io, words: &[&[u8]]) {
        self.data.apply(words);
        if self.storage == Storage::Aof {
            io.file::<AofFile>().data.apply(words);
        }
    }

    /// Replaces all the data, on disk too.
    pub fn install(&mut self, io: &mut Io, data: Data) {
        if self.storage == Storage::Aof {
            io.store(AofFile { data: data.clone(), ..AofFile::default() });
        }
        self.syncs.generation += 1;
        self.data = data;
    }

    fn save_position(&self, io: &mut Io) {
        if self.storage == Storage::Aof {
            io.file::<AofFile>().position = self.replication.position();
        }
    }

    /// Makes the present role the one to start in, as CONFIG REWRITE does.
    pub fn save_role(&self, io: &mut Io) {
        io.store(ConfigFile(self.replication.link().map(|link| link.primary)));
    }

    /// Sends a message to this node's subscribers, and returns their number.
    pub fn publish(&self, io: &mut Io, channel: &[u8], message: &[u8]) -> usize {
        let subscribers = self.clients.iter().filter(|(_, client)| client.channels.contains(channel));
        subscribers.map(|(&link, _)| io.send(link, command_bytes(&[b"message", channel, message]))).count()
    }

    /// Closes every connection but those of replicas and those in `spared`.
    pub fn disconnect_clients(&mut self, io: &mut Io, spared: &[LinkId]) {
        let links: Vec<_> = self.clients.keys().copied().collect();
        for link in links {
            if !spared.contains(&link) && self.replication.replica(links::replica_id(link)).is_none() {
                self.close_client(io, link);
            }
        }
    }

    fn close_client(&mut self, io: &mut Io, link: LinkId) {
        io.close(link);
        self.clients.remove(&link);
        self.replication.replica_closed(io.now(), links::replica_id(link));
    }
}

/// The words and the length of the command at the front of `input`, if it is whole. A bare newline has no words.
pub(crate) fn next_command(input: &[u8]) -> Option<(Vec<&[u8]>, usize)> {
    let mut words = Vec::new();
    let parsed = RequestParser::default().parse(input, RequestLimits::MaxBulk(usize::MAX >> 8), &mut words);
    match parsed.expect("peers speak RESP") {
        Parsed::Array { len } | Parsed::Inline { len, .. } => Some((words, len)),
        Parsed::Incomplete { .. } => None,
    }
}
