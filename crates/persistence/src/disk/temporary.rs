//! A file that gets its real name only once it is complete and durable.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::JoinHandle;

use super::{Disk, File, folder_of, naming};

const SYNC_EVERY: u64 = 8 << 20;

/// What a temporary file is to become.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Rdb,
    AofBase,
}

impl Purpose {
    fn affixes(self) -> (&'static str, &'static str) {
        match self {
            Self::Rdb => ("temp-", ".rdb"),
            Self::AofBase => ("temp-rewriteaof-", ".aof"),
        }
    }

    /// A name in `dir` that is used once: a cancelled job may still be clearing its file away.
    fn path(self, dir: &Path) -> PathBuf {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let (prefix, suffix) = self.affixes();
        dir.join(format!("{prefix}{}-{}{suffix}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed)))
    }

    /// The process that made the file `name`, if it is such a file.
    fn maker(self, name: &str) -> Option<u32> {
        let (prefix, suffix) = self.affixes();
        let (process, count) = name.strip_prefix(prefix)?.strip_suffix(suffix)?.split_once('-')?;
        count.parse::<u64>().and(process.parse()).ok()
    }
}

/// Removes the temporary files in `dir` of this process and of processes that have ended.
/// Otherwise each crash during a save would leave the disk fuller.
pub(crate) fn remove_leftovers(disk: &dyn Disk, dir: &Path) {
    let has_ended =
        |process: u32| Path::new("/proc/self").exists() && !Path::new(&format!("/proc/{process}")).exists();
    for name in disk.list(dir).unwrap_or_default() {
        let maker = Purpose::Rdb.maker(&name).or(Purpose::AofBase.maker(&name));
        if maker.is_some_and(|process| process == std::process::id() || has_ended(process)) {
            let _ = disk.remove(&dir.join(name));
        }
    }
}

/// A file under a temporary name, which is removed unless it is published.
pub(crate) struct TempFile {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    file: Box<dyn File>,
    length: u64,
    synced: Option<u64>,
    next_early_sync: Option<u64>,
    early_sync: Option<JoinHandle<io::Result<()>>>,
    is_published: bool,
}

impl TempFile {
    /// Creates a file in `dir`.
    pub fn create(disk: Arc<dyn Disk>, dir: &Path, purpose: Purpose) -> io::Result<Self> {
        let path = purpose.path(dir);
        let file = disk.create(&path).map_err(naming(&path))?;
        Ok(Self {
            disk,
            path,
            file,
            length: 0,
            synced: None,
            next_early_sync: None,
            early_sync: None,
            is_published: false,
        })
    }

    /// Syncs every few megabytes, so that dirty pages do not pile up against a container's memory
    /// limit. Writing goes on meanwhile: a writer that waited would hold up the snapshot behind it.
    pub fn sync_incrementally(&mut self) {
        self.next_early_sync = Some(self.length + SYNC_EVERY);
    }

    /// How many bytes were written.
    pub fn length(&self) -> u64 {
        self.length
    }

    /// Makes what was written durable.
    pub fn sync(&mut self) -> io::Result<()> {
        self.join_early_sync()?;
        if self.synced != Some(self.length) {
            self.file.sync().map_err(naming(&self.path))?;
            self.synced = Some(self.length);
        }
        Ok(())
    }

    /// Syncs the file and durably gives it its final name.
    pub fn publish(mut self, to: &Path) -> io::Result<()> {
        self.sync()?;
        self.disk.rename(&self.path, to).map_err(naming(to))?;
        self.is_published = true;
        self.disk.sync_folder(folder_of(to)).map_err(naming(folder_of(to)))
    }

    fn start_early_sync(&mut self) -> io::Result<()> {
        self.join_early_sync()?;
        let mut file = self.disk.append(&self.path)?;
        self.early_sync = Some(std::thread::Builder::new().name("sync".into()).spawn(move || file.sync())?);
        self.sync_incrementally();
        Ok(())
    }

    fn join_early_sync(&mut self) -> io::Result<()> {
        let outcome = self.early_sync.take().map(|thread| thread.join().expect("a sync does not panic"));
        outcome.unwrap_or(Ok(())).map_err(naming(&self.path))
    }
}

impl Write for TempFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let is_due = self.next_early_sync.is_some_and(|due| self.length >= due);
        if is_due && self.early_sync.as_ref().is_none_or(JoinHandle::is_finished) {
            self.start_early_sync()?;
        }
        let written = self.file.write(bytes).map_err(naming(&self.path))?;
        self.length += written as u64;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

impl Drop for TempFile {
    fn drop(&mut self) {
        if !self.is_published {
            let _ = self.disk.remove(&self.path);
        }
    }
}
