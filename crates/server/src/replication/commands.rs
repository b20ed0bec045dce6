//! The commands that set replication up, and change who leads it.

use std::time::Duration;

use redoubt_commands::prelude::*;
use redoubt_commands::{Client, ClientKind, Modes, Peer};
use redoubt_replication::{
    Address, Handover, HandoverState, PromotionKind, ReplconfReply, SyncRequest, Target,
};

use super::outlet::{Outlet, replica_id};
use super::steer;
use crate::shell::Shell;

const FOLLOW: Command = Command::new("replicaof", Exactly(3), replicaof)
    .flags(&[ADMIN, NOSCRIPT, STALE, NO_ASYNC_LOADING])
    .doc("host port", "Follows a primary. With NO ONE, becomes a primary.");

pub const COMMANDS: &[Command] = &[
    FOLLOW,
    Command { name: "slaveof", ..FOLLOW },
    Command::new("role", Exactly(1), role)
        .flags(&[NOSCRIPT, LOADING, STALE, FAST])
        .category(Categories::ADMIN.union(Categories::DANGEROUS))
        .doc("", "Gives the node's role, its offset, and its primary or its replicas."),
    Command::new("failover", AtLeast(1), failover).flags(&[ADMIN, NOSCRIPT, STALE]).doc(
        "[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]",
        "Pauses writes, and hands over to a replica once it has caught up.",
    ),
    Command::new("replconf", AtLeast(1), replconf)
        .flags(&[ADMIN, NOSCRIPT, LOADING, STALE, ALLOW_BUSY])
        .doc("[option value [option value ...]]", "Tells a primary about a replica."),
    Command::new("psync", AtLeast(3), psync).flags(&[ADMIN, NOSCRIPT, NO_ASYNC_LOADING, NO_MULTI]).doc(
        "replicationid offset [FAILOVER]",
        "Asks for the stream from an offset, or else for a full sync.",
    ),
    Command::new("sync", Exactly(1), sync)
        .flags(&[ADMIN, NOSCRIPT, NO_ASYNC_LOADING, NO_MULTI])
        .doc("", "Asks for a snapshot, and then for the stream."),
];

fn address(host: &[u8], port: &[u8]) -> Result<Address> {
    let port = parse::integer(port).ok().and_then(|port| u16::try_from(port).ok());
    let port = port.ok_or(Error::fixed("ERR Invalid master port"))?;
    // It goes into INFO and into the configuration file as one word.
    if host.is_empty() || !host.iter().all(u8::is_ascii_graphic) {
        return Err(Error::fixed("ERR Invalid master host"));
    }
    Ok(Address::new(String::from_utf8_lossy(host), port))
}

fn replicaof(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let caller = cx.engine.describe(cx.client());
    let (shell, engine) = Shell::of(cx);
    if engine.config.cluster_enabled {
        return Err(Error::fixed("ERR REPLICAOF not allowed in cluster mode."));
    }
    if shell.replication.machine.handover_state() != HandoverState::None {
        return Err(Error::fixed("ERR REPLICAOF not allowed while failing over."));
    }
    if parse::is(args[1], "no") && parse::is(args[2], "one") {
        if engine.status.is_replica || shell.replication.machine.is_closed() {
            log::info!("MASTER MODE enabled (user request from '{caller}')");
        }
        steer(shell, engine, |machine, now| {
            machine.promote(now, PromotionKind::Failover);
            machine.open(now);
        });
    } else {
        let primary = address(args[1], args[2])?;
        if !steer(shell, engine, |machine, now| machine.follow(now, primary.clone())) {
            reply.simple("OK Already connected to specified master");
            return Ok(());
        }
        log::info!("REPLICAOF {primary} enabled (user request from '{caller}')");
    }
    reply.ok();
    Ok(())
}

fn role(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    let (shell, engine) = Shell::of(cx);
    shell.distribute_effects(engine);
    let machine = &shell.replication.machine;
    if let Some(link) = machine.link() {
        reply.array(5);
        reply.bulk("slave");
        reply.bulk(&link.primary.host);
        reply.unsigned(link.primary.port.into());
        reply.bulk(link.state.name());
        reply.integer(if machine.is_linked() { machine.offset() as i64 } else { -1 });
        return Ok(());
    }
    let online = || machine.replicas().filter(|replica| replica.is_online());
    reply.array(3);
    reply.bulk("master");
    reply.unsigned(machine.offset());
    reply.array(online().count());
    for replica in online() {
        reply.array(3);
        reply.bulk(&replica.address.host);
        reply.bulk_integer(replica.address.port);
        reply.bulk_integer(replica.acknowledged);
    }
    Ok(())
}

fn parse_handover(words: &[&[u8]]) -> Result<Handover> {
    let mut handover = Handover { target: Target::Any, timeout: None, force: false };
    let mut options = Options::new(words);
    while let Some(keyword) = options.keyword() {
        match keyword.as_str() {
            "TIMEOUT" if handover.timeout.is_none() => {
                let millis =
                    u64::try_from(parse::integer(options.value()?)?).ok().filter(|&millis| millis > 0);
                let millis = millis.ok_or(Error::fixed("ERR FAILOVER timeout must be greater than 0"))?;
                handover.timeout = Some(Duration::from_millis(millis));
            }
            "TO" if handover.target == Target::Any => {
                handover.target = Target::Address(address(options.value()?, options.value()?)?);
            }
            "FORCE" if !handover.force => handover.force = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(handover)
}

fn failover(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (shell, engine) = Shell::of(cx);
    if engine.config.cluster_enabled {
        return Err(Error::fixed(
            "ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.",
        ));
    }
    if matches!(args[1..], [word] if parse::is(word, "abort")) {
        if shell.replication.machine.handover_state() == HandoverState::None {
            return Err(Error::fixed("ERR No failover in progress."));
        }
        steer(shell, engine, |machine, now| machine.abort_handover(now));
    } else {
        let handover = parse_handover(&args[1..])?;
        if engine.effects.is_mid_unit() {
            return Err(Error::fixed("ERR FAILOVER is not allowed after a write in the same transaction"));
        }
        steer(shell, engine, |machine, now| machine.start_handover(now, handover)).map_err(wire_error)?;
    }
    reply.ok();
    Ok(())
}

/// An error of the machine, whose text starts with its code.
fn wire_error(error: impl ToString) -> Error {
    let text = error.to_string();
    let (code, message) = text.split_once(' ').unwrap_or((&text, ""));
    Error::with_code(code, message)
}

fn host_of(client: &Client) -> String {
    match &client.peer {
        Peer::Tcp { remote, .. } => remote.ip().to_canonical().to_string(),
        Peer::Unix { path, .. } => path.clone(),
        Peer::Internal => String::new(),
    }
}

fn replconf(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (id, host) = (replica_id(cx.id()), host_of(cx.client()));
    let (shell, engine) = Shell::of(cx);
    match steer(shell, engine, |machine, now| machine.replconf(now, id, &host, &args[1..])) {
        ReplconfReply::Silent => {}
        ReplconfReply::Status(status) => reply.simple(status),
        ReplconfReply::Error(error) => return Err(wire_error(error)),
    }
    Ok(())
}

fn psync(cx: &mut Context<'_>, args: &Args<'_>, _: &mut Reply) -> Result {
    let Some(request) = SyncRequest::psync(args[1], args[2], &args[3..]) else {
        log::warn!("Replica {} asks for synchronization but with a wrong offset", cx.client().peer.remote());
        return Err(Error::NOT_AN_INTEGER);
    };
    attach(cx, request)
}

fn sync(cx: &mut Context<'_>, _: &Args<'_>, _: &mut Reply) -> Result {
    attach(cx, SyncRequest::Legacy)
}

/// Turns the caller into a replica. The machine's effects carry the answer.
fn attach(cx: &mut Context<'_>, request: SyncRequest) -> Result {
    let (client, host) = (cx.id(), host_of(cx.client()));
    if cx.client().kind == ClientKind::Replica {
        return Ok(());
    }
    if cx.is_authority() || cx.client().is_subscribed() || cx.client().modes.contains(Modes::MONITOR) {
        return Err(Error::fixed(
            "ERR SYNC and PSYNC are invalid on a connection that carries other messages",
        ));
    }
    let (shell, engine) = Shell::of(cx);
    let id = replica_id(client);
    steer(shell, engine, |machine, now| machine.sync(now, id, &host, request)).map_err(wire_error)?;
    engine.clients[client].kind = ClientKind::Replica;
    shell.replication.outlets.insert(id, Outlet::new(client));
    Ok(())
}
