//! Commands on whole databases.

use std::ops::Range;

use crate::Freeing;
use crate::prelude::*;

const DRASTIC: Categories = Categories::KEYSPACE.union(Categories::DANGEROUS);

pub const COMMANDS: &[Command] = &[
    Command::new("dbsize", Exactly(1), dbsize)
        .flags(&[READONLY, FAST])
        .category(Categories::KEYSPACE)
        .tips(&["request_policy:all_shards", "response_policy:agg_sum"])
        .doc("", "Counts the keys of the selected database."),
    Command::new("flushdb", AtLeast(1), flushdb)
        .flags(&[WRITE])
        .category(DRASTIC)
        .tips(EVERY_SHARD)
        .doc("[ASYNC|SYNC]", "Deletes every key of the selected database."),
    Command::new("flushall", AtLeast(1), flushall)
        .flags(&[WRITE])
        .category(DRASTIC)
        .tips(EVERY_SHARD)
        .doc("[ASYNC|SYNC]", "Deletes every key of every database."),
    Command::new("swapdb", Exactly(3), swapdb)
        .flags(&[WRITE, FAST])
        .category(DRASTIC)
        .doc("index1 index2", "Exchanges the contents of two databases."),
];

fn dbsize(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    let foreign: usize = cx.engine.status.foreign_slots.iter().map(|&slot| cx.db().slot_len(slot)).sum();
    reply.count(cx.db().len() - foreign);
    Ok(())
}

fn flush(cx: &mut Context<'_>, args: &Args<'_>, dbs: Range<usize>) -> Result {
    let freeing = match args[1..] {
        [] => Freeing::lazily_if(cx.engine.config.lazyfree_lazy_user_flush),
        [mode] if parse::is(mode, "async") => Freeing::Lazily,
        [mode] if parse::is(mode, "sync") => Freeing::AtOnce,
        _ => return Err(Error::SYNTAX),
    };
    let removed = cx.engine.flush(dbs, freeing);
    cx.count_changes(removed);
    Ok(())
}

fn flushdb(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    flush(cx, args, cx.db_index()..cx.db_index() + 1)?;
    reply.ok();
    Ok(())
}

fn flushall(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    flush(cx, args, 0..cx.engine.keyspace.dbs().len())?;
    cx.host.flushed_all(cx.engine);
    reply.ok();
    Ok(())
}

fn swapdb(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    if cx.engine.config.cluster_enabled {
        return Err(Error::fixed("ERR SWAPDB is not allowed in cluster mode"));
    }
    let one = parse::int(args[1]).map_err(|_| Error::fixed("ERR invalid first DB index"))?;
    let other = parse::int(args[2]).map_err(|_| Error::fixed("ERR invalid second DB index"))?;
    let (one, other) = (cx.valid_db(one)?, cx.valid_db(other)?);
    if one != other {
        cx.engine.swap(one, other);
    }
    cx.count_changes(1);
    reply.ok();
    Ok(())
}
