//! The `DEBUG` subcommands with which tests disturb a cluster.

use redoubt_cluster::migration::Phase;
use redoubt_commands::prelude::*;

use super::{DISABLED, node, parse_node};
use crate::shell::Shell;

const FLAGS: &[Flags] = &[ADMIN, NOSCRIPT, LOADING, STALE];

pub const COMMANDS: &[Command] = &[Command::container(
    "debug",
    &[
        Command::new("drop-cluster-packet-filter", Exactly(3), drop_packets)
            .flags(FLAGS)
            .doc("packet-type", "Discards the bus messages of one type, or with -1 none."),
        Command::new("clusterlink", Exactly(5), kill_links)
            .flags(FLAGS)
            .doc("KILL TO|FROM|ALL node-id", "Closes the bus links with a node."),
        Command::new("halt-slot-migrations", Exactly(3), halt_migrations)
            .flags(FLAGS)
            .doc("state|NONE", "Keeps atomic migrations from this node in one state."),
    ],
)];

fn drop_packets(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    node(cx)?.0.bus.dropped_type = u16::try_from(parse::integer(args[2])?).ok();
    reply.ok();
    Ok(())
}

fn kill_links(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (shell, engine) = Shell::of(cx);
    let (node, peer) = (shell.cluster.node.as_mut().ok_or(DISABLED)?, parse_node(args[4])?);
    let outbound: &[bool] = match (Keyword::new(args[2]).as_str(), Keyword::new(args[3]).as_str()) {
        ("KILL", "TO") => &[true],
        ("KILL", "FROM") => &[false],
        ("KILL", "ALL") => &[true, false],
        _ => return Err(Error::SYNTAX),
    };
    let links = node.machine.links().filter(|link| link.node == peer && outbound.contains(&link.outbound));
    for link in links.map(|link| link.link).collect::<Vec<_>>() {
        node.bus.close(&mut shell.links, link);
        node.machine.on_closed(engine.clock.uptime(), link);
    }
    reply.ok();
    Ok(())
}

fn halt_migrations(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let phase = Phase::EXPORTING.into_iter().find(|phase| parse::is(args[2], phase.name()));
    if phase.is_none() && !parse::is(args[2], "none") {
        return Err(Error::SYNTAX);
    }
    node(cx)?.0.migrations.halt_in(phase);
    reply.ok();
    Ok(())
}
