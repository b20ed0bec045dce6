//! What a load or a save on another thread shares with the thread that started it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};
use std::time::{Duration, Instant};

/// How far a load or a save has come, and the means to slow or stop it.
#[derive(Debug, Default)]
pub struct Progress {
    bytes: AtomicU64,
    total: AtomicU64,
    keys: AtomicU64,
    cancelled: AtomicBool,
    key_delay: AtomicI64,
}

impl Progress {
    /// Bytes read so far by a load.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// The bytes that a load has to read, or the keys that a save has to write. Zero until it is known.
    pub fn total(&self) -> u64 {
        self.total.load(Relaxed)
    }

    /// Keys loaded or saved so far.
    pub fn keys(&self) -> u64 {
        self.keys.load(Relaxed)
    }

    /// Asks the work to stop at the next opportunity.
    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    /// Whether [`Progress::cancel`] was called.
    pub fn is_cancelled(&self) -> bool {
        self.cancelled.load(Relaxed)
    }

    /// Slows the work down, as `key-load-delay` and `rdb-key-save-delay` do: a positive value is
    /// microseconds per key, and `-n` is one microsecond every `n` keys. It applies at once.
    pub fn set_key_delay(&self, delay: i64) {
        self.key_delay.store(delay, Relaxed);
    }

    pub(crate) fn set_total(&self, total: u64) {
        self.total.store(total, Relaxed);
    }

    pub(crate) fn add_bytes(&self, bytes: u64) {
        self.bytes.fetch_add(bytes, Relaxed);
    }

    /// Counts one key and serves its delay. Only the working thread calls this.
    #[inline]
    pub(crate) fn key_done(&self) {
        let keys = self.keys() + 1;
        self.keys.store(keys, Relaxed);
        if self.key_delay.load(Relaxed) != 0 {
            self.delay(keys);
        }
    }

    #[cold]
    fn delay(&self, keys: u64) {
        const NAP: Duration = Duration::from_millis(10);
        let started = Instant::now();
        while !self.is_cancelled() {
            let wanted = Duration::from_micros(match self.key_delay.load(Relaxed) {
                delay @ 0.. => delay.unsigned_abs(),
                every => u64::from(keys.is_multiple_of(every.unsigned_abs())),
            });
            match wanted.checked_sub(started.elapsed()) {
                Some(left) if !left.is_zero() => std::thread::sleep(left.min(NAP)),
                _ => break,
            }
        }
    }
}
