//! Random elements: SRANDMEMBER, HRANDFIELD and ZRANDMEMBER, and the choice that SPOP makes.

use fastrand::Rng;
use foldhash::HashSet;
use redoubt_store::{Hash, Set, SortedSet};

use super::element::{Element, Named, write, write_header};
use super::hash::horizon;
use super::signed_count;
use crate::prelude::*;

/// Up to this size, listing a collection costs less than picking from it a few times.
const SMALL: usize = 128;

pub(super) fn srandmember(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    if args.len() > 3 {
        return Err(Error::SYNTAX);
    }
    sample::<Set>(cx, args, reply, "")
}

pub(super) fn hrandfield(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    sample::<Hash>(cx, args, reply, "WITHVALUES")
}

pub(super) fn zrandmember(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    sample::<SortedSet>(cx, args, reply, "WITHSCORES")
}

fn sample<T: Named>(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, detail_option: &str) -> Result {
    let count = args.get(2).map(|word| signed_count(word)).transpose()?;
    let with_details = match args.get(3..).unwrap_or_default() {
        [] => false,
        [option] if parse::is(option, detail_option) => true,
        _ => return Err(Error::SYNTAX),
    };
    let (now, mut rng) = (horizon(cx), Rng::new());
    if with_details && count.is_some_and(|count| count.abs() > i64::MAX / 2) {
        return Err(Error::fixed("ERR value is out of range"));
    }
    let collection = cx.read::<T>(args[1])?.map(|found| found.live_copy(now)).unwrap_or_default();
    match count {
        None => reply.optional_bulk(collection.pick(&mut rng).map(|element| element.name)),
        Some(count) if count < 0 && collection.size() > 0 => {
            return write_with_repeats(cx, &collection, count.unsigned_abs() as usize, with_details, reply);
        }
        Some(count) => {
            let chosen = distinct(&collection, count.unsigned_abs() as usize);
            write_header(chosen.len(), with_details, reply);
            chosen.into_iter().for_each(|element| write(element, with_details, reply));
        }
    }
    Ok(())
}

/// The request alone sets the length of this reply, so it is checked as it grows.
fn write_with_repeats<T: Named>(
    cx: &mut Context<'_>,
    collection: &T,
    count: usize,
    with_details: bool,
    reply: &mut Reply,
) -> Result {
    let (start, mut rng) = (reply.bytes().len(), Rng::new());
    let listed = (collection.size() <= SMALL).then(|| Vec::from_iter(collection.elements()));
    write_header(count, with_details, reply);
    for _ in 0..count {
        let element = match &listed {
            Some(all) => rng.choice(all).copied(),
            None => collection.pick(&mut rng),
        };
        write(element.expect("the collection is not empty"), with_details, reply);
        cx.check_output(reply)?;
        if (reply.bytes().len() - start) as u64 > cx.engine.config.proto_max_bulk_len {
            return Err(Error::fixed(
                "ERR the reply is larger than proto-max-bulk-len; ask for fewer elements",
            ));
        }
    }
    Ok(())
}

/// `count` different elements, or all if there are no more.
pub(super) fn distinct<T: Named>(collection: &T, count: usize) -> Vec<Element<'_>> {
    let (size, mut rng) = (collection.size(), Rng::new());
    if count == 1 {
        return Vec::from_iter(collection.pick(&mut rng));
    }
    if size > SMALL && count < size / 3 {
        let mut seen = HashSet::default();
        let picks = std::iter::from_fn(|| collection.pick(&mut rng));
        return picks.filter(|element| seen.insert(element.name)).take(count).collect();
    }
    let mut all = Vec::from_iter(collection.elements());
    if count < size {
        (0..count).for_each(|index| all.swap(index, rng.usize(index..size)));
        all.truncate(count);
    }
    all
}
