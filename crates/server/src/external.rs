//! Addresses for clients that cannot reach the ones by which the members know each other.
//!
//! A client that connects to `external-port` is given each member's entry in `external-addresses`. Everyone
//! else, and every peer, gets the usual address. So does an outside client, for a member that has no entry.

use std::collections::BTreeSet;

use redoubt_commands::prelude::*;
use redoubt_commands::{Client, ClientId, Engine, Peer};
use redoubt_config::Config;

pub const COMMANDS: &[Command] = &[Command::new("advertise", Exactly(2), advertise)
    .flags(&[ADMIN, NOSCRIPT, LOADING, STALE, SENTINEL, SKIP_SLOWLOG])
    .doc("addresses", "Sets external-addresses, also on a Sentinel.")];

fn advertise(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let addresses = str::from_utf8(args[1]).map_err(|_| Error::SYNTAX)?;
    cx.engine.config.set("external-addresses", addresses).map_err(Error::new)?;
    reply.ok();
    Ok(())
}

pub fn is_outside(config: &Config, client: &Client) -> bool {
    matches!(client.peer, Peer::Tcp { local, .. } if config.external_port != 0 && local.port() == config.external_port)
}

/// The clients that came in by `external-port`.
pub fn outsiders(engine: &Engine) -> BTreeSet<ClientId> {
    match engine.config.external_port {
        0 => BTreeSet::new(),
        _ => BTreeSet::from_iter(engine.clients.matching(|client| is_outside(&engine.config, client))),
    }
}
