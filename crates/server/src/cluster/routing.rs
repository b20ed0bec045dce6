//! Deciding whether this node serves a command, or which error sends the client elsewhere.

use std::time::Duration;

use redoubt_cluster::{self as cluster, Access, Route, Slot};
use redoubt_commands::{Admission, Command, Engine, Error, Flags, Modes, Origin, Refusal, Request};
use redoubt_config::Config;
use redoubt_resp::key_slot;

use super::Node;
use super::audience::Audience;
use crate::shell::Shell;

const CROSS_SLOT: Error = Error::fixed("CROSSSLOT Keys in request don't hash to the same slot");
const TRY_AGAIN: Error = Error::fixed("TRYAGAIN Multiple keys request during rehashing of slot");
const DOWN: Error = Error::fixed("CLUSTERDOWN The cluster is down");
const ONLY_READS: Error = Error::fixed("CLUSTERDOWN The cluster is down and only accepts read commands");
const UNASSIGNED: Error = Error::fixed("CLUSTERDOWN Hash slot not served");

fn redirect(code: &str, audience: Audience<'_>, slot: Slot, to: &cluster::Node) -> Error {
    let (host, port) = audience.endpoint(to);
    Error::with_code(code, format_args!("{slot} {}:{port}", host.unwrap_or_default()))
}

/// Visits the keys and shard channels of a command, or of a whole transaction.
#[inline]
fn for_each_key(request: &Request<'_>, mut visit: impl FnMut(&[u8])) {
    request.command.for_each_routed(request.words, |key, _| visit(key));
    for queued in request.queued {
        queued.command.for_each_routed(&queued.args.words(), |key, _| visit(key));
    }
}

/// Whether the command, or any of a transaction, is such.
fn any_command(request: &Request<'_>, is_such: impl Fn(&Command) -> bool) -> bool {
    is_such(request.command) || request.queued.iter().any(|queued| is_such(queued.command))
}

fn is_flush(command: &Command) -> bool {
    matches!(command.name, "flushall" | "flushdb")
}

/// Decides whether this node serves a command.
#[inline]
pub fn route(shell: &mut Shell, engine: &mut Engine, request: &Request<'_>) -> Admission {
    let Some(node) = &mut shell.cluster.node else { return Ok(()) };
    let (mut slot, mut is_split) = (None, false);
    for_each_key(request, |key| {
        let own = Slot::of_hash(key_slot(key));
        is_split |= *slot.get_or_insert(own) != own;
    });
    if request.origin == Origin::Client {
        // A script that was let through must not be cut short because the lease ran out while it ran.
        node.admitted = engine.clock.uptime();
        if engine.config.cluster_slot_stats_enabled {
            node.stats
                .begin(slot.filter(|&slot| !is_split && node.slots.served.contains(slot)), request.words);
        }
    }
    if is_split {
        return Err(CROSS_SLOT.into());
    }
    if let Some(slot) = slot {
        node.route_slot(engine, request, slot)?;
    }
    if request.flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE)
        && (slot.is_none() || !request.queued.is_empty())
    {
        node.admit_sweeping_write(engine.clock.uptime(), request, slot.is_none())?;
    }
    Ok(())
}

impl Node {
    #[inline]
    fn route_slot(&self, engine: &Engine, request: &Request<'_>, slot: Slot) -> Admission {
        let (config, flags, modes) = (&engine.config, request.flags, engine.clients[request.client].modes);
        let is_channel = request.command.flags.contains(Flags::PUBSUB);
        let access = Access {
            write: flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) && !is_channel,
            asking: modes.contains(Modes::ASKING) || flags.contains(Flags::ASKING),
            stale_ok: (is_channel || modes.contains(Modes::READ_ONLY)) && !flags.contains(Flags::WRITE),
        };
        let audience = || Audience::of(engine, request.client);
        let route = self.machine.route(slot, access);
        if !self.machine.is_up(self.admitted) && !matches!(route, Route::Unassigned) {
            self.admit_while_down(config, is_channel, flags)?;
        }
        match route {
            Route::Here => Ok(()),
            Route::Hold => Err(Refusal::Hold),
            Route::Unassigned => Err(UNASSIGNED.into()),
            _ if request.command.name == "migrate" && self.machine.is_moving_by_key(slot) => Ok(()),
            Route::Moved(owner) => Err(redirect("MOVED", audience(), slot, owner).into()),
            Route::Migrating(_) | Route::Importing if is_channel => Ok(()),
            Route::Migrating(target) => match Presence::of(engine, request) {
                Presence { missing: 0, .. } => Ok(()),
                Presence { present: 0, .. } => Err(redirect("ASK", audience(), slot, target).into()),
                _ => Err(TRY_AGAIN.into()),
            },
            Route::Importing => match Presence::of(engine, request) {
                Presence { missing: 1.., has_several: true, .. } => Err(TRY_AGAIN.into()),
                _ => Ok(()),
            },
        }
    }

    #[cold]
    fn admit_while_down(&self, config: &Config, is_channel: bool, flags: Flags) -> Admission {
        let error = match (is_channel, config.cluster_allow_reads_when_down) {
            (true, _) if config.cluster_allow_pubsubshard_when_down => return Ok(()),
            (false, true) if !flags.contains(Flags::WRITE) => return Ok(()),
            (false, true) => ONLY_READS,
            _ => DOWN,
        };
        Err(if self.machine.expects_lease(self.admitted) { Refusal::Hold } else { error.into() })
    }

    /// A flush reaches every slot, and a script that declares no key may reach any.
    fn admit_sweeping_write(&mut self, now: Duration, request: &Request<'_>, is_keyless: bool) -> Admission {
        let flushes = any_command(request, is_flush);
        if flushes && self.migrations.is_busy() {
            self.migrations.on_flush(now, &mut self.machine);
        }
        let runs_script = || is_keyless && any_command(request, |command| command.flag_finder.is_some());
        if self.machine.is_changing_owners() && (flushes || runs_script()) {
            Err(Refusal::Hold)
        } else {
            Ok(())
        }
    }

    /// Why a client can no longer wait here for `key`.
    pub fn refuse_waiter(
        &self,
        audience: Audience<'_>,
        is_up: bool,
        may_read_replica: bool,
        key: &[u8],
    ) -> Option<Error> {
        let slot = Slot::of_hash(key_slot(key));
        match self.machine.route(slot, Access { write: false, asking: true, stale_ok: may_read_replica }) {
            _ if !is_up => Some(DOWN),
            Route::Unassigned => Some(UNASSIGNED),
            Route::Moved(owner) => Some(redirect("MOVED", audience, slot, owner)),
            _ => None,
        }
    }
}

/// Which of a request's keys are on this node.
#[derive(Default)]
struct Presence {
    present: usize,
    missing: usize,
    /// Whether it names more than one key.
    has_several: bool,
}

impl Presence {
    fn of(engine: &Engine, request: &Request<'_>) -> Self {
        let (mut presence, mut first) = (Self::default(), None);
        for_each_key(request, |key| {
            let entry = engine.keyspace.db(0).get(key);
            let is_here = entry.is_some_and(|entry| entry.expiry().is_none_or(|at| at >= engine.clock.now()));
            *(if is_here { &mut presence.present } else { &mut presence.missing }) += 1;
            presence.has_several |= first.get_or_insert_with(|| key.to_vec()) != key;
        });
        presence
    }
}
