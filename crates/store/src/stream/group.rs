//! A consumer group: how far it has read, and which consumer holds each unacknowledged entry.
//!
//! Invariant: an id is pending in the group exactly when it is pending in the one consumer that its
//! [`Delivery`] names.

use triomphe::Arc;

use super::shared_map::SharedMap;
use super::{Log, StreamId};

/// A consumer group of one stream.
#[derive(Clone, Debug)]
pub struct Group {
    /// Entries above this id are new to the group.
    pub last_delivered: StreamId,
    /// How many entries the stream had been given up to `last_delivered`, if that is known.
    pub entries_read: Option<u64>,
    pending: SharedMap<StreamId, Delivery>,
    consumers: SharedMap<Arc<[u8]>, Consumer>,
}

/// An entry that was delivered and not yet acknowledged.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Delivery {
    /// The name of the consumer that holds it.
    pub consumer: Arc<[u8]>,
    /// When it was last delivered.
    pub delivered_at: u64,
    /// How often it was delivered.
    pub count: u64,
}

/// A member of a group.
#[derive(Clone, Debug)]
pub struct Consumer {
    name: Arc<[u8]>,
    /// When it last tried to read or claim.
    pub seen_at: u64,
    /// When it last got an entry, if ever.
    pub active_at: Option<u64>,
    pending: SharedMap<StreamId, ()>,
}

impl Consumer {
    /// Its name.
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    /// How many entries it holds.
    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    /// The ids that it holds, from `start` on.
    pub fn pending(&self, start: StreamId) -> impl Iterator<Item = StreamId> + Clone {
        self.pending.iter_from(start).map(|&(id, ())| id)
    }
}

impl Group {
    /// A group without consumers.
    pub fn new(last_delivered: StreamId, entries_read: Option<u64>) -> Self {
        Self { last_delivered, entries_read, pending: SharedMap::default(), consumers: SharedMap::default() }
    }

    /// Moves past `id`, the first entry of `log` that is new to the group.
    pub fn advance(&mut self, id: StreamId, log: &Log) {
        let is_next_added = self.last_delivered >= log.first_id() && !log.has_gap_from(self.last_delivered);
        self.entries_read = match self.entries_read {
            Some(read) if is_next_added => Some(read.saturating_add(1)),
            _ => log.added_through(id),
        };
        self.last_delivered = id;
    }

    /// How many entries are new to the group, unless a gap in `log` makes that unknown.
    /// It is negative when a client set `entries_read` too high.
    pub fn lag(&self, log: &Log) -> Option<i64> {
        if log.is_empty() || log.is_whole_after(self.last_delivered) {
            return Some(log.len() as i64);
        }
        let read = match self.entries_read {
            Some(read) if !log.has_gap_from(self.last_delivered) => read,
            _ => log.added_through(self.last_delivered)?,
        };
        Some(log.history().entries_added.wrapping_sub(read) as i64)
    }

    /// The number of consumers.
    pub fn consumer_count(&self) -> usize {
        self.consumers.len()
    }

    /// The consumers, in order of name.
    pub fn consumers(&self) -> impl Iterator<Item = &Consumer> + Clone {
        self.consumers.iter().map(|(_, consumer)| consumer)
    }

    /// The consumer of this name.
    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    /// The consumer of this name, for setting its times.
    pub fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name)
    }

    /// Adds a consumer, unless the name is taken.
    pub fn create_consumer(&mut self, name: &[u8], seen_at: u64, active_at: Option<u64>) -> bool {
        let is_free = self.consumer(name).is_none();
        if is_free {
            let name: Arc<[u8]> = name.into();
            let consumer = Consumer { name: name.clone(), seen_at, active_at, pending: SharedMap::default() };
            self.consumers.insert(name, consumer);
        }
        is_free
    }

    /// Removes a consumer, forgets the entries that it held, and returns how many those were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        for id in consumer.pending(StreamId::MIN) {
            self.pending.remove(&id);
        }
        Some(consumer.pending_count())
    }

    /// The number of pending entries.
    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    /// The pending entries, from `start` on.
    pub fn pending(&self, start: StreamId) -> impl DoubleEndedIterator<Item = (StreamId, &Delivery)> + Clone {
        self.pending.iter_from(start).map(|(id, delivery)| (*id, delivery))
    }

    /// The pending entry with this id.
    pub fn delivery(&self, id: StreamId) -> Option<&Delivery> {
        self.pending.get(&id)
    }

    /// Makes `id` pending for `consumer`, taking it from whoever held it. Without such a consumer it
    /// changes nothing and returns false.
    pub fn assign(&mut self, id: StreamId, consumer: &[u8], delivered_at: u64, count: u64) -> bool {
        let Some(holder) = self.consumers.get_mut(consumer) else { return false };
        holder.pending.insert(id, ());
        let delivery = Delivery { consumer: holder.name.clone(), delivered_at, count };
        if let Some(previous) = self.pending.insert(id, delivery)
            && *previous.consumer != *consumer
        {
            self.release(id, &previous);
        }
        true
    }

    /// Forgets a pending entry, and says whether there was one.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        self.pending.remove(&id).map(|delivery| self.release(id, &delivery)).is_some()
    }

    fn release(&mut self, id: StreamId, delivery: &Delivery) {
        let holder = self.consumers.get_mut(&*delivery.consumer).expect("a pending entry has a consumer");
        holder.pending.remove(&id);
    }

    pub(super) fn memory_usage(&self) -> usize {
        let consumers: usize = self.consumers().map(|one| one.name.len() + one.pending.memory_usage()).sum();
        self.pending.memory_usage() + self.consumers.memory_usage() + consumers
    }

    pub(super) fn allocations(&self) -> usize {
        // The consumers' pages hold the same ids again.
        self.pending.allocations() * 2 + self.consumers.len()
    }
}
