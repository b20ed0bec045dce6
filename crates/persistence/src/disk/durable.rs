//! Changes to whole files that are durable once they return.

use std::io;
use std::path::{Path, PathBuf};

use super::{Disk, folder_of, naming};

/// Replaces the file at `path` so that a crash leaves either the old contents or the new.
pub fn replace_file(disk: &dyn Disk, path: &Path, contents: &[u8]) -> io::Result<()> {
    let mut name = std::ffi::OsString::from("temp-");
    name.push(path.file_name().unwrap_or_default());
    let temporary = path.with_file_name(name);
    let written = disk.create(&temporary).and_then(|mut file| {
        file.write_all(contents)?;
        file.sync()?;
        publish(disk, &temporary, path)
    });
    if written.is_err() {
        let _ = disk.remove(&temporary);
    }
    written
}

/// Durably copies the file at `path`, from byte `from` on, to an unused name that ends in `suffix`.
pub fn copy_beside(disk: &dyn Disk, path: &Path, from: u64, suffix: &str) -> io::Result<PathBuf> {
    let (mut copy, mut number) = (path.with_added_extension(suffix), 1);
    while disk.exists(&copy)? {
        number += 1;
        copy = path.with_added_extension(format!("{number}.{suffix}"));
    }
    let written = disk.create(&copy).and_then(|mut file| {
        io::copy(&mut disk.read(path, from)?, &mut file)?;
        file.sync()?;
        disk.sync_folder(folder_of(&copy))
    });
    written.map_err(naming(&copy)).inspect_err(|_| drop(disk.remove(&copy)))?;
    Ok(copy)
}

/// Durably cuts the file at `path` to `length` bytes.
pub fn truncate(disk: &dyn Disk, path: &Path, length: u64) -> io::Result<()> {
    let mut file = disk.append(path).map_err(naming(path))?;
    file.truncate(length).and_then(|()| file.sync()).map_err(naming(path))
}

/// Durably renames a synced file.
pub(crate) fn publish(disk: &dyn Disk, from: &Path, to: &Path) -> io::Result<()> {
    disk.rename(from, to)?;
    disk.sync_folder(folder_of(to))
}
