//! What the tests share: running tools, reading the API, and a resource under test.

mod api;
mod clients;
mod db;
mod gate;
mod history;
mod machine;
mod reigns;
mod secrets;
mod tls;
mod tool;

use std::time::{Duration, Instant};

pub use api::{Pod, list};
pub use clients::{Entrance, http_get};
pub use db::{Db, Kind};
pub use history::{Observers, check_history};
pub use machine::{HUB, PEER_PASSWORD, peer};
pub use tls::Secured;
pub use tool::{IMAGE, NEXT_IMAGE, Tool, helm, kubectl, scale_operator, testbed, upgrade_operator};

const DEADLINE: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(200);

/// Polls until `probe` succeeds, and panics with its last complaint at the deadline.
#[track_caller]
pub fn eventually<T>(mut probe: impl FnMut() -> Result<T, String>) -> T {
    let start = Instant::now();
    loop {
        match probe() {
            Ok(found) => return found,
            Err(complaint) => assert!(start.elapsed() < DEADLINE, "after {DEADLINE:?}: {complaint}"),
        }
        std::thread::sleep(POLL);
    }
}

/// For probes: fails with `complaint` unless `holds`.
pub fn ensure(holds: bool, complaint: impl Into<String>) -> Result<(), String> {
    holds.then_some(()).ok_or_else(|| complaint.into())
}

/// Declares a test for each kind, from a function that takes the kind.
macro_rules! for_both_kinds {
    ($($test:ident),+ $(,)?) => {
        mod cluster {
            $(#[test] fn $test() { super::$test(super::Kind::Cluster) })+
        }
        mod sentinel {
            $(#[test] fn $test() { super::$test(super::Kind::Sentinel) })+
        }
    };
}
pub(crate) use for_both_kinds;
