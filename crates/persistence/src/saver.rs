//! Saves the data as an RDB file.
//!
//! Invariant: the file is only ever replaced by a complete, durable and newer one.

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use redoubt_config::Config;
use redoubt_store::Keyspace;

use crate::disk::{Disk, Purpose, TempFile};
use crate::job::{Job, Tally};
use crate::snapshot::{Contents, Walker};
use crate::{Format, Header, Moment, Progress, Wake};

const RETRY_PAUSE: Duration = Duration::from_secs(5);

/// The state of saving to the RDB file.
pub struct Saver {
    disk: Arc<dyn Disk>,
    wake: Wake,
    /// Held while a file takes its name, so that a cancelled job cannot overtake the save after it.
    renaming: Arc<Mutex<()>>,
    /// The running job, and the count of changes that it covers.
    job: Option<(Job<()>, u64)>,
    is_scheduled: bool,
    /// Whether the running job is one that only a failure before it called for.
    is_retry: bool,
    pub(crate) tally: Tally,
    pub(crate) foreground_saves: u64,
    saved_changes: u64,
    saved_at: (Instant, SystemTime),
}

/// All that a thread needs to write the file.
struct Order {
    disk: Arc<dyn Disk>,
    renaming: Arc<Mutex<()>>,
    dir: PathBuf,
    path: PathBuf,
    sync_incrementally: bool,
    header: Header,
}

impl Saver {
    /// A saver that has saved nothing. `wake` fires whenever [`Saver::drive`] has work.
    pub fn new(disk: Arc<dyn Disk>, wake: Wake) -> Self {
        Self {
            disk,
            wake,
            renaming: Arc::default(),
            job: None,
            is_scheduled: false,
            is_retry: false,
            tally: Tally::default(),
            foreground_saves: 0,
            saved_changes: 0,
            saved_at: (Instant::now(), SystemTime::now()),
        }
    }

    /// Whether a background save is running.
    pub fn is_running(&self) -> bool {
        self.job.is_some()
    }

    /// Whether a background save waits for its turn.
    pub fn is_scheduled(&self) -> bool {
        self.is_scheduled
    }

    /// How many saves were started, in the foreground too.
    pub fn count(&self) -> u64 {
        self.foreground_saves + self.tally.started
    }

    /// How background saves have gone.
    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    /// When the data was last saved, or else when the server started.
    pub fn saved_at(&self) -> SystemTime {
        self.saved_at.1
    }

    /// How many of the server's `changes` the file lacks.
    pub fn unsaved(&self, changes: u64) -> u64 {
        changes.saturating_sub(self.saved_changes)
    }

    /// Takes the first `changes` to be on disk, as they are after a load.
    pub fn assume_saved(&mut self, changes: u64) {
        self.saved_changes = changes;
    }

    /// Saves on this thread. A background save is cancelled first.
    pub fn save(&mut self, moment: Moment<'_>) -> io::Result<()> {
        self.cancel(moment.keyspace);
        self.foreground_saves += 1;
        self.order(moment.config, moment.header)
            .carry_out(&*moment.keyspace, &Progress::default())
            .inspect_err(|error| log::warn!("Error saving DB on disk: {error}"))?;
        log::info!("DB saved on disk");
        self.tally.failures = 0;
        self.saved(moment.changes);
        Ok(())
    }

    /// Asks for a background save as soon as one can run.
    pub fn schedule(&mut self) {
        self.is_scheduled = true;
    }

    /// Stops a background save, and forgets one that was scheduled. Says whether there was either.
    pub fn cancel(&mut self, keyspace: &mut Keyspace) -> bool {
        let Some((mut job, _)) = self.job.take() else { return std::mem::take(&mut self.is_scheduled) };
        job.walker.cancel(keyspace);
        self.tally.stop();
        self.is_scheduled = false;
        log::info!("Background saving cancelled");
        true
    }

    /// Stops a retry in favour of a save that someone asks for. They may just have mended the configuration, which
    /// the retry has not seen.
    pub fn cancel_retry(&mut self, keyspace: &mut Keyspace) {
        if self.is_retry && self.is_running() {
            self.cancel(keyspace);
        }
    }

    /// After a failure that stops writes, no save point could be reached, so saving is simply retried.
    pub(crate) fn is_due(&self, config: &Config, changes: u64) -> bool {
        let is_reached = config.save.iter().any(|point| {
            self.unsaved(changes) >= point.changes && self.saved_at.0.elapsed().as_secs() >= point.seconds
        });
        self.is_scheduled || self.is_retry_due(config) || (is_reached && self.tally.failures == 0)
    }

    fn is_retry_due(&self, config: &Config) -> bool {
        self.tally.failures > 0 && !config.save.is_empty() && !self.tally.failed_within(RETRY_PAUSE)
    }

    /// Starts the background save that is due.
    pub(crate) fn start_due(&mut self, moment: Moment<'_>) {
        let is_retry = !self.is_scheduled && self.tally.failures > 0;
        self.start(moment);
        self.is_retry = is_retry;
    }

    /// Starts a background save, or schedules one if no snapshot can be taken now.
    pub fn start(&mut self, moment: Moment<'_>) {
        let order = self.order(moment.config, moment.header);
        let job = Job::start(moment.keyspace, moment.config.rdb_key_save_delay, &self.wake, |snapshot| {
            let progress = snapshot.progress();
            order.carry_out(snapshot, &progress)
        });
        (self.is_scheduled, self.is_retry) = (job.is_none(), false);
        if let Some(job) = job {
            self.job = Some((job, moment.changes));
            self.tally.begin();
            log::info!("Background saving started");
        }
    }

    pub(crate) fn walker(&self) -> Option<&Walker> {
        self.job.as_ref().map(|(job, _)| &job.walker)
    }

    /// Advances a background save for about `budget`, and says whether there is more to do right away.
    pub fn drive(&mut self, keyspace: &mut Keyspace, budget: Duration) -> bool {
        let Some((job, changes)) = &mut self.job else { return false };
        let Some(outcome) = job.poll(keyspace) else { return job.walker.pump(keyspace, budget) };
        let changes = *changes;
        self.job = None;
        self.tally.end(&outcome);
        match outcome {
            Ok(()) => {
                self.saved(changes);
                log::info!("Background saving terminated with success");
            }
            Err(error) => log::warn!("Background saving error: {error}"),
        }
        false
    }

    fn saved(&mut self, changes: u64) {
        (self.saved_changes, self.saved_at) = (changes, (Instant::now(), SystemTime::now()));
    }

    fn order(&self, config: &Config, header: Header) -> Order {
        Order {
            disk: self.disk.clone(),
            renaming: self.renaming.clone(),
            dir: config.dir.clone(),
            path: config.dir.join(&config.dbfilename),
            sync_incrementally: config.rdb_save_incremental_fsync,
            header,
        }
    }
}

impl Order {
    fn carry_out(self, contents: impl Contents, progress: &Progress) -> io::Result<()> {
        let mut file = TempFile::create(self.disk, &self.dir, Purpose::Rdb)?;
        if self.sync_incrementally {
            file.sync_incrementally();
        }
        let mut file = Format::Rdb.write(file, &self.header, contents)?;
        file.sync()?;
        let _turn = self.renaming.lock();
        if progress.is_cancelled() {
            Err(io::Error::other("the save was cancelled"))
        } else {
            file.publish(&self.path)
        }
    }
}
