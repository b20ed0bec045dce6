//! Sentinel monitoring, election and failover, as state machines.
//!
//! [`Sentinel`] is one Sentinel: it watches groups of servers, agrees with its peers and reconfigures the
//! servers. [`Supervision`] is the part of a Redoubt data node that answers to Sentinels. Neither has a
//! socket, clock or thread, so the server and the simulator run the same code.
//!
//! Toward Redis and its Sentinels both speak Redis's protocol. Among themselves they add two commands,
//! `SUPERVISE` and `SENTINEL PEER`, which a peer that does not know them simply refuses.

mod commands;
mod context;
mod directives;
mod effect;
mod group;
mod link;
mod node;
mod scripts;
mod sentinel;
mod settings;
mod wire;

pub use commands::Answer;
pub use directives::{Directive, DirectiveError};
pub use effect::{Effect, Severity};
pub use link::LinkId;
pub use node::{Action, Condition, DamagedRecord, Mode, NodeSettings, Promotions, Record, Supervision};
pub use scripts::{ScriptId, ScriptOutcome};
pub use sentinel::{GroupSummary, Sentinel};
pub use settings::Options;
pub use wire::{HELLO_CHANNEL, Identity, NUDGE};

/// Numbers elections. The configuration from the highest epoch wins.
pub type Epoch = u64;

/// No epoch follows this one: like Redis's, an epoch fits a signed integer.
const LAST_EPOCH: Epoch = i64::MAX.unsigned_abs();
