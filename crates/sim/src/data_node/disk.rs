//! An AOF that trails the data, as a real one does until it is synced.

use std::collections::VecDeque;

use redoubt_replication::{Disk, Position};

use super::{AofFile, DataNode, Storage};
use crate::Io;

/// What [`crate::Input::Saved`] carries for the AOF. Supervisors use other tokens.
pub(super) const AOF_TOKEN: u64 = u64::MAX;
/// With more than one sync under way, a power cut can keep some of the tail and lose the rest.
const MOST_SYNCS: usize = 2;

/// A state of the AOF: which full sync it began with, its position, and the record there.
type Stamp = (u64, Option<Position>, String);

#[derive(Default)]
pub(super) struct Syncs {
    pub generation: u64,
    under_way: VecDeque<Stamp>,
    synced: Stamp,
}

impl DataNode {
    /// Starts syncing what has changed, and tells what is on disk.
    pub(super) fn sync_disk(&mut self, io: &mut Io) -> Disk {
        let position = self.replication.position();
        match self.storage {
            Storage::Memory => return Disk::Absent,
            Storage::Aof => return Disk::Present { synced: position.map(|it| it.offset), has_record: true },
            Storage::TrailingAof => {}
        }
        let (Syncs { generation, under_way, synced }, record) = (&mut self.syncs, self.replication.record());
        let is_current = |stamp: &Stamp| (stamp.0, stamp.1, &*stamp.2) == (*generation, position, record);
        if !is_current(under_way.back().unwrap_or(synced)) && under_way.len() < MOST_SYNCS {
            under_way.push_back((*generation, position, record.to_owned()));
            io.save(AOF_TOKEN, AofFile { data: self.data.clone(), position, record: record.to_owned() });
        }
        let offset = synced.1.filter(|_| synced.0 == *generation).map(|position| position.offset);
        Disk::Present { synced: offset, has_record: is_current(synced) }
    }

    pub(super) fn on_synced(&mut self) {
        self.syncs.synced = self.syncs.under_way.pop_front().expect("a sync is under way");
    }
}
