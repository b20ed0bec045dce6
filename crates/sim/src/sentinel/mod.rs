//! Sentinels and the data nodes that they supervise.

mod chaos;
mod deployment;
mod scenarios;
mod supervised;
mod watcher;

const SENTINEL_PORT: u16 = 26379;
