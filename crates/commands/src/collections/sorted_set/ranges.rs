//! Listing, storing, counting and removing ranges of a sorted set.

use std::ops::Range;

use redoubt_store::{SortedSet, SortedSetLoader};

use super::Order;
use super::bounds::{Bounds, By};
use crate::collections::{report_removal, store_result};
use crate::prelude::*;

/// The arguments of ZRANGE and its kin, from `start` on.
struct Query<'a> {
    bounds: Bounds<'a>,
    order: Order,
    offset: i64,
    /// Negative for no limit.
    limit: i64,
    with_scores: bool,
}

/// What becomes of the members in a range.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Output {
    Listed,
    Stored,
}

impl<'a> Query<'a> {
    /// An option may choose `by` and `order` only where the command's name has not.
    fn parse(
        words: &'a [&'a [u8]],
        mut by: Option<By>,
        mut order: Option<Order>,
        output: Output,
    ) -> Result<Self> {
        let (mut offset, mut limit, mut with_scores) = (0, -1, false);
        let mut options = Options::new(&words[2..]);
        while let Some(option) = options.keyword() {
            match option.as_str() {
                "WITHSCORES" if output == Output::Listed => with_scores = true,
                "LIMIT" => {
                    let (first, second) = (options.value()?, options.value()?);
                    (offset, limit) = (parse::integer(first)?, parse::integer(second)?);
                }
                "REV" if order.is_none() => order = Some(Order::Descending),
                "BYSCORE" if by.is_none() => by = Some(By::Score),
                "BYLEX" if by.is_none() => by = Some(By::Member),
                _ => return Err(Error::SYNTAX),
            }
        }
        let (by, order) = (by.unwrap_or(By::Rank), order.unwrap_or(Order::Ascending));
        match by {
            By::Rank if limit != -1 => {
                return Err(Error::new(
                    "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
                ));
            }
            By::Rank => offset = 0,
            By::Member if with_scores => {
                return Err(Error::new("syntax error, WITHSCORES not supported in combination with BYLEX"));
            }
            By::Score | By::Member => {}
        }
        Ok(Self { bounds: Bounds::parse(by, order, words[0], words[1])?, order, offset, limit, with_scores })
    }

    fn ranks_in(&self, set: &SortedSet) -> Range<usize> {
        let all_if_negative = |count| usize::try_from(count).unwrap_or(usize::MAX);
        self.order.window(
            self.bounds.ranks_in(set),
            all_if_negative(self.offset),
            all_if_negative(self.limit),
        )
    }

    fn list(&self, cx: &mut Context<'_>, key: &[u8], reply: &mut Reply) -> Result {
        match cx.read::<SortedSet>(key)? {
            Some(set) => self.order.write(set, self.ranks_in(set), self.with_scores, reply),
            None => reply.array(0),
        }
        Ok(())
    }
}

pub(super) fn zrange(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    Query::parse(&args[2..], None, None, Output::Listed)?.list(cx, args[1], reply)
}

/// The older commands, whose names say what ZRANGE's options do.
pub(super) fn fixed_range(
    cx: &mut Context<'_>,
    args: &Args<'_>,
    reply: &mut Reply,
    by: By,
    order: Order,
) -> Result {
    Query::parse(&args[2..], Some(by), Some(order), Output::Listed)?.list(cx, args[1], reply)
}

pub(super) fn zrangestore(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let query = Query::parse(&args[3..], None, None, Output::Stored)?;
    let mut result = SortedSetLoader::new(&cx.limits());
    if let Some(set) = cx.read::<SortedSet>(args[2])? {
        set.range(query.ranks_in(set)).for_each(|(member, score)| _ = result.push(member, score));
    }
    store_result(cx, args[1], result.finish(), "zrangestore", reply);
    Ok(())
}

pub(super) fn count(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, by: By) -> Result {
    let bounds = Bounds::parse(by, Order::Ascending, args[2], args[3])?;
    reply.count(cx.read::<SortedSet>(args[1])?.map_or(0, |set| bounds.ranks_in(set).len()));
    Ok(())
}

pub(super) fn remove_range(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, by: By) -> Result {
    let bounds = Bounds::parse(by, Order::Ascending, args[2], args[3])?;
    let event = match by {
        By::Rank => "zremrangebyrank",
        By::Score => "zremrangebyscore",
        By::Member => "zremrangebylex",
    };
    let mut removed = 0;
    if let Some(set) = cx.write::<SortedSet>(args[1])? {
        let ranks = bounds.ranks_in(set);
        removed = ranks.len();
        set.remove_range(ranks);
        let left = set.len();
        report_removal::<SortedSet>(cx, args[1], event, removed, left);
    }
    reply.count(removed);
    Ok(())
}
