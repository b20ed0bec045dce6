//! Tests that need the whole testbed.

mod addresses;
mod benchmark;
mod durability;
mod libraries;
mod nodes;
mod operator;

/// Undoes a disturbance when it is dropped, so that one failure does not fail the tests after it.
struct Undo<T, F: FnMut() -> T>(F);

impl<T, F: FnMut() -> T> Drop for Undo<T, F> {
    fn drop(&mut self) {
        (self.0)();
    }
}
