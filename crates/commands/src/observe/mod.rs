//! What the server tells about itself.

pub(crate) mod about;
pub mod info;
pub mod latency;
pub mod memory;
pub mod monitor;
pub mod slow_log;
mod stats;

pub use latency::LatencyMonitor;
pub(crate) use slow_log::SlowLog;
pub use stats::Stats;

/// Stands in for a secret.
const REDACTED: &[u8] = b"(redacted)";

/// The words of a command, with those at the ascending positions `redacted` hidden.
fn without_secrets<'a>(words: &[&'a [u8]], redacted: &[usize]) -> impl Iterator<Item = &'a [u8]> {
    words
        .iter()
        .enumerate()
        .map(|(index, &word)| if redacted.binary_search(&index).is_ok() { REDACTED } else { word })
}
