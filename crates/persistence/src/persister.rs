//! Keeps a running server's RDB file and AOF up to date.
//!
//! Invariant: at most one background job runs. Two would compete for the disk, and would leave no
//! snapshot for replication.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use redoubt_config::{AppendFsync, Config};
use redoubt_store::Keyspace;

use crate::aof::Recorder;
use crate::disk::{self, Disk};
use crate::snapshot::Walker;
use crate::{Header, Progress, Recovered, Saver, Wake};

/// A server's two ways of reaching the disk.
pub struct Persister {
    /// The RDB file.
    pub rdb: Saver,
    /// The append-only file.
    pub aof: Recorder,
    disk: Arc<dyn Disk>,
}

/// The server between two commands, with every effect so far offered to the AOF.
pub struct Moment<'a> {
    /// The keys.
    pub keyspace: &'a mut Keyspace,
    /// The configuration.
    pub config: &'a Config,
    /// The rest of the data.
    pub header: Header,
    /// How many changes the server has ever made.
    pub changes: u64,
}

/// A background job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Task {
    /// Saving the RDB file.
    Save,
    /// Rewriting the AOF. The commands after its start must begin by selecting their database.
    Rewrite,
}

impl Persister {
    /// A persister with the AOF off. `wake` fires whenever [`Persister::drive`] has work.
    pub fn new(disk: Arc<dyn Disk>, wake: Wake) -> Self {
        Self { rdb: Saver::new(disk.clone(), wake.clone()), aof: Recorder::new(disk.clone(), wake), disk }
    }

    /// Goes on with the files that were read at start.
    pub fn resume(&mut self, recovered: Recovered) -> io::Result<()> {
        recovered.folder.map_or(Ok(()), |folder| self.aof.adopt(*folder))
    }

    /// The job that is running.
    pub fn running(&self) -> Option<Task> {
        self.rdb.is_running().then_some(Task::Save).or(self.aof.is_rewriting().then_some(Task::Rewrite))
    }

    /// How far the running job has come.
    pub fn progress(&self) -> Option<&Progress> {
        self.walker().map(|walker| &**walker.progress())
    }

    /// Roughly the bytes of old values that are kept for the running job.
    pub fn backlog(&self, keyspace: &Keyspace) -> usize {
        self.walker().map_or(0, |walker| walker.backlog(keyspace))
    }

    /// The job that should be started now.
    pub fn due(&self, config: &Config, changes: u64) -> Option<Task> {
        match self.running() {
            None if self.aof.is_due(config) => Some(Task::Rewrite),
            None if self.rdb.is_due(config, changes) => Some(Task::Save),
            _ => None,
        }
    }

    /// Starts the `task` that [`Persister::due`] named.
    pub fn start_due(&mut self, task: Task, moment: Moment<'_>) -> io::Result<()> {
        match task {
            Task::Save => self.rdb.start_due(moment),
            Task::Rewrite => self.aof.start(moment)?,
        }
        Ok(())
    }

    /// Starts `task`, or schedules it if it cannot run now.
    pub fn start(&mut self, task: Task, moment: Moment<'_>) -> io::Result<()> {
        match (task, self.running()) {
            (Task::Save, None) => self.rdb.start(moment),
            (Task::Save, Some(_)) => self.rdb.schedule(),
            (Task::Rewrite, None) => self.aof.start(moment)?,
            (Task::Rewrite, Some(_)) => self.aof.schedule(),
        }
        Ok(())
    }

    /// Writes what is queued, and advances the running job for about `budget`. Call it before sending
    /// replies, and a few times a second. Says whether there is more to do right away.
    pub fn drive(&mut self, keyspace: &mut Keyspace, config: &Config, budget: Duration) -> bool {
        if let Some(progress) = self.progress() {
            progress.set_key_delay(config.rdb_key_save_delay);
        }
        let disk_use = (self.sync_policy(config), self.running().is_some());
        self.rdb.drive(keyspace, budget) | self.aof.drive(keyspace, config, disk_use, budget)
    }

    /// The last sequence whose writes may be acknowledged, or `None` if all may.
    pub fn acknowledgeable(&self, config: &Config) -> Option<u64> {
        let must_sync = self.aof.has_promised() && self.sync_policy(config) == AppendFsync::Always;
        must_sync.then(|| self.aof.synced_sequence())
    }

    /// Whether writers outrun the disk by so much that they should wait, or memory would run out.
    pub fn is_overwhelmed(&self, keyspace: &Keyspace) -> bool {
        self.aof.is_overwhelmed() || self.walker().is_some_and(|walker| walker.is_overwhelmed(keyspace))
    }

    /// Stops any job, and blocks until the AOF, if it is on, holds all of the data durably.
    pub fn settle(&mut self, moment: Moment<'_>) -> io::Result<()> {
        let dir = moment.config.dir.clone();
        self.rdb.cancel(moment.keyspace);
        let outcome = self.aof.settle(moment);
        // The process may end before a cancelled job has removed its file.
        disk::remove_leftovers(&*self.disk, &dir);
        outcome
    }

    /// Zeroes the counts of saves and rewrites.
    pub fn reset_statistics(&mut self) {
        (self.rdb.foreground_saves, self.rdb.tally.started, self.aof.tally.started) = (0, 0, 0);
    }

    fn walker(&self) -> Option<&Walker> {
        self.rdb.walker().or(self.aof.walker())
    }

    fn sync_policy(&self, config: &Config) -> AppendFsync {
        let is_excused = config.no_appendfsync_on_rewrite && self.running().is_some();
        if is_excused { AppendFsync::No } else { config.appendfsync }
    }
}
