//! Letting replicas catch up before the process ends.

use redoubt_commands::Engine;

use super::{outlet, steer};
use crate::shell::Shell;
use crate::shutdown::{Shutdown, Stop};

/// How far a shutdown's wait for replicas has come.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Drain {
    #[default]
    NotBegun,
    Waiting,
    Over,
}

/// Pauses writes, and waits until every replica has the stream or the time is up. The pause lasts to the end.
pub(super) fn await_replicas(shell: &mut Shell, engine: &mut Engine, shutdown: Shutdown) -> Stop {
    if shell.replication.drain == Drain::Over {
        return Stop::Done;
    }
    let may_wait = engine.clock.uptime() < shutdown.deadline;
    if shell.replication.drain == Drain::NotBegun {
        shell.replication.drain = Drain::Waiting;
        steer(
            shell,
            engine,
            |machine, now| if may_wait { machine.start_draining(now) } else { machine.pause_writes() },
        );
    }
    outlet::write_all(shell, engine);

    let machine = &shell.replication.machine;
    let lagging: Vec<_> = machine.lagging_replicas().collect();
    let is_needed = match machine.is_primary() {
        true => !lagging.is_empty() || !machine.is_committed(),
        false => machine.awaits_release(),
    };
    if may_wait && is_needed {
        return Stop::NotYet;
    }
    for replica in &lagging {
        let behind = machine.offset().saturating_sub(replica.acknowledged);
        log::warn!("Lagging replica {} reported offset {behind} behind master", replica.address);
    }
    if let count @ 1.. = machine.replicas().count() {
        log::info!("{} of {count} replicas are in sync when shutting down.", count - lagging.len());
    }
    shell.replication.drain = Drain::Over;
    Stop::Done
}
