//! Deciding whether a history of reads and writes is linearizable.
//!
//! Each key is a register, and no value is written twice, so every read names its write. A write and its reads
//! must then take effect in one unbroken run, and the history is linearizable exactly if those runs can be put in
//! an order (Gibbons and Korach, "Testing shared memories", 1997). That needs no search.

use std::collections::BTreeMap;

use crate::Time;

/// What every key holds before its first write.
pub const INITIAL: u64 = 0;

#[derive(Clone, Copy, Debug)]
pub struct Operation {
    pub key: usize,
    pub value: u64,
    pub kind: Kind,
    pub called: Time,
    /// [`Time::MAX`] for a write whose outcome is unknown: it may take effect at any later time, or never.
    pub returned: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
}

/// The run of one value.
#[derive(Clone, Copy, Debug)]
struct Run {
    value: u64,
    written_from: Time,
    /// It had begun by this time.
    first_return: Time,
    /// It had not ended before this time.
    last_call: Time,
}

/// Says what is wrong with the history, if anything. Writes that were refused must be left out.
pub fn check(history: &[Operation]) -> Result<(), String> {
    let mut keys = BTreeMap::<usize, Vec<Operation>>::new();
    history.iter().for_each(|operation| keys.entry(operation.key).or_default().push(*operation));
    keys.iter()
        .try_for_each(|(key, operations)| check_key(operations).map_err(|why| format!("key {key}: {why}")))
}

fn check_key(operations: &[Operation]) -> Result<(), String> {
    let run = |value, called, returned| {
        (value, Run { value, written_from: called, first_return: returned, last_call: called })
    };
    let writes = operations.iter().filter(|operation| operation.kind == Kind::Write);
    let mut runs: BTreeMap<_, _> =
        writes.map(|write| run(write.value, write.called, write.returned)).collect();
    runs.extend([run(INITIAL, Time::ZERO, Time::ZERO)]);
    for read in operations.iter().filter(|operation| operation.kind == Kind::Read) {
        let run = runs.get_mut(&read.value).filter(|run| run.written_from <= read.returned);
        let run = run.ok_or_else(|| format!("{read:?} saw a write that was refused, or not yet made"))?;
        (run.first_return, run.last_call) =
            (run.first_return.min(read.returned), run.last_call.max(read.called));
    }
    // A run that must span an interval can have no other inside that, nor overlap another such.
    for long in runs.values().filter(|run| run.first_return < run.last_call) {
        let clashes = |other: &&Run| {
            other.value != long.value
                && long.first_return < other.last_call
                && other.first_return < long.last_call
        };
        if let Some(other) = runs.values().find(clashes) {
            return Err(format!("neither can come first: {long:?} and {other:?}"));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::Kind::{Read, Write};
    use super::*;

    const NEVER: u64 = u64::MAX;

    fn history(steps: &[(Kind, u64, u64, u64)]) -> Vec<Operation> {
        let time = |seconds| if seconds == NEVER { Time::MAX } else { Time::from_secs(seconds) };
        let operation = |&(kind, value, from, to)| Operation {
            key: 0,
            value,
            kind,
            called: time(from),
            returned: time(to),
        };
        steps.iter().map(operation).collect()
    }

    #[test]
    fn it_tells_possible_histories_from_impossible_ones() {
        for (case, steps, is_possible) in [
            ("read back", &[(Write, 1, 1, 2), (Read, 1, 3, 4)][..], true),
            ("lost write", &[(Write, 1, 1, 2), (Read, INITIAL, 3, 4)], false),
            ("stale read", &[(Write, 1, 1, 2), (Write, 2, 3, 4), (Read, 1, 5, 6)], false),
            ("concurrent", &[(Write, 1, 1, 4), (Write, 2, 2, 3), (Read, 1, 5, 6)], true),
            ("unknown, and late", &[(Write, 1, 1, NEVER), (Write, 2, 3, 4), (Read, 1, 5, 6)], true),
            ("unknown, and never", &[(Write, 1, 1, NEVER), (Read, INITIAL, 5, 6)], true),
            ("seen, then lost", &[(Write, 1, 1, NEVER), (Read, 1, 2, 3), (Read, INITIAL, 5, 6)], false),
            ("refused", &[(Read, 1, 1, 2)], false),
            ("foreseen", &[(Read, 1, 1, 2), (Write, 1, 3, 4)], false),
        ] {
            assert_eq!(check(&history(steps)).is_ok(), is_possible, "{case}");
        }
    }

    /// Tries every order that real time allows.
    fn search(left: &[Operation], value: u64) -> bool {
        let may_be_next = |next: &Operation| {
            left.iter().all(|other| other.returned >= next.called)
                && (next.kind == Write || next.value == value)
        };
        let rest = |index| [&left[..index], &left[index + 1..]].concat();
        left.is_empty()
            || (0..left.len()).any(|at| may_be_next(&left[at]) && search(&rest(at), left[at].value))
    }

    #[test]
    fn it_agrees_with_an_exhaustive_search() {
        let (mut rng, mut accepted) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..3000 {
            let steps = (1..=6).map(|index| {
                let called = rng.u64(1..20);
                let (kind, value) = if index <= 3 { (Write, index) } else { (Read, rng.u64(..=3)) };
                (kind, value, called, called + rng.u64(..15))
            });
            let operations = history(&steps.collect::<Vec<_>>());
            assert_eq!(check(&operations).is_ok(), search(&operations, INITIAL), "{operations:?}");
            accepted += usize::from(check(&operations).is_ok());
        }
        assert!((100..2900).contains(&accepted), "{accepted}");
    }
}
