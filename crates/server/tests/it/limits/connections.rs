//! The number of connections, on the client port and on the bus.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use redoubt_testkit::{Client, DEADLINE, Server, wait_for, wait_until};

use super::{PASSWORD, Trial, allow_many_files, capped};

/// A new client, if the server has room for it.
fn log_in(server: &Server) -> Option<Client> {
    let mut client = server.stranger();
    client.try_call(&["AUTH", PASSWORD]).is_ok_and(|reply| reply.as_error().is_none()).then_some(client)
}

fn call_bus(server: &Server) -> TcpStream {
    let socket = TcpStream::connect(("127.0.0.1", server.port() + 10_000)).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    socket
}

#[track_caller]
fn assert_closed(mut socket: &TcpStream) {
    let outcome = socket.read(&mut [0]).map_err(|error| error.kind());
    assert!(matches!(outcome, Ok(0) | Err(ErrorKind::ConnectionReset)), "{outcome:?}");
}

#[test]
fn a_client_past_maxclients_is_told_so() {
    let mut trial = Trial::start(capped().set("maxclients", 3));
    let _others = [(); 2].map(|()| wait_for("a place", || log_in(&trial.server)));
    assert_eq!(trial.server.stranger().read().as_error(), Some("ERR max number of clients reached"));
    trial.assert_unharmed();
}

#[test]
fn strangers_give_way_to_clients_that_log_in() {
    let mut trial = Trial::start(capped().set("maxclients", 10));
    let _strangers = [(); 20].map(|()| trial.server.stranger());
    let _clients = [(); 9].map(|()| wait_for("a place", || log_in(&trial.server)));
    trial.assert_unharmed();
}

#[test]
fn an_oversized_bus_packet_is_refused_as_soon_as_it_is_announced() {
    for (deployment, length, reason) in [
        ("\"\"", u32::MAX, "a packet of 4294967295 bytes is not acceptable"),
        ("test", 1025, "it does not prove the deployment secret"),
    ] {
        let builder = capped().cluster().set("cluster-node-timeout", 600_000);
        let mut trial = Trial::start(builder.set("deployment-id", deployment));
        let mut socket = call_bus(&trial.server);
        socket.write_all(&[*b"RCmb", length.to_be_bytes()].concat()).unwrap();
        assert_closed(&socket);
        trial.server.wait_for_log(reason);
        trial.assert_unharmed();
    }
}

#[test]
fn the_oldest_stranger_on_the_bus_gives_way() {
    allow_many_files();
    let builder = capped().cluster().set("cluster-node-timeout", 600_000).set("deployment-id", "test");
    let mut trial = Trial::start(builder);
    let strangers = Vec::from_iter((0..1025).map(|_| call_bus(&trial.server)));
    assert_closed(&strangers[0]);
    trial.assert_unharmed();
}

#[test]
fn running_out_of_file_descriptors_is_survived() {
    let builder = capped().wrapped_in(&["prlimit", "--nofile=64"]).cluster().set("appendonly", "yes");
    let mut trial = Trial::start(builder.set("cluster-node-timeout", 600_000));
    trial.server.wait_for_log("maxclients is lowered from 10000 to 32");
    let Trial { server, bystander } = &mut trial;
    bystander.ok("CLUSTER ADDSLOTSRANGE 0 16383");
    wait_until("the node to serve", || bystander.run("SET before 1").as_error().is_none());

    let callers = Vec::from_iter((0..100).map(|_| call_bus(server)));
    // A file that is being saved gives its descriptor back in a moment.
    let is_held = |number| {
        let target = std::fs::read_link(format!("/proc/{}/fd/{number}", server.pid()));
        target.is_ok_and(|target| {
            !target.starts_with(server.dir())
                || target.extension().is_some_and(|it| it == "aof" || it == "lock")
        })
    };
    wait_until("the descriptors to run out", || (0..64).all(is_held));
    let mut late = server.stranger();
    late.send(format!("AUTH {PASSWORD}"));
    let mut late_peer = call_bus(server);
    late_peer.write_all(b"nonsense").unwrap();
    server.wait_for_log("Cannot accept a connection");
    for line in ["SAVE", "CONFIG REWRITE"] {
        bystander.error(line);
    }
    bystander.run("BGREWRITEAOF");
    wait_until("the rewrite to fail", || bystander.info("aof_last_bgrewrite_status").unwrap() == "err");
    bystander.ok("SET during 1");

    drop(callers);
    assert_eq!(late.read().as_str(), Some("OK"));
    assert_closed(&late_peer);
    late.ok("SAVE");
    late.ok("SET after 1");
    assert!(server.stop().success());
    server.restart();
    assert_eq!(wait_for("the node to resume", || server.client().run("DBSIZE").as_integer()), 3);
}
