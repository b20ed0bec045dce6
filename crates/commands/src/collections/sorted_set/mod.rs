//! Sorted sets.

mod bounds;
mod combine;
mod members;
mod pops;
mod ranges;

use self::bounds::By;
use self::combine::{list_combined, store_combined, zintercard};
use self::members::{rank, zadd, zincrby, zmscore, zrem, zscore};
use self::pops::{blocking_pop, bzmpop, pop, zmpop};
use self::ranges::{count, fixed_range, remove_range, zrange, zrangestore};
use super::algebra::Operation::{Difference, Intersection, Union};
use super::element::{write, write_header};
use super::pop::{POPS_COUNTED_KEYS, POPS_COUNTED_KEYS_AFTER_TIMEOUT, POPS_KEYS_BEFORE_TIMEOUT};
use super::sample::zrandmember;
use super::scan::scan;
use super::*;
use Order::{Ascending, Descending};

const STORES_FROM_KEY: &[KeySpec] = &[KeySpec::at(1, Access::OVERWRITES), KeySpec::at(2, Access::READS)];
const STORES_FROM_COUNTED_KEYS: &[KeySpec] =
    &[KeySpec::at(1, Access::OVERWRITES), KeySpec::counted(2, Access::READS)];

const LISTS_WEIGHTED: &str =
    "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN|MAX] [WITHSCORES]";
const STORES_WEIGHTED: &str =
    "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN|MAX]";

pub const COMMANDS: &[Command] = &[
    Command::new("zadd", AtLeast(4), zadd).flags(&[WRITE, DENYOOM, FAST]).keys(UPDATES_KEY).doc(
        "key [NX|XX] [GT|LT] [CH] [INCR] score member [score member ...]",
        "Adds members or changes their scores.",
    ),
    Command::new("zincrby", Exactly(4), zincrby)
        .flags(&[WRITE, DENYOOM, FAST])
        .keys(READS_AND_UPDATES_KEY)
        .doc("key increment member", "Adds to a member's score."),
    Command::new("zrem", AtLeast(3), zrem)
        .flags(&[WRITE, FAST])
        .keys(TRIMS_KEY)
        .doc("key member [member ...]", "Removes members from a sorted set."),
    Command::new("zcard", Exactly(2), size::<SortedSet>)
        .flags(&[READONLY, FAST])
        .keys(INSPECTS_KEY)
        .doc("key", "Counts a sorted set's members."),
    Command::new("zscore", Exactly(3), zscore)
        .flags(&[READONLY, FAST])
        .keys(READS_KEY)
        .doc("key member", "Gives a member's score."),
    Command::new("zmscore", AtLeast(3), zmscore)
        .flags(&[READONLY, FAST])
        .keys(READS_KEY)
        .doc("key member [member ...]", "Gives the scores of several members."),
    Command::new("zrank", AtLeast(3), |cx, args, reply| rank(cx, args, reply, Ascending))
        .flags(&[READONLY, FAST])
        .keys(READS_KEY)
        .doc("key member [WITHSCORE]", "Counts the members below one."),
    Command::new("zrevrank", AtLeast(3), |cx, args, reply| rank(cx, args, reply, Descending))
        .flags(&[READONLY, FAST])
        .keys(READS_KEY)
        .doc("key member [WITHSCORE]", "Counts the members above one."),
    Command::new("zrandmember", AtLeast(2), zrandmember)
        .flags(&[READONLY])
        .keys(READS_KEY)
        .tips(ANY_OUTPUT)
        .doc("key [count [WITHSCORES]]", "Picks random members; a negative count allows repeats."),
    Command::new("zscan", AtLeast(3), scan::<SortedSet>)
        .flags(&[READONLY])
        .keys(READS_KEY)
        .tips(ANY_OUTPUT)
        .doc("key cursor [MATCH pattern] [COUNT count]", "Lists members and scores a page at a time."),
    Command::new("zrange", AtLeast(4), zrange).flags(&[READONLY]).keys(READS_KEY).doc(
        "key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
        "Lists the members in a range.",
    ),
    Command::new("zrangestore", AtLeast(5), zrangestore).flags(&[WRITE, DENYOOM]).keys(STORES_FROM_KEY).doc(
        "destination key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset count]",
        "Stores the members in a range.",
    ),
    Command::new("zrevrange", AtLeast(4), |cx, args, reply| {
        fixed_range(cx, args, reply, By::Rank, Descending)
    })
    .flags(&[READONLY])
    .keys(READS_KEY)
    .doc("key start stop [WITHSCORES]", "Lists the members between two ranks, highest first."),
    Command::new("zrangebyscore", AtLeast(4), |cx, args, reply| {
        fixed_range(cx, args, reply, By::Score, Ascending)
    })
    .flags(&[READONLY])
    .keys(READS_KEY)
    .doc("key min max [WITHSCORES] [LIMIT offset count]", "Lists the members between two scores."),
    Command::new("zrevrangebyscore", AtLeast(4), |cx, args, reply| {
        fixed_range(cx, args, reply, By::Score, Descending)
    })
    .flags(&[READONLY])
    .keys(READS_KEY)
    .doc(
        "key max min [WITHSCORES] [LIMIT offset count]",
        "Lists the members between two scores, highest first.",
    ),
    Command::new("zrangebylex", AtLeast(4), |cx, args, reply| {
        fixed_range(cx, args, reply, By::Member, Ascending)
    })
    .flags(&[READONLY])
    .keys(READS_KEY)
    .doc("key min max [LIMIT offset count]", "Lists the members between two strings."),
    Command::new("zrevrangebylex", AtLeast(4), |cx, args, reply| {
        fixed_range(cx, args, reply, By::Member, Descending)
    })
    .flags(&[READONLY])
    .keys(READS_KEY)
    .doc("key max min [LIMIT offset count]", "Lists the members between two strings, highest first."),
    Command::new("zcount", Exactly(4), |cx, args, reply| count(cx, args, reply, By::Score))
        .flags(&[READONLY, FAST])
        .keys(READS_KEY)
        .doc("key min max", "Counts the members between two scores."),
    Command::new("zlexcount", Exactly(4), |cx, args, reply| count(cx, args, reply, By::Member))
        .flags(&[READONLY, FAST])
        .keys(READS_KEY)
        .doc("key min max", "Counts the members between two strings."),
    Command::new("zremrangebyrank", Exactly(4), |cx, args, reply| remove_range(cx, args, reply, By::Rank))
        .flags(&[WRITE])
        .keys(TRIMS_KEY)
        .doc("key start stop", "Removes the members between two ranks."),
    Command::new("zremrangebyscore", Exactly(4), |cx, args, reply| remove_range(cx, args, reply, By::Score))
        .flags(&[WRITE])
        .keys(TRIMS_KEY)
        .doc("key min max", "Removes the members between two scores."),
    Command::new("zremrangebylex", Exactly(4), |cx, args, reply| remove_range(cx, args, reply, By::Member))
        .flags(&[WRITE])
        .keys(TRIMS_KEY)
        .doc("key min max", "Removes the members between two strings."),
    Command::new("zpopmin", AtLeast(2), |cx, args, reply| pop(cx, args, reply, Ascending))
        .flags(&[WRITE, FAST])
        .keys(POPS_KEY)
        .doc("key [count]", "Takes out the members with the lowest scores."),
    Command::new("zpopmax", AtLeast(2), |cx, args, reply| pop(cx, args, reply, Descending))
        .flags(&[WRITE, FAST])
        .keys(POPS_KEY)
        .doc("key [count]", "Takes out the members with the highest scores."),
    Command::new("bzpopmin", AtLeast(3), |cx, args, reply| blocking_pop(cx, args, reply, Ascending))
        .flags(&[WRITE, BLOCKING, FAST])
        .keys(POPS_KEYS_BEFORE_TIMEOUT)
        .doc(
            "key [key ...] timeout",
            "Takes the lowest member of the first key that has one, waiting if need be.",
        ),
    Command::new("bzpopmax", AtLeast(3), |cx, args, reply| blocking_pop(cx, args, reply, Descending))
        .flags(&[WRITE, BLOCKING, FAST])
        .keys(POPS_KEYS_BEFORE_TIMEOUT)
        .doc(
            "key [key ...] timeout",
            "Takes the highest member of the first key that has one, waiting if need be.",
        ),
    Command::new("zmpop", AtLeast(4), zmpop)
        .flags(&[WRITE])
        .keys(POPS_COUNTED_KEYS)
        .doc("numkeys key [key ...] MIN|MAX [COUNT count]", "Takes members from the first key that has any."),
    Command::new("bzmpop", AtLeast(5), bzmpop)
        .flags(&[WRITE, BLOCKING])
        .keys(POPS_COUNTED_KEYS_AFTER_TIMEOUT)
        .doc("timeout numkeys key [key ...] MIN|MAX [COUNT count]", "ZMPOP, waiting if need be."),
    Command::new("zinter", AtLeast(3), |cx, args, reply| list_combined(cx, args, reply, Intersection))
        .flags(&[READONLY])
        .keys(READS_COUNTED_KEYS)
        .doc(LISTS_WEIGHTED, "Lists the members that all the keys hold."),
    Command::new("zunion", AtLeast(3), |cx, args, reply| list_combined(cx, args, reply, Union))
        .flags(&[READONLY])
        .keys(READS_COUNTED_KEYS)
        .doc(LISTS_WEIGHTED, "Lists the members that any of the keys holds."),
    Command::new("zdiff", AtLeast(3), |cx, args, reply| list_combined(cx, args, reply, Difference))
        .flags(&[READONLY])
        .keys(READS_COUNTED_KEYS)
        .doc("numkeys key [key ...] [WITHSCORES]", "Lists the members that only the first key holds."),
    Command::new("zinterstore", AtLeast(4), |cx, args, reply| store_combined(cx, args, reply, Intersection))
        .flags(&[WRITE, DENYOOM])
        .keys(STORES_FROM_COUNTED_KEYS)
        .doc(STORES_WEIGHTED, "Stores the members that all the keys hold."),
    Command::new("zunionstore", AtLeast(4), |cx, args, reply| store_combined(cx, args, reply, Union))
        .flags(&[WRITE, DENYOOM])
        .keys(STORES_FROM_COUNTED_KEYS)
        .doc(STORES_WEIGHTED, "Stores the members that any of the keys holds."),
    Command::new("zdiffstore", AtLeast(4), |cx, args, reply| store_combined(cx, args, reply, Difference))
        .flags(&[WRITE, DENYOOM])
        .keys(STORES_FROM_COUNTED_KEYS)
        .doc("destination numkeys key [key ...]", "Stores the members that only the first key holds."),
    Command::new("zintercard", AtLeast(3), zintercard)
        .flags(&[READONLY])
        .keys(READS_COUNTED_KEYS)
        .doc("numkeys key [key ...] [LIMIT limit]", "Counts the members that all the keys hold."),
];

/// The direction in which a command goes through the members.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    Ascending,
    Descending,
}

impl Order {
    /// Of `ranks`, up to `count` that follow the first `offset` in this order.
    fn window(self, ranks: Range<usize>, offset: usize, count: usize) -> Range<usize> {
        let offset = offset.min(ranks.len());
        let count = count.min(ranks.len() - offset);
        match self {
            Ascending => ranks.start + offset..ranks.start + offset + count,
            Descending => ranks.end - offset - count..ranks.end - offset,
        }
    }

    /// Visits the members at `ranks` in this order.
    #[inline]
    fn visit<'a>(self, set: &'a SortedSet, ranks: Range<usize>, visit: impl FnMut((&'a [u8], f64))) {
        match self {
            Ascending => set.range(ranks).for_each(visit),
            Descending => set.range_reversed(ranks).for_each(visit),
        }
    }

    /// Answers with the members at `ranks` in this order.
    #[inline]
    fn write(self, set: &SortedSet, ranks: Range<usize>, with_scores: bool, reply: &mut Reply) {
        write_header(ranks.len(), with_scores, reply);
        self.visit(set, ranks, |scored| write(scored.into(), with_scores, reply));
    }
}
