//! Reading strings, and changing parts of them.

use super::check_len;
use crate::prelude::*;

const READ_KEY: &[KeySpec] = &[KeySpec::at(1, Access::READS)];
/// How many of its keys MGET starts loading at a time.
const PREFETCHED_KEYS: usize = 32;

pub const COMMANDS: &[Command] = &[
    Command::new("get", Exactly(2), get)
        .flags(&[READONLY, FAST])
        .keys(READ_KEY)
        .doc("key", "Reads a string."),
    Command::new("mget", AtLeast(2), mget)
        .flags(&[READONLY, FAST])
        .keys(&[KeySpec::from(1, Access::READS)])
        .tips(&["request_policy:multi_shard"])
        .doc("key [key ...]", "Reads several strings."),
    Command::new("strlen", Exactly(2), strlen)
        .flags(&[READONLY, FAST])
        .keys(&[KeySpec::at(1, Access::INSPECTS)])
        .doc("key", "Gives a string's length in bytes."),
    Command::new("getrange", Exactly(4), getrange)
        .flags(&[READONLY])
        .keys(READ_KEY)
        .doc("key start end", "Reads part of a string."),
    Command::new("substr", Exactly(4), getrange)
        .flags(&[READONLY])
        .keys(READ_KEY)
        .doc("key start end", "An old name for GETRANGE."),
    Command::new("append", Exactly(3), append)
        .flags(&[WRITE, DENYOOM, FAST])
        .keys(&[KeySpec::at(1, Access::INSERTS)])
        .doc("key value", "Adds bytes to the end of a string."),
    Command::new("setrange", Exactly(4), setrange)
        .flags(&[WRITE, DENYOOM])
        .keys(&[KeySpec::at(1, Access::UPDATES)])
        .doc("key offset value", "Overwrites part of a string, padding it with zeros if needed."),
];

fn get(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let Some(entry) = cx.entry(args[1], Lookup::Read) else {
        reply.null();
        return Ok(());
    };
    match entry.long_string().cloned() {
        Some(string) => cx.lend(string, reply),
        None => reply.bulk(entry.as_string().ok_or(Error::WRONG_TYPE)?),
    }
    Ok(())
}

fn mget(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    reply.array(args.len() - 1);
    for keys in args[1..].chunks(PREFETCHED_KEYS) {
        cx.prefetch(keys);
        keys.iter().for_each(|key| reply.optional_bulk(cx.string(key, Lookup::Read).unwrap_or_default()));
    }
    Ok(())
}

fn strlen(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    reply.count(cx.string(args[1], Lookup::Read)?.map_or(0, <[u8]>::len));
    Ok(())
}

fn getrange(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (start, end) = (parse::integer(args[2])?, parse::integer(args[3])?);
    let value = cx.string(args[1], Lookup::Read)?.unwrap_or_default();
    let index = |index: i64| if index < 0 { (value.len() as i64 + index).max(0) } else { index } as usize;
    let part =
        value.get(index(start)..value.len().min(index(end) + 1)).filter(|_| !(end < start && start < 0));
    reply.bulk(part.unwrap_or_default());
    Ok(())
}

fn append(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (key, tail) = (args[1], args[2]);
    let len = match cx.string(key, Lookup::Write)?.map(<[u8]>::len) {
        Some(old) => {
            let len = check_len(cx, (old + tail.len()) as u64)?;
            cx.string_mut(key)?.extend_from_slice(tail);
            len
        }
        None => {
            cx.store(redoubt_store::Entry::string(key, tail, None));
            tail.len()
        }
    };
    cx.changed(key, Class::STRING, "append");
    reply.count(len);
    Ok(())
}

fn setrange(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (key, patch) = (args[1], args[3]);
    let offset =
        u64::try_from(parse::integer(args[2])?).map_err(|_| Error::fixed("ERR offset is out of range"))?;
    let mut len = cx.string(key, Lookup::Write)?.map_or(0, <[u8]>::len);
    if !patch.is_empty() {
        let end = check_len(cx, offset + patch.len() as u64)?;
        len = len.max(end);
        let value = cx.string_mut(key)?;
        value.resize(len, 0);
        value[end - patch.len()..end].copy_from_slice(patch);
        cx.changed(key, Class::STRING, "setrange");
    }
    reply.count(len);
    Ok(())
}
