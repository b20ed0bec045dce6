//! What the machine asks of its driver, and tells its supervisor.

use crate::{Address, ReplicaId};

/// Something for the driver to do. Effects must be carried out in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Connect to the primary, then call `link_connected`, `link_refused` or `link_lost`.
    Dial(Address),
    SendToPrimary(Vec<u8>),
    /// Close the link to the primary, and discard its unread bytes, its open transaction and any
    /// snapshot that is not yet installed.
    HangUp,
    /// A snapshot follows, as [`Inbound::Snapshot`](crate::Inbound). Load it apart from the live data.
    BeginLoad,
    /// Send bytes that are not part of the stream. They go out before any more of it.
    SendToReplica(ReplicaId, Vec<u8>),
    /// Close a replica's connection. The machine has already forgotten it.
    DropReplica(ReplicaId),
    Event(Event),
}

/// A change that a supervisor may want to act on at once.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The node was promoted or demoted, or follows another primary.
    RoleChanged,
    LinkUp,
    LinkDown,
    /// Nothing listens at the primary's address.
    PrimaryRefused,
    ReplicaOnline,
    ReplicaLost,
    /// A handover has settled on the replica to promote.
    TargetChosen,
    /// A handover ended with this node still the primary.
    HandoverAborted,
}
