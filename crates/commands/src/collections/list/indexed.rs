//! The list commands that reach inside, by index or by value.

use redoubt_store::{End, List};

use crate::collections::{at_least, positions, report, report_removal, signed_count};
use crate::prelude::*;

/// The position that `word` names in `list`. A negative one counts from the tail.
fn position(word: &[u8], list: &List) -> Result<Option<usize>> {
    let index = parse::integer(word)?;
    let position = usize::try_from(if index < 0 { index + list.len() as i64 } else { index });
    Ok(position.ok().filter(|&position| position < list.len()))
}

/// The end from which a signed count runs.
fn origin(count: i64) -> End {
    if count < 0 { End::Tail } else { End::Head }
}

fn unlimited_if_zero(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit }
}

pub(super) fn lindex(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    reply.optional_bulk(match cx.read::<List>(args[1])? {
        Some(list) => position(args[2], list)?.and_then(|position| list.get(position)),
        None => None,
    });
    Ok(())
}

pub(super) fn lrange(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (first, last) = (parse::integer(args[2])?, parse::integer(args[3])?);
    let empty = List::default();
    let list = cx.read(args[1])?.unwrap_or(&empty);
    let positions = positions(first, last, list.len());
    reply.array(positions.len());
    list.range(positions).for_each(|element| reply.bulk(element));
    Ok(())
}

pub(super) fn lpos(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    const ZERO_RANK: Error = Error::fixed(
        "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
         or use negative to start from the end of the list",
    );
    let (mut rank, mut count, mut reach) = (1, None, 0);
    let mut options = Options::new(&args[3..]);
    while let Some(option) = options.keyword() {
        match option.as_str() {
            "RANK" => {
                rank = Some(signed_count(options.value()?)?).filter(|&rank| rank != 0).ok_or(ZERO_RANK)?
            }
            "COUNT" => count = Some(at_least(0, options.value()?, "ERR COUNT can't be negative")?),
            "MAXLEN" => reach = at_least(0, options.value()?, "ERR MAXLEN can't be negative")?,
            _ => return Err(Error::SYNTAX),
        }
    }
    let empty = List::default();
    let list = cx.read(args[1])?.unwrap_or(&empty);
    let mut found = list
        .from_end(origin(rank), unlimited_if_zero(reach))
        .enumerate()
        .filter(|&(_, element)| element == args[2])
        .map(|(distance, _)| if rank < 0 { list.len() - 1 - distance } else { distance })
        .skip(rank.unsigned_abs() as usize - 1);
    match count {
        Some(count) => {
            let start = reply.defer();
            let len = found.take(unlimited_if_zero(count)).map(|position| reply.count(position)).count();
            reply.finish_array(start, len);
        }
        None => match found.next() {
            Some(position) => reply.count(position),
            None => reply.null(),
        },
    }
    Ok(())
}

pub(super) fn lset(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let limits = cx.limits();
    let list = cx.write::<List>(args[1])?.ok_or(Error::NO_SUCH_KEY)?;
    list.set(position(args[2], list)?.ok_or(Error::fixed("ERR index out of range"))?, args[3], &limits);
    report::<List>(cx, args[1], "lset", 1);
    reply.ok();
    Ok(())
}

pub(super) fn linsert(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let offset = match Keyword::new(args[2]).as_str() {
        "BEFORE" => 0,
        "AFTER" => 1,
        _ => return Err(Error::SYNTAX),
    };
    let limits = cx.limits();
    let Some(list) = cx.write::<List>(args[1])? else {
        reply.count(0);
        return Ok(());
    };
    let Some(pivot) = list.iter().position(|element| element == args[3]) else {
        reply.integer(-1);
        return Ok(());
    };
    list.insert(pivot + offset, args[4], &limits);
    reply.count(list.len());
    report::<List>(cx, args[1], "linsert", 1);
    Ok(())
}

pub(super) fn lrem(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let count = signed_count(args[2])?;
    let mut removed = 0;
    if let Some(list) = cx.write::<List>(args[1])? {
        removed = list.remove_equal(args[3], origin(count), unlimited_if_zero(count.unsigned_abs() as usize));
        let left = list.len();
        report_removal::<List>(cx, args[1], "lrem", removed, left);
    }
    reply.count(removed);
    Ok(())
}

pub(super) fn ltrim(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (key, first, last) = (args[1], parse::integer(args[2])?, parse::integer(args[3])?);
    reply.ok();
    let Some(list) = cx.write::<List>(key)? else { return Ok(()) };
    let (len, kept) = (list.len(), positions(first, last, list.len()));
    list.remove_range(kept.end..len);
    list.remove_range(0..kept.start);
    if kept.len() == len {
        // Redis announces a trim that removes nothing, though it does not replicate it.
        cx.touch(key);
        cx.notify(key, Class::LIST, "ltrim");
    }
    report_removal::<List>(cx, key, "ltrim", len - kept.len(), kept.len());
    Ok(())
}
