//! Adding, removing and looking up members of a sorted set by name.

use redoubt_store::{Limits, SortedSet};
use smallvec::SmallVec;

use super::Order;
use crate::collections::{report, report_removal};
use crate::prelude::*;

bitflags::bitflags! {
    /// The options of ZADD.
    #[derive(Clone, Copy, PartialEq, Eq)]
    struct Mode: u8 {
        const NX = 1;
        const XX = 1 << 1;
        const GT = 1 << 2;
        const LT = 1 << 3;
        const CH = 1 << 4;
        const INCR = 1 << 5;
    }
}

impl Mode {
    fn check(self, pairs: usize) -> Result {
        let complaint = if self.contains(Self::NX | Self::XX) {
            "ERR XX and NX options at the same time are not compatible"
        } else if (self & (Self::GT | Self::LT | Self::NX)).bits().count_ones() > 1 {
            "ERR GT, LT, and/or NX options at the same time are not compatible"
        } else if self.contains(Self::INCR) && pairs > 1 {
            "ERR INCR option supports a single increment-element pair"
        } else {
            return Ok(());
        };
        Err(Error::fixed(complaint))
    }

    /// The score that `member` is to have, unless a condition forbids the change.
    #[inline]
    fn resolve(self, set: &SortedSet, member: &[u8], given: f64) -> Result<Option<f64>> {
        if (self - Self::CH).is_empty() {
            return Ok(Some(given));
        }
        let old = match set.score(member) {
            None => return Ok((!self.contains(Self::XX)).then_some(given)),
            Some(_) if self.contains(Self::NX) => return Ok(None),
            Some(old) => old,
        };
        let new = if self.contains(Self::INCR) { old + given } else { given };
        if new.is_nan() {
            return Err(Error::fixed("ERR resulting score is not a number (NaN)"));
        }
        let is_refused = (self.contains(Self::GT) && new <= old) || (self.contains(Self::LT) && new >= old);
        Ok((!is_refused).then_some(new))
    }
}

/// What one ZADD has done.
#[derive(Default)]
struct Tally {
    added: usize,
    updated: usize,
    last_score: Option<f64>,
}

impl Tally {
    #[inline]
    fn record(&mut self, set: &mut SortedSet, member: &[u8], score: f64, limits: &Limits) {
        match set.insert(member, score, limits) {
            None => self.added += 1,
            Some(old) => self.updated += usize::from(old != score),
        }
        self.last_score = Some(score);
    }
}

pub(super) fn zadd(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    add(cx, args, reply, Mode::empty())
}

pub(super) fn zincrby(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    add(cx, args, reply, Mode::INCR)
}

fn add(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, mut mode: Mode) -> Result {
    let (key, mut words) = (args[1], &args[2..]);
    while let [word @ [b'A'..=b'z', ..], rest @ ..] = words
        && let Some(option) = Mode::from_name(Keyword::new(word).as_str())
    {
        (mode, words) = (mode | option, rest);
    }
    let (pairs @ [_, ..], []) = words.as_chunks() else { return Err(Error::SYNTAX) };
    mode.check(pairs.len())?;
    let scores = pairs.iter().map(|[score, _]| parse::float(score)).collect::<Result<SmallVec<[_; 8]>>>()?;

    let (limits, mut tally) = (cx.limits(), Tally::default());
    let set = if mode.contains(Mode::XX) { cx.write(key)? } else { Some(cx.write_or_create(key)?) };
    if let Some(set) = set {
        for ([_, member], given) in pairs.iter().zip(scores) {
            if let Some(score) = mode.resolve(set, member, given)? {
                tally.record(set, member, score, &limits);
            }
        }
    }
    let changed = tally.added + tally.updated;
    if mode.contains(Mode::INCR) {
        report::<SortedSet>(cx, key, "zincr", changed);
        write_score(tally.last_score, reply);
    } else {
        report::<SortedSet>(cx, key, "zadd", changed);
        reply.count(if mode.contains(Mode::CH) { changed } else { tally.added });
    }
    Ok(())
}

pub(super) fn zrem(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let mut removed = 0;
    if let Some(set) = cx.write::<SortedSet>(args[1])? {
        removed = args[2..].iter().filter_map(|member| set.remove(member)).count();
        let left = set.len();
        report_removal::<SortedSet>(cx, args[1], "zrem", removed, left);
    }
    reply.count(removed);
    Ok(())
}

pub(super) fn zscore(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    write_score(cx.read::<SortedSet>(args[1])?.and_then(|set| set.score(args[2])), reply);
    Ok(())
}

pub(super) fn zmscore(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let set = cx.read::<SortedSet>(args[1])?;
    reply.array(args.len() - 2);
    args[2..].iter().for_each(|member| write_score(set.and_then(|set| set.score(member)), reply));
    Ok(())
}

fn write_score(score: Option<f64>, reply: &mut Reply) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

pub(super) fn rank(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, order: Order) -> Result {
    let with_score = match args[3..] {
        [] => false,
        [option] if parse::is(option, "WITHSCORE") => true,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::arity(if order == Order::Ascending { "zrank" } else { "zrevrank" })),
    };
    let found = cx.read::<SortedSet>(args[1])?.and_then(|set| {
        let (rank, score) = set.rank(args[2])?;
        Some((if order == Order::Ascending { rank } else { set.len() - 1 - rank }, score))
    });
    match (found, with_score) {
        (Some((rank, score)), true) => {
            reply.array(2);
            reply.count(rank);
            reply.double(score);
        }
        (Some((rank, _)), false) => reply.count(rank),
        (None, true) => reply.null_array(),
        (None, false) => reply.null(),
    }
    Ok(())
}
