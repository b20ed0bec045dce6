//! What the engine does between commands.

use std::time::Duration;

use super::{Engine, Freeing, Host};

const REVIEW_PERIOD: Duration = Duration::from_secs(1);

/// When periodic work is next due, in uptime.
#[derive(Default)]
pub(crate) struct Schedule {
    /// Set by DEBUG PAUSE-CRON.
    pub skips_reviews: bool,
    next_tick: Duration,
    next_review: Duration,
    is_sweeping: bool,
}

impl Engine {
    /// Does what is due: timeouts, retries, expiry, eviction. Call it after each round of commands.
    ///
    /// Says whether this was a tick, of which there are `hz` in a second.
    pub fn upkeep(&mut self, host: &mut dyn Host) -> bool {
        let now = self.clock.refresh();
        let is_tick = now >= self.schedule.next_tick;
        if is_tick {
            self.tick(now);
        }
        if self.pause.end().is_some_and(|end| end <= now) {
            self.unpause();
        }
        if is_tick || self.schedule.is_sweeping {
            self.schedule.is_sweeping = self.sweep();
        }
        if self.eviction.is_unfinished {
            self.make_room();
        }
        if self.defrag.next_slice().is_some_and(|due| due <= now) {
            self.defragment();
        }
        self.reaper.follow();
        self.attend_waiters(host);
        self.send_broadcasts();
        self.send_settings();
        self.evict_clients();
        is_tick
    }

    /// The uptime at which [`Engine::upkeep`] next has work.
    pub fn next_upkeep(&self) -> Duration {
        if self.schedule.is_sweeping || self.eviction.is_unfinished {
            return Duration::ZERO;
        }
        let following = self.reaper.follow_within().map(|period| self.clock.uptime() + period);
        [self.waiters.next_attention(), self.pause.end(), self.defrag.next_slice(), following]
            .into_iter()
            .flatten()
            .fold(self.schedule.next_tick, Ord::min)
    }

    fn tick(&mut self, now: Duration) {
        self.schedule.next_tick = now + Duration::from_secs(1) / self.config.hz;
        self.clock.synchronize();
        self.release_held();
        self.limit_tracked_keys();
        self.reaper.free_garbage(self.keyspace.take_garbage(), Freeing::Lazily);
        self.stats.sample(now, self.is_over_maxmemory());
        self.defrag.note_use();
        if now >= self.schedule.next_review && !self.schedule.skips_reviews {
            self.schedule.next_review = now + REVIEW_PERIOD;
            self.review_clients();
            self.review_memory();
        }
    }
}
