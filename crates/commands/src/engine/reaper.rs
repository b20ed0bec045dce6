//! Frees large values and returns pages on another thread, so that no client waits for it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use redoubt_store::{Entry, Garbage, memory};

/// Up to this many allocations, freeing is cheaper than handing over.
const FREE_IN_PLACE: usize = 64;

/// What another thread frees waits on its pages until their owner takes it back, block by block. So while the reaper
/// works, the main thread looks this often, and does that whenever this many bytes have gathered.
const FOLLOW_PERIOD: Duration = Duration::from_millis(1);
const FOLLOW_BYTES: usize = 2 << 20;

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

enum Job {
    Free { value: Box<dyn Send>, objects: usize, bytes: usize },
    ReleasePages,
}

#[derive(Default)]
struct Counters {
    pending_objects: AtomicUsize,
    pending_bytes: AtomicUsize,
    freed_objects: AtomicU64,
}

#[derive(Default)]
pub(crate) struct Reaper {
    /// The thread starts with the first job.
    queue: Option<mpsc::Sender<Job>>,
    counters: Arc<Counters>,
    /// The most memory in use since the main thread last took freed blocks back.
    high_water: usize,
}

impl Reaper {
    /// Frees an entry, and says whether that was left to the other thread.
    #[inline]
    pub fn free(&mut self, entry: Entry, freeing: Freeing) -> bool {
        let is_deferred = freeing == Freeing::Lazily && entry.allocations() > FREE_IN_PLACE;
        if is_deferred {
            self.defer(1, entry.memory_usage(), Box::new(entry));
        }
        is_deferred
    }

    /// Frees whole databases.
    pub fn free_garbage(&mut self, garbage: Option<Garbage>, freeing: Freeing) {
        if let Some(garbage) = garbage.filter(|_| freeing == Freeing::Lazily) {
            self.defer(garbage.keys(), 0, Box::new(garbage));
        }
    }

    /// Returns free pages to the operating system, once all that is pending has been freed.
    pub fn release_free_pages(&mut self) {
        self.submit(Job::ReleasePages);
    }

    /// Keeps up with the other thread, so that the allocator does not find all of its work at once.
    #[inline]
    pub fn follow(&mut self) {
        if self.pending_objects() > 0 {
            let used = memory::used();
            self.high_water = self.high_water.max(used);
            if self.high_water - used > FOLLOW_BYTES {
                self.high_water = used;
                memory::pool_free_pages();
            }
        }
    }

    /// How soon [`Reaper::follow`] has to be called again.
    pub fn follow_within(&self) -> Option<Duration> {
        (self.pending_objects() > 0).then_some(FOLLOW_PERIOD)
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

    fn defer(&mut self, objects: usize, bytes: usize, value: Box<dyn Send>) {
        self.counters.pending_objects.fetch_add(objects, Relaxed);
        self.counters.pending_bytes.fetch_add(bytes, Relaxed);
        self.submit(Job::Free { value, objects, bytes });
    }

    fn submit(&mut self, job: Job) {
        let queue = self.queue.get_or_insert_with(|| {
            let ((queue, jobs), counters) = (mpsc::channel::<Job>(), self.counters.clone());
            let thread = std::thread::Builder::new().name("reaper".into());
            if let Err(error) = thread.spawn(move || jobs.into_iter().for_each(|job| job.run(&counters))) {
                log::warn!("Large values will be freed in place, as no thread could be started: {error}");
            }
            queue
        });
        if let Err(mpsc::SendError(job)) = queue.send(job) {
            job.run(&self.counters);
        }
    }
}

impl Job {
    fn run(self, counters: &Counters) {
        match self {
            Self::Free { value, objects, bytes } => {
                drop(value);
                counters.freed_objects.fetch_add(objects as u64, Relaxed);
                counters.pending_bytes.fetch_sub(bytes, Relaxed);
                counters.pending_objects.fetch_sub(objects, Relaxed);
            }
            Self::ReleasePages => memory::release_free_pages(),
        }
    }
}
