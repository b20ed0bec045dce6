//! Sets of integers: a sorted array, of the narrowest width that fits, in a [`Packed`] whose mode is that width.

use crate::parts::Packed;

/// Whether `packed` is such an array. An empty set counts as one.
pub(super) fn holds(packed: &Packed) -> bool {
    packed.mode() != 0 || packed.len() == 0
}

fn width_of(number: i64) -> u8 {
    match number {
        -0x8000..0x8000 => 2,
        -0x8000_0000..0x8000_0000 => 4,
        _ => 8,
    }
}

pub(super) fn get(packed: &Packed, index: usize) -> i64 {
    let body = packed.body();
    match packed.mode() {
        2 => i16::from_le_bytes(body.as_chunks().0[index]).into(),
        4 => i32::from_le_bytes(body.as_chunks().0[index]).into(),
        _ => i64::from_le_bytes(body.as_chunks().0[index]),
    }
}

pub(super) fn iter(packed: &Packed) -> impl Iterator<Item = i64> {
    (0..packed.len()).map(|index| get(packed, index))
}

/// The index of `number`, or else where it belongs.
pub(super) fn search(packed: &Packed, number: i64) -> Result<usize, usize> {
    let body = packed.body();
    match packed.mode() {
        2 => body.as_chunks().0.binary_search_by_key(&number, |&bytes| i16::from_le_bytes(bytes).into()),
        4 => body.as_chunks().0.binary_search_by_key(&number, |&bytes| i32::from_le_bytes(bytes).into()),
        _ => body.as_chunks().0.binary_search_by_key(&number, |&bytes| i64::from_le_bytes(bytes)),
    }
}

pub(super) fn from_sorted(numbers: &[i64]) -> Packed {
    let width = numbers.iter().copied().map(width_of).max().unwrap_or(2);
    let bytes = numbers.iter().flat_map(|number| number.to_le_bytes().into_iter().take(width.into()));
    Packed::from_body(&bytes.collect::<Vec<_>>(), numbers.len(), width)
}

pub(super) fn insert(packed: &mut Packed, index: usize, number: i64) {
    if width_of(number) > packed.mode() {
        let mut numbers: Vec<_> = iter(packed).collect();
        numbers.insert(index, number);
        *packed = from_sorted(&numbers);
    } else {
        let width = usize::from(packed.mode());
        let gap = packed.splice(index * width..index * width, width, packed.len() + 1);
        gap.copy_from_slice(&number.to_le_bytes()[..width]);
    }
}

pub(super) fn remove(packed: &mut Packed, index: usize) {
    let width = usize::from(packed.mode());
    packed.remove(index * width..(index + 1) * width);
}
