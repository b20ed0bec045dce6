//! The true time, the events still to come, and the one source of chance.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::{HostId, LinkId, Time};

pub(super) struct Schedule {
    pub now: Time,
    pub rng: fastrand::Rng,
    queue: BinaryHeap<Reverse<(Time, u64, Due)>>,
    created: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Due {
    /// This many more segments reach a link. With none, it retries those that had stalled.
    Arrival(LinkId, usize),
    Deadline(HostId),
    /// The oldest save of the process with this boot number reaches the disk.
    Save(HostId, u64),
}

impl Schedule {
    pub fn new(seed: u64) -> Self {
        Self { now: Time::ZERO, rng: fastrand::Rng::with_seed(seed), queue: BinaryHeap::new(), created: 0 }
    }

    pub fn at(&mut self, time: Time, due: Due) {
        self.created += 1;
        self.queue.push(Reverse((time, self.created, due)));
    }

    /// Schedules an event after a random delay.
    pub fn after(&mut self, delay: &RangeInclusive<Duration>, due: Due) {
        let micros = self.rng.u64(delay.start().as_micros() as u64..=delay.end().as_micros() as u64);
        self.at(self.now + Duration::from_micros(micros), due);
    }

    pub fn next_time(&self) -> Option<Time> {
        self.queue.peek().map(|Reverse((time, ..))| *time)
    }

    /// Moves time to the next event, and takes it.
    pub fn advance(&mut self) -> Option<Due> {
        let Reverse((time, _, due)) = self.queue.pop()?;
        self.now = time;
        Some(due)
    }
}
