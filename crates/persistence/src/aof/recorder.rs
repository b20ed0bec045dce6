//! The life of the AOF in a running server: switching it on and off, and rewriting it.
//!
//! Invariant: while the AOF is on, either it is recording or a rewrite is under way or due, at the end
//! of which it will be. So whatever stops the recording (a failed sync, a full resync) heals by itself.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use redoubt_config::{AppendFsync, Config};
use redoubt_store::Keyspace;

use super::appender::Appender;
use super::{Folder, Layout};
use crate::disk::{Disk, Purpose, TempFile};
use crate::job::{Job, Tally};
use crate::snapshot::{Contents, Walker};
use crate::{Format, Header, Moment, Position, Wake};

/// Each failed rewrite leaves one more file, so after this many the automatic ones slow down.
const FAILURE_LIMIT: u32 = 3;

/// The state of the AOF.
pub struct Recorder {
    disk: Arc<dyn Disk>,
    wake: Wake,
    appender: Option<Appender>,
    switch: Switch,
    rewrite: Option<Rewrite>,
    is_scheduled: bool,
    pub(crate) tally: Tally,
    /// The caller's count as of the last call of [`Recorder::append`], and of the last that had commands.
    sequence: u64,
    logged_sequence: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Switch {
    Off,
    /// Switched on in a running server. Nothing is promised until the first rewrite is done.
    Starting,
    On,
}

enum Rewrite {
    Writing(Job<TempFile>, Format),
    Committing,
}

impl Recorder {
    pub(crate) fn new(disk: Arc<dyn Disk>, wake: Wake) -> Self {
        Self {
            disk,
            wake,
            appender: None,
            switch: Switch::Off,
            rewrite: None,
            is_scheduled: false,
            tally: Tally::default(),
            sequence: 0,
            logged_sequence: 0,
        }
    }

    /// Whether commands should be offered to [`Recorder::append`].
    pub fn is_on(&self) -> bool {
        self.switch != Switch::Off
    }

    /// Whether a restart would find the commands that are appended now.
    pub fn is_recording(&self) -> bool {
        self.is_on() && self.appender.as_ref().is_some_and(|appender| appender.status().is_recording)
    }

    /// Whether a rewrite is running.
    pub fn is_rewriting(&self) -> bool {
        self.rewrite.is_some()
    }

    /// Whether a rewrite waits for its turn.
    pub fn is_scheduled(&self) -> bool {
        self.is_scheduled
    }

    /// How rewrites have gone.
    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    /// Why commands are not reaching the disk.
    pub fn failure(&self) -> Option<&str> {
        self.appender.as_ref().filter(|_| self.is_on())?.status().failure.as_deref()
    }

    /// The size of the files, and what it was after the last rewrite or load.
    pub fn sizes(&self) -> (u64, u64) {
        self.appender
            .as_ref()
            .map_or((0, 0), |appender| (appender.status().size, appender.status().base_size))
    }

    /// Bytes that wait to be written.
    pub fn queued(&self) -> usize {
        self.appender.as_ref().map_or(0, Appender::queued)
    }

    /// The sequence up to which commands are durable.
    pub fn synced_sequence(&self) -> u64 {
        let synced = self.appender.as_ref().map_or(0, |appender| appender.status().synced.sequence);
        if synced >= self.logged_sequence { self.sequence } else { synced }
    }

    /// The replication offset up to which commands are durable, if the AOF is recording and knows it.
    pub fn synced_offset(&self) -> Option<u64> {
        self.appender.as_ref().filter(|_| self.is_recording())?.status().synced.offset
    }

    /// Whether a restart after a power cut would find all that was appended, and the data at `position`.
    pub fn is_synced_at(&self, position: Option<&Position>) -> bool {
        self.is_recording() && self.appender.as_ref().is_some_and(|appender| appender.is_synced_at(position))
    }

    /// Queues whole commands, after which the data is at `sequence`, which never decreases, and at
    /// `position`. A new position is recorded even without commands. With a `timestamp` in Unix
    /// seconds, they are annotated with it.
    pub fn append(
        &mut self,
        commands: &[u8],
        sequence: u64,
        position: Option<&Position>,
        timestamp: Option<u64>,
    ) {
        self.sequence = sequence;
        if !commands.is_empty() {
            self.logged_sequence = sequence;
        }
        if let Some(appender) = self.appender.as_mut().filter(|_| self.switch != Switch::Off) {
            appender.append(commands, sequence, position, timestamp);
        }
    }

    /// Syncs what has been appended soon, whatever `appendfsync` says.
    pub fn request_sync(&mut self) {
        if let Some(appender) = &mut self.appender {
            appender.request_sync();
        }
    }

    /// Makes each write take this much longer, for tests.
    pub fn set_write_delay(&mut self, delay: Duration) {
        if let Some(appender) = &mut self.appender {
            appender.write_delay = delay;
        }
    }

    /// Blocks until what has been appended is durable.
    pub fn flush(&mut self) -> io::Result<()> {
        self.appender.as_mut().map_or(Ok(()), Appender::flush)
    }

    /// Asks for a rewrite as soon as one can run.
    pub fn schedule(&mut self) {
        self.is_scheduled = true;
    }

    /// Switches the AOF on. It records once a rewrite, which this schedules, has finished.
    pub fn switch_on(&mut self, keyspace: &mut Keyspace, config: &Config) -> io::Result<()> {
        if !self.is_on() {
            self.cancel(keyspace);
            self.open(config)?;
            (self.switch, self.is_scheduled) = (Switch::Starting, true);
        }
        Ok(())
    }

    /// Syncs the AOF and switches it off.
    pub fn switch_off(&mut self, keyspace: &mut Keyspace) {
        if self.is_on() {
            self.restart(keyspace);
            (self.switch, self.is_scheduled) = (Switch::Off, false);
        }
    }

    /// Starts the AOF afresh, because the data was replaced. Until that is done the old files stay as
    /// they are, a true picture of an earlier moment.
    pub fn restart(&mut self, keyspace: &mut Keyspace) {
        if self.is_on() {
            self.cancel(keyspace);
            self.is_scheduled = true;
            if let Some(appender) = &mut self.appender {
                appender.close();
            }
        }
    }

    /// Deletes the files that rewrites made obsolete while `aof-disable-auto-gc` was set.
    pub fn delete_history(&mut self) {
        if let Some(appender) = &mut self.appender {
            appender.delete_history();
        }
    }

    /// Goes on with the AOF that a recovery left recording.
    pub(crate) fn adopt(&mut self, folder: Folder) -> io::Result<()> {
        self.appender = Some(Appender::new(folder, self.wake.clone())?);
        self.switch = Switch::On;
        Ok(())
    }

    /// Whether replies may be held until their commands are durable.
    pub(crate) fn has_promised(&self) -> bool {
        self.switch == Switch::On
    }

    pub(crate) fn is_overwhelmed(&self) -> bool {
        self.appender.as_ref().is_some_and(Appender::is_overwhelmed)
    }

    pub(crate) fn walker(&self) -> Option<&Walker> {
        match &self.rewrite {
            Some(Rewrite::Writing(job, _)) => Some(&job.walker),
            _ => None,
        }
    }

    pub(crate) fn is_due(&self, config: &Config) -> bool {
        let failures = self.tally.failures;
        if self.is_scheduled {
            return true;
        } else if !self.is_recording() {
            return self.is_on() && !self.tally.failed_within(Duration::from_millis(100 << failures.min(7)));
        }
        let (size, base_size) = self.sizes();
        let growth = u128::from(size.saturating_sub(base_size)) * 100 / u128::from(base_size.max(1));
        let pause = failures.checked_sub(FAILURE_LIMIT).map_or(1, |excess| 60 << excess.min(6));
        config.auto_aof_rewrite_percentage > 0
            && size > config.auto_aof_rewrite_min_size
            && growth >= config.auto_aof_rewrite_percentage.into()
            && self.failure().is_none()
            && !self.tally.failed_within(Duration::from_secs(pause))
    }

    /// Starts a rewrite, or schedules one if no snapshot can be taken now.
    /// The commands that follow must begin by selecting their database.
    pub(crate) fn start(&mut self, moment: Moment<'_>) -> io::Result<()> {
        let Moment { keyspace, config, header, .. } = moment;
        self.is_scheduled = false;
        let dir = match self.open(config) {
            Ok(appender) => appender.layout().dir.clone(),
            Err(error) => return self.end(Err(error)),
        };
        let (disk, format, sync_incrementally) =
            (self.disk.clone(), base_format(config), config.aof_rewrite_incremental_fsync);
        let job = Job::start(keyspace, config.rdb_key_save_delay, &self.wake, move |snapshot| {
            write_file(disk, &dir, format, sync_incrementally, header, snapshot)
        });
        self.is_scheduled = job.is_none();
        if let (Some(job), Some(appender)) = (job, &mut self.appender) {
            appender.begin_rewrite(self.sequence, self.switch != Switch::Off);
            self.rewrite = Some(Rewrite::Writing(job, format));
            self.tally.begin();
            log::info!("Background append only file rewriting started");
        }
        Ok(())
    }

    /// Blocks until a restart would find all of the data, rewriting the AOF if it is not recording.
    pub(crate) fn settle(&mut self, moment: Moment<'_>) -> io::Result<()> {
        self.cancel(moment.keyspace);
        let flushed = self.flush();
        self.collect();
        if !self.is_on() || self.is_recording() {
            return flushed;
        }
        let (format, base) = write_base(self.disk.clone(), moment.config, moment.header, moment.keyspace)?;
        let sequence = self.sequence;
        let appender = self.open(moment.config)?;
        appender.begin_rewrite(sequence, true);
        appender.commit_rewrite(base, format);
        appender.delete_history();
        self.rewrite = Some(Rewrite::Committing);
        let flushed = self.flush();
        self.collect().unwrap_or(flushed)
    }

    /// Writes what is queued and advances a rewrite for about `budget`. Says whether there is more to
    /// do right away.
    pub(crate) fn drive(
        &mut self,
        keyspace: &mut Keyspace,
        config: &Config,
        (policy, is_disk_busy): (AppendFsync, bool),
        budget: Duration,
    ) -> bool {
        let Some(appender) = &mut self.appender else { return false };
        let (mut has_more, mut failure) = (false, None);
        if let Some(Rewrite::Writing(job, format)) = &mut self.rewrite {
            match job.poll(keyspace) {
                None => has_more = job.walker.pump(keyspace, budget),
                Some(Ok(base)) => {
                    appender.commit_rewrite(base, *format);
                    if !config.aof_disable_auto_gc {
                        appender.delete_history();
                    }
                    self.rewrite = Some(Rewrite::Committing);
                }
                Some(Err(error)) => {
                    appender.abandon_rewrite();
                    failure = Some(error);
                }
            }
        }
        appender.drive(policy, is_disk_busy);
        if let Some(error) = failure {
            let _ = self.end(Err(error));
        }
        self.collect();
        has_more
    }

    /// Ends a rewrite whose commit has been tried, and gives the outcome.
    fn collect(&mut self) -> Option<io::Result<()>> {
        let outcome = self.appender.as_mut()?.take_committed()?;
        if self.switch == Switch::Starting && self.is_recording() {
            self.switch = Switch::On;
        }
        Some(self.end(outcome))
    }

    fn end(&mut self, outcome: io::Result<()>) -> io::Result<()> {
        self.rewrite = None;
        self.tally.end(&outcome);
        match &outcome {
            Ok(()) => log::info!("Background AOF rewrite finished successfully"),
            Err(error) => log::warn!("Background AOF rewrite terminated with error: {error}"),
        }
        if self.tally.failures == FAILURE_LIMIT {
            log::warn!(
                "Failed AOF rewrites have triggered the limit; automatic ones will be tried less often"
            );
        }
        outcome
    }

    /// Stops a rewrite, unless it is already being committed.
    fn cancel(&mut self, keyspace: &mut Keyspace) {
        if let (Some(Rewrite::Writing(job, _)), Some(appender)) = (&mut self.rewrite, &mut self.appender) {
            job.walker.cancel(keyspace);
            appender.abandon_rewrite();
            self.rewrite = None;
            self.tally.stop();
            log::info!("Killing the AOF rewrite's child thread");
        }
    }

    /// While the AOF is off its files are anyone's, and `dir` may change, so they are looked at afresh.
    fn open(&mut self, config: &Config) -> io::Result<&mut Appender> {
        if !self.is_on() {
            // An error here belongs to files that are no longer kept.
            let _ = self.flush();
            self.collect();
            self.appender = None;
        }
        let appender = match self.appender.take() {
            Some(appender) => appender,
            None => {
                let folder = Folder::open(self.disk.clone(), Layout::of(config)).map_err(io::Error::other)?;
                Appender::new(folder, self.wake.clone())?
            }
        };
        Ok(self.appender.insert(appender))
    }
}

fn base_format(config: &Config) -> Format {
    if config.aof_use_rdb_preamble { Format::Rdb } else { Format::Commands }
}

/// Writes `keyspace` as a new base on this thread.
pub(crate) fn write_base(
    disk: Arc<dyn Disk>,
    config: &Config,
    header: Header,
    keyspace: &Keyspace,
) -> io::Result<(Format, TempFile)> {
    let format = base_format(config);
    Ok((
        format,
        write_file(disk, &config.dir, format, config.aof_rewrite_incremental_fsync, header, keyspace)?,
    ))
}

fn write_file(
    disk: Arc<dyn Disk>,
    dir: &Path,
    format: Format,
    sync_incrementally: bool,
    mut header: Header,
    contents: impl Contents,
) -> io::Result<TempFile> {
    let mut file = TempFile::create(disk, dir, Purpose::AofBase)?;
    if sync_incrementally {
        file.sync_incrementally();
    }
    header.aux.push(("aof-base".into(), b"1".into()));
    let mut file = format.write(file, &header, contents)?;
    file.sync()?;
    Ok(file)
}
