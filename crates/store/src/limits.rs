//! The sizes up to which a collection stays in one packed allocation.

use crate::parts::Packed;

/// The thresholds of Redis's `*-max-listpack-*` and `set-max-intset-entries` directives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// `hash-max-listpack-entries` and `hash-max-listpack-value`.
    pub hash: PackLimit,
    /// `set-max-listpack-entries` and `set-max-listpack-value`.
    pub set: PackLimit,
    /// `zset-max-listpack-entries` and `zset-max-listpack-value`.
    pub sorted_set: PackLimit,
    /// `set-max-intset-entries`.
    pub intset_entries: usize,
    /// `list-max-listpack-size`: a count of elements if positive; -1 to -5 stand for 4 to 64 KiB.
    pub list_size: i64,
}

/// How many members a packed collection may have, and how long each may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PackLimit {
    /// The most members.
    pub entries: usize,
    /// The most bytes in one member, field or value.
    pub value: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            hash: PackLimit { entries: 512, value: 64 },
            set: PackLimit { entries: 128, value: 64 },
            sorted_set: PackLimit { entries: 128, value: 64 },
            intset_entries: 512,
            list_size: -2,
        }
    }
}

impl Limits {
    /// Reaching a packed list's tail takes a walk over it, so it is kept short whatever is configured.
    const MAX_PACKED_LIST: usize = 128;

    pub(crate) fn packs_list(&self, len: usize, bytes: usize) -> bool {
        let (max_len, max_bytes) = match usize::try_from(self.list_size) {
            Ok(count) => (count.clamp(1, Self::MAX_PACKED_LIST), 8192),
            Err(_) => (Self::MAX_PACKED_LIST, 2048 << self.list_size.unsigned_abs().min(5)),
        };
        len <= max_len && bytes <= max_bytes
    }

    pub(crate) fn packs_integers(&self, len: usize) -> bool {
        len <= self.intset_entries.min(Packed::MAX_LEN)
    }
}

impl PackLimit {
    pub(crate) fn allows(self, len: usize, longest: usize) -> bool {
        len <= self.entries.min(Packed::MAX_LEN) && longest <= self.value
    }
}
