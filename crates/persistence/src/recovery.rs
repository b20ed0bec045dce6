//! Reads a server's files on another thread, and hands their contents to the one that owns the data.
//!
//! Invariant: nothing is written until that thread has accepted every piece, so a load that fails
//! leaves the files as they were.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};

use redoubt_config::Config;
use redoubt_store::Keyspace;

use crate::aof::{self, Folder, Layout, LoadError, Piece};
use crate::disk::{self, Disk, naming};
use crate::rdb::{self, Loaded, ReadOptions};
use crate::{Header, Position, Progress, Wake};

/// What to load.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plan {
    /// Whatever the configuration says, after which the AOF, if it is on, is made ready for appending.
    Start,
    /// The RDB file, which must exist. Nothing is written.
    Rdb,
    /// The AOF. Nothing is written.
    Aof,
}

/// Why the files cannot be loaded.
#[derive(Debug, thiserror::Error)]
pub enum RecoveryError {
    /// The RDB file is damaged, or holds what we cannot.
    #[error("Fatal error loading {}: {error}; restore a backup, or move the file away to start empty", path.display())]
    Rdb {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        error: rdb::Error,
    },
    /// The AOF is damaged.
    #[error(transparent)]
    Aof(#[from] LoadError),
    /// A file cannot be read or written.
    #[error("Fatal error loading the data: {0}")]
    Io(#[from] io::Error),
}

/// What a finished load leaves.
#[derive(Default)]
pub struct Recovered {
    /// The replication position of the data, if the files state it.
    pub position: Option<Position>,
    pub(crate) folder: Option<Box<Folder>>,
}

/// The next thing that a [`Recovery`] has to say.
pub enum RecoveryStep {
    /// Apply this. To refuse it, drop the recovery.
    Piece(Piece),
    /// There is no more.
    Done(Result<Recovered, RecoveryError>),
}

enum Message {
    Step(RecoveryStep),
    /// Asks for an answer once all the pieces before it have been accepted.
    Confirm(Sender<()>),
}

/// A load in progress. Dropping it cancels the load.
pub struct Recovery {
    messages: Receiver<Message>,
    progress: Arc<Progress>,
}

impl Recovery {
    /// Starts loading into `empty`. A new AOF's base is written with `header`. `wake` fires with each step.
    pub fn start(
        disk: Arc<dyn Disk>,
        plan: Plan,
        config: &Config,
        (empty, options): (Keyspace, ReadOptions),
        header: Header,
        wake: Wake,
    ) -> io::Result<Self> {
        let (sender, messages) = sync_channel(4);
        let progress = Arc::<Progress>::default();
        progress.set_key_delay(config.key_load_delay);
        let reader =
            Reader { disk, config: config.clone(), options, progress: progress.clone(), sender, wake };
        std::thread::Builder::new().name("load".into()).spawn(move || {
            let outcome = reader.run(plan, empty, header);
            let _ = reader.send(Message::Step(RecoveryStep::Done(outcome)));
        })?;
        Ok(Self { messages, progress })
    }

    /// How far the load has come.
    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    /// The next step, if it is ready.
    pub fn poll(&mut self) -> Option<RecoveryStep> {
        self.messages.try_iter().find_map(Message::into_step)
    }

    /// Blocks until the next step, which there must be.
    pub fn wait(&mut self) -> RecoveryStep {
        self.messages.iter().find_map(Message::into_step).expect("a load ends with its outcome")
    }
}

impl Drop for Recovery {
    fn drop(&mut self) {
        self.progress.cancel();
    }
}

impl Message {
    fn into_step(self) -> Option<RecoveryStep> {
        match self {
            Self::Step(step) => Some(step),
            Self::Confirm(answer) => answer.send(()).ok().and(None),
        }
    }
}

/// The loading thread's side.
struct Reader {
    disk: Arc<dyn Disk>,
    config: Config,
    options: ReadOptions,
    progress: Arc<Progress>,
    sender: SyncSender<Message>,
    wake: Wake,
}

impl Reader {
    fn run(&self, plan: Plan, empty: Keyspace, header: Header) -> Result<Recovered, RecoveryError> {
        if plan == Plan::Start {
            disk::remove_leftovers(&*self.disk, &self.config.dir);
        }
        if plan == Plan::Aof || (plan == Plan::Start && self.config.appendonly) {
            let folder = Folder::open(self.disk.clone(), Layout::of(&self.config))?;
            return match plan {
                Plan::Start if folder.files().is_empty() => self.create_aof(folder, empty, header),
                _ => self.replay_aof(folder, empty, plan),
            };
        }
        if plan == Plan::Start && !self.has_rdb()? {
            return Ok(Recovered::default());
        }
        let (keyspace, loaded) = self.read_rdb(empty)?;
        let position = loaded.position.clone();
        self.hand_over(Piece::Base(Box::new((keyspace, loaded))))?;
        Ok(Recovered { position, folder: None })
    }

    fn replay_aof(
        &self,
        mut folder: Folder,
        empty: Keyspace,
        plan: Plan,
    ) -> Result<Recovered, RecoveryError> {
        let allow_torn_tail = self.config.aof_load_truncated;
        let replayed = aof::load(&folder, empty, &self.options, allow_torn_tail, &self.progress, |piece| {
            self.hand_over(piece)
        })?;
        if plan != Plan::Start {
            return Ok(Recovered { position: replayed.position, folder: None });
        }
        self.confirm()?;
        if let Some(tail) = replayed.torn_tail {
            let copy = tail.set_aside(&*self.disk)?;
            let (path, at, copy) = (tail.path.display(), tail.at, copy.display());
            log::warn!(
                "{path} is incomplete from byte {at}, as a crash leaves it; that tail was moved to {copy}"
            );
        }
        folder.resume()?;
        Ok(Recovered { position: replayed.position, folder: Some(Box::new(folder)) })
    }

    /// Starts an AOF with the contents of the RDB file, or else with nothing.
    fn create_aof(
        &self,
        mut folder: Folder,
        empty: Keyspace,
        mut header: Header,
    ) -> Result<Recovered, RecoveryError> {
        if let Some(path) = folder.stray_increment()? {
            return Err(LoadError::Unlisted(path).into());
        }
        let (keyspace, loaded) = if self.config.aof_load_rdb_if_missing && self.has_rdb()? {
            log::info!("There is no append only file yet, so it starts from {}", self.rdb_path().display());
            self.read_rdb(empty).map(|(keyspace, loaded)| (keyspace, Some(loaded)))?
        } else {
            (empty, None)
        };
        let position = loaded.as_ref().and_then(|loaded| loaded.position.clone());
        header.position.clone_from(&position);
        header.functions = loaded.as_ref().map(|loaded| loaded.functions.clone()).unwrap_or_default();
        let (format, base) = aof::write_base(self.disk.clone(), &self.config, header, &keyspace)?;
        if let Some(loaded) = loaded {
            self.hand_over(Piece::Base(Box::new((keyspace, loaded))))?;
            self.confirm()?;
        }
        folder.create(base, format)?;
        Ok(Recovered { position, folder: Some(Box::new(folder)) })
    }

    fn rdb_path(&self) -> PathBuf {
        self.config.dir.join(&self.config.dbfilename)
    }

    fn has_rdb(&self) -> io::Result<bool> {
        self.disk.exists(&self.rdb_path()).map_err(naming(&self.rdb_path()))
    }

    fn read_rdb(&self, mut keyspace: Keyspace) -> Result<(Keyspace, Loaded), RecoveryError> {
        let path = self.rdb_path();
        self.progress.set_total(self.disk.size(&path).map_err(naming(&path))?);
        let file = self.disk.read(&path, 0).map_err(naming(&path))?;
        match rdb::load(file, &mut keyspace, &self.options, &self.progress) {
            Ok(loaded) => Ok((keyspace, loaded)),
            Err(error) => Err(RecoveryError::Rdb { path, error }),
        }
    }

    fn hand_over(&self, piece: Piece) -> Result<(), LoadError> {
        self.send(Message::Step(RecoveryStep::Piece(piece)))
    }

    fn confirm(&self) -> Result<(), LoadError> {
        let (answer, answered) = channel();
        self.send(Message::Confirm(answer))?;
        answered.recv().map_err(|_| LoadError::Cancelled)
    }

    fn send(&self, message: Message) -> Result<(), LoadError> {
        self.sender.send(message).map_err(|_| LoadError::Cancelled)?;
        (self.wake)();
        Ok(())
    }
}
