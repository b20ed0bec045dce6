//! What travels on the cluster bus.
//!
//! The messages are Redis's, byte for byte. A Redoubt node marks itself with one flag bit that stock nodes ignore, and
//! only to a peer so marked does it send its [`Status`] extension and its own message types.

mod bytes;
mod codec;
mod ours;

use std::sync::Arc;

pub use bytes::DecodeError;

pub use crate::ledger::{Ledger, Part, Transfer};
pub use crate::secret::Token;
pub use crate::voters::{Ballot, Proposal, VoterSet};
use crate::{Address, Epoch, JobId, NodeId, ShardId, SlotSet};

/// One frame on a link.
#[derive(Clone, Debug, PartialEq)]
pub enum Packet {
    /// Opens a link between nodes that have a deployment secret.
    Challenge(Token),
    /// Answers a challenge, once per key.
    Proof(Vec<Token>),
    /// Everything else.
    Message(Box<Message>),
}

/// A bus message.
#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    /// The sender's view of itself.
    pub header: Header,
    /// What it has to say.
    pub body: Body,
    /// What it adds.
    pub extensions: Extensions,
}

/// The sender's view of itself. A replica gives its primary's slots and epoch.
#[derive(Clone, Debug, PartialEq)]
pub struct Header {
    /// Who sends.
    pub sender: NodeId,
    /// Its address. The IP is empty unless it announces one.
    pub address: Address,
    /// The primary it copies.
    pub primary: Option<NodeId>,
    /// The highest epoch it has seen. In a vote or a request for one, the election's epoch.
    pub current_epoch: Epoch,
    /// The epoch of the claim to `slots`.
    pub config_epoch: Epoch,
    /// Its replication offset.
    pub offset: u64,
    /// The slots its shard claims.
    pub slots: SlotSet,
    /// Its role, and whether it is one of ours.
    pub flags: NodeFlags,
    /// Whether it considers the cluster to be up.
    pub cluster_ok: bool,
    /// It has paused writes for a manual failover, so `offset` is final.
    pub paused: bool,
    /// It asks for votes although its primary has not failed.
    pub forced: bool,
}

/// The type of a message, with what that type carries.
#[derive(Clone, Debug, PartialEq)]
pub enum Body {
    /// Asks for a pong.
    Ping(Vec<Gossip>),
    /// Answers a ping, or announces a change.
    Pong(Vec<Gossip>),
    /// A ping that also asks to be added to the cluster.
    Meet(Vec<Gossip>),
    /// This node has failed.
    Fail(NodeId),
    /// A pub/sub message.
    Publish(Publication),
    /// A replica asks to replace its primary.
    VoteRequest,
    /// A voter agrees.
    Vote,
    /// Corrects the receiver's stale view of a primary.
    Update {
        /// The primary.
        owner: NodeId,
        /// The epoch of its claim.
        epoch: Epoch,
        /// What it claims.
        slots: SlotSet,
    },
    /// A replica asks its primary to pause writes.
    PauseRequest,
    /// Ours: the requested epoch is spent, so try another.
    EpochSpent,
    /// Ours: a stopping primary asks a replica to take over.
    Handover,
    /// Ours: a step in agreeing on the given version of the voter set.
    Voters(u64, VoterStep),
    /// Ours: a step in changing the owner of migrated slots.
    Transfer(JobId, TransferStep),
    /// A type that this version does not know.
    Unknown(u16),
}

/// A message for subscribers on other nodes.
#[derive(Clone, Debug, PartialEq)]
pub struct Publication {
    /// The channel.
    pub channel: Arc<[u8]>,
    /// The message.
    pub payload: Arc<[u8]>,
    /// Whether it is for one shard only (`SPUBLISH`).
    pub sharded: bool,
}

/// The four messages of Paxos.
#[derive(Clone, Debug, PartialEq)]
pub enum VoterStep {
    /// Asks for a promise to accept no lower ballot.
    Prepare(Ballot),
    /// The highest ballot promised, and the proposal last accepted.
    Promise(Ballot, Option<Proposal>),
    /// Asks to accept a proposal.
    Accept(Proposal),
    /// The proposal with this ballot is accepted.
    Accepted(Ballot),
}

/// What two shards tell each other about a transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransferStep {
    /// Source to target: you have every write, and my shard accepts no more. Take the slots.
    Commit,
    /// Either way: back out if you still can, and tell me when your shard is done with this job.
    Query,
    /// No member of my shard will act on this job again.
    Clear,
}

/// What the sender knows about a third node.
#[derive(Clone, Debug, PartialEq)]
pub struct Gossip {
    /// The node.
    pub id: NodeId,
    /// Its address.
    pub address: Address,
    /// Its role and health.
    pub flags: NodeFlags,
    /// Unix seconds of the unanswered ping, or 0.
    pub ping_sent: u32,
    /// Unix seconds of the last pong, or 0.
    pub pong_received: u32,
}

/// The optional parts of a message.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Extensions {
    /// The sender's host name, or empty.
    pub hostname: Arc<str>,
    /// The sender's name for logs, or empty.
    pub nodename: Arc<str>,
    /// The sender's shard.
    pub shard: Option<ShardId>,
    /// Forgotten nodes, with the seconds for which each stays banned.
    pub forgotten: Vec<(NodeId, u64)>,
    /// Ours.
    pub status: Option<Status>,
}

/// What Redoubt nodes tell each other beyond the stock header.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Status {
    /// Drawn when the process starts.
    pub boot: u64,
    /// Counts the process's messages. Two links join each pair of nodes, so an older one can arrive later.
    pub sequence: u64,
    /// The sender's condition.
    pub condition: Condition,
    /// Its `member-name`.
    pub member_name: Arc<str>,
    /// Its `failure-domain`.
    pub failure_domain: Arc<str>,
    /// The latest voter set it knows.
    pub voters: VoterSet,
    /// In a ping, the sender's clock, to ask for a lease. In the pong, the same value, to grant it. Otherwise 0.
    pub lease: u64,
    /// Its node timeout in milliseconds, which is how long its promises last.
    pub node_timeout: u64,
    /// The `sequence` of the pause request that the header's `paused` answers.
    pub paused_for: u64,
    /// The sender's copy of its shard's ledger. Sent within the shard only.
    pub ledger: Ledger,
}

bitflags::bitflags! {
    /// A node's flags, as Redis numbers them.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct NodeFlags: u16 {
        /// A primary.
        const PRIMARY = 1;
        /// A replica.
        const REPLICA = 1 << 1;
        /// `PFAIL`.
        const SUSPECTED = 1 << 2;
        /// `FAIL`.
        const FAILED = 1 << 3;
        /// The sender itself.
        const MYSELF = 1 << 4;
        /// Its address is unknown.
        const NO_ADDRESS = 1 << 6;
        /// It never stands for election.
        const NO_FAILOVER = 1 << 9;
        /// It runs Redoubt. Set in headers only, because Redis copies a gossip entry's flags as they are.
        const REDOUBT = 1 << 15;
    }

    /// What a Redoubt node says about its own state.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Condition: u32 {
        /// It holds its shard's data.
        const COPY = 1;
        /// That copy descends from the shard's present primary, so offsets compare.
        const CURRENT = 1 << 1;
        /// It holds at least one key.
        const KEYS = 1 << 2;
        /// Its replication link is up.
        const LINKED = 1 << 3;
        /// It is loading, and cannot yet say what it holds.
        const LOADING = 1 << 4;
        /// It would stand if its primary failed.
        const ELIGIBLE = 1 << 5;
        /// It knows that its primary has failed, so its offset is fresh.
        const BEREFT = 1 << 6;
        /// It is a restarted primary that does not serve yet.
        const RECOVERING = 1 << 7;
        /// It is a restarted primary that asks to be replaced.
        const YIELDING = 1 << 8;
        /// It is shutting down.
        const STOPPING = 1 << 9;
        /// It has `cluster-voters primaries`.
        const STOCK_VOTING = 1 << 10;
    }
}

impl Body {
    /// The names of the message types, as `CLUSTER INFO` counts them.
    pub const NAMES: [&str; 12] = [
        "ping",
        "pong",
        "meet",
        "fail",
        "publish",
        "auth-req",
        "auth-ack",
        "update",
        "mfstart",
        "module",
        "publishshard",
        "redoubt",
    ];

    /// This type's place in [`Body::NAMES`].
    pub fn counter(&self) -> usize {
        usize::from(self.code()).min(Self::NAMES.len() - 1)
    }

    pub(crate) fn gossip(&self) -> Option<&[Gossip]> {
        match self {
            Self::Ping(gossip) | Self::Pong(gossip) | Self::Meet(gossip) => Some(gossip),
            _ => None,
        }
    }
}
