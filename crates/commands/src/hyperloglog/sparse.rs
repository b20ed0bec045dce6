//! The sparse encoding: runs of equal registers.
//!
//! | Bits                | Run                           |
//! |---------------------|-------------------------------|
//! | `00llllll`          | up to 64 zeroes               |
//! | `01llllll llllllll` | up to 16,384 zeroes           |
//! | `1rrrrrll`          | up to 4 registers of one rank |
//!
//! Lengths and ranks are stored less one. The same registers have many encodings; edits here arrive
//! at the one that Redis does, so that a replica of either kind holds the same bytes.

use std::ops::Range;

use smallvec::SmallVec;

use super::registers::{self, Registers};
use super::sketch::Corrupt;

/// The encoding of no elements.
pub const EMPTY: [u8; 2] = [0x7f, 0xff];
const HIGHEST_RANK: u8 = 32;
const LONGEST_SHORT_ZEROES: usize = 64;
const LONGEST_RANKED_RUN: usize = 4;
/// How many runs around an edit are looked at for joining.
const JOIN_ATTEMPTS: usize = 5;

/// Equal registers, and where they are encoded.
#[derive(Clone, Debug)]
pub struct Run {
    pub rank: u8,
    pub len: usize,
    pub bytes: Range<usize>,
}

/// The runs of `body`. A run that is cut short ends them.
pub fn runs(body: &[u8]) -> impl Iterator<Item = Run> {
    runs_from(body, 0)
}

fn runs_from(bytes: &[u8], start: usize) -> impl Iterator<Item = Run> {
    std::iter::successors(run_at(bytes, start), |run| run_at(bytes, run.bytes.end))
}

fn run_at(body: &[u8], at: usize) -> Option<Run> {
    let first = *body.get(at)?;
    let (rank, len, size) = match first >> 6 {
        0 => (0, usize::from(first), 1),
        1 => (0, usize::from(first & 63) << 8 | usize::from(*body.get(at + 1)?), 2),
        _ => ((first >> 2 & 31) + 1, usize::from(first & 3), 1),
    };
    Some(Run { rank, len: len + 1, bytes: at..at + size })
}

fn ranked(rank: u8, len: usize) -> u8 {
    0x80 | (rank - 1) << 2 | (len - 1) as u8
}

fn put_run(out: &mut SmallVec<[u8; 5]>, rank: u8, len: usize) {
    match (rank, len) {
        (_, 0) => {}
        (0, ..=LONGEST_SHORT_ZEROES) => out.push((len - 1) as u8),
        (0, _) => out.extend((0x4000 | (len - 1) as u16).to_be_bytes()),
        _ => out.push(ranked(rank, len)),
    }
}

/// Raises each of `registers` to its counterpart in `body`.
pub fn merge_into(body: &[u8], registers: &mut Registers) -> Result<(), Corrupt> {
    let (mut index, mut end) = (0, 0);
    for run in runs(body) {
        let covered = registers.get_mut(index..index + run.len).ok_or(Corrupt)?;
        if run.rank > 0 {
            covered.iter_mut().for_each(|rank| *rank = run.rank.max(*rank));
        }
        (index, end) = (index + run.len, run.bytes.end);
    }
    if index == registers::COUNT && end == body.len() { Ok(()) } else { Err(Corrupt) }
}

/// What came of raising a register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Raised {
    No,
    Yes,
    /// Nothing was changed, since only the dense encoding can hold the result.
    NeedsDense,
}

/// Raises a register to `rank`, unless `string`, whose runs begin at `start`, would grow past `max_len`.
pub fn raise(
    string: &mut Vec<u8>,
    start: usize,
    index: usize,
    rank: u8,
    max_len: usize,
) -> Result<Raised, Corrupt> {
    if rank > HIGHEST_RANK {
        return Ok(Raised::NeedsDense);
    }
    let (mut before, mut previous_start) = (index, start);
    let holder = runs_from(string, start).find(|run| {
        let holds_it = before < run.len;
        if !holds_it {
            (before, previous_start) = (before - run.len, run.bytes.start);
        }
        holds_it
    });
    let run = holder.ok_or(Corrupt)?;
    if run.rank >= rank {
        return Ok(Raised::No);
    }
    let mut pieces = SmallVec::new();
    for (rank, len) in [(run.rank, before), (rank, 1), (run.rank, run.len - before - 1)] {
        put_run(&mut pieces, rank, len);
    }
    let growth = pieces.len().saturating_sub(run.bytes.len());
    if growth > 0 && string.len() + growth > max_len {
        return Ok(Raised::NeedsDense);
    }
    string.splice(run.bytes, pieces);
    join_runs(string, previous_start);
    Ok(Raised::Yes)
}

fn join_runs(body: &mut Vec<u8>, mut at: usize) {
    for _ in 0..JOIN_ATTEMPTS {
        let Some(run) = run_at(body, at) else { return };
        match run_at(body, run.bytes.end) {
            Some(next)
                if run.rank > 0 && next.rank == run.rank && run.len + next.len <= LONGEST_RANKED_RUN =>
            {
                body[at] = ranked(run.rank, run.len + next.len);
                body.remove(at + 1);
            }
            _ => at = run.bytes.end,
        }
    }
}
