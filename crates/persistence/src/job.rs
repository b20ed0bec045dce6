//! A snapshot on its way into a file, and the record of how such jobs have gone.

use std::io;
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use redoubt_store::{Keyspace, Scope};

use crate::Wake;
use crate::snapshot::{self, Snapshot, Walker};

/// A snapshot that another thread turns into a `T`.
pub(crate) struct Job<T> {
    pub walker: Walker,
    outcome: Receiver<io::Result<T>>,
}

impl<T: Send + 'static> Job<T> {
    /// Runs `work` on a snapshot of this instant, unless as many snapshots as possible are running.
    pub fn start(
        keyspace: &mut Keyspace,
        key_delay: i64,
        wake: &Wake,
        work: impl FnOnce(Snapshot) -> io::Result<T> + Send + 'static,
    ) -> Option<Self> {
        let (walker, snapshot) = snapshot::start(keyspace, &Scope::All, wake.clone())?;
        walker.progress().set_key_delay(key_delay);
        walker.progress().set_total(keyspace.len() as u64);
        let (report, outcome) = channel();
        let (report_failure, wake) = (report.clone(), wake.clone());
        let thread = std::thread::Builder::new().name("save".into()).spawn(move || {
            let _ = report.send(work(snapshot));
            wake();
        });
        if let Err(error) = thread {
            let _ = report_failure.send(Err(error));
        }
        Some(Self { walker, outcome })
    }

    /// The outcome, once there is one. The snapshot is then released.
    pub fn poll(&mut self, keyspace: &mut Keyspace) -> Option<io::Result<T>> {
        self.outcome.try_recv().ok().inspect(|_| self.walker.cancel(keyspace))
    }
}

/// How the background jobs of one kind have gone.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    /// How many were started.
    pub started: u64,
    /// How many have failed since the last success.
    pub failures: u32,
    /// How long the last one took.
    pub last_duration: Option<Duration>,
    /// When the one that is running started.
    pub running_since: Option<Instant>,
    ended_at: Option<Instant>,
}

impl Tally {
    pub(crate) fn begin(&mut self) {
        self.started += 1;
        self.running_since = Some(Instant::now());
    }

    /// Ends the running job without judging it, as when it is cancelled.
    pub(crate) fn stop(&mut self) {
        self.last_duration = self.running_since.take().map(|since| since.elapsed()).or(self.last_duration);
    }

    pub(crate) fn end<T>(&mut self, outcome: &io::Result<T>) {
        self.stop();
        self.ended_at = Some(Instant::now());
        self.failures = if outcome.is_ok() { 0 } else { self.failures.saturating_add(1) };
    }

    /// Whether the last job failed less than `pause` ago.
    pub(crate) fn failed_within(&self, pause: Duration) -> bool {
        self.failures > 0 && self.ended_at.is_some_and(|time| time.elapsed() < pause)
    }
}
