//! A string as a row of bits, numbered from the top bit of its first byte. Bits past its end are zero.

use std::ops::RangeInclusive;

/// The bit at `offset`.
pub fn get(bytes: &[u8], offset: u64) -> bool {
    bytes.get(byte_of(offset)).is_some_and(|byte| byte & mask_of(offset) != 0)
}

/// Sets the bit at `offset`, which must lie within `bytes`.
pub fn set(bytes: &mut [u8], offset: u64, bit: bool) {
    let (byte, mask) = (&mut bytes[byte_of(offset)], mask_of(offset));
    *byte = if bit { *byte | mask } else { *byte & !mask };
}

/// The index of the byte that holds a bit.
pub fn byte_of(offset: u64) -> usize {
    (offset / 8) as usize
}

fn mask_of(offset: u64) -> u8 {
    0x80 >> (offset % 8)
}

/// How many of the bits in `range`, which must lie within `bytes`, are set.
pub fn count(bytes: &[u8], range: RangeInclusive<u64>) -> u64 {
    let (first, last) = range.into_inner();
    let (words, tail) = bytes[byte_of(first)..=byte_of(last)].as_chunks();
    let in_words: u64 = words.iter().map(|&word| u64::from(u64::from_ne_bytes(word).count_ones())).sum();
    let in_tail: u32 = tail.iter().map(|byte| byte.count_ones()).sum();
    let outside = (first & !7..first).chain(last + 1..=last | 7).filter(|&offset| get(bytes, offset)).count();
    in_words + u64::from(in_tail) - outside as u64
}

/// The first offset in `range`, which must lie within `bytes`, that holds `bit`.
pub fn find(bytes: &[u8], bit: bool, range: RangeInclusive<u64>) -> Option<u64> {
    let (first, last) = range.into_inner();
    let search = |from: u64, through: u64| (from..=through).find(|&offset| get(bytes, offset) == bit);
    search(first, last.min(first | 7)).or_else(|| {
        let next = byte_of(first) + 1;
        let (words, _) = bytes[next..byte_of(last) + 1].as_chunks::<8>();
        let without_it = if bit { [0; 8] } else { [0xff; 8] };
        let skipped = words.iter().take_while(|&&word| word == without_it).count();
        search((next + skipped * 8) as u64 * 8, last)
    })
}

/// How `BITOP` combines its sources.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    And,
    Or,
    Xor,
    Not,
}

impl Operator {
    /// The result, which is as long as the longest source.
    pub fn apply(self, first: &[u8], others: &[&[u8]]) -> Vec<u8> {
        let mut result = first.to_vec();
        result.resize(others.iter().map(|other| other.len()).fold(first.len(), usize::max), 0);
        if self == Self::Not {
            result.iter_mut().for_each(|byte| *byte = !*byte);
        }
        for &other in others {
            let pairs = result.iter_mut().zip(other);
            match self {
                Self::And => {
                    pairs.for_each(|(byte, other)| *byte &= other);
                    result[other.len()..].fill(0);
                }
                Self::Or => pairs.for_each(|(byte, other)| *byte |= other),
                Self::Xor => pairs.for_each(|(byte, other)| *byte ^= other),
                Self::Not => unreachable!("NOT has one source"),
            }
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn counting_and_finding_agree_with_a_bit_by_bit_walk(
            runs in prop::collection::vec((prop_oneof![Just(0), Just(0xff), any::<u8>()], 1..20_usize), 1..5),
            ends: [u64; 2],
            bit: bool,
        ) {
            let bytes = Vec::from_iter(runs.into_iter().flat_map(|(byte, len)| vec![byte; len]));
            let [a, b] = ends.map(|end| end % (bytes.len() as u64 * 8));
            let range = a.min(b)..=a.max(b);
            let ones = range.clone().filter(|&offset| get(&bytes, offset)).count();
            prop_assert_eq!(count(&bytes, range.clone()), ones as u64);
            prop_assert_eq!(find(&bytes, bit, range.clone()), range.into_iter().find(|&at| get(&bytes, at) == bit));
        }
    }
}
