//! A cluster of servers of any make, formed with stock commands.

use std::collections::BTreeSet;
use std::ops::{Index, IndexMut, RangeInclusive};

use redoubt_resp::{Frame, SLOT_COUNT, key_slot};

use crate::{Client, Route, Server, ServerBuilder, wait_for, wait_until};

/// The nodes of one cluster, running or not, by number.
#[derive(Debug)]
pub struct Cluster {
    nodes: Vec<Server>,
}

impl Cluster {
    /// Starts and joins `shards` primaries with even shares of the slots, and `followers` replicas of each.
    /// The primaries come first, and node `n` belongs to shard `n % shards`.
    #[track_caller]
    pub fn create(shards: usize, followers: usize, describe: impl Fn(usize) -> ServerBuilder) -> Self {
        let nodes = (0..shards * (1 + followers)).map(|node| describe(node).cluster().start());
        let cluster = Self::of(nodes.collect());
        for (node, server) in cluster.nodes.iter().enumerate() {
            server.client().ok(format!("CLUSTER SET-CONFIG-EPOCH {}", node + 1));
        }
        for shard in 0..shards {
            let (first, end) = (SLOT_COUNT * shard / shards, SLOT_COUNT * (shard + 1) / shards);
            cluster[shard].client().ok(format!("CLUSTER ADDSLOTSRANGE {first} {}", end - 1));
        }
        (1..cluster.nodes.len()).for_each(|node| cluster.introduce(node));
        (shards..cluster.nodes.len()).for_each(|node| cluster.replicate(node, node % shards));
        cluster.wait_until_settled();
        cluster
    }

    /// Takes over servers that something else has joined, or will.
    pub fn of(nodes: Vec<Server>) -> Self {
        Self { nodes }
    }

    /// Every node, running or not.
    pub fn nodes(&self) -> &[Server] {
        &self.nodes
    }

    /// Adds a server to the list without telling the others of it, and returns its number.
    pub fn push(&mut self, server: Server) -> usize {
        self.nodes.push(server);
        self.nodes.len() - 1
    }

    /// Starts a primary without slots, has it join, and returns its number.
    #[track_caller]
    pub fn join(&mut self, server: ServerBuilder) -> usize {
        let node = self.push(server.cluster().start());
        self.introduce(node);
        self.wait_until_settled();
        node
    }

    /// Has every running node with a lower number meet `node`.
    #[track_caller]
    pub fn introduce(&self, node: usize) {
        for mut client in self.nodes[..node].iter().filter_map(|server| server.try_client().ok()) {
            client.ok(format!("CLUSTER MEET {}", self[node].host_and_port()));
        }
    }

    /// Makes `node` a replica, as soon as it knows `primary`.
    #[track_caller]
    pub fn replicate(&self, node: usize, primary: usize) {
        let (mut client, command) = (self[node].client(), format!("CLUSTER REPLICATE {}", self.id(primary)));
        wait_until("the node to accept its primary", || client.run(&command).as_error().is_none());
    }

    /// The id of a running node.
    #[track_caller]
    pub fn id(&self, node: usize) -> String {
        self[node].client().text("CLUSTER MYID")
    }

    /// Whether a running node is a primary.
    #[track_caller]
    pub fn is_primary(&self, node: usize) -> bool {
        self[node].client().field_of("INFO replication", "role").as_deref() == Some("master")
    }

    /// A field of a running node's `CLUSTER INFO`, or an empty string.
    #[track_caller]
    pub fn info(&self, node: usize, field: &str) -> String {
        self[node].client().field_of("CLUSTER INFO", field).unwrap_or_default()
    }

    /// How to reach any key.
    pub fn route(&self) -> Route {
        Route::nodes(&self.nodes)
    }

    /// The slot ranges and the numbers of their owners, as the first running node sees them.
    #[track_caller]
    pub fn owners(&self) -> Vec<(RangeInclusive<u16>, usize)> {
        let mut client = wait_for("a running node", || self.clients().next());
        let number = |port| self.nodes.iter().position(|server| server.port() == port).expect("a known port");
        slot_map(&mut client).into_iter().map(|(first, last, port)| (first..=last, number(port))).collect()
    }

    /// The number of the node that owns `slot`.
    #[track_caller]
    pub fn owner(&self, slot: u16) -> usize {
        self.owners().into_iter().find(|(range, _)| range.contains(&slot)).expect("the slot has an owner").1
    }

    /// Sends each command to the owner of its first argument, and returns the replies in order.
    #[track_caller]
    pub fn pipeline(&self, commands: impl IntoIterator<Item = Vec<String>>) -> Vec<Frame> {
        let owners = self.owners();
        let mut batches = vec![(Vec::new(), Vec::new()); self.nodes.len()];
        for (position, command) in commands.into_iter().enumerate() {
            let slot = key_slot(command[1].as_bytes());
            let (positions, batch) =
                &mut batches[owners[owners.partition_point(|(range, _)| *range.end() < slot)].1];
            positions.push(position);
            batch.push(command);
        }
        let mut replies = Vec::new();
        for (server, (positions, batch)) in
            self.nodes.iter().zip(batches).filter(|(_, (_, batch))| !batch.is_empty())
        {
            replies.extend(positions.into_iter().zip(server.client().pipeline(batch)));
        }
        replies.sort_by_key(|(position, _)| *position);
        replies.into_iter().map(|(_, reply)| reply).collect()
    }

    /// Waits until the running nodes are up, in sync, and agree on roles and slots. None may be frozen.
    #[track_caller]
    pub fn wait_until_settled(&self) {
        wait_until("the cluster to settle", || {
            let mut clients: Vec<_> = self.clients().collect();
            let views: BTreeSet<_> =
                clients.iter_mut().map(|client| (roles(client), slot_map(client))).collect();
            let is_whole = |(roles, slots): &(BTreeSet<_>, Vec<(u16, u16, u16)>)| {
                let covered: usize = slots.iter().map(|(first, last, _)| usize::from(last - first) + 1).sum();
                roles.len() == clients.len() && covered == SLOT_COUNT
            };
            views.len() == 1 && views.iter().all(is_whole) && clients.iter_mut().all(is_settled)
        });
    }

    /// Waits until each running replica has what its primary has now.
    #[track_caller]
    pub fn wait_for_replicas(&self) {
        let field = |server: &Server, name| server.try_client().ok()?.field_of("INFO replication", name);
        let offset = |server| field(server, "master_repl_offset").and_then(|text| text.parse::<u64>().ok());
        for replica in &self.nodes {
            let port = field(replica, "master_port");
            if let Some(primary) = self.nodes.iter().find(|server| Some(server.port().to_string()) == port) {
                let goal = offset(primary);
                wait_until("the replica to catch up", || offset(replica) >= goal);
            }
        }
    }

    fn clients(&self) -> impl Iterator<Item = Client> {
        self.nodes.iter().filter_map(|server| server.try_client().ok())
    }
}

impl Index<usize> for Cluster {
    type Output = Server;

    fn index(&self, node: usize) -> &Server {
        &self.nodes[node]
    }
}

impl IndexMut<usize> for Cluster {
    fn index_mut(&mut self, node: usize) -> &mut Server {
        &mut self.nodes[node]
    }
}

/// The id of each working node, and that of its primary.
fn roles(client: &mut Client) -> BTreeSet<(String, String)> {
    let reply = client.run("CLUSTER NODES");
    let lines = reply.as_str().unwrap_or_default().lines().map(|line| line.split(' ').collect::<Vec<_>>());
    let works = |flag: &str| !matches!(flag, "fail" | "fail?" | "handshake");
    lines
        .filter(|words| words[2].split(',').all(works))
        .map(|words| (words[0].into(), words[3].into()))
        .collect()
}

/// The first and last slot of each range, and its owner's port.
fn slot_map(client: &mut Client) -> Vec<(u16, u16, u16)> {
    let number = |frame: &Frame| u16::try_from(frame.as_integer()?).ok();
    let range = |entry: &Frame| match entry.as_array()? {
        [first, last, owner, ..] => Some((number(first)?, number(last)?, number(owner.as_array()?.get(1)?)?)),
        _ => None,
    };
    client.run("CLUSTER SLOTS").as_array().unwrap_or_default().iter().filter_map(range).collect()
}

fn is_settled(client: &mut Client) -> bool {
    let info = client.run("CLUSTER INFO");
    let info = info.as_str().unwrap_or_default();
    info.contains("cluster_state:ok")
        && (!info.contains("redoubt_ready:0") || info.contains("redoubt_state:unassigned"))
        && !info.contains("redoubt_voters_settled:0")
        && client.field_of("INFO replication", "master_link_status").is_none_or(|status| status == "up")
}
