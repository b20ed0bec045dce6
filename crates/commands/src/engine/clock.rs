//! The time, read once between commands so that it stands still during each.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

/// A monotonic clock, and the wall clock's distance from it.
pub struct Clock {
    start: Instant,
    elapsed: Duration,
    /// The Unix time of `start`, by the latest reading of the wall clock.
    origin: Duration,
    now: u64,
}

impl Clock {
    pub(crate) fn new() -> Self {
        let mut clock =
            Self { start: Instant::now(), elapsed: Duration::ZERO, origin: Duration::ZERO, now: 0 };
        clock.synchronize();
        clock
    }

    /// Reads both clocks, so as to follow a wall clock that was set.
    pub fn synchronize(&mut self) {
        let wall = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let origin = wall.saturating_sub(self.start.elapsed());
        // The two readings are not simultaneous; following their jitter would let time run backwards.
        if origin.abs_diff(self.origin) > Duration::from_millis(1) {
            self.origin = origin;
        }
        self.refresh();
    }

    /// Reads the monotonic clock, and gives [`Clock::uptime`].
    #[inline]
    pub fn refresh(&mut self) -> Duration {
        self.elapsed = self.start.elapsed();
        let wall = self.wall();
        self.now = wall.as_secs() * 1000 + u64::from(wall.subsec_millis());
        self.elapsed
    }

    /// The monotonic time since the start, at the latest reading.
    #[inline]
    pub fn uptime(&self) -> Duration {
        self.elapsed
    }

    /// Unix milliseconds at the latest reading.
    #[inline]
    pub fn now(&self) -> u64 {
        self.now
    }

    /// Unix time at the latest reading.
    #[inline]
    pub fn wall(&self) -> Duration {
        self.origin + self.elapsed
    }
}
