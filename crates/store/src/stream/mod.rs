//! Streams: an ordered log of entries, and the consumer groups that read it.
//!
//! A clone shares everything. The first write after it copies the lists of chunks, and each chunk
//! is copied only when a write reaches it.
//!
//! To save a stream in steps, keep a clone and a position: an index for [`Log::chunk`], or an id for
//! [`Log::range`] and [`Group::pending`]. To load one, call [`Log::append`] for each entry, then
//! [`Log::set_history`], then [`Stream::create_group`].

mod chunk;
mod group;
mod id;
mod log;
mod shared_map;
use triomphe::Arc;

#[cfg(test)]
mod tests;

pub use chunk::{ChunkLimits, Fields, StreamEntry};
pub use group::{Consumer, Delivery, Group};
pub use id::StreamId;
pub use log::{Entries, History, Log, OutOfOrder, Precision, Threshold};
use shared_map::SharedMap;

/// A stream. Unlike the other collections, it stays in the keyspace when it is empty.
#[derive(Clone, Debug, Default)]
pub struct Stream(Arc<Parts>);

#[derive(Clone, Debug, Default)]
struct Parts {
    log: Log,
    groups: SharedMap<Arc<[u8]>, Group>,
}

impl Stream {
    /// The number of entries.
    pub fn len(&self) -> usize {
        self.0.log.len()
    }

    /// Whether it has no entries; it may still have groups and a history.
    pub fn is_empty(&self) -> bool {
        self.0.log.is_empty()
    }

    /// The name that `OBJECT ENCODING` reports.
    pub fn encoding(&self) -> &'static str {
        "stream"
    }

    /// The bytes it holds on the heap. This visits every chunk.
    pub fn memory_usage(&self) -> usize {
        let groups: usize = self.groups().map(|(name, group)| name.len() + group.memory_usage()).sum();
        size_of::<Parts>() + self.0.log.memory_usage() + self.0.groups.memory_usage() + groups
    }

    /// Roughly how many blocks dropping it would free.
    pub fn allocations(&self) -> usize {
        let groups: usize = self.groups().map(|(_, group)| group.allocations()).sum();
        1 + self.0.log.chunk_count() * 3 + groups
    }

    /// The entries.
    pub fn log(&self) -> &Log {
        &self.0.log
    }

    /// The entries, for writing.
    pub fn log_mut(&mut self) -> &mut Log {
        &mut Arc::make_mut(&mut self.0).log
    }

    /// The number of consumer groups.
    pub fn group_count(&self) -> usize {
        self.0.groups.len()
    }

    /// The consumer groups, in order of name.
    pub fn groups(&self) -> impl Iterator<Item = (&[u8], &Group)> {
        self.0.groups.iter().map(|(name, group)| (&**name, group))
    }

    /// The group of this name.
    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        self.0.groups.get(name)
    }

    /// The group of this name for writing, with the log that it reads.
    pub fn group_mut(&mut self, name: &[u8]) -> Option<(&mut Group, &Log)> {
        let Parts { log, groups } = Arc::make_mut(&mut self.0);
        Some((groups.get_mut(name)?, log))
    }

    /// Adds a group, unless the name is taken.
    pub fn create_group(&mut self, name: &[u8], group: Group) -> bool {
        let is_free = self.group(name).is_none();
        if is_free {
            Arc::make_mut(&mut self.0).groups.insert(name.into(), group);
        }
        is_free
    }

    /// Removes a group with its consumers and pending entries.
    pub fn remove_group(&mut self, name: &[u8]) -> Option<Group> {
        Arc::make_mut(&mut self.0).groups.remove(name)
    }
}
