//! Sentinels and the data nodes that they supervise.

mod chaos;
mod deployment;
mod scenarios;
mod supervised;
mod synchronous;
mod watcher;

pub use synchronous::run_synchronous;

const SENTINEL_PORT: u16 = 26379;
