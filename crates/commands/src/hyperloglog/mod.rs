//! HyperLogLog: approximate counts of distinct elements, in at most 12 KB.

mod dense;
mod diagnostics;
mod registers;
mod sketch;
mod sparse;

use crate::prelude::*;
use registers::Registers;
use sketch::{Corrupt, Sketch};

const NOT_A_SKETCH: Error = Error::fixed("WRONGTYPE Key is not a valid HyperLogLog string value.");
/// Counting writes the count into the sketch, but needs no permission to write.
const COUNTS: Access = Access::RW.union(Access::ACCESS);

pub const COMMANDS: &[Command] = &[
    Command::new("pfadd", AtLeast(2), pfadd)
        .flags(&[WRITE, DENYOOM, FAST])
        .keys(&[KeySpec::at(1, Access::INSERTS)])
        .doc("key [element [element ...]]", "Adds elements to a HyperLogLog."),
    Command::new("pfcount", AtLeast(2), pfcount)
        .flags(&[READONLY, MAY_REPLICATE])
        .keys(&[KeySpec::from(1, COUNTS)])
        .doc("key [key ...]", "Estimates how many distinct elements the HyperLogLogs have seen together."),
    Command::new("pfmerge", AtLeast(2), pfmerge)
        .flags(&[WRITE, DENYOOM])
        .keys(&[KeySpec::at(1, Access::INSERTS.union(Access::ACCESS)), KeySpec::from(2, Access::READS)])
        .doc("destkey [sourcekey [sourcekey ...]]", "Adds to one HyperLogLog all that others have seen."),
    diagnostics::PFDEBUG,
    diagnostics::PFSELFTEST,
];

impl From<Corrupt> for Error {
    fn from(Corrupt: Corrupt) -> Self {
        Self::fixed("INVALIDOBJ Corrupted HLL object detected")
    }
}

fn read<'a>(cx: &'a mut Context<'_>, key: &[u8], lookup: Lookup) -> Result<Option<Sketch<&'a [u8]>>> {
    cx.string(key, lookup)?.map(|string| Sketch::new(string).ok_or(NOT_A_SKETCH)).transpose()
}

/// The sketch at `key`, to change, and whether it had to be created.
fn write_or_create<'a>(cx: &'a mut Context<'_>, key: &[u8]) -> Result<(Sketch<&'a mut Vec<u8>>, bool)> {
    let is_new = read(cx, key, Lookup::Quiet)?.is_none();
    let string = cx.string_mut(key)?;
    if is_new {
        *string = sketch::empty();
    }
    Ok((Sketch::new(string).ok_or(NOT_A_SKETCH)?, is_new))
}

/// The registers of the union of the sketches at `keys`, and whether any of those is dense.
fn union(cx: &mut Context<'_>, keys: &[&[u8]]) -> Result<(Registers, bool)> {
    let (mut registers, mut has_dense) = ([0; registers::COUNT], false);
    for key in keys {
        if let Some(sketch) = read(cx, key, Lookup::Read)? {
            sketch.merge_into(&mut registers)?;
            has_dense |= sketch.is_dense();
        }
    }
    Ok((registers, has_dense))
}

fn pfadd(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (key, sparse_max_len) = (args[1], cx.engine.config.hll_sparse_max_bytes);
    let (mut sketch, is_new) = write_or_create(cx, key)?;
    let mut changes = usize::from(is_new);
    let outcome = args[2..].iter().try_for_each(|element| {
        let (index, rank) = registers::place(element);
        sketch.raise(index, rank, sparse_max_len).map(|raised| changes += usize::from(raised))
    });
    if changes > 0 {
        sketch.forget_count();
        cx.changed(key, Class::STRING, "pfadd");
        cx.count_changes(changes - 1);
        if outcome.is_err() {
            // The damage showed only after some changes. A replica must get those without the error.
            let string = cx.string(key, Lookup::Quiet)?.unwrap_or_default().to_vec();
            cx.propagate(&[b"SET", key, &string, b"KEEPTTL"]);
        }
    }
    reply.flag(changes > 0);
    Ok(outcome?)
}

fn pfcount(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let count = match args[1..] {
        [key] => count_and_cache(cx, key)?,
        ref keys => registers::estimate(&union(cx, keys)?.0),
    };
    reply.unsigned(count);
    Ok(())
}

fn count_and_cache(cx: &mut Context<'_>, key: &[u8]) -> Result<u64> {
    let Some(sketch) = read(cx, key, Lookup::Read)? else { return Ok(0) };
    if let Some(count) = sketch.cached_count() {
        return Ok(count);
    }
    let count = registers::estimate(&sketch.registers()?);
    write_or_create(cx, key)?.0.cache_count(count);
    // As in Redis, a replica fills the cache too, but that is no write.
    if cx.is_authority() || !cx.engine.status.is_replica {
        cx.touch(key);
        cx.count_changes(1);
    }
    Ok(count)
}

fn pfmerge(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (key, sparse_max_len) = (args[1], cx.engine.config.hll_sparse_max_bytes);
    let (registers, has_dense) = union(cx, &args[1..])?;
    let (mut sketch, _) = write_or_create(cx, key)?;
    if has_dense {
        sketch.set_dense(&registers);
    } else {
        for (index, &rank) in registers.iter().enumerate().filter(|&(_, &rank)| rank > 0) {
            sketch.raise(index, rank, sparse_max_len)?;
        }
    }
    sketch.forget_count();
    cx.changed(key, Class::STRING, "pfadd");
    reply.ok();
    Ok(())
}
