//! Sorted sets against a plain sorted vector.

use std::ops::RangeBounds;

use proptest::prelude::*;

use super::*;
use crate::parts::testing::{config, limits, text};

type Model = Vec<(f64, Vec<u8>)>;

fn owned<'a>(members: impl Iterator<Item = (&'a [u8], f64)>) -> Model {
    members.map(|(member, score)| (score, member.to_vec())).collect()
}

fn score() -> impl Strategy<Value = f64> {
    let edges = [f64::NEG_INFINITY, -0.0, f64::MIN_POSITIVE, f64::MAX, f64::INFINITY];
    prop_oneof![5 => (-20..20).prop_map(|half| f64::from(half) / 2.0), 1 => prop::sample::select(edges.to_vec())]
}

fn bound<T>(value: T, kind: u8) -> Bound<T> {
    match kind % 5 {
        0 => Bound::Unbounded,
        1 | 2 => Bound::Included(value),
        _ => Bound::Excluded(value),
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_sorted_set_matches_its_model_and_its_clones_do_not_change(
        limits in limits(),
        steps in prop::collection::vec((0..60u8, 0..400u16, score(), score(), any::<(u8, u8)>()), 0..900),
    ) {
        let (mut set, mut model, mut clones) = (SortedSet::default(), Model::new(), Vec::new());
        for (kind, number, score, other_score, (first, second)) in steps {
            let member = text(number);
            let rank = model.iter().position(|(_, other)| *other == member);
            prop_assert_eq!(set.rank(&member), rank.map(|rank| (rank, model[rank].0)));
            let start = usize::from(first).min(model.len());
            let ranks = start..(start + usize::from(second % 40)).min(model.len());
            match kind {
                0..38 => {
                    prop_assert_eq!(set.insert(&member, score, &limits), rank.map(|rank| model.remove(rank).0));
                    let entry = (score, member);
                    model.insert(model.partition_point(|other| *other < entry), entry);
                }
                38..52 => prop_assert_eq!(set.remove(&member), rank.map(|rank| model.remove(rank).0)),
                52 => {
                    set.remove_range(ranks.clone());
                    model.drain(ranks);
                }
                53..56 => {
                    let bounds = (bound(score, first), bound(other_score, second));
                    let expected: Model = model.iter().filter(|(score, _)| bounds.contains(score)).cloned().collect();
                    prop_assert_eq!(owned(set.range(set.ranks_by_score(bounds.0, bounds.1))), expected);
                }
                56..59 => prop_assert!(owned(set.range_reversed(ranks.clone())).iter().eq(model[ranks].iter().rev())),
                _ => clones.push((set.clone(), model.clone())),
            }
        }
        clones.push((set, model));
        for (mut set, model) in clones {
            prop_assert_eq!(&owned(set.iter()), &model);
            let (mut walk, mut walked) = (set.clone().into_walk(), Model::new());
            while walk.step(|member, score| walked.push((score, member.to_vec()))) {}
            prop_assert_eq!(&walked, &model);
            let mut loader = SortedSetLoader::new(&limits);
            prop_assert!(model.iter().rev().all(|(score, member)| loader.push(member, *score)));
            prop_assert_eq!(&owned(loader.finish().iter()), &model);
            prop_assert!(model.iter().all(|(score, member)| set.remove(member) == Some(*score)));
            prop_assert!(set.is_empty() && set.iter().next().is_none());
        }
    }

    #[test]
    fn ranges_by_member_ignore_scores_that_are_gone(
        limits in limits(),
        numbers in prop::collection::btree_set(0..400u16, 0..200),
        (min, max, kinds) in (0..400u16, 0..400u16, any::<(u8, u8)>()),
    ) {
        let mut set = SortedSet::default();
        for &number in &numbers {
            set.insert(&text(number), f64::from(number % 7), &limits);
        }
        for &number in &numbers {
            set.insert(&text(number), 3.0, &limits);
        }
        let (min, max) = (text(min), text(max));
        let bounds = (bound(&min[..], kinds.0), bound(&max[..], kinds.1));
        let expected = owned(set.iter().filter(|(member, _)| RangeBounds::<[u8]>::contains(&bounds, *member)));
        prop_assert_eq!(owned(set.range(set.ranks_by_member(bounds.0, bounds.1))), expected);
    }
}
