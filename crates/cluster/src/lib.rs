//! Redis Cluster as a state machine: slots, the bus, gossip, elections and slot migration.
//!
//! [`Cluster`] has no sockets, clocks or threads. The server and the simulator both feed it time, link events
//! and [`Packet`]s, let it steer replication, and carry out the [`Effect`]s it returns. `docs/cluster.md`
//! explains the protocols.

mod ids;
mod ledger;
mod machine;
pub mod migration;
mod node;
mod nodes_conf;
mod secret;
mod settings;
mod slots;
mod topology;
mod voters;
pub mod wire;

pub use ids::{Epoch, JobId, LinkId, NodeId, SaveId, ShardId};
pub use machine::{
    Access, Boot, Cluster, Contents, Effect, FailoverMode, LinkInfo, Promotions, Refusal, Route, SetSlot,
    State,
};
pub use node::{Address, Health, Node, Role};
pub use nodes_conf::{NodesConf, ParseError, Promotion, PromotionKind};
pub use secret::Secret;
pub use settings::{Settings, Voting};
pub use slots::{Slot, SlotSet};
pub use topology::Topology;
pub use wire::Packet;

/// A point in time, measured from an arbitrary origin.
pub type Time = std::time::Duration;
