//! The commands with which test suites look inside a sketch.

use super::sketch::{self, Sketch};
use super::{COUNTS, read, registers, sparse, write_or_create};
use crate::prelude::*;

pub const PFDEBUG: Command = Command::new("pfdebug", Exactly(3), pfdebug)
    .flags(&[WRITE, DENYOOM, ADMIN])
    .keys(&[KeySpec::at(2, COUNTS)])
    .doc("GETREG|DECODE|ENCODING|TODENSE key", "Shows or changes how a HyperLogLog is stored.");

pub const PFSELFTEST: Command = Command::new("pfselftest", Exactly(1), pfselftest)
    .flags(&[ADMIN])
    .doc("", "Checks the encodings and the accuracy of HyperLogLogs.");

fn pfdebug(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let key = args[2];
    let sketch = read(cx, key, Lookup::Write)?.ok_or(Error::fixed("ERR The specified key does not exist"))?;
    match Keyword::new(args[1]).as_str() {
        "ENCODING" => reply.simple(if sketch.is_dense() { "dense" } else { "sparse" }),
        "DECODE" if sketch.is_dense() => return Err(Error::fixed("ERR HLL encoding is not sparse")),
        "DECODE" => reply.bulk(Vec::from_iter(sparse::runs(sketch.body()).map(describe)).join(" ")),
        "TODENSE" => reply.flag(make_dense(cx, key)?),
        "GETREG" => {
            reply.array(registers::COUNT);
            sketch.registers()?.into_iter().for_each(|rank| reply.integer(rank.into()));
            make_dense(cx, key)?;
        }
        _ => return Err(Error::new(format_args!("Unknown PFDEBUG subcommand '{}'", excerpt(args[1])))),
    }
    Ok(())
}

fn describe(sparse::Run { rank, len, bytes }: sparse::Run) -> String {
    match (rank, bytes.len()) {
        (0, 1) => format!("z:{len}"),
        (0, _) => format!("Z:{len}"),
        _ => format!("v:{rank},{len}"),
    }
}

/// Says whether it was sparse.
fn make_dense(cx: &mut Context<'_>, key: &[u8]) -> Result<bool> {
    let (mut sketch, _) = write_or_create(cx, key)?;
    if sketch.is_dense() {
        return Ok(false);
    }
    sketch.make_dense()?;
    cx.count_changes(1);
    Ok(true)
}

/// Adds random elements to a sketch and to a plain array, and compares them at each power of ten.
fn pfselftest(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    /// Six standard errors.
    const TOLERANCE: f64 = 6.0 * 1.04 / 128.0;
    let (mut string, mut plain, seed) = (sketch::empty(), [0; registers::COUNT], fastrand::u64(..));
    let mut sketch = Sketch::new(&mut string).expect("an empty sketch is valid");
    for added in 1..=100_000_u64 {
        let (index, rank) = registers::place(&(seed ^ added).to_le_bytes());
        sketch.raise(index, rank, cx.engine.config.hll_sparse_max_bytes)?;
        plain[index] = rank.max(plain[index]);
        if added != 10_u64.pow(added.ilog10()) {
            continue;
        }
        if sketch.registers()? != plain {
            return Err(Error::with_code(
                "TESTFAILED",
                format_args!("wrong registers after {added} elements"),
            ));
        }
        // A few elements can share a register, which no percentage of a small count allows for.
        let estimate = registers::estimate(&plain);
        if estimate.abs_diff(added) as f64 > 3.0 + TOLERANCE * added as f64 {
            return Err(Error::with_code(
                "TESTFAILED",
                format_args!("{added} elements counted as {estimate}"),
            ));
        }
    }
    reply.ok();
    Ok(())
}
