//! What happens to keys, channels and blocked clients when slots change hands.

use std::collections::BTreeSet;
use std::time::Duration;

use redoubt_cluster::{Slot, SlotSet};
use redoubt_commands::{Engine, Modes};

use super::audience::Audience;
use super::{Node, input};
use crate::external;
use crate::shell::Shell;

/// How long one turn may spend deleting keys that are not this shard's.
const SWEEP_SLICE: Duration = Duration::from_micros(500);

/// The slots as the engine was last told of them.
#[derive(Default)]
pub struct Slots {
    /// Those of this node's shard.
    pub served: SlotSet,
    /// Those whose keys here are copies, arriving or left behind.
    foreign: SlotSet,
    /// Those whose keys are to be deleted, and those of them that are empty by now.
    leftovers: SlotSet,
    swept: SlotSet,
    is_up: bool,
    is_primary: bool,
}

impl Node {
    /// Brings the engine in line with the map of slots.
    pub fn follow_slots(&mut self, engine: &mut Engine) {
        let (topology, now) = (self.machine.topology(), engine.clock.uptime());
        let served = topology.my_primary().unwrap_or(topology.myself()).slots().clone();
        let lost = &std::mem::replace(&mut self.slots.served, served) - &self.slots.served;
        if !lost.is_empty() {
            engine.drop_shard_channels(|slot| lost.contains(Slot::of_hash(slot)));
            self.stats.forget(&lost);
        }

        let (is_up, is_primary) =
            (self.machine.is_up(now) || self.machine.expects_lease(now), topology.myself().is_primary());
        let went_down = std::mem::replace(&mut self.slots.is_up, is_up) && !is_up;
        let was_demoted = std::mem::replace(&mut self.slots.is_primary, is_primary) && !is_primary;
        if went_down || was_demoted || !lost.is_empty() {
            self.refuse_waiters(engine, is_up);
        }

        self.slots.leftovers = self.machine.leftovers();
        self.slots.swept = &self.slots.swept & &self.slots.leftovers;
        self.is_busy |= !self.slots.leftovers.is_empty();
        let foreign = &self.machine.arriving() | &self.slots.leftovers;
        if foreign != self.slots.foreign {
            engine.status.foreign_slots = foreign.iter().map(Slot::number).collect();
            self.slots.foreign = foreign;
        }
    }

    fn refuse_waiters(&self, engine: &mut Engine, is_up: bool) {
        let reads_replica = |client: &redoubt_commands::Client| {
            client.modes.contains(Modes::READ_ONLY)
                && client
                    .last_command
                    .is_some_and(|command| !command.flags.contains(redoubt_commands::Flags::WRITE))
        };
        let (readers, config) =
            (BTreeSet::from_iter(engine.clients.matching(reads_replica)), engine.config.clone());
        let outsiders = external::outsiders(engine);
        engine.refuse_waiters(|client, key| {
            let audience = Audience { config: &config, is_outside: outsiders.contains(&client) };
            self.refuse_waiter(audience, is_up, readers.contains(&client), key)
        });
    }
}

/// Deletes some of the keys of slots that are not this shard's.
pub fn sweep(shell: &mut Shell, engine: &mut Engine) {
    let Some(node) = shell.cluster.node.as_mut().filter(|node| !node.slots.leftovers.is_empty()) else {
        return;
    };
    node.follow_slots(engine);
    if engine.status.is_frozen || engine.is_paused() {
        node.is_busy = false;
        return;
    }
    let (slots, start) = (&mut node.slots, engine.clock.refresh());
    for slot in (&slots.leftovers - &slots.swept).iter() {
        slots.swept.insert(slot);
        if engine.flush_slot(slot.number()) > 0 && engine.clock.refresh() - start > SWEEP_SLICE {
            return;
        }
    }
    let swept = std::mem::take(&mut slots.swept);
    input(shell, engine, |node, now| node.machine.on_swept(now, &swept));
}
