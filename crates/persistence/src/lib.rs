//! RDB and AOF: Redis's file formats, written from snapshots without fork.
//!
//! - [`Persister`] keeps a running server's files up to date, and [`Recovery`] reads them at start.
//! - [`SnapshotStream`] turns a snapshot into bytes for a socket, and [`Loader`] turns them back.
//! - [`rdb`], [`aof`] and [`dump`] are the formats of data sets, of logs and of single values.
//! - [`disk`] is the file layer under all of them.

pub mod aof;
mod commands;
pub mod disk;
pub mod dump;
mod format;
mod job;
mod loader;
mod persister;
mod position;
mod progress;
pub mod rdb;
mod recovery;
mod saver;
mod snapshot;
mod spool;
mod transcoder;

pub use format::{Format, Header, WriteOptions};
pub use job::Tally;
pub use loader::Loader;
pub use persister::{Moment, Persister, Task};
pub use position::Position;
pub use progress::Progress;
pub use recovery::{Plan, Recovered, Recovery, RecoveryError, RecoveryStep};
pub use saver::Saver;
pub use spool::{Chunk, SnapshotStream};
pub use transcoder::{Transcoded, Transcoder};

/// Wakes the event loop from another thread.
pub type Wake = std::sync::Arc<dyn Fn() + Send + Sync>;
