//! WAIT and WAITAOF: blocking a client until replicas, or disks, have its writes.

use std::collections::BTreeMap;
use std::time::Duration;

use redoubt_commands::prelude::*;
use redoubt_commands::{Client, ClientId, Closing, Engine};
use redoubt_replication::Replication as Machine;

use crate::persistence::Persistence;
use crate::shell::Shell;

const UNBLOCKED: Error = Error::fixed(
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
);

const ON_ALL_SHARDS: &[&str] = &["request_policy:all_shards", "response_policy:agg_min"];

pub const COMMANDS: &[Command] = &[
    Command::new("wait", Exactly(3), wait)
        .flags(&[BLOCKING])
        .category(Categories::CONNECTION)
        .tips(ON_ALL_SHARDS)
        .doc("numreplicas timeout", "Waits until this many replicas have applied the connection's writes."),
    Command::new("waitaof", Exactly(4), waitaof)
        .flags(&[BLOCKING])
        .category(Categories::CONNECTION)
        .tips(ON_ALL_SHARDS)
        .doc(
            "numlocal numreplicas timeout",
            "Waits until this node and this many replicas have synced the connection's writes to their AOF.",
        ),
];

/// Where a client's writes are, or where it wants them.
#[derive(Clone, Copy)]
enum Copies {
    Applied { replicas: usize },
    Synced { here: bool, replicas: usize },
}

impl Copies {
    /// The copies of the same kind that exist of `client`'s writes, and whether they are as many as these.
    fn count(self, machine: &Machine, disk: &Persistence, client: &Client) -> (Self, bool) {
        match self {
            Self::Applied { replicas: wanted } => {
                let replicas = machine.replicas_at(client.write_offset);
                (Self::Applied { replicas }, replicas >= wanted)
            }
            Self::Synced { here: wanted_here, replicas: wanted } => {
                let (here, replicas) =
                    (disk.has_synced(client.last_write), machine.replicas_synced_to(client.write_offset));
                (Self::Synced { here, replicas }, (here || !wanted_here) && replicas >= wanted)
            }
        }
    }
}

/// The clients that wait for acknowledgements.
#[derive(Default)]
pub(super) struct Waiters {
    wanted: BTreeMap<ClientId, Copies>,
    /// Whether one has begun to wait in this turn. One request for acknowledgements serves them all.
    has_newcomer: bool,
}

impl Waiters {
    /// Has the command of each client whose wish is met run again.
    pub fn review(&mut self, machine: &mut Machine, disk: &Persistence, engine: &mut Engine) {
        if self.has_newcomer && !engine.is_paused() {
            self.has_newcomer = false;
            machine.request_acks(engine.clock.uptime());
        }
        self.wanted.retain(|&client, &mut wanted| {
            let (_, is_met) = wanted.count(machine, disk, &engine.clients[client]);
            // Running it again tells the client that the AOF was switched off.
            let is_met =
                is_met || (matches!(wanted, Copies::Synced { here: true, .. }) && !engine.config.appendonly);
            if is_met {
                engine.retry(client);
            }
            !is_met
        });
    }

    pub fn forget(&mut self, client: ClientId) {
        self.wanted.remove(&client);
    }

    /// Sends away the clients that wait for replicas or for keys, which a node that is demoted cannot serve.
    pub fn dismiss_all_blocked(&mut self, engine: &mut Engine) {
        let mut dismissed: Vec<_> = std::mem::take(&mut self.wanted).into_keys().collect();
        dismissed.iter().for_each(|&client| engine.answer(client, |reply| reply.error(UNBLOCKED.text())));
        engine.refuse_waiters(|client, _| {
            dismissed.push(client);
            Some(UNBLOCKED)
        });
        dismissed.into_iter().for_each(|client| engine.close(client, Closing::AfterReply));
    }
}

fn wait(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    begin(cx, "WAIT")?;
    let replicas = usize::try_from(parse::integer(args[1])?).unwrap_or(0);
    let timeout = parse::timeout_millis(args[2], cx.now())?;
    answer_or_wait(cx, Copies::Applied { replicas }, timeout, args, reply);
    Ok(())
}

fn waitaof(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    begin(cx, "WAITAOF")?;
    let (here, replicas) = (parse::integer_in(args[1], 0..=1)? == 1, parse::count(args[2])?);
    let timeout = parse::timeout_millis(args[3], cx.now())?;
    if here && !cx.engine.config.appendonly {
        return Err(Error::fixed(
            "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.",
        ));
    } else if here {
        Shell::of(cx).0.persistence.request_sync();
    }
    answer_or_wait(cx, Copies::Synced { here, replicas }, timeout, args, reply);
    Ok(())
}

/// Ends the client's earlier wait, and checks that the command `name` can be served here.
fn begin(cx: &mut Context<'_>, name: &str) -> Result {
    let client = cx.id();
    Shell::of(cx).0.replication.waiters.forget(client);
    if cx.engine.status.is_replica {
        return Err(Error::new(format_args!(
            "{name} cannot be used with replica instances. Please also note that since Redis 4.0 if a replica \
             is configured to be writable (which is not the default) writes to replicas are just local and are \
             not propagated."
        )));
    }
    Ok(())
}

fn answer_or_wait(
    cx: &mut Context<'_>,
    wanted: Copies,
    timeout: Option<Duration>,
    args: &Args<'_>,
    reply: &mut Reply,
) {
    let (client, may_block, is_retry) = (cx.id(), cx.may_block(), cx.is_retry());
    let (shell, engine) = Shell::of(cx);
    shell.distribute_effects(engine);
    match wanted.count(&shell.replication.machine, &shell.persistence, &engine.clients[client]) {
        (_, false) if may_block => {
            let waiters = &mut shell.replication.waiters;
            waiters.wanted.insert(client, wanted);
            waiters.has_newcomer |= !is_retry;
            cx.suspend(timeout, args.to_owned_args());
        }
        (Copies::Applied { replicas }, _) => reply.count(replicas),
        (Copies::Synced { here, replicas }, _) => {
            reply.array(2);
            reply.flag(here);
            reply.count(replicas);
        }
    }
}
