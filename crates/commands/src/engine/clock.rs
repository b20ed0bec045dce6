//! The time, read once between commands so that it stands still during each.
//!
//! Invariant: uptime never falls, and is within a millisecond of the system's clock at the latest reading.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use super::cycles;

const NANOS_PER_MILLI: u32 = 1_000_000;

/// How long the cycle counter is watched before its rate is believed.
const CALIBRATION: Duration = Duration::from_millis(50);

/// A monotonic clock, and the wall clock's distance from it.
pub struct Clock {
    start: Instant,
    start_cycles: u64,
    /// Nanoseconds since `start`.
    elapsed: u64,
    /// The Unix time of `start`, by the latest reading of the wall clock.
    origin: Duration,
    now: u64,
    /// The nanoseconds that 2^32 cycles take, or 0 if that is not known.
    cycle_rate: u64,
    anchor: Anchor,
}

/// The latest reading of the system's clock.
#[derive(Default)]
struct Anchor {
    cycles: u64,
    elapsed: u64,
    /// The nanoseconds that were left of its millisecond.
    remaining: u32,
}

impl Clock {
    pub(crate) fn new() -> Self {
        let mut clock = Self {
            start: Instant::now(),
            start_cycles: cycles::read(),
            elapsed: 0,
            origin: Duration::ZERO,
            now: 0,
            cycle_rate: 0,
            anchor: Anchor::default(),
        };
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
        if self.refresh() >= CALIBRATION {
            let cycles = self.anchor.cycles.wrapping_sub(self.start_cycles);
            let rate = (u128::from(self.elapsed) << 32).checked_div(cycles.into());
            self.cycle_rate = rate.and_then(|rate| rate.try_into().ok()).unwrap_or(0);
        }
    }

    /// Reads the monotonic clock, and gives [`Clock::uptime`].
    pub fn refresh(&mut self) -> Duration {
        let elapsed = self.start.elapsed().as_nanos() as u64;
        self.elapsed = self.elapsed.max(elapsed);
        let wall = self.wall();
        self.now = wall.as_secs() * 1000 + u64::from(wall.subsec_millis());
        let remaining = NANOS_PER_MILLI - wall.subsec_nanos() % NANOS_PER_MILLI;
        self.anchor = Anchor { cycles: cycles::read(), elapsed: self.elapsed, remaining };
        self.uptime()
    }

    /// As [`Clock::refresh`] but in nanoseconds, for the end of a command: within the millisecond of the latest
    /// reading, it only counts cycles. Some counters stop while the thread sleeps, so it does not do after a wait.
    #[inline]
    pub(crate) fn advance(&mut self) -> u64 {
        self.advance_to(cycles::read())
    }

    #[inline]
    fn advance_to(&mut self, cycles: u64) -> u64 {
        let nanos = (u128::from(cycles.wrapping_sub(self.anchor.cycles)) * u128::from(self.cycle_rate)) >> 32;
        if (1..self.anchor.remaining.into()).contains(&nanos) {
            self.elapsed = self.elapsed.max(self.anchor.elapsed + nanos as u64);
        } else {
            self.refresh();
        }
        self.elapsed
    }

    /// The monotonic time since the start, at the latest reading.
    #[inline]
    pub fn uptime(&self) -> Duration {
        Duration::from_nanos(self.elapsed)
    }

    /// The same in nanoseconds.
    #[inline]
    pub(crate) fn nanos(&self) -> u64 {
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
        self.origin + self.uptime()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_behaviour_of_the_cycle_counter_takes_time_backwards_or_a_millisecond_ahead() {
        let mut clock = Clock::new();
        for rate in [0, 1, 1 << 31, 40 << 32, u64::MAX] {
            for step in [0, 1, 3000, 1 << 20, 1 << 40, u64::MAX] {
                clock.cycle_rate = rate;
                let before = clock.refresh();
                clock.advance_to(clock.anchor.cycles.wrapping_add(step));
                let allowed = before..clock.start.elapsed() + Duration::from_millis(1);
                assert!(allowed.contains(&clock.uptime()), "{step} cycles at {rate}");
                assert_eq!(u128::from(clock.now()), clock.wall().as_millis());
            }
        }
    }

    #[test]
    fn cycles_count_at_their_rate_within_a_millisecond() {
        let mut clock = Clock::new();
        (clock.cycle_rate, clock.anchor.remaining) = (1 << 31, 1000);
        assert_eq!(clock.advance_to(clock.anchor.cycles + 600), clock.anchor.elapsed + 300);
    }
}
