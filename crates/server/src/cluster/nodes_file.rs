//! Keeping `nodes.conf` on disk.
//!
//! Invariant: an older text never replaces a newer one, and no two processes use one file.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use redoubt_cluster::{Cluster, NodesConf, SaveId};
use redoubt_config::Config;
use redoubt_persistence::disk::{RealDisk, replace_file};

use crate::jobs::Mailbox;
use crate::shell::StartError;

const RETRY_PAUSE: Duration = Duration::from_secs(1);

pub struct NodesFile {
    path: PathBuf,
    /// Numbers the texts.
    versions: u64,
    /// The text on disk, and its number.
    written: Arc<Mutex<(u64, String)>>,
    /// A file of its own, since each write replaces the other.
    _lock: File,
}

impl NodesFile {
    /// Takes the file for this process, and reads it unless it is missing or empty.
    pub fn open(config: &Config) -> Result<(Self, Option<NodesConf>), StartError> {
        let name = &config.cluster_config_file;
        let cannot_use = || StartError::cannot(format!("use the cluster config file {name}"));
        let path = std::path::absolute(name).map_err(cannot_use())?;
        let lock = lock(&path).map_err(cannot_use())?;
        let text = match fs::read_to_string(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
            read => read.map_err(cannot_use())?,
        };
        let saved = (!text.trim().is_empty()).then(|| NodesConf::parse(&text)).transpose().map_err(|error| {
            StartError::Other(format!("the cluster config file {name} is damaged: {error}; mend it, or remove it to start as a new node"))
        })?;
        Ok((Self { path, versions: 0, written: Arc::default(), _lock: lock }, saved))
    }

    /// Writes the node's present state, and waits for the disk.
    pub fn write(&mut self, cluster: &Cluster) -> io::Result<()> {
        self.writer(cluster)()
    }

    /// Writes the node's present state on another thread, and tells the state machine when it is on disk.
    pub fn start_saving(&mut self, mailbox: &Mailbox, cluster: &Cluster, save: SaveId) {
        let write = self.writer(cluster);
        let work = move || write().inspect_err(|_| std::thread::sleep(RETRY_PAUSE));
        mailbox.spawn(work, move |shell, engine, outcome| match (outcome, &mut shell.cluster.node) {
            (Err(error), Some(node)) => {
                log::warn!("Cannot write the cluster config file, so this node may fall silent: {error}");
                node.file.start_saving(shell.jobs.mailbox(), &node.machine, save);
            }
            _ => _ = super::input(shell, engine, |node, now| node.machine.on_saved(now, save)),
        });
    }

    fn writer(&mut self, cluster: &Cluster) -> impl FnOnce() -> io::Result<()> + use<> {
        self.versions += 1;
        let (version, text) = (self.versions, cluster.nodes_conf());
        let (path, written) = (self.path.clone(), self.written.clone());
        move || {
            let mut written = written.lock().unwrap_or_else(PoisonError::into_inner);
            if version > written.0 {
                if text != written.1 || !path.exists() {
                    replace_file(&RealDisk, &path, text.as_bytes())?;
                }
                *written = (version, text);
            }
            Ok(())
        }
    }
}

fn lock(path: &Path) -> io::Result<File> {
    let file = File::options().create(true).append(true).open(path.with_added_extension("lock"))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(io::Error::other("another node is using it; give each its own")),
        Err(TryLockError::Error(error)) => Err(error),
    }
}
