//! Running a scenario over many seeds, and replaying the one that fails.

use std::cell::Cell;
use std::env;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use crate::{HostId, Time};

thread_local! {
    /// Who is running, and when, for the log.
    pub(crate) static RUNNING: Cell<(Time, HostId)> = const { Cell::new((Time::ZERO, HostId(0))) };
}

/// Runs `scenario` with the seeds below `count`, or below `REDOUBT_SEEDS` if that is set.
///
/// With `REDOUBT_SEED` set, it runs that seed alone and prints what the processes log.
pub fn for_each_seed(count: u64, mut scenario: impl FnMut(u64)) {
    if let Some(seed) = number_in("REDOUBT_SEED") {
        if log::set_logger(&Transcript).is_ok() {
            log::set_max_level(log::LevelFilter::Debug);
        }
        return scenario(seed);
    }
    for seed in 0..number_in("REDOUBT_SEEDS").unwrap_or(count) {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| scenario(seed))) {
            let test = std::thread::current().name().unwrap_or_default().to_owned();
            eprintln!(
                "seed {seed} failed; replay it with: REDOUBT_SEED={seed} cargo test -p redoubt-sim {test}"
            );
            resume_unwind(panic);
        }
    }
}

fn number_in(variable: &str) -> Option<u64> {
    let text = env::var(variable).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{variable} must be a whole number, not '{text}'")))
}

struct Transcript;

impl log::Log for Transcript {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        let (time, HostId(host)) = RUNNING.get();
        eprintln!("{:10.4} host {host}: {}", time.as_secs_f64(), record.args());
    }

    fn flush(&self) {}
}
