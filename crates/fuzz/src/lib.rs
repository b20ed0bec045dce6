//! What must hold for any input to each of our parsers.
//!
//! Nothing may panic. What a parser accepts must be usable by the code behind it, and must read back once it
//! has been written out. `e2e/fuzz` feeds these targets from libFuzzer, and `tests/seeded.rs` from a seed.

mod aof;
mod cluster;
mod config;
mod engine;
mod rdb;
mod replication;
mod resp;
mod script;
mod sentinel;

/// One parser.
pub struct Target {
    pub name: &'static str,
    /// Panics if a property is broken, and otherwise says whether the input was accepted.
    pub check: fn(&[u8]) -> bool,
    /// Valid inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// Every parser.
pub const TARGETS: &[Target] = &[
    resp::REQUEST,
    resp::REPLY,
    rdb::FILE,
    rdb::RESTORE,
    aof::LOG,
    aof::MANIFEST,
    replication::LINK,
    replication::RECORD,
    cluster::BUS,
    cluster::NODES_CONF,
    config::DIRECTIVES,
    config::USERS,
    sentinel::STATE,
    sentinel::HELLO,
    sentinel::ANSWERS,
    script::CODECS,
];

fn owned<T: AsRef<[u8]>>(seeds: impl IntoIterator<Item = T>) -> Vec<Vec<u8>> {
    seeds.into_iter().map(|seed| seed.as_ref().into()).collect()
}

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b'\n')
}
