//! The record of one migration, as either side keeps it.

use std::fmt;
use std::time::Duration;

use redoubt_resp::command_bytes;

use crate::{Cluster, JobId, NodeId, SlotSet, Time};

/// The least time without progress that ends a job, however short the node timeout is.
const PATIENCE: Duration = Duration::from_secs(30);

/// One atomic slot migration.
#[derive(Clone, Debug)]
pub struct Job {
    /// Its name on both sides.
    pub id: JobId,
    /// This node's side.
    pub direction: Direction,
    /// The primary that has the slots.
    pub source: NodeId,
    /// The primary that is to have them.
    pub target: NodeId,
    /// The slots.
    pub slots: SlotSet,
    /// How far it has come.
    pub phase: Phase,
    /// When it began.
    pub created: Time,
    /// When it last made progress.
    pub updated: Time,
    /// Why it ended without moving the slots.
    pub message: String,
}

/// A side of a migration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// The source's.
    Export,
    /// The target's.
    Import,
}

/// How far a job has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// The source waits for its turn to take a snapshot.
    Queued,
    /// The source waits for the target to agree.
    Connecting,
    /// The source sends the snapshot.
    Snapshotting,
    /// The source sends the writes made since.
    Streaming,
    /// The source holds writes, and sends the last ones.
    Paused,
    /// The owner is changing.
    Committing,
    /// The target applies what the source sends.
    Receiving,
    /// The target owns the slots.
    Succeeded,
    /// The source keeps the slots.
    Failed,
    /// The source keeps the slots, as a client asked.
    Cancelled,
}

impl Phase {
    /// The phases of an export, in order, up to the change of owner.
    pub const EXPORTING: [Self; 5] =
        [Self::Queued, Self::Connecting, Self::Snapshotting, Self::Streaming, Self::Paused];

    /// The word for it in `CLUSTER GETSLOTMIGRATIONS`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Queued => "queued",
            Self::Connecting => "connecting",
            Self::Snapshotting => "snapshotting",
            Self::Streaming => "streaming",
            Self::Paused => "paused",
            Self::Committing => "committing",
            Self::Receiving => "receiving",
            Self::Succeeded => "success",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
        }
    }

    /// Whether the job is over.
    pub fn is_final(self) -> bool {
        matches!(self, Self::Succeeded | Self::Failed | Self::Cancelled)
    }
}

impl Job {
    pub(super) fn new(
        now: Time,
        id: JobId,
        direction: Direction,
        source: NodeId,
        target: NodeId,
        slots: SlotSet,
    ) -> Self {
        let phase = if direction == Direction::Export { Phase::Queued } else { Phase::Receiving };
        Self {
            id,
            direction,
            source,
            target,
            slots,
            phase,
            created: now,
            updated: now,
            message: String::new(),
        }
    }

    /// The command that asks the target to import the slots, whose keys take about `bytes` of memory.
    pub fn greeting(&self, bytes: usize) -> Vec<u8> {
        let fields =
            [self.id.to_string(), self.source.to_string(), self.target.to_string(), self.slots.join(",")];
        command_bytes(&[&["CLUSTER".into(), "SYNCSLOTS".into()], &fields[..], &[bytes.to_string()]].concat())
    }

    /// Fails if the other side has gone, or has been silent for too long.
    pub(super) fn check_peer(&self, now: Time, cluster: &Cluster) -> Result<(), String> {
        let (side, peer) = match self.direction {
            Direction::Export => ("target", self.target),
            Direction::Import => ("source", self.source),
        };
        let timeout = cluster.settings().node_timeout;
        let patience = match self.phase {
            Phase::Queued => Duration::MAX,
            // Clients are waiting.
            Phase::Paused => timeout.max(Duration::from_secs(1)),
            _ => timeout.max(PATIENCE),
        };
        if !cluster.topology().get(peer).is_some_and(|node| node.is_primary() && !node.is_failed()) {
            Err(format!("the {side} is no longer a working primary"))
        } else if now.saturating_sub(self.updated) > patience {
            Err(format!("the {side} has been silent for {} ms", patience.as_millis()))
        } else {
            Ok(())
        }
    }
}

impl fmt::Display for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} slots from node {} to node {}", self.slots.len(), self.source, self.target)
    }
}
