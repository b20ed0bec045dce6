//! Giving memory back after many keys have gone.
//!
//! Deletions leave the survivors scattered over pages that cannot be returned. A pass that moves every small
//! entry packs them together again. It starts only after use has fallen, so steady churn never causes one.

use std::time::Duration;

use redoubt_store::memory;

use super::Engine;

/// A pass works for one slice, then leaves the thread alone for one rest.
const SLICE: Duration = Duration::from_micros(500);
const REST: Duration = Duration::from_micros(1500);

/// Stacks and static data take about this much, so less is not worth waking a thread for.
const NEGLIGIBLE_WASTE: usize = 2 << 20;

#[derive(Default)]
pub(crate) struct Defrag {
    /// The most memory in use since the last pass began.
    high_water: usize,
    pass: Option<Pass>,
}

struct Pass {
    db: usize,
    cursor: u64,
    next_slice: Duration,
}

impl Defrag {
    pub fn note_use(&mut self) {
        self.high_water = self.high_water.max(memory::used());
    }

    /// The uptime at which a running pass goes on.
    pub fn next_slice(&self) -> Option<Duration> {
        self.pass.as_ref().map(|pass| pass.next_slice)
    }
}

impl Engine {
    /// Returns free pages, and starts a pass if much memory is still wasted.
    pub(super) fn review_memory(&mut self) {
        memory::pool_free_pages();
        let (used, config) = (memory::used(), &self.config);
        let wasted = memory::resident().saturating_sub(used);
        if wasted > NEGLIGIBLE_WASTE {
            self.reaper.release_free_pages();
        }
        let tolerated = (used / 100 * config.active_defrag_threshold_lower as usize)
            .max(config.active_defrag_ignore_bytes as usize);
        if !config.activedefrag {
            self.defrag.pass = None;
        } else if self.defrag.pass.is_none()
            && self.defrag.high_water.saturating_sub(used) > tolerated
            && wasted > tolerated
        {
            self.defrag = Defrag {
                high_water: used,
                pass: Some(Pass { db: 0, cursor: 0, next_slice: Duration::ZERO }),
            };
        }
    }

    /// Works on the running pass for one slice.
    pub(super) fn defragment(&mut self) {
        let Some(pass) = &mut self.defrag.pass else { return };
        let end = self.clock.refresh() + SLICE;
        while self.clock.refresh() < end {
            pass.cursor = self.keyspace.db_mut(pass.db).reallocate(pass.cursor);
            pass.db += usize::from(pass.cursor == 0);
            if pass.db == self.keyspace.dbs().len() {
                self.defrag.pass = None;
                return;
            }
        }
        pass.next_slice = end + REST;
    }
}
