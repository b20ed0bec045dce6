//! Testing, deleting, renaming, moving and copying keys.

use crate::Freeing;
use crate::prelude::*;

const SUMMED: &[&str] = &["request_policy:multi_shard", "response_policy:agg_sum"];
const INSPECTED: &[KeySpec] = &[KeySpec::from(1, Access::INSPECTS)];
const REMOVED: &[KeySpec] = &[KeySpec::from(1, Access::REMOVES)];
const SAME_OBJECT: Error = Error::fixed("ERR source and destination objects are the same");

pub const COMMANDS: &[Command] = &[
    Command::new("del", AtLeast(2), del)
        .flags(&[WRITE])
        .keys(REMOVED)
        .tips(SUMMED)
        .doc("key [key ...]", "Deletes keys."),
    Command::new("unlink", AtLeast(2), |cx, args, reply| delete(cx, args, reply, Freeing::Lazily))
        .flags(&[WRITE, FAST])
        .keys(REMOVED)
        .tips(SUMMED)
        .doc("key [key ...]", "Deletes keys, and frees large values in the background."),
    Command::new("exists", AtLeast(2), |cx, args, reply| count_found(cx, args, reply, Lookup::Inspect))
        .flags(&[READONLY, FAST])
        .keys(INSPECTED)
        .tips(SUMMED)
        .doc("key [key ...]", "Counts how many of the keys exist."),
    Command::new("touch", AtLeast(2), |cx, args, reply| count_found(cx, args, reply, Lookup::Touch))
        .flags(&[READONLY, FAST])
        .keys(INSPECTED)
        .tips(SUMMED)
        .doc("key [key ...]", "Marks keys as used, and counts those that exist."),
    Command::new("type", Exactly(2), type_of)
        .flags(&[READONLY, FAST])
        .keys(&[KeySpec::at(1, Access::INSPECTS)])
        .doc("key", "Names the type of a key's value."),
    Command::new("rename", Exactly(3), rename)
        .flags(&[WRITE])
        .keys(&[KeySpec::at(1, Access::POPS), KeySpec::at(2, Access::OVERWRITES)])
        .doc("key newkey", "Renames a key, replacing any of the new name."),
    Command::new("renamenx", Exactly(3), renamenx)
        .flags(&[WRITE, FAST])
        .keys(&[KeySpec::at(1, Access::POPS), KeySpec::at(2, Access::CREATES)])
        .doc("key newkey", "Renames a key unless the new name is taken."),
    Command::new("move", Exactly(3), move_key)
        .flags(&[WRITE, FAST])
        .keys(&[KeySpec::at(1, Access::READS_AND_UPDATES)])
        .doc("key db", "Moves a key to another database, unless that has it."),
    Command::new("copy", AtLeast(3), copy)
        .flags(&[WRITE, DENYOOM])
        .keys(&[KeySpec::at(1, Access::READS), KeySpec::at(2, Access::OVERWRITES)])
        .doc(
            "source destination [DB destination-db] [REPLACE]",
            "Copies a value and its expiry to another key.",
        ),
];

fn del(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    delete(cx, args, reply, Freeing::lazily_if(cx.engine.config.lazyfree_lazy_user_del))
}

fn delete(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, freeing: Freeing) -> Result {
    reply.count(args[1..].iter().filter(|key| cx.delete_with(key, freeing)).count());
    Ok(())
}

fn count_found(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, lookup: Lookup) -> Result {
    reply.count(args[1..].iter().filter(|key| cx.find(key, lookup).is_some()).count());
    Ok(())
}

fn type_of(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    reply.simple(cx.entry(args[1], Lookup::Inspect).map_or("none", |entry| entry.value().type_name()));
    Ok(())
}

fn rename(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    cx.find(args[1], Lookup::Write).ok_or(Error::NO_SUCH_KEY)?;
    if args[1] != args[2] {
        relabel(cx, args[1], args[2]);
    }
    reply.ok();
    Ok(())
}

fn renamenx(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    cx.find(args[1], Lookup::Write).ok_or(Error::NO_SUCH_KEY)?;
    let is_free = cx.find(args[2], Lookup::Write).is_none();
    if is_free {
        relabel(cx, args[1], args[2]);
    }
    reply.flag(is_free);
    Ok(())
}

fn relabel(cx: &mut Context<'_>, from: &[u8], to: &[u8]) {
    let Some(mut entry) = cx.db_mut().remove(from) else { return };
    entry.set_key(to);
    cx.store_as_new(entry);
    cx.changed(from, Class::GENERIC, "rename_from");
    cx.touch(to);
    cx.notify(to, Class::GENERIC, "rename_to");
}

/// Does `work` in the database `db`.
fn within<T>(cx: &mut Context<'_>, db: usize, work: impl FnOnce(&mut Context<'_>) -> T) -> T {
    let home = cx.db_index();
    cx.use_db(db);
    let result = work(cx);
    cx.use_db(home);
    result
}

fn move_key(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    if cx.engine.config.cluster_enabled {
        return Err(Error::fixed("ERR MOVE is not allowed in cluster mode"));
    }
    let (key, target) = (args[1], cx.valid_db(parse::int(args[2])?)?);
    if target == cx.db_index() {
        return Err(SAME_OBJECT);
    }
    let found = cx
        .find(key, Lookup::Write)
        .filter(|_| within(cx, target, |cx| cx.find(key, Lookup::Write).is_none()));
    if let Some(place) = found {
        let entry = cx.db_mut().take(place);
        within(cx, target, |cx| cx.store(entry));
        cx.changed(key, Class::GENERIC, "move_from");
        within(cx, target, |cx| {
            cx.touch(key);
            cx.notify(key, Class::GENERIC, "move_to");
        });
    }
    reply.flag(found.is_some());
    Ok(())
}

fn copy(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (from, to) = (args[1], args[2]);
    let (mut target, mut replaces, mut options) = (cx.db_index() as i64, false, Options::new(&args[3..]));
    while let Some(keyword) = options.keyword() {
        match keyword.as_str() {
            "REPLACE" => replaces = true,
            "DB" => target = parse::int(options.value()?)?,
            _ => return Err(Error::SYNTAX),
        }
    }
    if cx.engine.config.cluster_enabled && target != 0 {
        return Err(Error::fixed("ERR Copying to another database is not allowed in cluster mode"));
    }
    let target = cx.valid_db(target)?;
    if target == cx.db_index() && from == to {
        return Err(SAME_OBJECT);
    }
    let copy = cx.entry(from, Lookup::Read).map(|entry| entry.copy_as(to));
    reply.flag(within(cx, target, |cx| {
        let Some(copy) = copy.filter(|_| replaces || cx.find(to, Lookup::Write).is_none()) else {
            return false;
        };
        cx.store_as_new(copy);
        cx.changed(to, Class::GENERIC, "copy_to");
        true
    }));
    Ok(())
}
