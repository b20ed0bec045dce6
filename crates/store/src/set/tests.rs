//! Sets against a plain ordered set, and the guarantees of the table under them.

use std::collections::BTreeSet;

use proptest::prelude::*;

use super::*;
use crate::parts::testing::{assert_fair, config, limits, text};

fn set_of(members: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Set {
    let mut set = Set::default();
    members.into_iter().for_each(|member| assert!(set.insert(member.as_ref(), &Limits::default())));
    set
}

fn members(set: &Set) -> Vec<Vec<u8>> {
    set.iter().map(|member| member.to_vec()).collect()
}

fn assert_same(set: &Set, model: &BTreeSet<Vec<u8>>) {
    let mut members = members(set);
    members.sort();
    assert!(members.iter().eq(model));
    assert_eq!(set.len(), model.len());
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_set_matches_its_model_and_its_clones_do_not_change(
        limits in limits(),
        only_integers in any::<bool>(),
        steps in prop::collection::vec((0..40u8, 0..300u16), 0..900),
    ) {
        let (mut set, mut model, mut clones) = (Set::default(), BTreeSet::new(), Vec::new());
        for (kind, number) in steps {
            let integer = (i64::from(number) - 150).pow(u32::from(number % 8 + 1));
            let member = if only_integers { integer.to_string().into_bytes() } else { text(number) };
            prop_assert_eq!(set.contains(&member), model.contains(&member));
            match kind {
                0..24 => prop_assert_eq!(set.insert(&member, &limits), model.insert(member)),
                24..39 => prop_assert_eq!(set.remove(&member), model.remove(&member)),
                _ => clones.push((set.clone(), model.clone())),
            }
        }
        clones.push((set, model));
        for (set, model) in clones {
            assert_same(&set, &model);
            let (mut walk, mut loader) = (set.into_walk(), SetLoader::new(&limits));
            while walk.step(|member| assert!(loader.push(member))) {}
            prop_assert!(model.iter().take(1).all(|member| !loader.push(member)));
            assert_same(&loader.finish(), &model);
        }
    }

    #[test]
    fn a_scan_sees_every_member_that_stays_while_the_table_grows_and_shrinks(
        stable in 130..400u16,
        sizes in prop::collection::vec(0..2000u16, 1..8),
    ) {
        let mut set = set_of((0..stable).map(text));
        let (mut seen, mut cursor, mut extra) = (BTreeSet::new(), 0, 0);
        for size in sizes.into_iter().map(Some).chain(std::iter::repeat(None)) {
            let size = size.unwrap_or(extra);
            (extra..size).for_each(|number| assert!(set.insert(&text(1000 + number), &Limits::default())));
            (size..extra).for_each(|number| assert!(set.remove(&text(1000 + number))));
            extra = size;
            cursor = set.scan(cursor, 30, |member| seen.extend([member.to_vec()]));
            if cursor == 0 {
                break;
            }
        }
        prop_assert!((0..stable).all(|number| seen.contains(&text(number))));
    }
}

#[test]
fn a_scan_of_an_unchanged_set_repeats_nothing() {
    for len in [129, 160, 161, 700] {
        let (set, mut seen) = (set_of((0..len).map(text)), 0);
        let mut cursor = set.scan(0, 1, |_| seen += 1);
        while cursor != 0 {
            cursor = set.scan(cursor, 1, |_| seen += 1);
        }
        assert_eq!(seen, len);
    }
}

#[test]
fn small_sets_keep_the_order_that_redis_shows() {
    assert_eq!(members(&set_of(["7", "-70000", "3"])), [&b"-70000"[..], b"3", b"7"]);
    assert_eq!(members(&set_of(["7", "3", "07", "1"])), [&b"3"[..], b"7", b"07", b"1"]);
}

#[test]
fn random_members_are_fair() {
    for len in [20, 130, 250] {
        let set = set_of((0..len).map(text));
        assert_fair(len.into(), |rng| set.random(rng).expect("not empty").to_vec());
    }
}

#[test]
fn an_emptied_table_gives_its_buckets_back() {
    let mut set = set_of((0..5000).map(text));
    (5..5000).for_each(|number| assert!(set.remove(&text(number))));
    assert!(set.memory_usage() < 1024, "{}", set.memory_usage());
}
