//! The hash function of every table, keyed once per process so that clients cannot choose keys that collide.

use std::hash::{BuildHasher, Hasher};
use std::sync::LazyLock;

use foldhash::SharedSeed;
use foldhash::quality::SeedableRandomState;

static SHARED_SEED: LazyLock<SharedSeed> = LazyLock::new(|| SharedSeed::from_u64(random_key()));
static STATE: LazyLock<SeedableRandomState> =
    LazyLock::new(|| SeedableRandomState::with_seed(random_key(), &SHARED_SEED));

fn random_key() -> u64 {
    getrandom::u64().expect("the operating system provides random numbers")
}

/// Hashes `bytes` under this process's key. High and low bits are equally good.
#[inline]
pub fn hash_bytes(bytes: &[u8]) -> u64 {
    let mut hasher = STATE.build_hasher();
    hasher.write(bytes);
    hasher.finish()
}
