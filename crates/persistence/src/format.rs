//! The two ways to write a data set out, and what goes with it.

use std::io::{self, Write};

use redoubt_config::{Config, FieldExpiryFormat, MaxmemoryPolicy};
use redoubt_store::{Keyspace, UsageClock};

use crate::rdb::{self, Dialect};
use crate::snapshot::Contents;
use crate::{Position, commands};

/// How a data set is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// As an RDB, in the oldest version that holds it.
    Rdb,
    /// As commands, none of which adds more than a few elements of a collection.
    Commands,
}

impl Format {
    /// Writes all of `keyspace` to `sink` on this thread, and gives the sink back.
    pub fn write_keyspace<W: Write>(self, sink: W, header: &Header, keyspace: &Keyspace) -> io::Result<W> {
        self.write(sink, header, keyspace)
    }

    pub(crate) fn write<W: Write>(self, sink: W, header: &Header, contents: impl Contents) -> io::Result<W> {
        match self {
            Self::Rdb => rdb::write(sink, header, contents),
            Self::Commands => commands::write(sink, header, contents),
        }
    }
}

/// All that is written besides the keys.
#[derive(Clone, Debug, Default)]
pub struct Header {
    /// An RDB's AUX fields. Every reader skips the ones that it does not know.
    pub aux: Vec<(String, Vec<u8>)>,
    /// The source code of the function libraries.
    pub functions: Vec<Vec<u8>>,
    /// The replication position of the data, which only an RDB states.
    pub position: Option<Position>,
    /// The time in Unix seconds that commands are annotated with, for an AOF.
    pub timestamp: Option<u64>,
    /// How to write values.
    pub options: WriteOptions,
}

impl Header {
    /// Drops [`Position::extra`], for a file that later writes will not be added to.
    pub fn forget_extra(&mut self) {
        self.position.iter_mut().for_each(|position| position.extra.clear());
    }
}

/// How to write values.
#[derive(Clone, Copy, Debug)]
pub struct WriteOptions {
    /// Whose format to use if a hash field has an expiry.
    pub dialect: Dialect,
    /// Whether to compress strings.
    pub compress: bool,
    /// Whether to end a file with a checksum.
    pub checksum: bool,
    /// With a clock, each key's idle time or frequency is saved, for eviction.
    pub access: Option<UsageClock>,
}

impl WriteOptions {
    /// What `config` asks for at the time of `clock`.
    pub fn new(config: &Config, clock: UsageClock) -> Self {
        let dialect = match config.rdb_field_expiry_format {
            FieldExpiryFormat::Redis => Dialect::Redis,
            FieldExpiryFormat::Valkey => Dialect::Valkey,
        };
        let evicts_by_use = clock.tracks_frequency()
            || matches!(config.maxmemory_policy, MaxmemoryPolicy::AllKeysLru | MaxmemoryPolicy::VolatileLru);
        let access = evicts_by_use.then_some(clock);
        Self { dialect, compress: config.rdbcompression, checksum: config.rdbchecksum, access }
    }
}

impl Default for WriteOptions {
    fn default() -> Self {
        Self { dialect: Dialect::Redis, compress: true, checksum: true, access: None }
    }
}
