//! A seeded simulator that drives the state machines that the server runs.
//!
//! [`Sim`] owns time, a TCP-like network and each host's disk, and injects faults into them. One seed
//! decides everything, so a failure replays exactly. A [`Process`] stands in for the server's shell:
//! [`Server`] is the one for data nodes, and [`Writer`] is a client that remembers what it was promised.

#![cfg(test)]

mod cluster;
mod data_node;
mod durability;
mod kernel;
mod replication;
mod seeds;
mod sentinel;
mod writer;

use data_node::{DATA_PORT, Data, DataNode, Server, Storage, Supervisor, Verdict};
use kernel::{HostId, Input, Io, LinkId, Process, Sim, Time};
use seeds::for_each_seed;
use writer::{Acknowledged, Writer};
