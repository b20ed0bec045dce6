//! The dense encoding: six bits for each register, lowest bits first.

use super::registers::{self, Registers};

/// Its length in bytes.
pub const LEN: usize = registers::COUNT / 4 * 3;

/// Raises a register to `rank`, and returns whether it was lower.
pub fn raise(body: &mut [u8], index: usize, rank: u8) -> bool {
    let group = &mut body.as_chunks_mut().0[index / 4];
    let mut ranks = unpack(*group);
    let is_lower = ranks[index % 4] < rank;
    if is_lower {
        ranks[index % 4] = rank;
        *group = pack(ranks);
    }
    is_lower
}

/// Raises each of `registers` to its counterpart in `body`.
pub fn merge_into(body: &[u8], registers: &mut Registers) {
    for (&group, four) in body.as_chunks().0.iter().zip(registers.as_chunks_mut::<4>().0) {
        let [a, b, c, d] = unpack(group);
        *four = [four[0].max(a), four[1].max(b), four[2].max(c), four[3].max(d)];
    }
}

pub fn encode(registers: &Registers) -> impl Iterator<Item = u8> {
    registers.as_chunks().0.iter().flat_map(|&ranks| pack(ranks))
}

fn unpack([a, b, c]: [u8; 3]) -> [u8; 4] {
    [a & 63, (a >> 6 | b << 2) & 63, (b >> 4 | c << 4) & 63, c >> 2]
}

fn pack([a, b, c, d]: [u8; 4]) -> [u8; 3] {
    [a | b << 6, b >> 2 | c << 4, c >> 4 | d << 2]
}
