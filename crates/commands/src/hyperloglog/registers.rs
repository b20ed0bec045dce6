//! The mathematics: which register an element raises, and what the registers say about the count.
//!
//! The hash and the estimator are Redis's, so that a sketch means the same to both.

/// How many bits of the hash choose a register.
const INDEX_BITS: u32 = 14;
/// How many registers a sketch has.
pub const COUNT: usize = 1 << INDEX_BITS;
/// How many bits of the hash are left for the rank.
const RANK_BITS: usize = 64 - INDEX_BITS as usize;

/// The registers, a byte each. Each holds the highest rank that it has seen, which is below 64.
pub type Registers = [u8; COUNT];

/// The register that `element` belongs to, and its rank there.
pub fn place(element: &[u8]) -> (usize, u8) {
    let hash = murmur_64a(element);
    let rank = (hash >> INDEX_BITS | 1 << RANK_BITS).trailing_zeros() + 1;
    (hash as usize % COUNT, rank as u8)
}

fn murmur_64a(bytes: &[u8]) -> u64 {
    const SEED: u64 = 0xadc8_3b19;
    const FACTOR: u64 = 0xc6a4_a793_5bd1_e995;
    let spread = |word: u64| word ^ word >> 47;
    let (words, tail) = bytes.as_chunks();
    let mut hash = SEED ^ (bytes.len() as u64).wrapping_mul(FACTOR);
    for &word in words {
        let mixed = spread(u64::from_le_bytes(word).wrapping_mul(FACTOR)).wrapping_mul(FACTOR);
        hash = (hash ^ mixed).wrapping_mul(FACTOR);
    }
    if !tail.is_empty() {
        hash = (hash ^ tail.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte))).wrapping_mul(FACTOR);
    }
    spread(spread(hash).wrapping_mul(FACTOR))
}

/// The number of distinct elements, by Otmar Ertl's improved estimator.
pub fn estimate(registers: &Registers) -> u64 {
    const ALPHA: f64 = 0.5 / std::f64::consts::LN_2;
    let mut histogram = [0_u32; 64];
    registers.iter().for_each(|&rank| histogram[usize::from(rank)] += 1);
    let (histogram, count) = (histogram.map(f64::from), COUNT as f64);
    let saturated = count * tau((count - histogram[RANK_BITS + 1]) / count);
    let ranked = histogram[1..=RANK_BITS].iter().rfold(saturated, |sum, registers| (sum + registers) * 0.5);
    let estimate = ALPHA * count * count / (ranked + count * sigma(histogram[0] / count));
    // Only a forged sketch reaches the bound.
    (estimate.round() as i64).unsigned_abs()
}

/// Corrects for the share of registers that are still zero.
fn sigma(share: f64) -> f64 {
    if share == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight) = (share, 0.5);
    converge(share, || {
        (power, weight) = (power * power, weight * 2.0);
        power * weight
    })
}

/// Corrects for full registers, given the share of the others.
fn tau(share: f64) -> f64 {
    if share == 0.0 || share == 1.0 {
        return 0.0;
    }
    let (mut root, mut weight) = (share, 1.0);
    let sum = converge(1.0 - share, || {
        (root, weight) = (root.sqrt(), weight * 0.5);
        -(1.0 - root).powi(2) * weight
    });
    sum / 3.0
}

/// Adds terms until one no longer changes the sum.
fn converge(mut sum: f64, mut next_term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + next_term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}
