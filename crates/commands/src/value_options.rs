//! What the configuration says about how values are encoded and decoded.

use redoubt_persistence::WriteOptions;
use redoubt_persistence::rdb::ReadOptions;
use redoubt_store::stream::ChunkLimits;

use crate::Engine;

impl Engine {
    /// How the configuration has values written.
    pub fn write_options(&self) -> WriteOptions {
        WriteOptions::new(&self.config, self.usage_clock())
    }

    /// How the configuration has values read. Keys that have expired are kept.
    pub fn read_options(&self) -> ReadOptions {
        ReadOptions {
            databases: self.keyspace.dbs().len(),
            limits: self.limits(),
            stream_limits: self.stream_limits(),
            clock: self.usage_clock(),
            now: None,
            checksum: self.config.rdbchecksum,
        }
    }

    /// The size at which a stream starts a new chunk.
    #[inline]
    pub(crate) fn stream_limits(&self) -> ChunkLimits {
        ChunkLimits { entries: self.config.stream_node_max_entries, bytes: self.config.stream_node_max_bytes }
    }
}
