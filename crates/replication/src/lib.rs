//! Replication and handover, as a state machine with no sockets, clocks or threads.
//!
//! One [`Replication`] lives in each data node. Its driver, the server or the simulator, passes in
//! the time and the bytes that arrive, and carries out the [`Effect`]s that come back. The machine
//! never looks inside the stream or a snapshot: executing and encoding them is the driver's work.
//!
//! Invariant: a replication ID and an offset name exactly one state of the data. Whenever a node
//! could add to a history that another node might also add to, it takes a new ID first.

mod acknowledging;
mod address;
mod admission;
mod allowance;
mod backlog;
mod dialing;
mod downstream;
mod durability;
mod effect;
mod following;
mod handover;
mod handshake;
mod history;
mod info;
mod link;
mod machine;
mod replica;
mod serving;
mod settings;
mod transfer;

pub use address::Address;
pub use admission::{Admission, Refusal};
pub use durability::{Clearance, Disk, DurabilityState, Ticket};
pub use effect::{Effect, Event};
pub use following::Inbound;
pub use handover::{Handover, HandoverError, HandoverState, Target};
pub use history::{History, Offset, Position, ReplicationId};
pub use link::{LinkState, LinkStatus};
pub use machine::{Promotion, PromotionKind, Replication, Statistics};
pub use replica::{Family, Framing, Replica, ReplicaId, ReplicaState, SnapshotContent, SnapshotRequest};
pub use serving::{ReplconfReply, SyncError, SyncRequest};
pub use settings::{BufferLimit, Durability, Flaw, Settings};

/// A decimal number of any integer type.
fn number<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    std::str::from_utf8(text).ok()?.parse().ok()
}

/// A peer's words made safe for one field of an INFO or log line.
fn printable(text: &[u8]) -> String {
    let safe = |byte: u8| byte.is_ascii_graphic() && byte != b',';
    text.iter().take(256).map(|&byte| if safe(byte) { char::from(byte) } else { '_' }).collect()
}
