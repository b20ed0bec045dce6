//! The command table, its handlers and the engine that runs them.
//!
//! The [`Engine`] owns the data and the clients but does no I/O; a [`Host`] does that. A [`Command`] is
//! declared beside its handler, which works through a [`Context`]. `strings/basic.rs` is a typical family.

pub mod acl;
mod bitmaps;
mod catalog;
mod clients;
mod collections;
mod command;
mod configuration;
mod connection;
mod context;
pub mod debug;
pub mod dump;
mod engine;
mod error;
mod geo;
mod hyperloglog;
mod keys;
mod long_double;
mod observe;
pub mod parse;
mod pubsub;
mod scripting;
mod streams;
mod strings;
#[cfg(test)]
mod testing;
mod tracking;
mod transactions;
mod value_options;

pub use clients::{Client, ClientId, ClientKind, Clients, Closing, InputUsage, Modes, Peer, Seat};
pub use command::{
    Access, Arity, Categories, Command, Family, Flags, Group, Handler, KeySpec, Span, Start, Table,
};
pub use context::{Context, Lookup, Origin};
pub use engine::{
    Admission, Awaited, Batch, Clock, ConfigRefusal, Effects, Engine, Freeing, Host, Refusal, Request,
    Status, Targets,
};
pub use error::{Error, Result, excerpt};
pub use observe::info::{Fields, Section};
pub use observe::{LatencyMonitor, Stats};
pub use pubsub::Topic;
pub use scripting::{Libraries, RestorePolicy, Scripts};
pub use transactions::Queued;

/// The version of Redis whose commands these are. Clients choose their features by it.
pub const REDIS_VERSION: &str = "7.4.0";

/// Redoubt's own version.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The built-in commands.
const FAMILIES: &[Family] = &[
    (Group::Bitmap, bitmaps::COMMANDS),
    (Group::Connection, acl::auth::COMMANDS),
    (Group::Connection, connection::COMMANDS),
    (Group::Connection, connection::client::COMMANDS),
    (Group::Connection, tracking::COMMANDS),
    (Group::Generic, dump::COMMANDS),
    (Group::Generic, keys::basic::COMMANDS),
    (Group::Generic, keys::expire::COMMANDS),
    (Group::Generic, keys::listing::COMMANDS),
    (Group::Generic, keys::object::COMMANDS),
    (Group::Generic, collections::sort::COMMANDS),
    (Group::Hash, collections::hash::COMMANDS),
    (Group::List, collections::list::COMMANDS),
    (Group::Geo, geo::COMMANDS),
    (Group::HyperLogLog, hyperloglog::COMMANDS),
    (Group::PubSub, pubsub::COMMANDS),
    (Group::Scripting, scripting::eval::COMMANDS),
    (Group::Scripting, scripting::functions::COMMANDS),
    (Group::Set, collections::set::COMMANDS),
    (Group::SortedSet, collections::sorted_set::COMMANDS),
    (Group::Server, catalog::COMMANDS),
    (Group::Server, debug::COMMANDS),
    (Group::Server, acl::commands::COMMANDS),
    (Group::Server, configuration::COMMANDS),
    (Group::Server, configuration::DEBUG_COMMANDS),
    (Group::Server, scripting::DEBUG_COMMANDS),
    (Group::Server, keys::databases::COMMANDS),
    (Group::Server, observe::info::COMMANDS),
    (Group::Server, observe::about::COMMANDS),
    (Group::Server, observe::latency::COMMANDS),
    (Group::Server, observe::memory::COMMANDS),
    (Group::Server, observe::monitor::COMMANDS),
    (Group::Server, observe::slow_log::COMMANDS),
    (Group::Stream, streams::COMMANDS),
    (Group::String, strings::basic::COMMANDS),
    (Group::String, strings::counters::COMMANDS),
    (Group::String, strings::lcs::COMMANDS),
    (Group::String, strings::set::COMMANDS),
    (Group::Transactions, transactions::COMMANDS),
];

/// What a module of commands imports.
pub mod prelude {
    pub use redoubt_config::KeyspaceEvents as Class;
    pub use redoubt_resp::{Args, Reply};

    pub use crate::Arity::{AtLeast, Exactly};
    pub use crate::command::tips::{ANY_ORDER, ANY_OUTPUT, EVERY_NODE, EVERY_SHARD};
    pub use crate::parse::{self, Keyword, Options};
    pub use crate::{Access, Categories, Command, Context, Error, Flags, KeySpec, Lookup, Result, excerpt};

    macro_rules! short_names {
        ($($flag:ident)*) => { $(pub const $flag: Flags = Flags::$flag;)* };
    }

    short_names!(WRITE READONLY DENYOOM ADMIN PUBSUB NOSCRIPT BLOCKING LOADING STALE SKIP_MONITOR SKIP_SLOWLOG ASKING);
    short_names!(FAST NO_AUTH NO_MANDATORY_KEYS NO_ASYNC_LOADING NO_MULTI ALLOW_BUSY);
    short_names!(MAY_REPLICATE PROTECTED SENTINEL UNQUEUED SUBSCRIBED);
}
