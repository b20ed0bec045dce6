//! The subcommands that change which nodes there are, and their roles.

use std::net::IpAddr;

use redoubt_cluster::{Address, Epoch, FailoverMode};
use redoubt_commands::Origin;
use redoubt_commands::prelude::*;
use redoubt_resp::parse_i64;

use super::{CHANGES, administer, node, parse_node};
use crate::cluster::settings::BUS_OFFSET;

pub const SUBCOMMANDS: &[Command] = &[
    Command::new("meet", AtLeast(4), meet)
        .flags(CHANGES)
        .doc("ip port [cluster-bus-port]", "Joins another node to the cluster."),
    Command::new("forget", Exactly(3), forget)
        .flags(CHANGES)
        .doc("node-id", "Removes a node from the cluster."),
    Command::new("replicate", Exactly(3), replicate)
        .flags(CHANGES)
        .doc("node-id", "Makes this node a replica."),
    Command::new("failover", AtLeast(2), failover)
        .flags(CHANGES)
        .doc("[FORCE|TAKEOVER]", "Makes this replica the primary of its shard."),
    Command::new("reset", AtLeast(2), reset)
        .flags(&[ADMIN, STALE, NOSCRIPT])
        .doc("[HARD|SOFT]", "Leaves the cluster. A replica also deletes its data."),
    Command::new("bumpepoch", Exactly(2), bump_epoch)
        .flags(CHANGES)
        .doc("", "Takes the highest epoch, without a vote."),
    Command::new("set-config-epoch", Exactly(3), set_config_epoch)
        .flags(CHANGES)
        .doc("config-epoch", "Sets the epoch of a new node."),
    Command::new("saveconfig", Exactly(2), save_config).flags(CHANGES).doc("", "Writes nodes.conf now."),
];

/// The one optional word of a subcommand.
fn option(args: &Args<'_>) -> Result<Option<Keyword>> {
    if args.len() > 3 {
        Err(Error::subcommand_syntax(args))
    } else {
        Ok(args.get(2).map(|word| Keyword::new(word)))
    }
}

fn meet(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    node(cx)?;
    if args.len() > 5 {
        return Err(Error::subcommand_syntax(args));
    }
    let number = |kind, word| {
        parse_i64(word)
            .ok_or_else(|| Error::new(format_args!("Invalid {kind} port specified: {}", excerpt(word))))
    };
    let port = number("base", args[3])?;
    let bus_port =
        args.get(4).map_or(Ok(port.saturating_add(BUS_OFFSET.into())), |word| number("bus", word))?;
    let valid = |port| u16::try_from(port).ok().filter(|&port| port > 0);
    let (Ok(ip), Some(port), Some(bus_port)) =
        (excerpt(args[2]).parse::<IpAddr>(), valid(port), valid(bus_port))
    else {
        return Err(Error::new(format_args!(
            "Invalid node address specified: {}:{}",
            excerpt(args[2]),
            excerpt(args[3])
        )));
    };
    let (node, engine) = node(cx)?;
    node.machine.meet(engine.clock.uptime(), Address { ip: ip.to_string().into(), port, bus_port });
    reply.ok();
    Ok(())
}

fn forget(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let id = node(cx).and_then(|_| parse_node(args[2]))?;
    administer(cx, |node, now| node.machine.forget(now, id)).map(|()| reply.ok())
}

fn replicate(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let id = node(cx).and_then(|_| parse_node(args[2]))?;
    administer(cx, |node, now| node.machine.replicate(now, id)).map(|()| reply.ok())
}

fn failover(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let mode = match option(args)?.as_ref().map(Keyword::as_str) {
        None => FailoverMode::Coordinated,
        Some("FORCE") => FailoverMode::Force,
        Some("TAKEOVER") => FailoverMode::Takeover,
        Some(_) => return Err(Error::SYNTAX),
    };
    administer(cx, |node, now| node.machine.failover(now, mode)).map(|()| reply.ok())
}

fn reset(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let is_hard = match option(args)?.as_ref().map(Keyword::as_str) {
        None | Some("SOFT") => false,
        Some("HARD") => true,
        Some(_) => return Err(Error::SYNTAX),
    };
    administer(cx, |node, now| node.machine.reset(now, is_hard))?;
    match cx.engine.table.declared(b"flushdb").filter(|_| !cx.engine.keyspace.is_empty()) {
        Some(flush) => cx.call(flush, &Args::new(&[b"FLUSHDB"]), reply, Origin::Transaction),
        None => reply.ok(),
    }
    Ok(())
}

fn bump_epoch(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    let (is_bumped, epoch) = administer(cx, |node, now| {
        Ok((node.machine.bump_epoch(now), node.machine.topology().myself().config_epoch))
    })?;
    reply.simple(format!("{} {epoch}", if is_bumped { "BUMPED" } else { "STILL" }));
    Ok(())
}

fn set_config_epoch(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let epoch = parse::integer(args[2])?;
    let epoch = u64::try_from(epoch)
        .map_err(|_| Error::new(format_args!("Invalid config epoch specified: {epoch}")))?;
    administer(cx, |node, now| node.machine.set_config_epoch(now, Epoch(epoch))).map(|()| reply.ok())
}

fn save_config(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    let (node, _) = node(cx)?;
    node.file
        .write(&node.machine)
        .map_err(|error| Error::new(format_args!("error saving the cluster node config: {error}")))?;
    reply.ok();
    Ok(())
}
