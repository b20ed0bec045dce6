//! LCS: the longest common subsequence of two strings.

use crate::prelude::*;

pub const COMMANDS: &[Command] = &[Command::new("lcs", AtLeast(3), lcs)
    .flags(&[READONLY])
    .keys(&[KeySpec::range(1, 1, 1, Access::READS)])
    .doc(
        "key1 key2 [LEN] [IDX] [MINMATCHLEN min-match-len] [WITHMATCHLEN]",
        "Finds the longest subsequence that two strings share.",
    )];

/// Bytes that follow each other in both strings: where they start in each, and how many there are.
struct Run {
    starts: [usize; 2],
    len: usize,
}

fn lcs(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    for key in &args[1..3] {
        cx.string(key, Lookup::Read)
            .map_err(|_| Error::fixed("ERR The specified keys must contain string values"))?;
    }
    let (mut only_len, mut indexes, mut with_lens, mut min_len) = (false, false, false, 0);
    let mut options = Options::new(&args[3..]);
    while let Some(keyword) = options.keyword() {
        match keyword.as_str() {
            "LEN" => only_len = true,
            "IDX" => indexes = true,
            "WITHMATCHLEN" => with_lens = true,
            "MINMATCHLEN" => min_len = parse::integer(options.value()?)?.max(0) as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    if only_len && indexes {
        return Err(Error::fixed("ERR If you want both the length and indexes, please just use IDX."));
    }
    let [one, other] =
        [args[1], args[2]].map(|key| cx.peek(key).and_then(|entry| entry.as_string()).unwrap_or_default());
    let table_bytes = (one.len() as u128 + 1) * (other.len() as u128 + 1) * size_of::<u32>() as u128;
    if table_bytes > u128::from(cx.engine.config.proto_max_bulk_len) {
        return Err(Error::fixed(
            "ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }
    let runs = common_runs(one, other);
    let len = runs.iter().map(|run| run.len).sum();
    if only_len {
        reply.count(len);
    } else if indexes {
        reply.map(2);
        reply.bulk("matches");
        write_runs(reply, &runs.iter().filter(|run| run.len >= min_len).collect::<Vec<_>>(), with_lens);
        reply.bulk("len");
        reply.count(len);
    } else {
        reply.bulk(
            runs.iter().rev().flat_map(|run| &one[run.starts[0]..][..run.len]).copied().collect::<Vec<_>>(),
        );
    }
    Ok(())
}

fn write_runs(reply: &mut Reply, runs: &[&Run], with_lens: bool) {
    reply.array(runs.len());
    for run in runs {
        reply.array(2 + usize::from(with_lens));
        for start in run.starts {
            reply.array(2);
            reply.count(start);
            reply.count(start + run.len - 1);
        }
        if with_lens {
            reply.count(run.len);
        }
    }
}

/// The runs of a longest common subsequence, last first. Among equals it is the one that Redis picks.
fn common_runs(one: &[u8], other: &[u8]) -> Vec<Run> {
    let width = other.len() + 1;
    let mut lens = vec![0_u32; (one.len() + 1) * width];
    for (row, byte) in one.iter().enumerate() {
        for (column, other_byte) in other.iter().enumerate() {
            let diagonal = row * width + column;
            lens[diagonal + width + 1] = if byte == other_byte {
                lens[diagonal] + 1
            } else {
                lens[diagonal + 1].max(lens[diagonal + width])
            };
        }
    }
    let (mut runs, mut row, mut column) = (Vec::<Run>::new(), one.len(), other.len());
    while row > 0 && column > 0 {
        if one[row - 1] == other[column - 1] {
            let following = runs.pop_if(|run| run.starts == [row, column]).map_or(0, |run| run.len);
            (row, column) = (row - 1, column - 1);
            runs.push(Run { starts: [row, column], len: following + 1 });
        } else if lens[(row - 1) * width + column] > lens[row * width + column - 1] {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    runs
}
