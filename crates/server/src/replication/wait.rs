//! WAIT: blocking a client until replicas have its writes.

use std::collections::BTreeMap;

use redoubt_commands::prelude::*;
use redoubt_commands::{ClientId, Closing, Engine};
use redoubt_replication::Replication as Machine;

use crate::shell::Shell;

const UNBLOCKED: Error = Error::fixed(
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
);

pub const COMMANDS: &[Command] = &[Command::new("wait", Exactly(3), wait)
    .category(Categories::CONNECTION)
    .tips(&["request_policy:all_shards", "response_policy:agg_min"])
    .doc("numreplicas timeout", "Waits until this many replicas have applied the connection's writes.")];

/// The clients that wait for acknowledgements.
#[derive(Default)]
pub(super) struct Waiters {
    /// How many replicas each wants.
    wanted: BTreeMap<ClientId, usize>,
    /// Whether one has begun to wait in this turn. One request for acknowledgements serves them all.
    has_newcomer: bool,
}

impl Waiters {
    /// Has the command of each client whose wish is met run again.
    pub fn review(&mut self, machine: &mut Machine, engine: &mut Engine) {
        if self.has_newcomer && !engine.is_paused() {
            self.has_newcomer = false;
            machine.request_acks(engine.clock.uptime());
        }
        self.wanted.retain(|&client, &mut wanted| {
            let is_met = machine.replicas_at(engine.clients[client].write_offset) >= wanted;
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
    let (client, may_block, is_retry, now) = (cx.id(), cx.may_block(), cx.is_retry(), cx.now());
    let (shell, engine) = Shell::of(cx);
    shell.replication.waiters.forget(client);
    if engine.status.is_replica {
        return Err(Error::fixed(
            "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a replica \
             is configured to be writable (which is not the default) writes to replicas are just local and are \
             not propagated.",
        ));
    }
    let wanted = usize::try_from(parse::integer(args[1])?).unwrap_or(0);
    let timeout = parse::timeout_millis(args[2], now)?;
    shell.distribute_effects(engine);
    let holders = shell.replication.machine.replicas_at(engine.clients[client].write_offset);
    if holders >= wanted || !may_block {
        reply.count(holders);
        return Ok(());
    }
    let waiters = &mut shell.replication.waiters;
    waiters.wanted.insert(client, wanted);
    waiters.has_newcomer |= !is_retry;
    cx.suspend(timeout, args.to_owned_args());
    Ok(())
}
