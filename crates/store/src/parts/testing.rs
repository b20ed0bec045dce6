//! What the collections' model tests share.

use std::collections::BTreeMap;

use proptest::prelude::*;

use crate::{Limits, PackLimit};

/// Member `number` of a family whose lengths lie on both sides of every inline limit.
pub(crate) fn text(number: u16) -> Vec<u8> {
    let mut text = number.to_string().into_bytes();
    match number % 16 {
        _ if number == 0 => text.clear(),
        1 => text.resize(45 + usize::from(number / 16 % 8), b'm'),
        2 => text.resize(240 + usize::from(number / 16 % 20), b'l'),
        3..8 => text.insert(0, b'k'),
        _ => {}
    }
    text
}

/// Limits under which a collection is large at once, soon, or never.
pub(crate) fn limits() -> impl Strategy<Value = Limits> {
    prop_oneof![Just(0), Just(12), Just(1000)].prop_map(|entries| {
        let limit = PackLimit { entries, value: 300 };
        Limits {
            hash: limit,
            set: limit,
            sorted_set: limit,
            intset_entries: entries,
            list_size: entries as i64,
        }
    })
}

pub(crate) fn config() -> ProptestConfig {
    ProptestConfig { cases: 48, failure_persistence: None, ..ProptestConfig::default() }
}

/// Asserts that `pick` returns each of `members` values about equally often.
pub(crate) fn assert_fair(members: usize, mut pick: impl FnMut(&mut fastrand::Rng) -> Vec<u8>) {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut counts = BTreeMap::<_, usize>::new();
    for _ in 0..members * 400 {
        *counts.entry(pick(&mut rng)).or_default() += 1;
    }
    assert_eq!(counts.len(), members);
    // Seven standard deviations; picking a bucket first would be off by a factor of two.
    assert!(counts.values().all(|count| (260..540).contains(count)), "{:?}", counts.values());
}
