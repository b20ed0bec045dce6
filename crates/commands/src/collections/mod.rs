//! The commands of lists, hashes, sets and sorted sets, and what they have in common.

mod algebra;
mod element;
pub mod hash;
pub mod list;
mod pop;
mod sample;
mod scan;
pub mod set;
pub mod sort;
pub mod sorted_set;
#[cfg(test)]
mod tests;

use std::ops::Range;

use redoubt_resp::parse_i64;
use redoubt_store::{Collection, Entry, Hash, List, Set, SortedSet};

use crate::prelude::*;

const INSPECTS_KEY: &[KeySpec] = &[KeySpec::at(1, Access::INSPECTS)];
const READS_KEY: &[KeySpec] = &[KeySpec::at(1, Access::READS)];
const INSERTS_IN_KEY: &[KeySpec] = &[KeySpec::at(1, Access::INSERTS)];
const UPDATES_KEY: &[KeySpec] = &[KeySpec::at(1, Access::UPDATES)];
const READS_AND_UPDATES_KEY: &[KeySpec] = &[KeySpec::at(1, Access::READS_AND_UPDATES)];
const TRIMS_KEY: &[KeySpec] = &[KeySpec::at(1, Access::TRIMS)];
const POPS_KEY: &[KeySpec] = &[KeySpec::at(1, Access::POPS)];
const MOVES_BETWEEN_KEYS: &[KeySpec] = &[KeySpec::at(1, Access::POPS), KeySpec::at(2, Access::INSERTS)];
const READS_COUNTED_KEYS: &[KeySpec] = &[KeySpec::counted(1, Access::READS)];

/// A collection whose key exists only while it has elements.
trait Container: Collection + Clone {
    /// The class of its keyspace events.
    const CLASS: Class;

    fn size(&self) -> usize;
}

macro_rules! container {
    ($($type:ty: $class:ident),*) => {
        $(impl Container for $type {
            const CLASS: Class = Class::$class;

            fn size(&self) -> usize {
                self.len()
            }
        })*
    };
}

container!(List: LIST, Hash: HASH, Set: SET, SortedSet: SORTED_SET);

/// LLEN, HLEN, SCARD and ZCARD.
fn size<T: Container>(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    reply.count(cx.read::<T>(args[1])?.map_or(0, T::size));
    Ok(())
}

/// Reports that `count` elements of the `T` at `key` were added or changed, if any were.
#[inline]
fn report<T: Container>(cx: &mut Context<'_>, key: &[u8], event: &str, count: usize) {
    if count > 0 {
        cx.count_changes(count - 1);
        cx.changed(key, T::CLASS, event);
    }
}

/// Reports that `count` elements were removed, if any were, and removes the key if none are `left`.
#[inline]
fn report_removal<T: Container>(cx: &mut Context<'_>, key: &[u8], event: &str, count: usize, left: usize) {
    report::<T>(cx, key, event, count);
    if left == 0 {
        cx.remove_emptied(key);
    }
}

/// Ends a command that stores its result at `key`. An empty result deletes the key.
fn store_result<T: Container>(cx: &mut Context<'_>, key: &[u8], result: T, event: &str, reply: &mut Reply) {
    reply.count(result.size());
    if result.size() == 0 {
        cx.delete(key);
    } else {
        cx.store(Entry::new(key, result, None));
        cx.changed(key, T::CLASS, event);
    }
}

/// States the effect `head` followed by `tail`.
fn propagate_with<'a>(cx: &mut Context<'_>, head: &[&'a [u8]], tail: impl IntoIterator<Item = &'a [u8]>) {
    cx.propagate(&Vec::from_iter(head.iter().copied().chain(tail)));
}

/// The positions from `first` to `last` among `len`. Negative ones count from the end.
fn positions(first: i64, last: i64, len: usize) -> Range<usize> {
    let len = len as i64;
    let from_start = |index: i64| if index < 0 { index + len } else { index };
    let start = from_start(first).clamp(0, len);
    start as usize..from_start(last).saturating_add(1).clamp(start, len) as usize
}

/// An integer of at least `least`; anything else is the error `complaint`.
fn at_least(least: usize, word: &[u8], complaint: &'static str) -> Result<usize> {
    let value = parse_i64(word).and_then(|value| usize::try_from(value).ok());
    value.filter(|&value| value >= least).ok_or(Error::fixed(complaint))
}

/// An integer whose sign gives a direction, so that its magnitude must fit too.
fn signed_count(word: &[u8]) -> Result<i64> {
    parse::integer_in(word, -i64::MAX..=i64::MAX)
}
