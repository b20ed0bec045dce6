//! Feeds a [`Folder`] from the event loop without waiting for the disk.
//!
//! The folder is either here or with the worker thread. While it is here, a plain append is written
//! at once, so the kernel has it before the client hears of it and killing the process loses nothing.
//! Anything that syncs takes the folder to the worker, and what is appended meanwhile queues up and
//! goes as one write and one sync: that is group commit.

use std::collections::VecDeque;
use std::io;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use redoubt_config::AppendFsync;

use super::annotation::Annotator;
use super::{Folder, Layout};
use crate::disk::TempFile;
use crate::{Format, Position, Wake};

const RETRY_INTERVAL: Duration = Duration::from_millis(100);
const SYNC_INTERVAL: Duration = Duration::from_secs(1);
/// With this much queued, writers should wait; if the disk is failing, the queue is given up.
const MAX_QUEUED: usize = 32 << 20;

/// A point in the stream of appended commands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    /// The caller's own count, which never decreases.
    pub sequence: u64,
    /// The replication offset there, if there is one.
    pub offset: Option<u64>,
}

/// What is known of the folder, as of the last time that it was here.
#[derive(Clone, Debug, Default)]
pub struct Status {
    /// How far commands are durable.
    pub synced: Mark,
    /// Whether a restart would find appended commands. If not, a rewrite is needed first.
    pub is_recording: bool,
    /// Why commands are not reaching the disk.
    pub failure: Option<String>,
    /// The size of all the files.
    pub size: u64,
    /// Their size after the last rewrite or load.
    pub base_size: u64,
}

enum Step {
    Append(Vec<u8>, Mark),
    Sync,
    Begin { will_append: bool },
    Commit(TempFile, Format),
    Abandon,
    DeleteHistory,
    Close,
}

/// All that travels to the worker and back.
struct Desk {
    folder: Folder,
    steps: VecDeque<Step>,
    written: Mark,
    write_delay: Duration,
    has_unsynced: bool,
    status: Status,
    committed: Option<io::Result<()>>,
}

/// The event loop's handle on an AOF.
pub struct Appender {
    /// How much longer each write is made to take.
    pub write_delay: Duration,
    layout: Layout,
    desk: Option<Box<Desk>>,
    to_worker: Sender<Box<Desk>>,
    from_worker: Receiver<Box<Desk>>,
    queue: VecDeque<Step>,
    annotator: Annotator,
    status: Status,
    committed: Option<io::Result<()>>,
    sync_requested: bool,
    last_sync: Instant,
    retry_at: Option<Instant>,
}

impl Appender {
    /// Takes charge of `folder`. `wake` fires whenever [`Appender::drive`] has news.
    pub fn new(folder: Folder, wake: Wake) -> io::Result<Self> {
        let (to_worker, work) = channel::<Box<Desk>>();
        let (done, from_worker) = channel();
        std::thread::Builder::new().name("aof".into()).spawn(move || {
            for mut desk in work {
                desk.run();
                let _ = done.send(desk);
                wake();
            }
        })?;
        let layout = folder.layout().clone();
        let mut desk = Box::new(Desk {
            folder,
            steps: VecDeque::new(),
            written: Mark::default(),
            write_delay: Duration::ZERO,
            has_unsynced: false,
            status: Status::default(),
            committed: None,
        });
        desk.run();
        Ok(Self {
            write_delay: Duration::ZERO,
            layout,
            status: desk.status.clone(),
            desk: Some(desk),
            to_worker,
            from_worker,
            queue: VecDeque::new(),
            annotator: Annotator::default(),
            committed: None,
            sync_requested: false,
            last_sync: Instant::now(),
            retry_at: None,
        })
    }

    /// Where the AOF lives.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// What is known of the folder.
    pub fn status(&self) -> &Status {
        &self.status
    }

    /// Bytes that wait for their turn to be written.
    pub fn queued(&self) -> usize {
        self.queue.iter().map(|step| if let Step::Append(bytes, _) = step { bytes.len() } else { 0 }).sum()
    }

    /// Whether all that was appended is durable, and the file's last word on its position is `position`.
    pub fn is_synced_at(&self, position: Option<&Position>) -> bool {
        let is_idle = self.queue.is_empty() && self.desk.as_ref().is_some_and(|desk| !desk.has_unsynced);
        is_idle && self.annotator.has_stated(position)
    }

    /// Whether the disk is so far behind that writers should wait.
    pub fn is_overwhelmed(&self) -> bool {
        self.queued() > MAX_QUEUED
    }

    /// Queues whole commands, after which the data is at `sequence` and `position`. With a `time` in
    /// Unix seconds they get a timestamp. A new position is recorded even without commands.
    pub fn append(&mut self, commands: &[u8], sequence: u64, position: Option<&Position>, time: Option<u64>) {
        if commands.is_empty() && self.annotator.has_stated(position) {
            return;
        }
        let mut bytes = match self.queue.pop_back_if(|step| matches!(step, Step::Append(..))) {
            Some(Step::Append(earlier, _)) => earlier,
            _ => Vec::with_capacity(commands.len() + 32),
        };
        self.annotator.write(&mut bytes, commands.len(), position, time);
        bytes.extend_from_slice(commands);
        let offset = position.map(|position| position.offset);
        self.queue.push_back(Step::Append(bytes, Mark { sequence, offset }));
    }

    /// Syncs what has been appended, whatever the policy.
    pub fn request_sync(&mut self) {
        self.sync_requested = true;
    }

    /// Marks the instant of a rewrite's snapshot, with the data at `sequence`. The commands that
    /// follow, if `will_append`, go to a new file and must begin by selecting their database.
    pub fn begin_rewrite(&mut self, sequence: u64, will_append: bool) {
        self.annotator = Annotator::default();
        self.queue
            .extend([Step::Begin { will_append }, Step::Append(Vec::new(), Mark { sequence, offset: None })]);
    }

    /// Offers the rewrite's finished base. [`Appender::take_committed`] gives the outcome.
    pub fn commit_rewrite(&mut self, base: TempFile, format: Format) {
        self.queue.push_back(Step::Commit(base, format));
    }

    /// The outcome of [`Appender::commit_rewrite`], once.
    pub fn take_committed(&mut self) -> Option<io::Result<()>> {
        self.committed.take()
    }

    /// Gives up a rewrite.
    pub fn abandon_rewrite(&mut self) {
        self.queue.push_back(Step::Abandon);
    }

    /// Deletes the files that rewrites have made obsolete.
    pub fn delete_history(&mut self) {
        self.queue.push_back(Step::DeleteHistory);
    }

    /// Syncs what is queued, if it can, and stops recording.
    pub fn close(&mut self) {
        self.queue.extend([Step::Sync, Step::Close]);
        self.status.is_recording = false;
        self.retry_at = None;
    }

    /// Collects the worker's results and starts what is due. Call it before sending replies.
    /// Pass `is_disk_busy` while a save is running, when even a plain write may block.
    pub fn drive(&mut self, policy: AppendFsync, is_disk_busy: bool) {
        if self.desk.is_none()
            && let Ok(desk) = self.from_worker.try_recv()
        {
            self.receive(desk);
        }
        if self.retry_at.is_some_and(|time| Instant::now() < time) {
            return;
        }
        let Some(mut desk) = self.desk.take_if(|desk| desk.has_unsynced || !self.queue.is_empty()) else {
            return;
        };
        let is_plain = self.queue.len() == 1 && matches!(self.queue[0], Step::Append(..));
        desk.write_delay = self.write_delay;
        desk.steps.append(&mut self.queue);
        if self.retry_at.is_some() {
            // What was written before the failure should not wait for the recovery.
            desk.steps.push_front(Step::Sync);
        } else if is_plain && policy != AppendFsync::Always && !is_disk_busy {
            desk.run();
        }
        let is_due = match policy {
            AppendFsync::Always => true,
            AppendFsync::EverySec => self.last_sync.elapsed() >= SYNC_INTERVAL,
            AppendFsync::No => false,
        };
        if std::mem::take(&mut self.sync_requested) || is_due {
            self.last_sync = Instant::now();
            desk.steps.push_back(Step::Sync);
        }
        if desk.steps.is_empty() {
            self.receive(desk);
        } else {
            self.to_worker.send(desk).expect("the worker lives as long as its channel");
        }
    }

    /// Blocks until all that is queued has been tried and synced.
    pub fn flush(&mut self) -> io::Result<()> {
        self.wait_for_worker();
        self.retry_at = None;
        self.drive(AppendFsync::Always, true);
        self.wait_for_worker();
        self.status.failure.clone().map_or(Ok(()), |failure| Err(io::Error::other(failure)))
    }

    fn wait_for_worker(&mut self) {
        if self.desk.is_none() {
            let desk = self.from_worker.recv().expect("the worker lives as long as its channel");
            self.receive(desk);
        }
    }

    fn receive(&mut self, mut desk: Box<Desk>) {
        // Steps come back undone only when an append failed.
        self.retry_at = (!desk.steps.is_empty()).then(|| Instant::now() + RETRY_INTERVAL);
        while let Some(step) = desk.steps.pop_back() {
            self.queue.push_front(step);
        }
        if self.retry_at.is_some() && self.is_overwhelmed() {
            // A replica cannot refuse its primary's writes. A rewrite will have to catch up instead.
            self.queue.retain(|step| !matches!(step, Step::Append(..) | Step::Begin { .. }));
            desk.folder.close();
            desk.status.is_recording = false;
        }
        self.status.clone_from(&desk.status);
        self.status.is_recording &= !self.queue.iter().any(|step| matches!(step, Step::Close));
        self.committed = desk.committed.take().or(self.committed.take());
        self.desk = Some(desk);
    }
}

impl Desk {
    /// Carries out the steps, stopping at an append that can be tried again.
    fn run(&mut self) {
        while let Some(step) = self.steps.pop_front() {
            let was_recording = self.folder.is_recording();
            let outcome = match &step {
                Step::Append(bytes, mark) => self.append(bytes, *mark),
                Step::Sync => self.sync(),
                Step::Begin { will_append } => self.folder.begin_rewrite(*will_append),
                Step::DeleteHistory => self.folder.delete_history(),
                Step::Abandon | Step::Close | Step::Commit(..) => Ok(()),
            };
            match (step, outcome) {
                (Step::Commit(base, format), _) => self.commit(base, format),
                (Step::Abandon, _) => self.folder.abandon_rewrite(),
                (Step::Close, _) => {
                    self.folder.close();
                    self.status.failure = None;
                }
                (_, Ok(())) => {}
                (step @ Step::Append(..), Err(error)) if self.folder.is_recording() => {
                    self.status.failure = Some(error.to_string());
                    if !self.skip_to_close() {
                        self.steps.push_front(step);
                        break;
                    }
                }
                (_, Err(error)) => {
                    log::warn!("Error on the AOF: {error}");
                    if was_recording && !self.folder.is_recording() {
                        self.status.failure = Some(error.to_string());
                    }
                }
            }
        }
        self.status.is_recording = self.folder.is_recording();
        (self.status.size, self.status.base_size) = self.folder.sizes();
    }

    fn append(&mut self, bytes: &[u8], mark: Mark) -> io::Result<()> {
        std::thread::sleep(self.write_delay);
        self.folder.append(bytes)?;
        (self.written, self.has_unsynced) = (mark, true);
        if self.folder.is_recording() {
            self.status.failure = None;
        }
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        if std::mem::take(&mut self.has_unsynced) && self.folder.is_recording() {
            self.folder.sync()?;
            self.status.synced = self.written;
        }
        Ok(())
    }

    fn commit(&mut self, base: TempFile, format: Format) {
        let was_recording = self.folder.is_recording();
        let outcome = self.folder.commit_rewrite(base, format);
        match &outcome {
            Ok(()) => (self.status.synced, self.status.failure) = (self.written, None),
            Err(error) if was_recording && !self.folder.is_recording() => {
                self.status.failure = Some(error.to_string());
            }
            Err(_) => {}
        }
        self.committed = Some(outcome);
    }

    /// After a failed append, drops the steps that cannot wait for the disk, and says whether that
    /// includes the append: it does if the AOF is about to be closed.
    fn skip_to_close(&mut self) -> bool {
        let close = self.steps.iter().position(|step| matches!(step, Step::Close));
        for step in self.steps.iter_mut().take(close.unwrap_or(usize::MAX)) {
            // A finished base may be holding the very space that the append needs.
            if matches!(step, Step::Commit(..)) {
                *step = Step::Abandon;
                self.committed = Some(Err(io::Error::other("the AOF cannot be written")));
            }
        }
        self.steps.retain(|step| close.is_some() || !matches!(step, Step::Sync));
        close.inspect(|&close| drop(self.steps.drain(..close))).is_some()
    }
}
