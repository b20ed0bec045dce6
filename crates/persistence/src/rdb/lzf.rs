//! LZF, the compression of strings in an RDB.
//!
//! A control byte below 32 is followed by that many literal bytes plus one. Otherwise its top three
//! bits hold a match's length less two (7 means "add the next byte"), and its low five bits with the
//! following byte hold the distance back, less one.

const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 1 << 13;
const MIN_MATCH: usize = 4;
const MAX_MATCH: usize = 2 + 7 + 255;
const TABLE_BITS: u32 = 13;

/// Compresses one string after another.
pub(crate) struct Compressor {
    /// Where each hash of four bytes was last seen, modulo 65,536. Every candidate is verified,
    /// so leftovers from earlier strings are harmless and the table is never cleared.
    last_seen: Box<[u16; 1 << TABLE_BITS]>,
    output: Vec<u8>,
}

impl Compressor {
    pub fn new() -> Self {
        Self { last_seen: Box::new([0; 1 << TABLE_BITS]), output: Vec::new() }
    }

    /// The compressed form of `input`, unless it would not pay for its longer header.
    pub fn compress(&mut self, input: &[u8]) -> Option<&[u8]> {
        let output = &mut self.output;
        output.clear();
        let (mut at, mut literals_from, mut misses) = (0, 0, 0);
        while let Some(word) = input.get(at..).and_then(<[u8]>::first_chunk::<MIN_MATCH>) {
            let hash = u32::from_le_bytes(*word).wrapping_mul(0x9e37_79b1) >> (32 - TABLE_BITS);
            let seen = std::mem::replace(&mut self.last_seen[hash as usize], at as u16);
            let distance = usize::from((at as u16).wrapping_sub(seen));
            if distance == 0 || distance > at.min(MAX_DISTANCE) || !input[at - distance..].starts_with(word) {
                // Stride over data that is not compressing.
                misses += 1;
                at += 1 + misses / 32;
                continue;
            }
            let ahead = &input[at..input.len().min(at + MAX_MATCH)];
            let length = ahead.iter().zip(&input[at - distance..]).take_while(|(a, b)| a == b).count();
            push_literals(output, &input[literals_from..at]);
            let [low, high] = ((distance - 1) as u16).to_le_bytes();
            match length - 2 {
                short @ ..7 => output.extend([(short as u8) << 5 | high, low]),
                long => output.extend([7 << 5 | high, (long - 7) as u8, low]),
            }
            at += length;
            (literals_from, misses) = (at, 0);
        }
        if literals_from == 0 {
            return None;
        }
        push_literals(output, &input[literals_from..]);
        (output.len() + 4 < input.len()).then_some(output)
    }
}

fn push_literals(output: &mut Vec<u8>, literals: &[u8]) {
    for run in literals.chunks(MAX_LITERALS) {
        output.push(run.len() as u8 - 1);
        output.extend_from_slice(run);
    }
}

/// Replaces `output` with the expansion of `input`, if that is well formed and `length` bytes long.
pub(crate) fn decompress(mut input: &[u8], length: usize, output: &mut Vec<u8>) -> Option<()> {
    output.clear();
    // Three bytes expand to at most one full match, so a larger claim is false.
    if length / (MAX_MATCH / 3) > input.len() {
        return None;
    }
    output.try_reserve(length.min(1 << 20)).ok()?;
    while let Some(&control) = input.split_off_first() {
        let control = usize::from(control);
        if control < MAX_LITERALS {
            output.extend_from_slice(input.split_off(..=control)?);
        } else {
            let mut left = (control >> 5) + 2;
            if left == 9 {
                left += usize::from(*input.split_off_first()?);
            }
            let distance = ((control & 31) << 8 | usize::from(*input.split_off_first()?)) + 1;
            let from = output.len().checked_sub(distance)?;
            if distance == 1 {
                output.resize(output.len() + left, output[from]);
                left = 0;
            }
            // A match may overlap its own output; each pass doubles what there is to copy.
            while left > 0 {
                let step = left.min(output.len() - from);
                output.extend_from_within(from..from + step);
                left -= step;
            }
        }
        if output.len() > length {
            return None;
        }
    }
    (output.len() == length).then_some(())
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_run_shrinks_to_a_few_bytes() {
        let packed = Compressor::new().compress(&[b'x'; 100]).unwrap().to_vec();
        assert_eq!(packed, [0, b'x', 0xe0, 90, 0]);
    }

    #[test]
    fn a_false_length_is_refused_before_anything_is_allocated() {
        let mut output = Vec::new();
        assert_eq!(decompress(&[0, b'x'], usize::MAX, &mut output), None);
        assert_eq!(output.capacity(), 0);
    }

    proptest! {
        #[test]
        fn compression_round_trips(strings in vec(vec((vec(any::<u8>(), 1..40), 1..400usize), 0..12), 1..3)) {
            let (mut compressor, mut output) = (Compressor::new(), Vec::new());
            for runs in strings {
                let input: Vec<u8> = runs.iter().flat_map(|(run, times)| run.repeat(*times)).collect();
                if let Some(packed) = compressor.compress(&input) {
                    prop_assert_eq!(decompress(packed, input.len(), &mut output), Some(()));
                    prop_assert_eq!(&output, &input);
                }
            }
        }

        #[test]
        fn noise_expands_to_the_stated_length_or_not_at_all(input in vec(any::<u8>(), 0..20), length in 0..40usize) {
            let mut output = Vec::new();
            prop_assert!(decompress(&input, length, &mut output).is_none() || output.len() == length);
        }
    }
}
