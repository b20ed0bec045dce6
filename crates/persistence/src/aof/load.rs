//! Reads the files of an AOF in order.
//!
//! Invariant: loading writes nothing. A torn tail is only reported, to be set aside once all that
//! precedes it has been replayed without error.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use redoubt_store::Keyspace;

use super::{Batch, Ending, Folder, Manifest, ManifestError, Scanner};
use crate::disk::{self, Disk, naming};
use crate::rdb::{self, ReadOptions};
use crate::{Position, Progress};

/// Why an AOF cannot be loaded. Each message opens with the words that tools look for in Redis's log.
#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    /// A file is missing or unreadable.
    #[error("Cannot use the append only file: {0}")]
    Io(#[from] io::Error),
    /// A file that the manifest names is not there.
    #[error("The append only file {} cannot be read: {error}; restore a backup", path.display())]
    Missing {
        /// The file.
        path: PathBuf,
        /// Why it cannot be read.
        error: io::Error,
    },
    /// There are commands, but no manifest that names them.
    #[error("{} holds commands, but the AOF's manifest is missing; restore it, or move the folder away", .0.display())]
    Unlisted(PathBuf),
    /// The manifest is damaged.
    #[error("{error} in {}; correct the manifest, or restore a backup", path.display())]
    Manifest {
        /// The manifest.
        path: PathBuf,
        /// What is wrong with it.
        error: ManifestError,
    },
    /// The RDB at the start of a file is damaged.
    #[error("Error reading the RDB base of the append only file {}: {error}; restore a backup", path.display())]
    Base {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        error: rdb::Error,
    },
    /// The last file ends in part of a command, and that is not allowed.
    #[error(
        "Unexpected end of file reading the append only file {}: it is incomplete from byte {at}; \
         set `aof-load-truncated yes`, or run `redoubt-cli check-aof --fix` on the manifest",
        path.display()
    )]
    Torn {
        /// The file.
        path: PathBuf,
        /// Where its good part ends.
        at: u64,
    },
    /// A file is damaged, and there are commands after the damage.
    #[error(
        "Bad file format reading the append only file {}: it is damaged at byte {at}, and more data follows; \
         restore a backup, or, if this is the last file, drop the rest of it with `redoubt-cli check-aof --fix`",
        path.display()
    )]
    Damaged {
        /// The file.
        path: PathBuf,
        /// The first byte that makes no sense.
        at: u64,
    },
    /// The load was called off.
    #[error("the load was cancelled")]
    Cancelled,
}

/// One step of a load, for the thread that owns the data.
pub enum Piece {
    /// The data to start from.
    Base(Box<(Keyspace, rdb::Loaded)>),
    /// The commands that follow come from this file, and start in database 0.
    File(PathBuf),
    /// Commands to run.
    Commands(Batch),
}

/// What a load found at the end of the AOF.
#[derive(Debug, Default)]
pub(crate) struct Replayed {
    /// The replication position of the data, if the AOF states it.
    pub position: Option<Position>,
    /// What was not loaded, and has to be set aside before anything is appended.
    pub torn_tail: Option<TornTail>,
}

/// The end of a file, from some byte on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct TornTail {
    /// The file.
    pub path: PathBuf,
    /// Where the tail starts.
    pub at: u64,
}

impl TornTail {
    /// Moves the tail to a new file beside the original, and returns that file's path.
    pub fn set_aside(&self, disk: &dyn Disk) -> io::Result<PathBuf> {
        let copy = disk::copy_beside(disk, &self.path, self.at, "torn")?;
        disk::truncate(disk, &self.path, self.at)?;
        Ok(copy)
    }
}

/// Reads the manifest at `path`.
pub fn read_manifest(disk: &dyn Disk, path: &Path) -> Result<Manifest, LoadError> {
    let mut text = Vec::new();
    disk.read(path, 0).and_then(|mut file| file.read_to_end(&mut text)).map_err(naming(path))?;
    Manifest::parse(&text).map_err(|error| LoadError::Manifest { path: path.into(), error })
}

/// Whether the file at `path` starts with an RDB.
pub fn starts_with_rdb(disk: &dyn Disk, path: &Path) -> io::Result<bool> {
    let mut start = Vec::new();
    disk.read(path, 0).and_then(|file| file.take(9).read_to_end(&mut start)).map_err(naming(path))?;
    Ok(rdb::has_magic(&start))
}

/// Hands the contents of `folder` to `replay`, piece by piece. An RDB base is loaded into `empty`.
pub(crate) fn load(
    folder: &Folder,
    empty: Keyspace,
    options: &ReadOptions,
    allow_torn_tail: bool,
    progress: &Progress,
    mut replay: impl FnMut(Piece) -> Result<(), LoadError>,
) -> Result<Replayed, LoadError> {
    let (disk, files) = (&*folder.disk, folder.files());
    let sizes = files
        .iter()
        .map(|path| disk.size(path).map_err(|error| LoadError::Missing { path: path.clone(), error }));
    let sizes = sizes.collect::<Result<Vec<_>, _>>()?;
    progress.set_total(sizes.iter().sum());
    // Later commands may revive or extend a key that has expired by now.
    let options = ReadOptions { now: None, ..options.clone() };
    let (mut replayed, mut empty) = (Replayed::default(), Some(empty));

    for (index, path) in files.into_iter().enumerate() {
        let mut start = 0;
        if let Some(mut keyspace) = empty.take()
            && starts_with_rdb(disk, &path)?
        {
            let loaded = rdb::load(disk.read(&path, 0)?, &mut keyspace, &options, progress);
            let loaded = loaded.map_err(|error| LoadError::Base { path: path.clone(), error })?;
            (start, replayed.position) = (loaded.length, loaded.position.clone());
            replay(Piece::Base(Box::new((keyspace, loaded))))?;
        }
        replay(Piece::File(path.clone()))?;
        let mut scanner = Scanner::new(disk.read(&path, start)?, start, replayed.position.take());
        while let Some(batch) = scanner.next_batch().map_err(naming(&path))? {
            progress.add_bytes(batch.bytes.len() as u64);
            replay(Piece::Commands(batch))?;
        }
        let scan = scanner.finish()?;
        replayed.position = scan.position;
        // A rewrite that failed to start can leave an empty file after the one in use.
        let is_last = sizes[index + 1..].iter().all(|&size| size == 0);
        match (scan.ending, scan.good_length) {
            (Ending::Clean | Ending::Later, _) => {}
            (Ending::Torn, at) if !is_last => return Err(LoadError::Damaged { path, at }),
            (Ending::Torn, at) if !allow_torn_tail => return Err(LoadError::Torn { path, at }),
            (Ending::Torn, at) => replayed.torn_tail = Some(TornTail { path, at }),
            (Ending::Damaged { at }, _) => return Err(LoadError::Damaged { path, at }),
        }
    }
    Ok(replayed)
}
