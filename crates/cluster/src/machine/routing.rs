//! Where a command on a slot must run.

use super::{Cluster, State};
use crate::{Node, Slot, Time};

/// What a command does to its slot, and what its client has asked for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Access {
    /// It may write.
    pub write: bool,
    /// The client was sent here by `ASK`.
    pub asking: bool,
    /// The client accepts a replica's data (`READONLY`), and the command can do without writing.
    pub stale_ok: bool,
}

/// The answer for one slot.
#[derive(Clone, Copy, Debug)]
pub enum Route<'a> {
    /// Run it.
    Here,
    /// Run it if its keys are still here; they are leaving one by one for this node.
    Migrating(&'a Node),
    /// Run it if its keys have all arrived.
    Importing,
    /// The slot's owner is changing. Ask again when the revision does.
    Hold,
    /// It belongs to this node.
    Moved(&'a Node),
    /// The slot has no owner.
    Unassigned,
}

impl Cluster {
    /// Whether this node answers commands on keys: `cluster_state`.
    #[inline]
    pub fn is_up(&self, now: Time) -> bool {
        let view = &self.view;
        let connected = if !view.mine.is_empty() {
            self.has_authority(now)
        } else {
            view.quorum_reachable || (view.committed && self.topology.my_primary().is_some_and(Node::is_ok))
        };
        connected && (view.covered || !self.settings.require_full_coverage)
    }

    /// Decides where a command on `slot` runs, whether or not the cluster is up.
    #[inline]
    pub fn route(&self, slot: Slot, access: Access) -> Route<'_> {
        let topology = &self.topology;
        if self.view.mine.contains(slot) {
            // A sealed source may still be read, since the target does not serve before the source lets go.
            // Under `durability sync` it may not: a promoted source can have missed that its predecessor did.
            if self.view.in_transfer.contains(slot)
                && (access.write || self.data.in_group || self.vars.ledger.copies.contains(slot))
            {
                return Route::Hold;
            }
            let target = topology.migrating.get(&slot).and_then(|&id| topology.get(id));
            return target.map_or(Route::Here, Route::Migrating);
        }
        let Some(owner) = topology.owner(slot) else { return Route::Unassigned };
        if access.asking && topology.importing.contains_key(&slot) {
            Route::Importing
        } else if access.stale_ok && self.me().primary() == Some(owner.id) {
            Route::Here
        } else {
            Route::Moved(owner)
        }
    }

    /// Whether the node is down only for want of a lease, from voters that seem to be there. Commands may wait for it.
    pub fn expects_lease(&self, now: Time) -> bool {
        let is_covered = self.view.covered || !self.settings.require_full_coverage;
        self.state(now) == State::Isolated && self.view.quorum_reachable && is_covered
    }

    /// Whether any slot is changing owner, so that a write that could reach any key must wait.
    pub fn is_changing_owners(&self) -> bool {
        !self.view.in_transfer.is_empty()
    }

    /// Whether `slot` is moving key by key, in either direction.
    pub fn is_moving_by_key(&self, slot: Slot) -> bool {
        self.topology.migrating.contains_key(&slot) || self.topology.importing.contains_key(&slot)
    }
}
