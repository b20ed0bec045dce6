//! Carries a snapshot from the event loop to the thread that encodes it.
//!
//! The loop only clones entries, which shares a large value rather than copying it, so no value
//! is big enough to stall it. Invariant: at most a few megabytes of entries are in flight. When the
//! encoder falls behind, the walk stops; entries that writes displace then wait in the keyspace,
//! and [`Walker::is_overwhelmed`] says when writers have to wait too.

use std::io;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use redoubt_store::{Entry, Keyspace, Scope, SnapshotId};

use crate::{Progress, Wake};

const BATCH_BYTES: usize = 64 << 10;
const MAX_IN_FLIGHT: usize = 2 << 20;
/// Writers wait once displaced entries take this much, or a sixteenth of all memory if that is more.
const MIN_BACKLOG_LIMIT: usize = 16 << 20;

/// A data set that can be written out once.
pub(crate) trait Contents {
    /// What a file has to state before the entries.
    fn outline(&self) -> Outline;
    /// Hands over each entry with the number of its database, in no particular order.
    fn for_each(self, save: impl FnMut(usize, Entry) -> io::Result<()>) -> io::Result<()>;
}

/// What is known of a data set before its entries are seen.
#[derive(Clone, Debug)]
pub(crate) struct Outline {
    /// Whether a hash field may have an expiry.
    pub has_field_expiry: bool,
    /// The size of each database, where that is known.
    pub databases: Vec<Option<DatabaseSize>>,
}

/// A hint that lets a reader size its tables.
#[derive(Clone, Copy, Debug)]
pub(crate) struct DatabaseSize {
    /// The number of keys.
    pub keys: usize,
    /// How many of them have an expiry.
    pub expiring: usize,
}

/// A keyspace that nothing changes meanwhile needs no snapshot.
impl Contents for &Keyspace {
    fn outline(&self) -> Outline {
        let sizes =
            self.dbs().iter().map(|db| Some(DatabaseSize { keys: db.len(), expiring: db.expiring() }));
        Outline { has_field_expiry: self.has_field_expiry(), databases: sizes.collect() }
    }

    fn for_each(self, mut save: impl FnMut(usize, Entry) -> io::Result<()>) -> io::Result<()> {
        let mut databases = self.dbs().iter().enumerate();
        databases.try_for_each(|(number, db)| db.entries().try_for_each(|entry| save(number, entry.clone())))
    }
}

/// Starts a snapshot of this instant, unless as many as possible are running.
/// `wake` fires when [`Walker::pump`] can go on.
pub(crate) fn start(keyspace: &mut Keyspace, scope: &Scope, wake: Wake) -> Option<(Walker, Snapshot)> {
    let id = keyspace.start_snapshot(scope)?;
    let mut outline = (&*keyspace).outline();
    if !matches!(scope, Scope::All) {
        outline.databases.clear();
    }
    let (sender, receiver) = channel();
    let (in_flight, progress) = (Arc::<AtomicUsize>::default(), Arc::<Progress>::default());
    let walker = Walker {
        id: Some(id),
        sender: Some(sender),
        in_flight: in_flight.clone(),
        progress: progress.clone(),
    };
    Some((walker, Snapshot { outline, receiver, in_flight, progress, wake }))
}

#[derive(Default)]
struct Batch {
    entries: Vec<(usize, Entry)>,
    bytes: usize,
    is_last: bool,
}

/// The event loop's end of a snapshot. Pump it to its end or cancel it: dropping it is not enough.
pub(crate) struct Walker {
    id: Option<SnapshotId>,
    sender: Option<Sender<Batch>>,
    in_flight: Arc<AtomicUsize>,
    progress: Arc<Progress>,
}

impl Walker {
    /// Hands entries over for about `budget`. Returns whether there is more to do right away.
    pub fn pump(&mut self, keyspace: &mut Keyspace, budget: Duration) -> bool {
        let started = Instant::now();
        while let (Some(id), Some(sender)) = (self.id, &self.sender) {
            if self.in_flight.load(Ordering::SeqCst) >= MAX_IN_FLIGHT
                && Arc::strong_count(&self.in_flight) > 1
            {
                return false;
            }
            let mut batch = Batch::default();
            let progress = keyspace.advance_snapshot(id, |db, entry| {
                batch.bytes += weight(entry);
                batch.entries.push((db, entry.clone()));
                if batch.bytes < BATCH_BYTES { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            });
            batch.is_last = progress == redoubt_store::Progress::Finished;
            self.id = self.id.filter(|_| !batch.is_last);
            self.in_flight.fetch_add(batch.bytes, Ordering::SeqCst);
            if sender.send(batch).is_err() {
                // The encoder has failed, and reports that itself.
                self.release(keyspace);
            } else if started.elapsed() >= budget {
                break;
            }
        }
        self.id.is_some()
    }

    /// Roughly the bytes of entries that writes have displaced and that wait to be handed over.
    pub fn backlog(&self, keyspace: &Keyspace) -> usize {
        self.id.map_or(0, |id| keyspace.snapshot_backlog(id))
    }

    /// Whether writers outrun the encoder by so much that they should be held back.
    pub fn is_overwhelmed(&self, keyspace: &Keyspace) -> bool {
        let backlog = self.backlog(keyspace);
        backlog > MIN_BACKLOG_LIMIT && backlog > redoubt_store::memory::used() / 16
    }

    /// How far the encoder has come.
    pub fn progress(&self) -> &Arc<Progress> {
        &self.progress
    }

    /// Abandons the snapshot. The encoder fails soon after.
    pub fn cancel(&mut self, keyspace: &mut Keyspace) {
        self.progress.cancel();
        self.release(keyspace);
    }

    fn release(&mut self, keyspace: &mut Keyspace) {
        self.sender = None;
        if let Some(id) = self.id.take() {
            keyspace.cancel_snapshot(id);
        }
    }
}

/// Roughly the memory that a clone keeps alive. Measuring a large collection would take too long.
fn weight(entry: &Entry) -> usize {
    const TYPICAL_CHUNK: usize = 1024;
    match entry.allocations() {
        ..=2 => entry.memory_usage() + size_of::<(usize, Entry)>(),
        chunks => chunks * TYPICAL_CHUNK,
    }
}

/// The encoder's end of a snapshot. Reading it blocks.
pub(crate) struct Snapshot {
    outline: Outline,
    receiver: Receiver<Batch>,
    in_flight: Arc<AtomicUsize>,
    progress: Arc<Progress>,
    wake: Wake,
}

impl Snapshot {
    /// How far the encoder has come, and whether it is to stop.
    pub fn progress(&self) -> Arc<Progress> {
        self.progress.clone()
    }
}

impl Contents for Snapshot {
    fn outline(&self) -> Outline {
        self.outline.clone()
    }

    fn for_each(self, mut save: impl FnMut(usize, Entry) -> io::Result<()>) -> io::Result<()> {
        for Batch { entries, bytes, is_last } in &self.receiver {
            for (db, entry) in entries {
                save(db, entry)?;
                self.progress.key_done();
            }
            if self.progress.is_cancelled() {
                break;
            }
            if is_last {
                return Ok(());
            }
            let before = self.in_flight.fetch_sub(bytes, Ordering::SeqCst);
            if before >= MAX_IN_FLIGHT / 2 && before - bytes < MAX_IN_FLIGHT / 2 {
                (self.wake)();
            }
        }
        Err(io::Error::other("the snapshot was cancelled"))
    }
}
