//! Waiting on a condition rather than for a time.

use std::time::{Duration, Instant};

/// How long anything may take. It is generous because tests share a machine; a passing test never waits it out.
pub const DEADLINE: Duration = Duration::from_secs(60);

/// Polls until `condition` holds, and panics with `what` at the deadline.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Polls until `probe` finds something, and panics with `what` at the deadline.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        let waited = start.elapsed();
        assert!(waited < DEADLINE, "waited {DEADLINE:?} in vain for: {what}");
        std::thread::sleep((waited / 8).clamp(Duration::from_millis(2), Duration::from_millis(100)));
    }
}
