//! Resizing buffers without the slack that doubling leaves.

use std::ops::Range;

/// What the allocator hands out for a request of `bytes`: it has four sizes per power of two.
pub(crate) fn size_class(bytes: usize) -> usize {
    bytes.next_multiple_of((bytes.next_power_of_two() / 8).max(8))
}

/// Makes room for `extra` more items, growing only to the allocator's next size.
#[inline]
pub(crate) fn reserve<T>(items: &mut Vec<T>, extra: usize) {
    let needed = items.len() + extra;
    if needed > items.capacity() {
        items.reserve_exact(size_class(needed * size_of::<T>()) / size_of::<T>() - items.len());
    }
}

/// Gives memory back once a third of it is unused.
#[inline]
pub(crate) fn trim<T>(items: &mut Vec<T>) {
    if items.capacity() > items.len() + items.len() / 2 + 4 {
        // An allocator may shrink in place and keep the whole block, so move to a new one.
        let mut smaller = Vec::new();
        reserve(&mut smaller, items.len());
        smaller.append(items);
        *items = smaller;
    }
}

/// Replaces `range` of an exact-size buffer by a gap of `len` bytes, which the caller fills.
pub(super) fn splice(buffer: &mut Box<[u8]>, range: Range<usize>, len: usize) -> &mut [u8] {
    if len != range.len() {
        let mut bytes = std::mem::take(buffer).into_vec();
        let old_len = bytes.len();
        let new_len = old_len - range.len() + len;
        if new_len > old_len {
            bytes.reserve_exact(new_len - old_len);
            bytes.resize(new_len, 0);
        }
        bytes.copy_within(range.end..old_len, range.start + len);
        bytes.truncate(new_len);
        *buffer = bytes.into_boxed_slice();
    }
    &mut buffer[range.start..range.start + len]
}
