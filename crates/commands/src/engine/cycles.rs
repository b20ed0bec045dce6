//! The processor's cycle counter, which is several times cheaper to read than the system's clock.
//!
//! Invariant: nothing is assumed of the value. It may stand still or jump; [`super::Clock`] bounds the harm.
#![allow(unsafe_code)]

/// The counter, or 0 on a processor for which none is known.
#[inline]
pub(super) fn read() -> u64 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the instruction touches no memory, and Linux lets programs use it.
    return unsafe { std::arch::x86_64::_rdtsc() };
    #[cfg(target_arch = "aarch64")]
    // SAFETY: the register is read-only, and Linux lets programs read it.
    return unsafe {
        let count: u64;
        std::arch::asm!("mrs {}, cntvct_el0", out(reg) count, options(nomem, nostack, preserves_flags));
        count
    };
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    0
}
