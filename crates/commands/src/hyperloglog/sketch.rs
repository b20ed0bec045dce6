//! A HyperLogLog as Redis stores it in a string, which clients can read, copy and damage.
//!
//! The header is `HYLL`, the encoding, three unused bytes, and the last count (little-endian, with its
//! top bit set once it is stale). The registers follow.

use super::registers::{self, Registers};
use super::sparse::Raised;
use super::{dense, sparse};

const MAGIC: &[u8; 4] = b"HYLL";
const HEADER_LEN: usize = 16;
const ENCODING_AT: usize = 4;
const COUNT_AT: usize = 8;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const STALE: u64 = 1 << 63;

/// The runs of a sparse sketch do not add up to its registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Corrupt;

/// A string whose header is that of a sketch.
#[derive(Debug)]
pub struct Sketch<B>(B);

/// The string of a sketch of no elements.
pub fn empty() -> Vec<u8> {
    [&MAGIC[..], &[SPARSE, 0, 0, 0], &[0; 8], &sparse::EMPTY].concat()
}

impl<B: AsRef<[u8]>> Sketch<B> {
    pub fn new(string: B) -> Option<Self> {
        let (header, body) = string.as_ref().split_at_checked(HEADER_LEN)?;
        let is_known =
            header[ENCODING_AT] == SPARSE || (header[ENCODING_AT] == DENSE && body.len() == dense::LEN);
        (header.starts_with(MAGIC) && is_known).then_some(Self(string))
    }

    pub fn is_dense(&self) -> bool {
        self.0.as_ref()[ENCODING_AT] == DENSE
    }

    /// The encoded registers.
    pub fn body(&self) -> &[u8] {
        &self.0.as_ref()[HEADER_LEN..]
    }

    /// The count, if no register has changed since it was worked out.
    pub fn cached_count(&self) -> Option<u64> {
        Some(self.count_field()).filter(|count| count & STALE == 0)
    }

    /// Raises each of `registers` to its counterpart here.
    pub fn merge_into(&self, registers: &mut Registers) -> Result<(), Corrupt> {
        if !self.is_dense() {
            return sparse::merge_into(self.body(), registers);
        }
        dense::merge_into(self.body(), registers);
        Ok(())
    }

    pub fn registers(&self) -> Result<Registers, Corrupt> {
        let mut registers = [0; registers::COUNT];
        self.merge_into(&mut registers).map(|()| registers)
    }

    fn count_field(&self) -> u64 {
        u64::from_le_bytes(*self.0.as_ref()[COUNT_AT..].first_chunk().expect("the header is whole"))
    }
}

impl Sketch<&mut Vec<u8>> {
    pub fn cache_count(&mut self, count: u64) {
        self.0[COUNT_AT..HEADER_LEN].copy_from_slice(&count.to_le_bytes());
    }

    pub fn forget_count(&mut self) {
        self.cache_count(self.count_field() | STALE);
    }

    /// Raises a register to `rank`, and says whether it was lower. The sketch turns dense rather than
    /// grow past `sparse_max_len` bytes.
    pub fn raise(&mut self, index: usize, rank: u8, sparse_max_len: usize) -> Result<bool, Corrupt> {
        if !self.is_dense() {
            match sparse::raise(self.0, HEADER_LEN, index, rank, sparse_max_len)? {
                Raised::NeedsDense => self.make_dense()?,
                raised => return Ok(raised == Raised::Yes),
            }
        }
        Ok(dense::raise(&mut self.0[HEADER_LEN..], index, rank))
    }

    pub fn make_dense(&mut self) -> Result<(), Corrupt> {
        self.registers().map(|registers| self.set_dense(&registers))
    }

    /// Replaces the registers.
    pub fn set_dense(&mut self, registers: &Registers) {
        self.0[ENCODING_AT] = DENSE;
        self.0.truncate(HEADER_LEN);
        self.0.reserve_exact(dense::LEN);
        self.0.extend(dense::encode(registers));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn both_encodings_hold_what_a_plain_array_does(
            raises in prop::collection::vec((prop_oneof![0..20_usize, 0..registers::COUNT], 1..4_u8), 0..200),
            sparse_max_len in 0..400_usize,
        ) {
            let (mut string, mut model) = (empty(), [0; registers::COUNT]);
            let mut sketch = Sketch::new(&mut string).unwrap();
            for (index, rank) in raises {
                prop_assert_eq!(sketch.raise(index, rank, sparse_max_len), Ok(model[index] < rank));
                model[index] = model[index].max(rank);
            }
            prop_assert!(sketch.registers() == Ok(model));
        }

        #[test]
        fn a_damaged_sparse_sketch_is_reported(extra in prop::collection::vec(any::<u8>(), 1..40), index in 0..registers::COUNT) {
            let mut string = [empty(), extra].concat();
            let mut sketch = Sketch::new(&mut string).unwrap();
            prop_assert!(sketch.registers().is_err());
            prop_assert_eq!(sketch.raise(index, 40, 3000), Err(Corrupt));
        }
    }
}
