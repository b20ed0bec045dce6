//! What a shard remembers about slots on the move, so that a failover cannot forget it.

use crate::{JobId, ShardId, SlotSet};

/// Written by a shard's primary, copied by its replicas, and saved by both.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Ledger {
    /// Drawn at random for each change. Replicas echo the version they hold.
    pub version: u64,
    /// The replication offset at that change. The ledger describes the data from there on.
    pub offset: u64,
    /// The migrations that have reached their change of owner.
    pub transfers: Vec<Transfer>,
    /// Slots whose keys here are only copies: half imported, or already given away.
    pub copies: SlotSet,
}

/// One shard's side of a change of owner. While it stands, the shard accepts no write to the slots.
#[derive(Clone, Debug, PartialEq)]
pub struct Transfer {
    /// The migration.
    pub job: JobId,
    /// This shard's part in it.
    pub part: Part,
    /// The other shard.
    pub peer: ShardId,
    /// The slots that move.
    pub slots: SlotSet,
}

/// A shard's part in a transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// The source, which has sent everything.
    Sealed,
    /// The target, which has everything and may still back out.
    Staged,
    /// The target, whose claim to the slots may have been heard. There is no way back.
    Committed,
}

impl Ledger {
    pub(crate) fn find(&self, job: JobId) -> Option<&Transfer> {
        self.transfers.iter().find(|transfer| transfer.job == job)
    }
}
