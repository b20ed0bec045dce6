//! The three ways to write a range of a sorted set.

use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::Range;

use redoubt_resp::parse_f64;
use redoubt_store::SortedSet;

use super::Order;
use crate::collections::positions;
use crate::prelude::*;

/// What the ends of a range are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum By {
    Rank,
    Score,
    Member,
}

pub(super) enum Bounds<'a> {
    /// Counted in the given order.
    Ranks(i64, i64, Order),
    Scores(Bound<f64>, Bound<f64>),
    Members(Bound<&'a [u8]>, Bound<&'a [u8]>),
    /// From above every member, or to below every member.
    Nothing,
}

impl<'a> Bounds<'a> {
    /// Reads the range that runs from `start` to `stop` in `order`.
    pub fn parse(by: By, order: Order, start: &'a [u8], stop: &'a [u8]) -> Result<Self> {
        let (min, max) = if order == Order::Ascending { (start, stop) } else { (stop, start) };
        Ok(match by {
            By::Rank => Self::Ranks(parse::integer(start)?, parse::integer(stop)?, order),
            By::Score => Self::Scores(score_bound(min)?, score_bound(max)?),
            By::Member => {
                let bounds = Self::Members(member_bound(min)?, member_bound(max)?);
                if min == b"+" || max == b"-" { Self::Nothing } else { bounds }
            }
        })
    }

    /// The ranks, counted from the lowest score, of the members within the bounds.
    pub fn ranks_in(&self, set: &SortedSet) -> Range<usize> {
        match *self {
            Self::Ranks(first, last, order) => {
                let wanted = positions(first, last, set.len());
                order.window(0..set.len(), wanted.start, wanted.len())
            }
            Self::Scores(min, max) => set.ranks_by_score(min, max),
            Self::Members(min, max) => set.ranks_by_member(min, max),
            Self::Nothing => 0..0,
        }
    }
}

fn score_bound(word: &[u8]) -> Result<Bound<f64>> {
    // Redis reads an empty bound as 0.
    let score = |text: &[u8]| if text.is_empty() { Some(0.0) } else { parse_f64(text) };
    let bound = match word {
        [b'(', text @ ..] => score(text).map(Excluded),
        text => score(text).map(Included),
    };
    bound.ok_or(Error::fixed("ERR min or max is not a float"))
}

fn member_bound(word: &[u8]) -> Result<Bound<&[u8]>> {
    match word {
        b"-" | b"+" => Ok(Unbounded),
        [b'(', member @ ..] => Ok(Excluded(member)),
        [b'[', member @ ..] => Ok(Included(member)),
        _ => Err(Error::fixed("ERR min or max not valid string range item")),
    }
}
