//! The process's allocator, which counts what it hands out.
//!
//! Invariant: only the thread that called [`adopt_thread`] writes `OWNER_BYTES`, so the hot path needs
//! no atomic read-modify-write. Either counter may wrap, as one thread frees what another allocated;
//! their sum is exact.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use libmimalloc_sys as mimalloc;

/// A counter on a cache line of its own.
#[repr(align(64))]
struct Counter(AtomicUsize);

static OWNER_BYTES: Counter = Counter(AtomicUsize::new(0));
static OTHER_BYTES: Counter = Counter(AtomicUsize::new(0));
static ADOPTED: AtomicBool = AtomicBool::new(false);

thread_local! {
    static IS_OWNER: Cell<bool> = const { Cell::new(false) };
}

/// mimalloc, counted by the size of the blocks that it really uses. Install it with `#[global_allocator]`.
pub struct CountingAllocator;

/// What mimalloc guarantees without being asked.
const NATURAL_ALIGN: usize = 8;

/// The option for the milliseconds that a free page is kept, which the bindings do not name.
const PURGE_DELAY: mimalloc::mi_option_t = 15;
const NEVER: std::ffi::c_long = 1 << 50;

// SAFETY: every call goes to mimalloc with the layout's size and at least its alignment.
unsafe impl GlobalAlloc for CountingAllocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: any size may be asked for.
        let mut block = unsafe { mimalloc::mi_malloc(layout.size()) };
        // A block whose size is a multiple of the alignment is nearly always aligned. Asking for that by name
        // would take the next size class.
        if layout.align() > NATURAL_ALIGN && block.addr() & (layout.align() - 1) != 0 {
            // SAFETY: the block is not used again, and a layout's alignment is a power of two.
            unsafe {
                mimalloc::mi_free(block);
                block = mimalloc::mi_malloc_aligned(layout.size(), layout.align());
            }
        }
        counted(block.cast(), allocated_size(layout.size()))
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: a layout's alignment is a power of two.
        let block = unsafe { mimalloc::mi_zalloc_aligned(layout.size(), layout.align()) };
        counted(block.cast(), allocated_size(layout.size()))
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        counted(block, allocated_size(layout.size()).wrapping_neg());
        // SAFETY: the caller got `block` from this allocator.
        unsafe { mimalloc::mi_free(block.cast()) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let (old, new) = (allocated_size(layout.size()), allocated_size(size));
        if old == new {
            return block;
        }
        // mimalloc would keep a block that shrinks by less than half, which the count could not follow.
        // SAFETY: the caller got `block` from this allocator with `layout`, and promises that `size` is valid.
        unsafe {
            let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}

#[inline]
fn counted(block: *mut u8, bytes: usize) -> *mut u8 {
    if block.is_null() {
    } else if IS_OWNER.get() {
        OWNER_BYTES.0.store(OWNER_BYTES.0.load(Relaxed).wrapping_add(bytes), Relaxed);
    } else {
        OTHER_BYTES.0.fetch_add(bytes, Relaxed);
    }
    block
}

/// Makes counting cheapest on the calling thread. Only the first call has an effect.
pub fn adopt_thread() {
    if !ADOPTED.swap(true, Relaxed) {
        IS_OWNER.set(true);
    }
}

/// The bytes allocated and not yet freed, if [`CountingAllocator`] is installed.
#[inline]
pub fn used() -> usize {
    OWNER_BYTES.0.load(Relaxed).wrapping_add(OTHER_BYTES.0.load(Relaxed))
}

/// The bytes of memory, other than mapped files, that the kernel holds for the process. 0 if it does not say.
pub fn resident() -> usize {
    reported_size("/proc/self/status", "RssAnon:")
}

/// The size in bytes on the line of a `/proc` file that starts with `label`, or 0.
pub fn reported_size(path: &str, label: &str) -> usize {
    let text = std::fs::read_to_string(path).unwrap_or_default();
    let size =
        text.lines().find_map(|line| line.strip_prefix(label)?.strip_suffix("kB")?.trim().parse().ok());
    size.unwrap_or(0_usize) * 1024
}

/// The size of the block that a request for `size` bytes takes.
#[inline]
pub fn allocated_size(size: usize) -> usize {
    match size {
        // Whole words, then three significant bits. A call into the allocator would cost more than this.
        ..=64 => size.max(1).next_multiple_of(NATURAL_ALIGN),
        65..=0x1_0000 => ((size - 1) | ((1 << ((size - 1).ilog2() - 2)) - 1)) + 1,
        // SAFETY: this only computes.
        _ => unsafe { mimalloc::mi_good_size(size) },
    }
}

/// Keeps free pages until [`release_free_pages`]. Otherwise they go back from within whichever call to the allocator
/// comes a second later, and a gigabyte takes a quarter of a second. Call it before any other thread starts.
pub fn hold_free_pages() {
    // SAFETY: no other thread reads the options yet.
    unsafe { mimalloc::mi_option_set(PURGE_DELAY, NEVER) }
}

/// Gives up the empty pages that the calling thread keeps for itself.
pub fn pool_free_pages() {
    // SAFETY: it may be called at any time, from any thread.
    unsafe { mimalloc::mi_collect(false) }
}

/// Returns to the operating system the empty pages of the calling thread, and those that others have given up.
pub fn release_free_pages() {
    // SAFETY: both may be called at any time, from any thread.
    unsafe {
        mimalloc::mi_thread_init();
        mimalloc::mi_collect(true);
    }
}

/// Starts loading the cache line at `address`, which need not be valid.
#[inline]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and SSE is part of x86-64.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
}

/// Starts loading every cache line of `items`.
#[inline]
pub(crate) fn prefetch_all<T>(items: &[T]) {
    (0..size_of_val(items)).step_by(64).for_each(|offset| prefetch(items.as_ptr().wrapping_byte_add(offset)));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_unnamed_option_is_the_delay_of_a_second() {
        // SAFETY: nothing sets an option in these tests.
        assert_eq!(unsafe { mimalloc::mi_option_get(PURGE_DELAY) }, 1000);
    }

    #[test]
    fn sizes_are_those_of_the_allocator() {
        for size in 1..=0x1_1000 {
            // SAFETY: this only computes.
            assert_eq!(allocated_size(size), unsafe { mimalloc::mi_good_size(size) }, "{size}");
        }
    }

    #[test]
    fn an_aligned_block_takes_what_is_counted_for_it() {
        for lines in 1..=128 {
            let layout = Layout::from_size_align(allocated_size(64 * lines), 64).unwrap();
            // SAFETY: the block is freed once, with its layout.
            unsafe {
                let block = CountingAllocator.alloc(layout);
                assert_eq!((block.addr() % 64, mimalloc::mi_usable_size(block.cast())), (0, layout.size()));
                CountingAllocator.dealloc(block, layout);
            }
        }
    }
}
