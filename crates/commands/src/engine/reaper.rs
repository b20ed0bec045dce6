//! Frees large values on another thread, so that no client waits for it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, mpsc};

use redoubt_store::{Entry, Garbage};

/// Up to this many allocations, freeing is cheaper than handing over.
const FREE_IN_PLACE: usize = 64;

/// Whether the caller wants memory back before its command returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freeing {
    AtOnce,
    Lazily,
}

impl Freeing {
    /// What one of the `lazyfree-lazy-*` directives asks for.
    #[inline]
    pub fn lazily_if(directive: bool) -> Self {
        if directive { Self::Lazily } else { Self::AtOnce }
    }
}

struct Load {
    value: Box<dyn Send>,
    objects: usize,
    bytes: usize,
}

#[derive(Default)]
struct Counters {
    pending_objects: AtomicUsize,
    pending_bytes: AtomicUsize,
    freed_objects: AtomicU64,
}

#[derive(Default)]
pub(crate) struct Reaper {
    /// The thread starts with the first load.
    queue: Option<mpsc::Sender<Load>>,
    counters: Arc<Counters>,
}

impl Reaper {
    /// Frees an entry, and says whether that was left to the other thread.
    #[inline]
    pub fn free(&mut self, entry: Entry, freeing: Freeing) -> bool {
        let is_deferred = freeing == Freeing::Lazily && entry.allocations() > FREE_IN_PLACE;
        if is_deferred {
            self.defer(Load { objects: 1, bytes: entry.memory_usage(), value: Box::new(entry) });
        }
        is_deferred
    }

    /// Frees whole databases.
    pub fn free_garbage(&mut self, garbage: Option<Garbage>, freeing: Freeing) {
        if let Some(garbage) = garbage.filter(|_| freeing == Freeing::Lazily) {
            self.defer(Load { objects: garbage.keys(), bytes: 0, value: Box::new(garbage) });
        }
    }

    pub fn pending_objects(&self) -> usize {
        self.counters.pending_objects.load(Relaxed)
    }

    /// The bytes of the single values that are about to be freed.
    pub fn pending_bytes(&self) -> usize {
        self.counters.pending_bytes.load(Relaxed)
    }

    pub fn freed_objects(&self) -> u64 {
        self.counters.freed_objects.load(Relaxed)
    }

    pub fn reset_statistics(&self) {
        self.counters.freed_objects.store(0, Relaxed);
    }

    fn defer(&mut self, load: Load) {
        self.counters.pending_objects.fetch_add(load.objects, Relaxed);
        self.counters.pending_bytes.fetch_add(load.bytes, Relaxed);
        let queue = self.queue.get_or_insert_with(|| {
            let ((queue, loads), counters) = (mpsc::channel(), self.counters.clone());
            let thread = std::thread::Builder::new().name("reaper".into());
            if let Err(error) = thread.spawn(move || loads.into_iter().for_each(|load| counters.reap(load))) {
                log::warn!("Large values will be freed in place, as no thread could be started: {error}");
            }
            queue
        });
        if let Err(mpsc::SendError(load)) = queue.send(load) {
            self.counters.reap(load);
        }
    }
}

impl Counters {
    fn reap(&self, load: Load) {
        drop(load.value);
        self.freed_objects.fetch_add(load.objects as u64, Relaxed);
        self.pending_bytes.fetch_sub(load.bytes, Relaxed);
        self.pending_objects.fetch_sub(load.objects, Relaxed);
    }
}
