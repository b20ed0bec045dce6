//! Which commands the node's role and state allow.

use redoubt_commands::prelude::*;
use redoubt_commands::{Admission, ClientKind, Closing, Engine, Origin, Refusal, Request};
use redoubt_replication::{Admission as Verdict, Refusal as Reason};

use super::Replication;
use crate::persistence::STILL_LOADING;

const PRIMARY_DOWN: Error =
    Error::fixed("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.");

impl Replication {
    #[inline]
    pub(super) fn decide(&mut self, engine: &mut Engine, request: &Request<'_>) -> Admission {
        let flags = request.flags;
        if !self.outlets.is_empty() && engine.clients[request.client].kind == ClientKind::Replica {
            return police_replica(engine, request);
        }
        if flags.intersects(WRITE | MAY_REPLICATE) {
            self.admit_write(engine, request)?;
        }
        if engine.status.is_replica {
            self.admit_on_replica(engine, flags)?;
        } else if self.machine.is_closed()
            && flags.intersects(READONLY | MAY_REPLICATE)
            && !flags.contains(PUBSUB)
        {
            return Err(refusal(Reason::Closed));
        }
        Ok(())
    }

    #[inline]
    fn admit_write(&mut self, engine: &Engine, request: &Request<'_>) -> Admission {
        let is_script = request.origin == Origin::Script;
        match self.verdict(engine) {
            Verdict::Accept => Ok(()),
            // A script can neither wait nor be stopped between two of its writes.
            Verdict::Hold if is_script => Ok(()),
            Verdict::Refuse(_) if is_script && !engine.status.is_replica && engine.effects.is_mid_unit() => {
                Ok(())
            }
            Verdict::Refuse(reason) if request.flags.contains(WRITE) => Err(refusal(reason)),
            Verdict::Refuse(_) => Ok(()),
            // A message changes no data, so only a pause holds it. Sentinels need theirs to end that pause.
            Verdict::Hold if request.command.flags.contains(PUBSUB) && !self.holds_messages(request) => {
                Ok(())
            }
            Verdict::Hold => {
                self.holds_clients = true;
                Err(Refusal::Hold)
            }
        }
    }

    fn holds_messages(&self, request: &Request<'_>) -> bool {
        self.machine.is_paused() && !request.words[1].starts_with(b"__sentinel__:")
    }

    #[inline]
    fn verdict(&self, engine: &Engine) -> Verdict {
        match self.machine.admit_write(engine.clock.uptime()) {
            Verdict::Accept if self.transfer.as_ref().is_some_and(|transfer| transfer.is_overwhelmed) => {
                Verdict::Hold
            }
            verdict => verdict,
        }
    }

    fn admit_on_replica(&self, engine: &Engine, flags: Flags) -> Result {
        if !flags.contains(STALE) && !engine.config.replica_serve_stale_data && !self.machine.is_linked() {
            return Err(PRIMARY_DOWN);
        }
        if engine.status.is_loading_async && flags.contains(NO_ASYNC_LOADING) {
            return Err(STILL_LOADING);
        }
        Ok(())
    }

    /// Lets held commands try again once the reason has passed.
    pub(super) fn release_held(&mut self, engine: &mut Engine) {
        if self.holds_clients && self.verdict(engine) != Verdict::Hold {
            self.holds_clients = false;
            engine.release_held();
        }
    }
}

fn refusal(reason: Reason) -> Refusal {
    Refusal::Error(Error::fixed(reason.text()))
}

/// Closes a replica's connection if it asks for something: an answer would land in the middle of its stream.
fn police_replica(engine: &mut Engine, request: &Request<'_>) -> Admission {
    let name = request.command.name;
    if matches!(name, "replconf" | "psync" | "sync") {
        return Ok(());
    }
    let client = engine.describe(&engine.clients[request.client]);
    log::warn!("Replica generated a reply to command '{name}', disconnecting it: {client}");
    engine.close(request.client, Closing::Now);
    Err(Error::fixed("ERR A replica may only send REPLCONF").into())
}
