//! Loads an RDB that arrives piece by piece, without blocking whoever receives it.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};

use redoubt_store::Keyspace;

use crate::rdb::{self, Loaded, ReadOptions};
use crate::{Progress, Wake};

/// The backlog at which the caller should stop taking input.
const FULL: usize = 8 << 20;

type Outcome = Result<(Keyspace, Loaded), rdb::Error>;

/// A load on a thread of its own. Dropping it cancels the load, and that thread frees what it had.
pub struct Loader {
    input: Option<Sender<Vec<u8>>>,
    backlog: Arc<AtomicUsize>,
    outcome: Receiver<Outcome>,
    progress: Arc<Progress>,
}

impl Loader {
    /// Starts loading into `empty`. `wake` fires when there is room for input again, and at the end.
    pub fn start(mut empty: Keyspace, options: ReadOptions, wake: Wake) -> io::Result<Self> {
        let ((input, pieces), (report, outcome)) = (channel(), channel());
        let loader = Self { input: Some(input), backlog: Arc::default(), outcome, progress: Arc::default() };
        let (backlog, progress) = (loader.backlog.clone(), loader.progress.clone());
        std::thread::Builder::new().name("load".into()).spawn(move || {
            let mut source = Source { pieces, backlog, current: io::Cursor::default(), wake };
            let loaded = rdb::load(&mut source, &mut empty, &options, &progress);
            if loaded.is_ok() {
                // Only the caller's framing can tell that the transfer is over.
                let _ = io::copy(&mut source, &mut io::sink());
            }
            let _ = report.send(loaded.map(|loaded| (empty, loaded)));
            (source.wake)();
        })?;
        Ok(loader)
    }

    /// Queues the next bytes.
    pub fn push(&self, bytes: &[u8]) {
        if let Some(input) = self.input.as_ref().filter(|_| !bytes.is_empty()) {
            self.backlog.fetch_add(bytes.len(), Ordering::SeqCst);
            let _ = input.send(bytes.to_vec());
        }
    }

    /// Whether the load is far enough behind that the caller should wait for it.
    pub fn is_full(&self) -> bool {
        self.backlog.load(Ordering::SeqCst) >= FULL
    }

    /// Says that there are no more bytes.
    pub fn end(&mut self) {
        self.input = None;
    }

    /// The outcome, once. An error may come at any time, and the data only after [`Loader::end`].
    pub fn poll(&mut self) -> Option<Outcome> {
        self.outcome.try_recv().ok()
    }

    /// How far the load has come.
    pub fn progress(&self) -> &Progress {
        &self.progress
    }
}

impl Drop for Loader {
    fn drop(&mut self) {
        self.progress.cancel();
    }
}

struct Source {
    pieces: Receiver<Vec<u8>>,
    backlog: Arc<AtomicUsize>,
    current: io::Cursor<Vec<u8>>,
    wake: Wake,
}

impl Read for Source {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.current.position() == self.current.get_ref().len() as u64 {
            let Ok(next) = self.pieces.recv() else { return Ok(0) };
            let before = self.backlog.fetch_sub(next.len(), Ordering::SeqCst);
            if before >= FULL && before - next.len() < FULL {
                (self.wake)();
            }
            self.current = io::Cursor::new(next);
        }
        self.current.read(out)
    }
}
