//! `durability sync` on real processes. The simulator tries the protocol; these try its shell.

mod failover;
mod gate;

use redoubt_testkit::{Program, Server, ServerBuilder, wait_until};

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

/// Whether `INFO` has this line. A server may be starting, or drop its clients as it is demoted.
fn shows(server: &Server, field: &str, value: &str) -> bool {
    let info = server.try_client().and_then(|mut client| client.try_run("INFO everything"));
    info.is_ok_and(|info| info.as_str().is_some_and(|info| info.contains(&format!("\n{field}:{value}\r"))))
}

#[track_caller]
fn await_info(server: &Server, field: &str, value: &str) {
    wait_until(&format!("{field} to be {value}"), || shows(server, field, value));
}

/// Waits until every server counts toward a majority.
#[track_caller]
fn await_promise(servers: &[Server]) {
    for server in servers {
        await_info(server, "durability_state", "sync");
        await_info(server, "ready", "1");
    }
}
