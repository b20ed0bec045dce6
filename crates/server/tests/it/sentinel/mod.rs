//! Sentinels and the servers that they watch, as real processes.

mod failover;
mod interop;
mod managed;
mod service;

use std::iter::repeat_n;
use std::time::Duration;

use redoubt_testkit::{Program, SentinelGroup, Server, wait_until};

/// A failure timeout that no test could wait out.
const FOREVER: Duration = Duration::from_secs(600);

/// Three servers and three Sentinels, all ours.
fn own_group(failure_timeout: Duration) -> SentinelGroup {
    let three = || repeat_n(Server::builder(Program::Redoubt), 3);
    SentinelGroup::start(three(), three(), failure_timeout)
}

/// Waits until no Sentinel names server `old` as the primary.
#[track_caller]
fn wait_for_failover(group: &SentinelGroup, old: usize) {
    let port = group.servers[old].port().to_string();
    wait_until("every Sentinel to name another primary", || {
        group.sentinels.iter().all(|sentinel| SentinelGroup::field(sentinel, "port") != port)
    });
}
