//! One simulated machine, apart from the process that it runs.

use std::any::{Any, TypeId};
use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;

use super::{Input, Time};

/// Names a host. Hosts are numbered from zero, in the order that they were added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HostId(pub usize);

pub(super) struct Host {
    pub ip: IpAddr,
    pub powered: bool,
    /// How many processes have ended here.
    pub boot: u64,
    pub clock: Clock,
    pub ports: Vec<u16>,
    /// The true time of the next deadline.
    pub alarm: Option<Time>,
    /// While the process is stopped, the inputs that wait for it.
    pub frozen: Option<VecDeque<Input>>,
    pub exiting: bool,
    /// One file for each type of contents.
    pub disk: HashMap<TypeId, Box<dyn Any>>,
    /// Files on their way to the disk, oldest first, with their tokens.
    pub saves: VecDeque<(u64, Box<dyn Any>)>,
}

impl Host {
    pub fn new(ip: IpAddr) -> Self {
        Self {
            ip,
            powered: true,
            boot: 0,
            clock: Clock::default(),
            ports: Vec::new(),
            alarm: None,
            frozen: None,
            exiting: false,
            disk: HashMap::new(),
            saves: VecDeque::new(),
        }
    }

    /// Completes the oldest save, unless the process that asked for it is gone.
    pub fn finish_save(&mut self, boot: u64) -> Option<u64> {
        let (token, contents) = (boot == self.boot).then(|| self.saves.pop_front())??;
        self.disk.insert((*contents).type_id(), contents);
        Some(token)
    }

    /// Forgets the process. Some of its unfinished saves reach the disk all the same.
    pub fn end_process(&mut self, rng: &mut fastrand::Rng) {
        for _ in 0..rng.usize(..=self.saves.len()) {
            self.finish_save(self.boot);
        }
        self.saves.clear();
        self.ports.clear();
        (self.alarm, self.frozen, self.exiting) = (None, None, false);
        self.boot += 1;
    }
}

/// A process's monotonic clock, which may run fast or slow.
#[derive(Clone, Copy, Default)]
pub(super) struct Clock {
    /// A true time, and what the clock read then.
    anchor: (Time, Time),
    drift_ppm: i32,
}

const MILLION: u128 = 1_000_000;

impl Clock {
    pub fn restart(&mut self, now: Time) {
        self.anchor = (now, Time::ZERO);
    }

    pub fn set_drift(&mut self, now: Time, drift_ppm: i32) {
        *self = Self { anchor: (now, self.read(now)), drift_ppm };
    }

    pub fn read(&self, now: Time) -> Time {
        self.anchor.1 + Time::from_nanos_u128((now - self.anchor.0).as_nanos() * self.rate() / MILLION)
    }

    /// The first true time at which the clock reads `reading` or more.
    pub fn when(&self, reading: Time) -> Time {
        let ahead = reading.saturating_sub(self.anchor.1).min(Time::from_secs(u32::MAX.into()));
        self.anchor.0 + Time::from_nanos_u128((ahead.as_nanos() * MILLION).div_ceil(self.rate()))
    }

    fn rate(&self) -> u128 {
        MILLION.saturating_add_signed(self.drift_ppm.into())
    }
}
