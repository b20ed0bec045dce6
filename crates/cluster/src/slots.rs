//! Hash slots, singly and in sets.

use std::fmt;
use std::ops::{BitAnd, BitOr, RangeInclusive, Sub};
use std::sync::{Arc, LazyLock};

const WORDS: usize = Slot::COUNT / 64;

/// One of the 16,384 parts of the keyspace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(u16);

impl Slot {
    /// How many slots there are.
    pub const COUNT: usize = 16384;

    /// The slot with this number, if there is one.
    pub fn new(number: impl TryInto<u16>) -> Option<Self> {
        number.try_into().ok().filter(|&number| usize::from(number) < Self::COUNT).map(Self)
    }

    /// The slot that a key's CRC16 selects.
    pub fn of_hash(crc: u16) -> Self {
        Self(crc % Self::COUNT as u16)
    }

    /// The slot's number.
    pub fn number(self) -> u16 {
        self.0
    }

    /// The slots from this one to `last`, both included.
    pub fn through(self, last: Slot) -> impl Iterator<Item = Slot> {
        (self.0..=last.0).map(Slot)
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A set of slots. Every bus message carries one, so clones share their bitmap.
#[derive(Clone, Eq)]
pub struct SlotSet {
    words: Arc<[u64; WORDS]>,
    len: usize,
}

impl SlotSet {
    /// The size of the bitmap on the wire.
    pub(crate) const BYTES: usize = Slot::COUNT / 8;

    fn from_words(words: [u64; WORDS]) -> Self {
        match words.iter().map(|word| word.count_ones() as usize).sum() {
            0 => Self::default(),
            len => Self { words: Arc::new(words), len },
        }
    }

    pub(crate) fn from_bitmap(bitmap: &[u8; Self::BYTES]) -> Self {
        let (chunks, _) = bitmap.as_chunks();
        Self::from_words(std::array::from_fn(|index| u64::from_le_bytes(chunks[index])))
    }

    pub(crate) fn write_bitmap(&self, out: &mut Vec<u8>) {
        for word in self.words.iter() {
            out.extend_from_slice(&word.to_le_bytes());
        }
    }

    /// Reads what [`SlotSet::join`] wrote. A range may also be a single number.
    pub fn parse(text: &str, separator: char) -> Option<Self> {
        let mut slots = Vec::new();
        for range in text.split(separator).filter(|range| !range.is_empty()) {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            let (first, last) =
                (Slot::new(first.parse::<u16>().ok()?)?, Slot::new(last.parse::<u16>().ok()?)?);
            slots.push((first <= last).then_some((first, last))?);
        }
        Some(slots.into_iter().flat_map(|(first, last)| first.through(last)).collect())
    }

    /// The ranges as `first-last`, with `separator` between them.
    pub fn join(&self, separator: &str) -> String {
        let ranges: Vec<_> =
            self.ranges().map(|range| format!("{}-{}", range.start(), range.end())).collect();
        ranges.join(separator)
    }

    /// How many slots the set holds.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether the set holds no slot.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether the set holds every slot.
    pub fn is_full(&self) -> bool {
        self.len == Slot::COUNT
    }

    /// Whether the set holds `slot`.
    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        self.words[usize::from(slot.0) / 64] >> (slot.0 % 64) & 1 == 1
    }

    /// Adds `slot`, and tells whether it is new.
    pub fn insert(&mut self, slot: Slot) -> bool {
        let new = !self.contains(slot);
        if new {
            Arc::make_mut(&mut self.words)[usize::from(slot.0) / 64] |= 1 << (slot.0 % 64);
            self.len += 1;
        }
        new
    }

    /// Whether the two sets share a slot.
    pub fn intersects(&self, other: &Self) -> bool {
        !self.is_empty()
            && !other.is_empty()
            && self.words.iter().zip(other.words.iter()).any(|(a, b)| a & b != 0)
    }

    /// The slots in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = Slot> + '_ {
        let words = if self.is_empty() { &[] } else { &self.words[..] };
        words.iter().enumerate().flat_map(|(index, &word)| {
            let without_lowest = |&bits: &u64| Some(bits & bits.wrapping_sub(1));
            std::iter::successors(Some(word), without_lowest)
                .take_while(|&bits| bits != 0)
                .map(move |bits| Slot((index * 64) as u16 + bits.trailing_zeros() as u16))
        })
    }

    /// The longest runs of consecutive slots, in ascending order.
    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<Slot>> + '_ {
        let mut from = if self.is_empty() { Slot::COUNT } else { 0 };
        std::iter::from_fn(move || {
            let first = self.seek(from, 0)?;
            from = self.seek(first, u64::MAX).unwrap_or(Slot::COUNT);
            Some(Slot(first as u16)..=Slot(from as u16 - 1))
        })
    }

    /// The first position at or after `from` whose bit differs from those of `skipped`.
    fn seek(&self, from: usize, skipped: u64) -> Option<usize> {
        (from / 64..WORDS).find_map(|index| {
            let mask = if index == from / 64 { u64::MAX << (from % 64) } else { u64::MAX };
            let bits = (self.words[index] ^ skipped) & mask;
            (bits != 0).then(|| index * 64 + bits.trailing_zeros() as usize)
        })
    }

    fn without(&self, other: &Self) -> Self {
        if self == other {
            Self::default()
        } else if self.intersects(other) {
            self.combine(other, |a, b| a & !b)
        } else {
            self.clone()
        }
    }

    fn combine(&self, other: &Self, bits: impl Fn(u64, u64) -> u64) -> Self {
        Self::from_words(std::array::from_fn(|index| bits(self.words[index], other.words[index])))
    }
}

impl Default for SlotSet {
    fn default() -> Self {
        static EMPTY: LazyLock<Arc<[u64; WORDS]>> = LazyLock::new(|| Arc::new([0; WORDS]));
        Self { words: EMPTY.clone(), len: 0 }
    }
}

impl PartialEq for SlotSet {
    fn eq(&self, other: &Self) -> bool {
        self.len == other.len && (Arc::ptr_eq(&self.words, &other.words) || self.words == other.words)
    }
}

impl BitOr for &SlotSet {
    type Output = SlotSet;

    fn bitor(self, other: Self) -> SlotSet {
        match (self.is_empty(), other.is_empty()) {
            (true, _) => other.clone(),
            (_, true) => self.clone(),
            _ => self.combine(other, |a, b| a | b),
        }
    }
}

impl BitAnd for &SlotSet {
    type Output = SlotSet;

    fn bitand(self, other: Self) -> SlotSet {
        if self.intersects(other) { self.combine(other, |a, b| a & b) } else { SlotSet::default() }
    }
}

impl Sub for &SlotSet {
    type Output = SlotSet;

    fn sub(self, other: Self) -> SlotSet {
        self.without(other)
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        let mut words = [0; WORDS];
        for Slot(number) in slots {
            words[usize::from(number) / 64] |= 1 << (number % 64);
        }
        Self::from_words(words)
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{}]", self.join(" "))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    fn model() -> impl Strategy<Value = BTreeSet<Slot>> {
        prop::collection::vec((0..16384u16, 0..200u16), 0..8).prop_map(|runs| {
            runs.into_iter()
                .flat_map(|(first, length)| first..=first + length)
                .filter_map(Slot::new)
                .collect()
        })
    }

    proptest! {
        #[test]
        fn a_slot_set_behaves_as_an_ordered_set(a in model(), b in model()) {
            let (x, y): (SlotSet, SlotSet) = (a.iter().copied().collect(), b.iter().copied().collect());
            prop_assert!((&x | &y).iter().eq(&a | &b));
            prop_assert!((&x & &y).iter().eq(&a & &b));
            prop_assert!((&x - &y).iter().eq(&a - &b));
            prop_assert_eq!(x.len(), a.len());
            prop_assert_eq!(SlotSet::parse(&x.join(","), ','), Some(x));
        }
    }

    #[test]
    fn ranges_are_as_long_as_they_can_be() {
        assert_eq!(SlotSet::from_words([u64::MAX; WORDS]).join(" "), "0-16383");
        assert_eq!(SlotSet::parse("63 64 0-1 16383", ' ').unwrap().join(" "), "0-1 63-64 16383-16383");
    }

    #[test]
    fn bad_ranges_are_refused() {
        for text in ["16384", "5-4", "-1", "1-", "a"] {
            assert_eq!(SlotSet::parse(text, ' '), None, "{text}");
        }
    }
}
