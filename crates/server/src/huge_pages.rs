//! Whether the process gets transparent huge pages. With them, one fault clears two megabytes while a client waits.
//!
//! Invariant: what runs before `main` makes one system call, and needs nothing that has to be initialized.
#![allow(unsafe_code)]

use nix::sys::prctl::set_thp_disable;
use redoubt_config::Config;

/// The allocator sets itself up before `main`, and its first allocation would take a whole huge page.
#[used]
// SAFETY: the loader calls each function of this section once, with arguments that it is free to ignore.
#[unsafe(link_section = ".preinit_array")]
static BEFORE_THE_ALLOCATOR: extern "C" fn() = start_without;

extern "C" fn start_without() {
    _ = set_thp_disable(true);
}

/// Follows `disable-thp`.
pub fn configure(config: &Config) {
    if let Err(error) = set_thp_disable(config.disable_thp) {
        log::warn!("Cannot apply disable-thp: {error}");
    }
}
