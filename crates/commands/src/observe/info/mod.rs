//! INFO.

use std::fmt::{Display, Write};

/// A section of INFO.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    Server,
    Clients,
    Memory,
    Persistence,
    Stats,
    Replication,
    Cpu,
    Modules,
    CommandStats,
    ErrorStats,
    LatencyStats,
    Cluster,
    Keyspace,
    Sentinel,
    Redoubt,
}

/// The text of INFO as it is being written.
#[derive(Default)]
pub struct Fields(String);

impl Fields {
    /// Adds the line `name:value`. Line breaks in either become spaces.
    pub fn add(&mut self, name: impl Display, value: impl Display) {
        let start = self.0.len();
        _ = write!(self.0, "{name}:{value}");
        if self.0[start..].contains(['\r', '\n']) {
            let line = self.0.split_off(start).replace(['\r', '\n'], " ");
            self.0 += &line;
        }
        self.0 += "\r\n";
    }

    /// Adds a field whose value is 1 or 0.
    pub fn flag(&mut self, name: &str, value: bool) {
        self.add(name, u8::from(value));
    }
}
