//! The 24 bits in which an entry remembers its use, for eviction.
//!
//! By recency they hold a clock in seconds. By frequency they hold a clock in minutes (16 bits) and a
//! logarithmic counter (8 bits) that decays while the key is idle.

const SECONDS_MASK: u64 = (1 << 24) - 1;

/// A new key starts above zero, so that it is not evicted before it can be used again.
const INITIAL_FREQUENCY: u8 = 5;

/// Reads and writes usage at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub struct UsageClock {
    seconds: u64,
    frequency: Option<FrequencyRules>,
}

/// The settings `lfu-log-factor` and `lfu-decay-time`.
#[derive(Clone, Copy, Debug)]
pub struct FrequencyRules {
    pub log_factor: u32,
    pub decay_minutes: u32,
}

impl UsageClock {
    /// A clock at `now` in Unix milliseconds, which tracks frequency if given rules, and otherwise recency.
    pub fn new(now: u64, frequency: Option<FrequencyRules>) -> Self {
        Self { seconds: now / 1000, frequency }
    }

    /// Whether it tracks frequency.
    pub fn tracks_frequency(self) -> bool {
        self.frequency.is_some()
    }

    /// The usage of a key created now.
    #[inline]
    pub fn fresh(self) -> u32 {
        if self.tracks_frequency() { self.with_frequency(INITIAL_FREQUENCY) } else { self.with_idle(0) }
    }

    /// `usage` after one more access.
    #[inline]
    pub fn touched(self, usage: u32) -> u32 {
        let Some(rules) = self.frequency else { return self.with_idle(0) };
        let counter = self.frequency_of(usage);
        let odds = u64::from(counter.saturating_sub(INITIAL_FREQUENCY)) * u64::from(rules.log_factor);
        self.with_frequency(counter.saturating_add(u8::from(fastrand::u64(..=odds) == 0)))
    }

    /// The usage of a key last accessed `seconds` ago.
    #[inline]
    pub fn with_idle(self, seconds: u64) -> u32 {
        (self.seconds.wrapping_sub(seconds.min(SECONDS_MASK)) & SECONDS_MASK) as u32
    }

    /// The usage of a key with this access counter.
    pub fn with_frequency(self, counter: u8) -> u32 {
        u32::from(self.minutes()) << 8 | u32::from(counter)
    }

    /// The seconds since the last access.
    pub fn idle_of(self, usage: u32) -> u64 {
        self.seconds.wrapping_sub(u64::from(usage)) & SECONDS_MASK
    }

    /// The access counter, after decay.
    pub fn frequency_of(self, usage: u32) -> u8 {
        let idle_minutes = u32::from(self.minutes().wrapping_sub((usage >> 8) as u16));
        let decay =
            self.frequency.and_then(|rules| idle_minutes.checked_div(rules.decay_minutes)).unwrap_or(0);
        (usage & 0xff).saturating_sub(decay) as u8
    }

    fn minutes(self) -> u16 {
        (self.seconds / 60) as u16
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_time_survives_the_clock_wrapping() {
        let usage = UsageClock::new(SECONDS_MASK * 1000, None).fresh();
        assert_eq!(UsageClock::new((SECONDS_MASK + 90) * 1000, None).idle_of(usage), 90);
    }

    #[test]
    fn frequency_rises_with_use_and_decays_without() {
        let at = |minutes: u64| {
            UsageClock::new(minutes * 60_000, Some(FrequencyRules { log_factor: 0, decay_minutes: 2 }))
        };
        let usage = (0..10).fold(at(0).fresh(), |usage, _| at(0).touched(usage));
        assert_eq!(at(0).frequency_of(usage), 15);
        assert_eq!(at(8).frequency_of(usage), 11);
    }
}
