//! What a server says of itself and of its peers.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::names::Seat;
use crate::slots::Slots;

#[derive(Clone, Debug)]
pub struct Report {
    pub role: Role,
    /// Of two servers that claim to be a shard's primary, the one with the higher epoch is right.
    pub epoch: u64,
    /// Why it is not ready, in words that follow the pod's name.
    pub unready: Option<String>,
    /// Whether it is a replica whose link to its primary is up.
    pub replicating: bool,
    pub used_memory: u64,
    /// Zero for no limit.
    pub max_memory: u64,
    /// The running values of the directives that were asked for.
    pub directives: BTreeMap<String, String>,
    /// The SHA-256 of the users file in force. It changes with every password.
    pub users_file: String,
    /// Why it could not take all of its users file.
    pub users_error: Option<String>,
    /// Whether it holds no key and no function.
    pub is_empty: bool,
    /// The value of `external-addresses`, if it has an external port.
    pub external_addresses: Option<String>,
    pub agreement: Agreement,
    pub view: View,
}

/// Where a data node stands under `durability sync`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Agreement {
    Async,
    /// It is not yet one of an established group.
    Forming,
    Sync,
    /// A primary that gathers a majority, and serves nothing meanwhile.
    Electing,
    /// A primary that has given up expecting one.
    Waiting {
        occasion: String,
        missing: Vec<String>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Primary,
    Replica,
    Sentinel,
}

#[derive(Clone, Debug)]
pub enum View {
    Node(Box<Node>),
    /// A data node under Sentinels.
    Supervised,
    Sentinel(Sentinel),
}

/// A node of a cluster.
#[derive(Clone, Debug)]
pub struct Node {
    pub myself: Member,
    pub peers: Vec<Member>,
    /// How it became primary.
    pub promotion: Option<Promotion>,
    /// Whether slots are on their way from it or to it.
    pub migrating: bool,
    /// Why the last move of slots from it failed, if that was moments ago.
    pub failed_migration: Option<String>,
    /// Whether a majority of voters would remain without any one machine.
    pub voters_spread: bool,
}

impl Node {
    pub fn members(&self) -> impl Iterator<Item = &Member> {
        std::iter::once(&self.myself).chain(&self.peers)
    }

    pub fn peer(&self, id: &str) -> Option<&Member> {
        self.peers.iter().find(|peer| peer.id == id)
    }
}

/// A cluster node, as some node knows it.
#[derive(Clone, Debug)]
pub struct Member {
    pub id: String,
    pub seat: Option<Seat>,
    pub ip: Option<IpAddr>,
    /// The id of its primary, if it is a replica.
    pub follows: Option<String>,
    pub epoch: u64,
    pub reachable: bool,
    /// Whether it is among those that decide a failover.
    pub voter: bool,
    pub slots: Slots,
}

#[derive(Clone, Debug)]
pub struct Sentinel {
    /// The last choice of a primary that it knows of.
    pub promotion: Option<Promotion>,
    pub roster: BTreeMap<Seat, Listing>,
    pub failure_timeout_ms: u64,
}

/// A member on a Sentinel's roster.
#[derive(Clone, Debug)]
pub struct Listing {
    pub ip: Option<IpAddr>,
    pub reachable: bool,
}

/// A change of primary.
#[derive(Clone, Debug)]
pub struct Promotion {
    pub epoch: u64,
    pub cause: Cause,
    pub from: String,
    pub to: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The group had no history.
    Bootstrap,
    Failover,
    Handover,
    /// Every member had lost its data.
    Empty,
    /// The same primary went on, or the cause is unknown.
    Other,
}
