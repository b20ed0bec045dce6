//! Replication between real processes: ours, and Redis's and Valkey's.

mod chain;
mod faults;
mod handover;
mod peers;
mod rules;

use redoubt_testkit::{
    Call, Client, Program, RandomCommands, Server, ServerBuilder, assert_same_data, wait_until,
};

fn ours() -> ServerBuilder {
    Server::builder(Program::Redoubt)
}

/// Starts a replica of `primary`, and waits until it is in sync.
fn start_replica(builder: ServerBuilder, primary: &Server) -> Server {
    let replica = builder.set("replicaof", primary.host_and_port()).start();
    await_sync(primary, &replica);
    replica
}

/// One of our primaries, and one of our replicas in sync with it.
fn pair() -> (Server, Server) {
    let primary = ours().start();
    let replica = start_replica(ours(), &primary);
    (primary, replica)
}

#[track_caller]
fn info(server: &Server, field: &str) -> String {
    server.client().info(field).unwrap_or_else(|| panic!("INFO has no {field}"))
}

#[track_caller]
fn count(server: &Server, field: &str) -> u64 {
    info(server, field).parse().unwrap()
}

/// Waits until `replica` is linked and has applied all that `primary` has.
#[track_caller]
fn await_sync(primary: &Server, replica: &Server) {
    let position = |client: &mut Client| (client.info("master_replid"), client.info("master_repl_offset"));
    let (mut primary, mut replica) = (primary.client(), replica.client());
    wait_until("the replica to be in sync", || {
        replica.info("master_link_status").as_deref() == Some("up")
            && position(&mut replica) == position(&mut primary)
            && primary.text("INFO replication").contains("state=online")
    });
}

#[track_caller]
fn assert_copies(primary: &Server, replica: &Server) {
    await_sync(primary, replica);
    assert_same_data(&mut primary.client(), &mut replica.client());
}

/// Runs `steps` random commands or transactions, but none that `skips` names.
fn write_randomly(
    client: &mut Client,
    commands: &mut RandomCommands,
    steps: usize,
    skips: impl Fn(&Call) -> bool,
) {
    let calls = Vec::from_iter(commands.take(steps).flatten().filter(|call| !skips(call)));
    // Valkey 9.1 can stop reading in the middle of a deep pipeline that has invalid commands.
    for batch in calls.chunks(20) {
        client.pipeline(batch.iter().map(|call| &call.words));
    }
}
