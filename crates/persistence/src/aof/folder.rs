//! The files of an AOF, and the steps that change them. Every method blocks on the disk.
//!
//! Invariant: at every instant the manifest on disk names files that hold all that was synced.
//! A file is durable before a manifest names it, and is deleted only after a durable manifest
//! has stopped needing it.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use redoubt_config::Config;

use super::{LoadError, Manifest, Part};
use crate::Format;
use crate::disk::{self, Disk, File, TempFile, naming};

/// Where an AOF lives: the `dir`, `appenddirname` and `appendfilename` directives.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    /// The server's working folder.
    pub dir: PathBuf,
    /// The AOF's folder within it.
    pub folder_name: String,
    /// What the names of the AOF's files start with.
    pub file_name: String,
}

impl Layout {
    /// Where `config` puts it.
    pub fn of(config: &Config) -> Self {
        let (folder_name, file_name) = (config.appenddirname.clone(), config.appendfilename.clone());
        Self { dir: config.dir.clone(), folder_name, file_name }
    }

    /// The AOF's folder.
    pub fn folder(&self) -> PathBuf {
        self.dir.join(&self.folder_name)
    }

    /// The manifest's path.
    pub fn manifest(&self) -> PathBuf {
        self.folder().join(format!("{}.manifest", self.file_name))
    }

    fn temporary_increment(&self) -> PathBuf {
        self.folder().join(format!("temp-{}.incr", self.file_name))
    }

    /// Where Redis 6 and earlier keep their single file.
    fn single_file(&self) -> PathBuf {
        self.dir.join(&self.file_name)
    }
}

/// An AOF on a disk.
pub struct Folder {
    pub(super) disk: Arc<dyn Disk>,
    layout: Layout,
    manifest: Manifest,
    /// The base is still the single file outside the folder.
    needs_upgrade: bool,
    last_base: u64,
    last_increment: u64,
    tail: Option<Tail>,
    /// A rewrite has begun, and the tail holds exactly the commands since then.
    is_rewriting: bool,
    base_size: u64,
    size: u64,
}

/// The file that commands are appended to.
struct Tail {
    file: Box<dyn File>,
    path: PathBuf,
    length: u64,
    /// Whether the manifest names it. If not, it counts only once a rewrite commits.
    is_listed: bool,
    has_partial_write: bool,
}

impl Tail {
    fn new(file: Box<dyn File>, path: PathBuf, length: u64, is_listed: bool) -> Self {
        Self { file, path, length, is_listed, has_partial_write: false }
    }

    /// Appends all of `bytes`, or leaves the file as it was if it can.
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.has_partial_write {
            self.file.truncate(self.length)?;
            self.has_partial_write = false;
        }
        self.file.write_all(bytes).inspect_err(|_| {
            self.has_partial_write = self.file.truncate(self.length).is_err();
        })?;
        self.length += bytes.len() as u64;
        Ok(())
    }
}

impl Folder {
    /// Reads the manifest, if there is one. Nothing is written.
    pub fn open(disk: Arc<dyn Disk>, layout: Layout) -> Result<Self, LoadError> {
        let mut manifest = Manifest::default();
        if disk.exists(&layout.manifest()).map_err(naming(&layout.manifest()))? {
            manifest = super::load::read_manifest(&*disk, &layout.manifest())?;
        }
        // An upgrade writes the manifest and then moves the file, so it may have stopped in between.
        let single = Part { name: layout.file_name.clone(), sequence: 1 };
        let needs_upgrade = manifest.parts().all(|part| *part == single)
            && disk.exists(&layout.single_file())?
            && (manifest.base.is_none() || !disk.exists(&layout.folder().join(&single.name))?);
        if needs_upgrade {
            manifest.base = Some(single);
        }
        let sequence = |part: Option<&Part>| part.map_or(0, |part| part.sequence);
        let (last_base, last_increment) =
            (sequence(manifest.base.as_ref()), sequence(manifest.increments.last()));
        Ok(Self {
            disk,
            layout,
            manifest,
            needs_upgrade,
            last_base,
            last_increment,
            tail: None,
            is_rewriting: false,
            base_size: 0,
            size: 0,
        })
    }

    /// Where it lives.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// The files that hold the data, in the order to load them. Empty if there is no AOF yet.
    pub fn files(&self) -> Vec<PathBuf> {
        if self.needs_upgrade {
            return vec![self.layout.single_file()];
        }
        self.manifest.parts().map(|part| self.path(part)).collect()
    }

    /// An increment with commands in it although no manifest names any: the manifest was lost.
    pub fn stray_increment(&self) -> io::Result<Option<PathBuf>> {
        let folder = self.layout.folder();
        let is_increment = |name: &&String| {
            let rest = name.strip_prefix(&self.layout.file_name).and_then(|rest| rest.strip_prefix('.'));
            rest.and_then(|rest| rest.strip_suffix(".incr.aof")).is_some_and(|n| n.parse::<u64>().is_ok())
        };
        let names = if self.files().is_empty() { self.disk.list(&folder)? } else { Vec::new() };
        let mut paths = names.iter().filter(is_increment).map(|name| folder.join(name));
        Ok(paths.find(|path| self.disk.size(path).is_ok_and(|size| size > 0)))
    }

    /// The size of all its files, and what that was when it was last rewritten or loaded.
    pub fn sizes(&self) -> (u64, u64) {
        (self.size, self.base_size)
    }

    /// Whether appended commands would be found by a restart.
    pub fn is_recording(&self) -> bool {
        self.tail.as_ref().is_some_and(|tail| tail.is_listed)
    }

    /// Starts appending to an AOF that was loaded.
    pub(crate) fn resume(&mut self) -> io::Result<()> {
        self.upgrade()?;
        // What a killed process wrote may not be durable yet, and we are about to build on it.
        for path in self.files() {
            self.disk.append(&path).and_then(|mut file| file.sync()).map_err(naming(&path))?;
        }
        self.disk.sync_folder(&self.layout.folder())?;
        self.tail = Some(match self.manifest.increments.last().map(|last| self.path(last)) {
            Some(path) => Tail::new(self.disk.append(&path)?, path.clone(), self.disk.size(&path)?, true),
            None => self.add_increment()?,
        });
        self.size = self.files().iter().map(|path| self.disk.size(path)).sum::<io::Result<_>>()?;
        self.base_size = self.size;
        Ok(())
    }

    /// Starts a new AOF from `base`.
    pub(crate) fn create(&mut self, base: TempFile, format: Format) -> io::Result<()> {
        self.begin_rewrite(true)?;
        self.commit_rewrite(base, format)
    }

    /// Appends commands. After an error the same commands may be offered again, unless the folder
    /// has stopped recording. Without a file to append to, they are left to the next rewrite.
    pub(super) fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        let Some(tail) = &mut self.tail else { return Ok(()) };
        let outcome = tail.append(bytes).map_err(naming(&tail.path));
        match (&outcome, tail.is_listed) {
            (Ok(()), true) => self.size += bytes.len() as u64,
            (Err(_), false) => self.close(),
            _ => {}
        }
        outcome
    }

    /// Makes appended commands durable.
    ///
    /// After a failed sync the kernel may have dropped them, and a second sync would report success
    /// regardless. So recording stops until a rewrite has saved the data afresh.
    pub(super) fn sync(&mut self) -> io::Result<()> {
        let Some(tail) = &mut self.tail else { return Ok(()) };
        tail.file.sync().map_err(naming(&tail.path)).inspect_err(|_| self.close())
    }

    /// Stops appending, and gives up any rewrite.
    pub(super) fn close(&mut self) {
        self.abandon_rewrite();
        self.tail = None;
    }

    /// Marks the instant of a rewrite's snapshot: later commands, if `will_append`, go to a new file.
    pub(super) fn begin_rewrite(&mut self, will_append: bool) -> io::Result<()> {
        self.abandon_rewrite();
        self.upgrade()?;
        if self.is_recording() {
            self.sync()?;
            self.tail = Some(self.add_increment()?);
        } else if will_append {
            let path = self.layout.temporary_increment();
            self.tail = Some(Tail::new(self.disk.create(&path).map_err(naming(&path))?, path, 0, false));
        }
        self.is_rewriting = true;
        Ok(())
    }

    /// Gives up a rewrite.
    pub(super) fn abandon_rewrite(&mut self) {
        self.is_rewriting = false;
        if let Some(tail) = self.tail.take_if(|tail| !tail.is_listed) {
            log::info!("Removing the temp incr aof file {}", tail.path.display());
            let _ = self.disk.remove(&self.layout.temporary_increment());
        }
    }

    /// Makes `base` and the commands since [`Folder::begin_rewrite`] the AOF, durably.
    pub(super) fn commit_rewrite(&mut self, base: TempFile, format: Format) -> io::Result<()> {
        let outcome = self.switch_to(base, format);
        self.abandon_rewrite();
        outcome
    }

    fn switch_to(&mut self, base: TempFile, format: Format) -> io::Result<()> {
        if !self.is_rewriting {
            return Err(io::Error::other("the commands written during the rewrite could not be saved"));
        }
        self.sync()?;
        let base_size = base.length();
        let suffix = if format == Format::Rdb { "base.rdb" } else { "base.aof" };
        let part = self.new_part(self.last_base, suffix)?;
        // Spent even on failure: a manifest that names it may have reached the disk.
        self.last_base = part.sequence;
        base.publish(&self.path(&part))?;

        let mut next = self.manifest.clone();
        let current = match self.tail.as_ref().map(|tail| tail.is_listed) {
            None => None,
            Some(true) => next.increments.pop(),
            Some(false) => {
                let part = self.new_part(self.last_increment, "incr.aof")?;
                self.last_increment = part.sequence;
                disk::publish(&*self.disk, &self.layout.temporary_increment(), &self.path(&part))?;
                Some(part)
            }
        };
        let path = current.as_ref().map(|part| self.path(part));
        next.history.extend(next.base.replace(part));
        next.history.extend(std::mem::replace(&mut next.increments, Vec::from_iter(current)));
        self.save_manifest(next)?;

        self.size = base_size;
        if let (Some(tail), Some(path)) = (&mut self.tail, path) {
            (tail.path, tail.is_listed) = (path, true);
            self.size += tail.length;
        }
        self.base_size = self.size;
        Ok(())
    }

    /// Deletes the files that rewrites have made obsolete.
    pub(super) fn delete_history(&mut self) -> io::Result<()> {
        if self.manifest.history.is_empty() {
            return Ok(());
        }
        let is_needed = |old: &Part| self.manifest.parts().any(|part| part.name == old.name);
        for path in self.manifest.history.iter().filter(|old| !is_needed(old)).map(|old| self.path(old)) {
            if self.disk.exists(&path)? {
                // Freeing a large file takes long, and happens when its last handle closes.
                let handle = self.disk.read(&path, 0);
                self.disk.remove(&path).map_err(naming(&path))?;
                drop(std::thread::Builder::new().name("unlink".into()).spawn(|| drop(handle)));
            }
        }
        self.save_manifest(Manifest { history: Vec::new(), ..self.manifest.clone() })
    }

    /// Makes the folder, and moves a single file into it.
    fn upgrade(&mut self) -> io::Result<()> {
        let folder = self.layout.folder();
        self.disk.create_folder(&folder).map_err(naming(&folder))?;
        self.disk.sync_folder(disk::folder_of(&folder))?;
        if self.needs_upgrade {
            self.save_manifest(self.manifest.clone())?;
            disk::publish(&*self.disk, &self.layout.single_file(), &folder.join(&self.layout.file_name))?;
            self.needs_upgrade = false;
            log::info!("Moved the single-file AOF into {}", folder.display());
        }
        Ok(())
    }

    fn add_increment(&mut self) -> io::Result<Tail> {
        let part = self.new_part(self.last_increment, "incr.aof")?;
        let (path, sequence) = (self.path(&part), part.sequence);
        let mut file = self.disk.create(&path).map_err(naming(&path))?;
        file.sync()?;
        self.disk.sync_folder(&self.layout.folder())?;
        let mut next = self.manifest.clone();
        next.increments.push(part);
        self.save_manifest(next)?;
        self.last_increment = sequence;
        Ok(Tail::new(file, path, 0, true))
    }

    /// Names the file after number `last`. With a manifest, a file of that name is a crash's leftover.
    /// Without one it may be the only copy of something, so it is passed over.
    fn new_part(&self, last: u64, suffix: &str) -> io::Result<Part> {
        let mut sequence = last;
        loop {
            sequence += 1;
            let part = Part { name: format!("{}.{sequence}.{suffix}", self.layout.file_name), sequence };
            if self.manifest.parts().next().is_some() || !self.disk.exists(&self.path(&part))? {
                return Ok(part);
            }
        }
    }

    fn save_manifest(&mut self, next: Manifest) -> io::Result<()> {
        let path = self.layout.manifest();
        disk::replace_file(&*self.disk, &path, next.to_string().as_bytes()).map_err(naming(&path))?;
        self.manifest = next;
        Ok(())
    }

    fn path(&self, part: &Part) -> PathBuf {
        self.layout.folder().join(&part.name)
    }
}
