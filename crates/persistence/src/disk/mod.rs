//! The file layer. Everything persistent goes through [`Disk`], so that tests can cut the power.

mod durable;
mod real;
mod simulated;
mod temporary;

use std::io::{self, Read, Write};
use std::path::Path;

pub(crate) use durable::publish;
pub use durable::{copy_beside, replace_file, truncate};
pub use real::RealDisk;
pub use simulated::SimulatedDisk;
pub(crate) use temporary::{Purpose, TempFile, remove_leftovers};

/// A file system. Data is durable once its file is synced, and a name once its folder is.
pub trait Disk: Send + Sync {
    /// Opens `path` for appending, creating it if need be.
    fn append(&self, path: &Path) -> io::Result<Box<dyn File>>;
    /// Opens `path` for reading from byte `from`.
    fn read(&self, path: &Path, from: u64) -> io::Result<Box<dyn Read + Send>>;
    /// The length of the file at `path`.
    fn size(&self, path: &Path) -> io::Result<u64>;
    /// Gives a file another name, atomically replacing any file that has it.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Removes a file.
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// The names in a folder; none if it does not exist.
    fn list(&self, folder: &Path) -> io::Result<Vec<String>>;
    /// Creates a folder unless it exists.
    fn create_folder(&self, path: &Path) -> io::Result<()>;
    /// Makes the names in a folder durable.
    fn sync_folder(&self, path: &Path) -> io::Result<()>;

    /// Opens `path` as an empty file.
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        let mut file = self.append(path)?;
        file.truncate(0)?;
        Ok(file)
    }

    /// Whether there is a file at `path`. Not being able to tell is an error, not a no.
    fn exists(&self, path: &Path) -> io::Result<bool> {
        match self.size(path) {
            Ok(_) => Ok(true),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            Err(error) => Err(error),
        }
    }
}

/// A file that is open for appending.
pub trait File: Write + Send {
    /// Makes the contents durable.
    fn sync(&mut self) -> io::Result<()>;
    /// Cuts the file to `length` bytes.
    fn truncate(&mut self, length: u64) -> io::Result<()>;
}

pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Prefixes an error with the file that it is about.
pub(crate) fn naming(path: &Path) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}
