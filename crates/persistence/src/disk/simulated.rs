//! A disk in memory that keeps no more than POSIX promises.
//!
//! After a power cut each file holds its synced bytes and then anything from none to all of the
//! rest, possibly ending in zeros. Each change of name since its folder's last sync has
//! independently happened or not.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};

use super::{Disk, File, folder_of};

/// A [`Disk`] for tests, which can lose power, fill up, fail and stall. Clones share the disk.
#[derive(Clone, Default)]
pub struct SimulatedDisk {
    state: Arc<Mutex<State>>,
    unstalled: Arc<Condvar>,
}

#[derive(Default)]
struct State {
    inodes: Vec<Inode>,
    names: BTreeMap<PathBuf, usize>,
    durable_names: BTreeMap<PathBuf, usize>,
    unsynced_names: Vec<NameChange>,
    steps: u64,
    power_fails_after: Option<u64>,
    free_space: Option<usize>,
    syncs_fail: bool,
    syncs_stall: bool,
}

#[derive(Default)]
struct Inode {
    data: Vec<u8>,
    durable: Vec<u8>,
    /// Bytes that a failed sync dropped. As on Linux, a later sync does not bring them back.
    lost: Vec<std::ops::Range<usize>>,
}

struct NameChange {
    from: Option<PathBuf>,
    to: Option<(PathBuf, usize)>,
}

impl NameChange {
    fn apply(&self, names: &mut BTreeMap<PathBuf, usize>) {
        if let Some(from) = &self.from {
            names.remove(from);
        }
        names.extend(self.to.clone());
    }

    fn folder(&self) -> Option<&Path> {
        self.to.as_ref().map(|(to, _)| to).or(self.from.as_ref()).map(|path| folder_of(path))
    }
}

impl State {
    fn inode(&self, path: &Path) -> io::Result<usize> {
        self.names.get(path).copied().ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    fn change_name(&mut self, from: Option<&Path>, to: Option<(&Path, usize)>) {
        let change =
            NameChange { from: from.map(Path::to_owned), to: to.map(|(to, inode)| (to.to_owned(), inode)) };
        change.apply(&mut self.names);
        self.unsynced_names.push(change);
    }
}

impl SimulatedDisk {
    /// Cuts the power once `steps` more changes have been made: every later one fails.
    pub fn cut_power_after(&self, steps: u64) {
        let mut state = self.lock();
        state.power_fails_after = Some(state.steps + steps);
    }

    /// Whether a change has failed for lack of power.
    pub fn has_lost_power(&self) -> bool {
        let state = self.lock();
        state.power_fails_after.is_some_and(|last| state.steps > last)
    }

    /// Lets only `bytes` more be written, or any amount.
    pub fn set_free_space(&self, bytes: Option<usize>) {
        self.lock().free_space = bytes;
    }

    /// Makes file syncs fail, dropping what they were to save.
    pub fn set_syncs_fail(&self, fail: bool) {
        self.lock().syncs_fail = fail;
    }

    /// Makes file syncs block until this is called again.
    pub fn set_syncs_stall(&self, stall: bool) {
        self.lock().syncs_stall = stall;
        self.unstalled.notify_all();
    }

    /// The names of all files.
    pub fn paths(&self) -> Vec<PathBuf> {
        self.lock().names.keys().cloned().collect()
    }

    /// One of the disks that a power cut now could leave. Seed 0 keeps nothing that was unsynced.
    pub fn after_power_cut(&self, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let state = self.lock();
        let mut names = state.durable_names.clone();
        for change in &state.unsynced_names {
            if seed != 0 && random.bool() {
                change.apply(&mut names);
            }
        }
        let survivor = |inode: &Inode| {
            let mut data = inode.durable.clone();
            if let Some(unsynced) = inode.data.strip_prefix(&*inode.durable).filter(|_| seed != 0) {
                let length = random.usize(..=unsynced.len());
                data.extend(&unsynced[..if random.bool() { length } else { random.usize(..=length) }]);
                data.resize(inode.durable.len() + length, 0);
            }
            Inode { durable: data.clone(), data, lost: Vec::new() }
        };
        let inodes = state.inodes.iter().map(survivor).collect();
        let state = State { inodes, durable_names: names.clone(), names, ..State::default() };
        Self { state: Arc::new(Mutex::new(state)), unstalled: Arc::default() }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("the disk's lock is never held across a panic")
    }

    /// Begins one change, if there is power for it.
    fn step(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.lock();
        state.steps += 1;
        if state.power_fails_after.is_some_and(|last| state.steps > last) {
            return Err(io::Error::other("the power is off"));
        }
        Ok(state)
    }
}

impl Disk for SimulatedDisk {
    fn append(&self, path: &Path) -> io::Result<Box<dyn File>> {
        let mut state = self.step()?;
        let inode = state.inode(path).unwrap_or_else(|_| {
            let inode = state.inodes.len();
            state.inodes.push(Inode::default());
            state.change_name(None, Some((path, inode)));
            inode
        });
        Ok(Box::new(Handle { disk: self.clone(), inode }))
    }

    fn read(&self, path: &Path, from: u64) -> io::Result<Box<dyn Read + Send>> {
        let state = self.lock();
        let mut contents = io::Cursor::new(state.inodes[state.inode(path)?].data.clone());
        contents.set_position(from);
        Ok(Box::new(contents))
    }

    fn size(&self, path: &Path) -> io::Result<u64> {
        let state = self.lock();
        Ok(state.inodes[state.inode(path)?].data.len() as u64)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.step()?;
        let inode = state.inode(from)?;
        state.change_name(Some(from), Some((to, inode)));
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.step()?;
        state.inode(path)?;
        state.change_name(Some(path), None);
        Ok(())
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        let inside = self.paths().into_iter().filter(|path| folder_of(path) == folder);
        Ok(inside.filter_map(|path| Some(path.file_name()?.to_str()?.to_owned())).collect())
    }

    fn create_folder(&self, _: &Path) -> io::Result<()> {
        self.step().map(drop)
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        let state = &mut *self.step()?;
        for change in state.unsynced_names.extract_if(.., |change| change.folder() == Some(path)) {
            change.apply(&mut state.durable_names);
        }
        Ok(())
    }
}

struct Handle {
    disk: SimulatedDisk,
    inode: usize,
}

impl Write for Handle {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut state = self.disk.step()?;
        let length = bytes.len().min(state.free_space.unwrap_or(usize::MAX));
        if length == 0 && !bytes.is_empty() {
            return Err(io::ErrorKind::StorageFull.into());
        }
        state.free_space = state.free_space.map(|free| free - length);
        state.inodes[self.inode].data.extend(&bytes[..length]);
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl File for Handle {
    fn sync(&mut self) -> io::Result<()> {
        drop(self.disk.unstalled.wait_while(self.disk.lock(), |state| state.syncs_stall));
        let mut state = self.disk.step()?;
        let fails = state.syncs_fail;
        let inode = &mut state.inodes[self.inode];
        if fails {
            inode.lost.push(inode.durable.len()..inode.data.len());
            return Err(io::Error::other("input/output error"));
        }
        inode.durable.clone_from(&inode.data);
        for lost in &inode.lost {
            inode.durable.iter_mut().take(lost.end).skip(lost.start).for_each(|byte| *byte = 0);
        }
        Ok(())
    }

    fn truncate(&mut self, length: u64) -> io::Result<()> {
        let mut state = self.disk.step()?;
        let inode = &mut state.inodes[self.inode];
        inode.data.truncate(length as usize);
        inode.lost.iter_mut().for_each(|lost| lost.end = lost.end.min(length as usize));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::replace_file;

    fn contents(disk: &SimulatedDisk, path: &str) -> Option<Vec<u8>> {
        let mut bytes = Vec::new();
        disk.read(Path::new(path), 0).ok()?.read_to_end(&mut bytes).ok()?;
        Some(bytes)
    }

    #[test]
    fn a_power_cut_drops_unsynced_data_and_names() {
        let disk = SimulatedDisk::default();
        let mut file = disk.create(Path::new("/d/a")).unwrap();
        file.write_all(b"kept").unwrap();
        file.sync().unwrap();
        assert_eq!(contents(&disk.after_power_cut(0), "/d/a"), None);

        disk.sync_folder(Path::new("/d")).unwrap();
        file.write_all(b" dropped").unwrap();
        assert_eq!(contents(&disk.after_power_cut(0), "/d/a").unwrap(), b"kept");
    }

    #[test]
    fn replacing_a_file_leaves_the_old_or_the_new_at_every_step() {
        for steps in 0.. {
            let disk = SimulatedDisk::default();
            replace_file(&disk, Path::new("/d/a"), b"old").unwrap();
            disk.cut_power_after(steps);
            let done = replace_file(&disk, Path::new("/d/a"), b"new").is_ok();
            for seed in 0..20 {
                let found = contents(&disk.after_power_cut(seed), "/d/a").unwrap();
                assert!(found == b"new" || (found == b"old" && !done), "step {steps}, seed {seed}");
            }
            if done {
                break;
            }
        }
    }
}
