//! A snapshot as bytes, for a consumer that takes them at its own pace.
//!
//! Invariant: memory is bounded however slow the consumer is. Normally the encoder just waits for
//! it. But entries that writes displace cannot wait, so once they pile up, the encoder goes on and
//! spills its output to a file, from which it is read back in order.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::Duration;

use redoubt_store::{Keyspace, Scope};

use crate::rdb::output::CHUNK;
use crate::snapshot::{self, Walker};
use crate::{Format, Header, Progress, Wake};

const MAX_READY_CHUNKS: usize = 16;
/// The bytes of displaced entries at which spilling starts.
const SPILL_AT: usize = 4 << 20;

/// The next part of a [`SnapshotStream`].
#[derive(Debug, PartialEq, Eq)]
pub enum Chunk {
    /// Some bytes.
    Data(Vec<u8>),
    /// Nothing yet; the loop will be woken.
    Pending,
    /// All bytes have been taken.
    End,
}

/// A snapshot being encoded. Take it to its end or cancel it: dropping it is not enough.
pub struct SnapshotStream {
    walker: Walker,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    ready: VecDeque<Vec<u8>>,
    is_pressed: bool,
    is_measuring: bool,
    is_abandoned: bool,
    length: Option<u64>,
    outcome: Option<Result<(), String>>,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("the spool's lock is never held across a panic")
    }

    fn update(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.lock());
        self.changed.notify_one();
    }
}

impl SnapshotStream {
    /// Starts a snapshot of this instant, unless as many as possible are running.
    pub fn start(
        keyspace: &mut Keyspace,
        scope: &Scope,
        format: Format,
        header: Header,
        spill_dir: PathBuf,
        wake: Wake,
    ) -> Option<Self> {
        let (walker, snapshot) = snapshot::start(keyspace, scope, wake.clone())?;
        let shared = Arc::<Shared>::default();
        let mut spool =
            Spool { shared: shared.clone(), wake, spill_dir, spill: None, unread: 0..0, length: 0 };
        let encoder = std::thread::Builder::new().name("rdb-stream".into()).spawn(move || {
            let outcome = format.write(&mut spool, &header, snapshot).and_then(Spool::finish);
            spool.shared.lock().outcome = Some(outcome.map_err(|error| error.to_string()));
            (spool.wake)();
        });
        if let Err(error) = encoder {
            shared.lock().outcome = Some(Err(error.to_string()));
        }
        Some(Self { walker, shared })
    }

    /// Holds all bytes back, on disk, until [`SnapshotStream::length`] is known.
    pub fn measure_first(&mut self) {
        self.shared.update(|state| state.is_measuring = true);
    }

    /// The length of all the bytes, once it has been encoded.
    pub fn length(&self) -> Option<u64> {
        self.shared.lock().length
    }

    /// How far the encoder has come.
    pub fn progress(&self) -> &Progress {
        self.walker.progress()
    }

    /// Advances the snapshot for about `budget`. Call it on every turn of the loop, even while no
    /// chunks are being taken. Returns whether there is more to do right away.
    pub fn pump(&mut self, keyspace: &mut Keyspace, budget: Duration) -> bool {
        let has_more = self.walker.pump(keyspace, budget);
        let is_pressed = self.walker.backlog(keyspace) > SPILL_AT;
        if is_pressed != self.shared.lock().is_pressed {
            self.shared.update(|state| state.is_pressed = is_pressed);
        }
        has_more
    }

    /// Takes the next bytes.
    pub fn next_chunk(&mut self) -> io::Result<Chunk> {
        let mut state = self.shared.lock();
        if let Some(Err(error)) = &state.outcome {
            return Err(io::Error::other(error.clone()));
        }
        if state.is_measuring && state.length.is_none() {
            return Ok(Chunk::Pending);
        }
        let Some(bytes) = state.ready.pop_front() else {
            return Ok(if state.outcome.is_some() { Chunk::End } else { Chunk::Pending });
        };
        self.shared.changed.notify_one();
        Ok(Chunk::Data(bytes))
    }

    /// Whether even the disk cannot keep up with the writers, so that they should be held back.
    pub fn is_overwhelmed(&self, keyspace: &Keyspace) -> bool {
        self.walker.is_overwhelmed(keyspace)
    }

    /// Abandons the snapshot.
    pub fn cancel(mut self, keyspace: &mut Keyspace) {
        self.walker.cancel(keyspace);
    }
}

impl Drop for SnapshotStream {
    fn drop(&mut self) {
        self.shared.update(|state| state.is_abandoned = true);
    }
}

/// The encoder's sink.
struct Spool {
    shared: Arc<Shared>,
    wake: Wake,
    spill_dir: PathBuf,
    spill: Option<File>,
    /// The part of the spill file that has yet to be read back.
    unread: std::ops::Range<u64>,
    length: u64,
}

impl Spool {
    /// Waits for room among the ready chunks. Returns false instead if `may_spill` and it is time to.
    fn wait_for_room(&self, may_spill: bool) -> io::Result<bool> {
        let is_full = |state: &State| state.ready.len() >= MAX_READY_CHUNKS;
        let state = self.shared.changed.wait_while(self.shared.lock(), |state| {
            is_full(state) && !state.is_abandoned && !(may_spill && (state.is_pressed || state.is_measuring))
        });
        match state.expect("the spool's lock is never held across a panic") {
            state if state.is_abandoned => Err(io::Error::other("the snapshot was cancelled")),
            state => Ok(!is_full(&state)),
        }
    }

    fn offer(&self, bytes: Vec<u8>) {
        self.shared.lock().ready.push_back(bytes);
        (self.wake)();
    }

    fn spill(&mut self, bytes: &[u8]) -> io::Result<()> {
        let file = match &self.spill {
            Some(file) => file,
            None => self.spill.insert(tempfile::tempfile_in(&self.spill_dir)?),
        };
        file.write_all_at(bytes, self.unread.end)?;
        self.unread.end += bytes.len() as u64;
        Ok(())
    }

    /// Reads one chunk back, and says whether there was one.
    fn unspill(&mut self) -> io::Result<bool> {
        let Some(file) = self.spill.as_ref().filter(|_| !self.unread.is_empty()) else { return Ok(false) };
        let mut bytes = vec![0; (self.unread.end - self.unread.start).min(CHUNK as u64) as usize];
        file.read_exact_at(&mut bytes, self.unread.start)?;
        self.unread.start += bytes.len() as u64;
        if self.unread.is_empty() {
            self.unread = 0..0;
        }
        self.offer(bytes);
        Ok(true)
    }

    fn finish(&mut self) -> io::Result<()> {
        self.shared.lock().length = Some(self.length);
        (self.wake)();
        while !self.unread.is_empty() {
            self.wait_for_room(false)?;
            self.unspill()?;
        }
        Ok(())
    }
}

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.length += bytes.len() as u64;
        while self.wait_for_room(true)? {
            if !self.unspill()? {
                self.offer(bytes.to_vec());
                return Ok(bytes.len());
            }
        }
        self.spill(bytes).map_err(crate::disk::naming(&self.spill_dir))?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
