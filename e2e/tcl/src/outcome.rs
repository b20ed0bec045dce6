//! Turns the driver's records into a verdict on one file.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use crate::list::{Entry, Kind, Mark};

/// How many tests ended each way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub passed: usize,
    pub failed: usize,
    pub excluded: usize,
    pub pending: usize,
}

impl Counts {
    pub fn add(&mut self, other: Self) {
        self.passed += other.passed;
        self.failed += other.failed;
        self.excluded += other.excluded;
        self.pending += other.pending;
    }

    pub fn add_listed(&mut self, entry: &Entry, tests: usize) {
        match entry.kind {
            Kind::Test(Mark::Pending, _) => self.pending += tests,
            _ => self.excluded += tests,
        }
    }

    /// The share that passed, of all but the pending.
    pub fn percentage(self) -> f64 {
        100.0 * self.passed as f64 / (self.passed + self.failed + self.excluded).max(1) as f64
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { passed, failed, excluded, pending } = self;
        write!(f, "{passed:4} passed {failed:3} failed {excluded:3} excluded {pending:3} pending")
    }
}

/// The verdict on one file.
#[derive(Debug, Default)]
pub struct Outcome {
    pub counts: Counts,
    /// What failed, and the details.
    pub failures: Vec<(String, String)>,
    /// Whether something other than a test failed: a crash, an unexplained stop or the list.
    is_broken: bool,
}

/// How much of its file a run covered.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Coverage {
    Whole,
    /// Only the tests asked for, so an unused entry means nothing.
    Chosen,
    /// It stopped early, for this reason.
    Cut(String),
}

impl Outcome {
    /// Judges the records of a run against the entries for its file. A test that runs several times
    /// under one name counts once, as failed if it ever did.
    pub fn judge(records: &str, entries: &[&Entry], coverage: Coverage) -> Self {
        let mut outcome = Self::default();
        let (mut passed, mut listed) = (BTreeMap::new(), BTreeMap::new());
        let mut last_started = "the start";
        for record in records.lines() {
            let [kind, line, name, detail] = record.split('\t').collect::<Vec<_>>()[..] else { continue };
            let entry = entries.iter().find(|entry| line.parse() == Ok(entry.line));
            match (kind, entry) {
                ("started", _) => last_started = name,
                ("passed", _) => _ = passed.insert(name, entry),
                ("listed", Some(entry)) => _ = listed.insert(name, entry),
                _ => outcome.fail_test(name, detail.replace('\x0b', "\n")),
            }
        }
        passed.retain(|name, _| {
            !listed.contains_key(name) && !outcome.failures.iter().any(|(failed, _)| failed == name)
        });
        outcome.counts.passed = passed.len();
        listed.values().for_each(|entry| outcome.counts.add_listed(entry, 1));

        let mut used: BTreeSet<_> = listed.values().map(|entry| entry.line).collect();
        for (name, entry) in passed.iter().filter_map(|(name, entry)| Some((name, (*entry)?))) {
            used.insert(entry.line);
            outcome.fail(&format!("line {} of the list is stale", entry.line), format!("`{name}` passes"));
        }
        match coverage {
            Coverage::Cut(why) => {
                // A failed test ends a Sentinel or cluster file, so that stop is no further trouble.
                outcome.is_broken |= outcome.failures.is_empty();
                outcome.fail_test(&format!("the file stopped early, at or after `{last_started}`"), why);
            }
            Coverage::Chosen => {}
            Coverage::Whole => {
                for entry in
                    entries.iter().filter(|entry| entry.kind != Kind::Config && !used.contains(&entry.line))
                {
                    let detail = format!("no test matches `{}`", entry.subject);
                    outcome.fail(&format!("line {} of the list is stale", entry.line), detail);
                }
            }
        }
        outcome
    }

    /// Whether all that failed is tests, which may only have missed one of the suites' short deadlines.
    pub fn may_be_overlap(&self) -> bool {
        self.counts.failed > 0 && !self.is_broken
    }

    /// Records a failure that no amount of load excuses.
    pub fn fail(&mut self, what: &str, detail: String) {
        self.is_broken = true;
        self.fail_test(what, detail);
    }

    fn fail_test(&mut self, what: &str, detail: String) {
        self.counts.failed += 1;
        self.failures.push((what.into(), detail));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::list;

    const LIST: &str = "exclude f | fork | internals\npending-failing f | later | not built\n";
    const AS_LISTED: &str = "passed\t0\ta\t\npassed\t0\ta\t\nlisted\t1\tfork\t\nlisted\t2\tlater\tboom\n";

    fn judge(records: &str, coverage: Coverage) -> Outcome {
        let entries = list::parse(LIST, &["f".into()]).unwrap();
        Outcome::judge(records, &Vec::from_iter(&entries), coverage)
    }

    #[test]
    fn exclusions_count_against_the_percentage_and_pending_tests_do_not() {
        let counts = judge(AS_LISTED, Coverage::Whole).counts;
        assert_eq!(counts, Counts { passed: 1, failed: 0, excluded: 1, pending: 1 });
        assert_eq!(counts.percentage(), 50.0);
    }

    #[test]
    fn only_a_stop_that_a_failed_test_explains_may_be_overlap() {
        let stopped = |records| judge(records, Coverage::Cut("exit".into())).may_be_overlap();
        assert!(stopped("failed\t0\ta\tlate\n"));
        assert!(!stopped("started\t0\ta\t\n"));
    }

    #[test]
    fn each_kind_of_trouble_is_a_failure() {
        for (records, coverage, failure) in [
            (format!("{AS_LISTED}failed\t0\ta\tboom\n"), Coverage::Whole, "a"),
            (
                "started\t0\tb\t\n".into(),
                Coverage::Cut("silence".into()),
                "the file stopped early, at or after `b`",
            ),
            ("listed\t2\tlater\t\n".into(), Coverage::Whole, "line 1 of the list is stale"),
            (
                "listed\t1\tfork\t\npassed\t2\tlater\t\n".into(),
                Coverage::Whole,
                "line 2 of the list is stale",
            ),
        ] {
            let outcome = judge(&records, coverage);
            assert_eq!(Vec::from_iter(outcome.failures.iter().map(|(what, _)| what)), [failure]);
        }
    }
}
