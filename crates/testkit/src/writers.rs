//! Shows that no acknowledged write is lost.
//!
//! Each writer adds rising numbers to a set of its own and records those that were acknowledged. No
//! number is sent twice, so a later write cannot hide the loss of an earlier one. A test calls
//! [`Writers::wait_for_progress`] before and after each fault, then [`Ledger::assert_none_lost`].

use std::collections::BTreeSet;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use redoubt_resp::{Frame, SLOT_COUNT, key_slot};

use crate::{Route, Router, wait_for, wait_until};

const PAUSE: Duration = Duration::from_millis(2);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(20);
/// How many more acknowledgements count as progress. One might have been under way already.
const PROGRESS: usize = 5;

/// Runs one command at a time on its key's primary. After an error, a write may or may not have happened.
pub type Caller = Box<dyn FnMut(&[&str]) -> io::Result<Frame> + Send>;

/// A way to the primaries: a [`Route`], or some client library.
pub trait Reach {
    /// A client of its own.
    fn caller(&self) -> Caller;
}

impl Reach for Route {
    fn caller(&self) -> Caller {
        let mut router = Router::new(self.clone());
        Box::new(move |words| router.try_call(words))
    }
}

/// Threads that write until they are stopped or dropped.
#[derive(Debug)]
pub struct Writers {
    records: Vec<Arc<Mutex<Record>>>,
    threads: Vec<JoinHandle<()>>,
    stopping: Arc<AtomicBool>,
}

#[derive(Clone, Debug, Default)]
struct Record {
    key: String,
    acknowledged: Vec<i64>,
    failures: Vec<String>,
    last_acknowledged_at: Option<Instant>,
    longest_gap: Duration,
}

impl Record {
    fn acknowledge(&mut self, value: i64) {
        self.acknowledged.push(value);
        let gap = self.last_acknowledged_at.replace(Instant::now()).map(|last| last.elapsed());
        self.longest_gap = self.longest_gap.max(gap.unwrap_or_default());
    }
}

impl Writers {
    /// Starts `count` writers, whose keys are spread evenly over the slots. In a cluster, take a few
    /// times more writers than shards.
    pub fn start(route: &impl Reach, count: usize) -> Self {
        let mut writers = Self { records: Vec::new(), threads: Vec::new(), stopping: Arc::default() };
        for index in 0..count {
            let record =
                Arc::new(Mutex::new(Record { key: key_in_share(index, count), ..Record::default() }));
            writers.records.push(record.clone());
            let (call, stopping) = (route.caller(), writers.stopping.clone());
            writers.threads.push(thread::spawn(move || write(call, &record, &stopping)));
        }
        writers
    }

    /// The keys that they write.
    pub fn keys(&self) -> Vec<String> {
        self.records.iter().map(|record| lock(record).key.clone()).collect()
    }

    /// Waits until every writer has had new writes acknowledged.
    #[track_caller]
    pub fn wait_for_progress(&self) {
        let targets =
            Vec::from_iter(self.records.iter().map(|record| lock(record).acknowledged.len() + PROGRESS));
        for (record, target) in self.records.iter().zip(targets) {
            let what = format!("more acknowledged writes to {}", lock(record).key);
            wait_until(&what, || lock(record).acknowledged.len() >= target);
        }
    }

    /// Stops them, and returns what they saw.
    pub fn stop(mut self) -> Ledger {
        self.join();
        Ledger(self.records.iter().map(|record| lock(record).clone()).collect())
    }

    fn join(&mut self) {
        self.stopping.store(true, Ordering::Relaxed);
        self.threads.drain(..).for_each(|thread| thread.join().expect("a writer does not panic"));
    }
}

impl Drop for Writers {
    fn drop(&mut self) {
        self.join();
        if thread::panicking() {
            for record in self.records.iter().map(|record| lock(record)) {
                eprintln!("the last failure of {}: {:?}", record.key, record.failures.last());
            }
        }
    }
}

fn lock(record: &Mutex<Record>) -> MutexGuard<'_, Record> {
    record.lock().expect("nothing panics while it holds a record")
}

/// A key whose slot lies in the `index`th of `count` equal ranges.
fn key_in_share(index: usize, count: usize) -> String {
    let mut keys = (0u64..).map(|number| format!("writer:{number}"));
    keys.find(|key| usize::from(key_slot(key.as_bytes())) * count / SLOT_COUNT == index)
        .expect("keys never end")
}

fn write(mut call: Caller, record: &Mutex<Record>, stopping: &AtomicBool) {
    let key = lock(record).key.clone();
    for value in (0i64..).take_while(|_| !stopping.load(Ordering::Relaxed)) {
        let outcome = call(&["SADD", &key, &value.to_string()]);
        let pause = if outcome.is_ok() { PAUSE } else { PAUSE_AFTER_FAILURE };
        match outcome {
            Ok(_) => lock(record).acknowledge(value),
            Err(error) => lock(record).failures.push(error.to_string()),
        }
        thread::sleep(pause);
    }
}

/// What the writers were told.
#[derive(Clone, Debug)]
pub struct Ledger(Vec<Record>);

impl Ledger {
    /// How many writes were acknowledged.
    pub fn acknowledged(&self) -> usize {
        self.0.iter().map(|record| record.acknowledged.len()).sum()
    }

    /// The longest that any writer went between two acknowledgements.
    pub fn longest_gap(&self) -> Duration {
        self.0.iter().map(|record| record.longest_gap).max().unwrap_or_default()
    }

    /// Why each of the other writes failed.
    pub fn failures(&self) -> Vec<&str> {
        self.0.iter().flat_map(|record| &record.failures).map(String::as_str).collect()
    }

    /// The acknowledged values, with their keys, that the current primaries lack.
    #[track_caller]
    pub fn lost(&self, route: &impl Reach) -> Vec<(String, i64)> {
        let mut lost = Vec::new();
        for Record { key, acknowledged, .. } in &self.0 {
            let mut call = route.caller();
            let members = wait_for(&format!("a primary that serves {key}"), || {
                // Only a primary takes a write, even this one that changes nothing.
                call(&["SREM", key, "no member"]).ok()?;
                call(&["SMEMBERS", key]).ok()
            });
            let held = BTreeSet::from_iter(
                members.as_array().unwrap_or_default().iter().filter_map(Frame::as_integer),
            );
            lost.extend(
                acknowledged.iter().filter(|value| !held.contains(value)).map(|&value| (key.clone(), value)),
            );
        }
        lost
    }

    /// Panics if a writer had nothing acknowledged, or if the current primaries lack anything that was.
    #[track_caller]
    pub fn assert_none_lost(&self, route: &impl Reach) {
        for record in &self.0 {
            assert!(!record.acknowledged.is_empty(), "no write to {} was acknowledged", record.key);
        }
        let lost = self.lost(route);
        let first = &lost[..lost.len().min(10)];
        assert!(
            lost.is_empty(),
            "{} of {} acknowledged writes are lost: {first:?}",
            lost.len(),
            self.acknowledged()
        );
    }
}
