//! Cutting one server off from the network: loopback silently drops every packet to or from it.
//!
//! The server runs under a group id of its own, by which nftables marks its connections. That needs root.

use std::io::Write;
use std::process::{Command, Stdio};

use redoubt_testkit::{Server, ServerBuilder};

const TABLE: &str = "ip redoubt_bench";
/// A group that nothing else on the machine runs under.
const GROUP: &str = "63790";
const BUS_PORT_OFFSET: u16 = 10_000;

/// Marks the connections of one server for as long as it lives.
pub struct Cutter(());

impl Cutter {
    /// `None` where nftables cannot be used.
    pub fn new() -> Option<Self> {
        let rules = format!(
            "add table {TABLE}; flush table {TABLE}
             add chain {TABLE} incoming {{ type filter hook input priority 0; }}
             add chain {TABLE} outgoing {{ type filter hook output priority 0; }}
             add rule {TABLE} outgoing oif lo meta skgid {GROUP} ct mark set {GROUP}"
        );
        nft(&rules).then(|| Self(()))
    }

    /// Makes this the server that is cut off.
    pub fn tag(&self, server: ServerBuilder) -> ServerBuilder {
        server.wrapped_in(&["setpriv", "--regid", GROUP, "--clear-groups", "--pdeathsig", "keep"])
    }

    /// Drops the connections that `server` has or makes, and attempts to reach it.
    pub fn cut(&self, server: &Server) {
        let ports = format!("{}, {}", server.port(), server.port() + BUS_PORT_OFFSET);
        let rules = format!(
            "add rule {TABLE} incoming iif lo ct mark {GROUP} drop
             add rule {TABLE} incoming iif lo tcp dport {{ {ports} }} drop"
        );
        assert!(nft(&rules), "nftables refused the rules");
    }
}

impl Drop for Cutter {
    fn drop(&mut self) {
        nft(&format!("delete table {TABLE}"));
    }
}

fn nft(script: &str) -> bool {
    let run = || {
        let mut child = Command::new("nft").args(["-f", "-"]).stdin(Stdio::piped()).spawn().ok()?;
        writeln!(child.stdin.take()?, "{script}").ok();
        child.wait().ok()
    };
    run().is_some_and(|status| status.success())
}
