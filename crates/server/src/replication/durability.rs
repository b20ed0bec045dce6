//! The server's part in `durability sync`: which commands wait for a majority, and what the disk holds.

use redoubt_commands::prelude::*;
use redoubt_commands::{Admission, ConfigRefusal, Engine, Origin, Refusal, Request};
use redoubt_config::Config;
use redoubt_replication::{Admission as Verdict, Clearance, Disk, Ticket};

use super::{outlet, steer};
use crate::shell::Shell;

/// A client with this much output waiting for a majority runs no more commands until some has left.
const MOST_HELD_OUTPUT: usize = 1 << 20;

pub const COMMANDS: &[Command] =
    &[Command::container("durability", SUBCOMMANDS)
        .doc("", "Directs a shard that is under durability sync.")];

const SUBCOMMANDS: &[Command] = &[Command::new("accept-loss", Exactly(2), accept_loss)
    .flags(&[ADMIN, NOSCRIPT, NO_MULTI])
    .doc("", "Lets a primary that waits for a majority go on without one. Acknowledged writes may be lost.")];

/// The commands that were held before they ran.
#[derive(Default)]
pub(super) struct Access {
    /// How things stood when the first of them was.
    held_at: Option<(Verdict, Ticket)>,
    safe: Ticket,
}

/// Whether a command's reply can depend on the data, or change it.
#[inline]
fn touches_data(request: &Request<'_>) -> bool {
    let is_such = |command: &Command| {
        let is_plain = command.flags.intersects(WRITE | READONLY | MAY_REPLICATE);
        let is_script = command.flag_finder.is_some() || command.name.starts_with("function|");
        (is_plain && !command.flags.contains(PUBSUB)) || is_script || command.name == "cluster|syncslots"
    };
    is_such(request.command) || request.queued.iter().any(|queued| is_such(queued.command))
}

/// Lets a command run if a majority can be expected to confirm it, and makes its reply wait for that.
#[inline]
pub(super) fn admit(shell: &mut Shell, engine: &Engine, request: &Request<'_>) -> Admission {
    let part = &mut shell.replication;
    if !part.machine.is_synchronous() || request.origin != Origin::Client || !touches_data(request) {
        return Ok(());
    }
    let verdict = part.machine.admit_access(engine.clock.uptime());
    let is_full = engine.clients[request.client].unsent_len() > MOST_HELD_OUTPUT
        && shell.connections.awaits_majority(request.client);
    match verdict {
        Verdict::Refuse(reason) => Err(Error::fixed(reason.text()).into()),
        Verdict::Accept if !is_full => {
            shell.connections.hold_for(request.client, part.machine.take_ticket());
            Ok(())
        }
        _ => {
            part.access.held_at.get_or_insert((verdict, part.access.safe));
            Err(Refusal::Hold)
        }
    }
}

/// Tells the machine what the disk holds, and lets it act.
pub(super) fn advance(shell: &mut Shell, engine: &mut Engine) {
    shell.distribute_effects(engine);
    shell.replication.state_position(&mut shell.persistence.position);
    let (disk, machine) = (shell.persistence.disk(), &mut shell.replication.machine);
    machine.advance_durability(engine.clock.uptime(), disk);
    if machine.awaits_disk() && disk != Disk::Absent {
        shell.persistence.request_sync();
    }
}

/// Seals the replies so far, sends the stream that they wait for, and says which may leave.
#[inline]
pub fn clear_replies(shell: &mut Shell, engine: &mut Engine) -> Clearance {
    let now = engine.clock.uptime();
    if shell.replication.machine.is_leading() {
        if engine.effects.is_mid_unit() {
            // A script that has overrun its time has written, and its notifications are on their way.
            shell.replication.machine.note_change();
        } else {
            shell.replication.machine.seal(now);
            shell.replication.state_position(&mut shell.persistence.position);
        }
        outlet::write_all(shell, engine);
    }
    let part = &mut shell.replication;
    let clearance = part.machine.take_clearance();
    part.access.safe = clearance.safe;
    if part.access.held_at.take_if(|then| *then != (part.machine.admit_access(now), clearance.safe)).is_some()
    {
        engine.release_held();
        part.has_work = true;
    }
    clearance
}

/// A copy's AOF vouches for all that the copy acknowledged, so it must not be left behind while the copy counts.
pub(super) fn check_config(
    shell: &Shell,
    new: &Config,
    old: &Config,
) -> std::result::Result<(), ConfigRefusal> {
    let directive = match old.appendonly && shell.replication.machine.has_group() {
        true if !new.appendonly => "appendonly",
        true if new.dir != old.dir => "dir",
        _ => return Ok(()),
    };
    let reason = "this node's AOF counts toward a majority; set durability async on the whole shard first";
    Err(ConfigRefusal { directive, reason: reason.into() })
}

fn accept_loss(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    let (shell, engine) = Shell::of(cx);
    if !steer(shell, engine, |machine, now| machine.accept_loss(now)) {
        return Err(Error::fixed("ERR This node is not a primary that waits for a majority"));
    }
    reply.ok();
    Ok(())
}
