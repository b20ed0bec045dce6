//! A seeded simulator that drives the state machines that the server runs.
//!
//! [`Sim`] owns time, a TCP-like network and each host's disk, and injects faults into them. One seed
//! decides everything, so a failure replays exactly. A [`Process`] stands in for the server's shell:
//! [`Server`] is the one for data nodes, and [`Writer`] is a client that remembers what it was promised.

#[cfg(test)]
mod cluster;
mod data_node;
#[cfg(test)]
mod durability;
mod kernel;
#[cfg(test)]
mod replication;
mod seeds;
#[cfg(test)]
mod sentinel;
mod writer;

pub use data_node::{DATA_PORT, Data, DataNode, Server, Storage, Supervisor, Verdict};
pub use kernel::{HostId, Input, Io, LinkId, Process, Sim, Time};
pub use seeds::for_each_seed;
pub use writer::{Acknowledged, Writer};
