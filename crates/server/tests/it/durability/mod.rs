//! `durability sync` on real processes. The simulator tries the protocol; these try its shell.

mod failover;
mod gate;

use redoubt_testkit::{Program, Server, ServerBuilder};

fn synchronous() -> ServerBuilder {
    Server::builder(Program::Redoubt).set("durability", "sync")
}

/// A primary and two replicas, with the promise in force.
fn three(builder: ServerBuilder) -> [Server; 3] {
    let primary = builder.clone().start();
    let replica = builder.set("replicaof", primary.host_and_port());
    let servers = [primary, replica.clone().start(), replica.start()];
    await_promise(&servers);
    servers
}

/// Waits until every server counts toward a majority.
#[track_caller]
fn await_promise(servers: &[Server]) {
    for server in servers {
        server.wait_for_info("durability_state", "sync");
        server.wait_for_info("ready", "1");
    }
}
