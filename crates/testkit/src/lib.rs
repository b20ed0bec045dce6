//! Starts servers and talks to them, for tests and benchmarks.
//!
//! Everything runs on loopback, in temporary folders, and ends with the test. A function that cannot
//! do its job panics with the cause; those named `try_*` return it instead.
//!
//! ```no_run
//! use redoubt_testkit::{Program, Server, assert_same_data, wait_until};
//!
//! let primary = Server::start(Program::Redoubt);
//! let replica = Server::builder(Program::Redis8).set("replicaof", primary.host_and_port()).start();
//! primary.client().ok("SET greeting hello");
//! wait_until("the replica has the key", || replica.client().run("GET greeting").as_str() == Some("hello"));
//! assert_same_data(&mut primary.client(), &mut replica.client());
//! ```

mod authority;
mod client;
mod cluster;
mod differential;
mod dump;
mod object_server;
mod ports;
mod process;
mod program;
mod random;
mod router;
mod sentinel_group;
mod server;
mod stock_client;
mod wait;
mod writers;

pub use authority::Authority;
pub use client::Client;
pub use cluster::Cluster;
pub use differential::compare_servers;
pub use dump::{Dump, assert_same_data};
pub use object_server::ObjectServer;
pub use ports::Ports;
pub use process::{Process, Signal};
pub use program::{Program, built_binary, peer_path};
pub use random::{Agreement, Call, RandomCommands};
pub use redoubt_resp::Frame;
pub use router::{Route, Router};
pub use sentinel_group::SentinelGroup;
pub use server::{Server, ServerBuilder};
pub use stock_client::{StockClient, WriteCounts};
pub use wait::{DEADLINE, wait_for, wait_until};
pub use writers::{Caller, Ledger, Reach, Writers};
