//! Intersection, union and difference of sets and sorted sets.

use std::collections::hash_map::Entry;

use either::Either;
use foldhash::{HashMap, HashSet};
use redoubt_store::{Member, Set, SortedSet};

/// A member of a result, with its score.
pub(super) type Scored<'a> = (Member<'a>, f64);

/// What one key holds. A set's members all score 1.
#[derive(Clone, Copy)]
pub(super) enum Source<'a> {
    Missing,
    Set(&'a Set),
    Sorted(&'a SortedSet),
}

/// A source, and the factor for its scores.
#[derive(Clone, Copy)]
pub(super) struct Operand<'a> {
    pub source: Source<'a>,
    pub weight: f64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Operation {
    Intersection,
    Union,
    Difference,
}

/// How the scores of one member are combined.
#[derive(Clone, Copy)]
pub(super) enum Aggregate {
    Sum,
    Min,
    Max,
}

impl Operation {
    /// The result, in no particular order. There is at least one operand.
    pub fn apply<'a>(self, operands: Vec<Operand<'a>>, aggregate: Aggregate) -> Vec<Scored<'a>> {
        match self {
            Self::Intersection => intersection(operands, aggregate).collect(),
            Self::Union => union(operands, aggregate),
            Self::Difference => difference(operands[0], &operands[1..]),
        }
    }
}

/// The size of the intersection, or `limit` if that is less and not 0.
pub(super) fn count_common(operands: Vec<Operand<'_>>, limit: usize) -> usize {
    intersection(operands, Aggregate::Sum).take(if limit == 0 { usize::MAX } else { limit }).count()
}

/// Like [`union`], it combines scores from the smallest operand up, so that sums round as they do in Redis.
fn intersection(mut operands: Vec<Operand<'_>>, aggregate: Aggregate) -> impl Iterator<Item = Scored<'_>> {
    operands.sort_by_key(|operand| operand.len());
    operands[0].members().filter_map(move |(member, first)| {
        let combine = |score, other: &Operand<'_>| Some(aggregate.of(score, other.score(&member)?));
        Some((member, operands[1..].iter().try_fold(first, combine)?))
    })
}

fn union(mut operands: Vec<Operand<'_>>, aggregate: Aggregate) -> Vec<Scored<'_>> {
    operands.sort_by_key(|operand| operand.len());
    let (mut result, mut positions) = (Vec::<Scored<'_>>::new(), HashMap::<_, usize>::default());
    positions.reserve(operands.last().map_or(0, |largest| largest.len()));
    for (member, score) in operands.into_iter().flat_map(Operand::members) {
        match positions.entry(member) {
            Entry::Occupied(at) => result[*at.get()].1 = aggregate.of(result[*at.get()].1, score),
            Entry::Vacant(at) => {
                at.insert(result.len());
                result.push((member, score));
            }
        }
    }
    result
}

fn difference<'a>(first: Operand<'a>, others: &[Operand<'a>]) -> Vec<Scored<'a>> {
    // Probing every operand for every member is quadratic where there are many small operands.
    let (large, small): (Vec<Operand<'_>>, Vec<_>) =
        others.iter().partition(|other| other.len() >= first.len());
    let excluded: HashSet<_> =
        small.into_iter().flat_map(Operand::members).map(|(member, _)| member).collect();
    let is_kept = |member: &Member<'_>| {
        !excluded.contains(member) && large.iter().all(|other| other.score(member).is_none())
    };
    first.members().filter(|(member, _)| is_kept(member)).collect()
}

impl Aggregate {
    fn of(self, so_far: f64, next: f64) -> f64 {
        match self {
            Self::Sum => zero_if_nan(so_far + next),
            Self::Min => so_far.min(next),
            Self::Max => so_far.max(next),
        }
    }
}

/// Opposite infinities add up to 0, and so does an infinity of weight 0.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

impl<'a> Operand<'a> {
    pub fn new(source: Source<'a>) -> Self {
        Self { source, weight: 1.0 }
    }

    fn len(self) -> usize {
        match self.source {
            Source::Missing => 0,
            Source::Set(set) => set.len(),
            Source::Sorted(sorted) => sorted.len(),
        }
    }

    fn members(self) -> impl Iterator<Item = Scored<'a>> {
        let members = match self.source {
            Source::Missing => None,
            Source::Set(set) => Some(Either::Left(set.iter().map(|member| (member, 1.0)))),
            Source::Sorted(sorted) => {
                Some(Either::Right(sorted.iter().map(|(name, score)| (name.into(), score))))
            }
        };
        members.into_iter().flatten().map(move |(member, score)| (member, zero_if_nan(score * self.weight)))
    }

    /// The weighted score of `member`, which may be NaN.
    fn score(self, member: &[u8]) -> Option<f64> {
        match self.source {
            Source::Missing => None,
            Source::Set(set) => set.contains(member).then_some(self.weight),
            Source::Sorted(sorted) => sorted.score(member).map(|score| score * self.weight),
        }
    }
}
