//! `CLUSTER` and the commands with which a client chooses how it is routed.

pub mod debug;
mod inspect;
mod membership;
mod slots;

use std::time::Duration;

use redoubt_cluster::{NodeId, Refusal, Slot};
use redoubt_commands::prelude::*;
use redoubt_commands::{Engine, Modes};

use super::{Node, input, synchronize};
use crate::shell::Shell;

const DISABLED: Error = Error::fixed("ERR This instance has cluster support disabled");

/// The flags of a subcommand that changes the cluster.
const CHANGES: &[Flags] = &[ADMIN, STALE, NO_ASYNC_LOADING];
/// The flags of one that describes it.
const DESCRIBES: &[Flags] = &[LOADING, STALE];

pub const COMMANDS: &[Command] = &[
    Command::container("cluster", inspect::SUBCOMMANDS),
    Command::container("cluster", membership::SUBCOMMANDS),
    Command::container("cluster", slots::SUBCOMMANDS),
    Command::new("asking", Exactly(1), |cx, _, reply| set_mode(cx, reply, Modes::ASKING, true))
        .flags(&[FAST])
        .category(Categories::CONNECTION)
        .doc("", "Lets the next command use a slot that is being imported."),
    Command::new("readonly", Exactly(1), |cx, _, reply| set_mode(cx, reply, Modes::READ_ONLY, true))
        .flags(&[LOADING, STALE, FAST])
        .category(Categories::CONNECTION)
        .doc("", "Lets this connection read from a replica."),
    Command::new("readwrite", Exactly(1), |cx, _, reply| set_mode(cx, reply, Modes::READ_ONLY, false))
        .flags(&[LOADING, STALE, FAST])
        .category(Categories::CONNECTION)
        .doc("", "Undoes READONLY."),
];

fn set_mode(cx: &mut Context<'_>, reply: &mut Reply, mode: Modes, is_on: bool) -> Result {
    if !cx.engine.config.cluster_enabled {
        return Err(DISABLED);
    }
    cx.client_mut().modes.set(mode, is_on);
    reply.ok();
    Ok(())
}

/// This node, up to date with the data, and the engine.
pub fn node<'a>(cx: &'a mut Context<'_>) -> Result<(&'a mut Node, &'a mut Engine)> {
    let (shell, engine) = Shell::of(cx);
    synchronize(shell, engine);
    Ok((shell.cluster.node.as_mut().ok_or(DISABLED)?, engine))
}

/// Changes the cluster. The next command already finds the node in its new role.
pub fn administer<T>(
    cx: &mut Context<'_>,
    change: impl FnOnce(&mut Node, Duration) -> std::result::Result<T, Refusal>,
) -> Result<T> {
    let (shell, engine) = Shell::of(cx);
    input(shell, engine, change).ok_or(DISABLED)?.map_err(Error::new)
}

pub fn parse_slot(word: &[u8]) -> Result<Slot> {
    redoubt_resp::parse_i64(word).and_then(Slot::new).ok_or(Error::fixed("ERR Invalid or out of range slot"))
}

fn parse_node(word: &[u8]) -> Result<NodeId> {
    NodeId::parse(word).ok_or_else(|| Error::new(Refusal::UnknownNode(excerpt(word).into())))
}
