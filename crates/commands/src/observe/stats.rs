//! The counters behind INFO.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use hdrhistogram::Histogram;
use redoubt_store::memory;

use crate::{Command, Table};

/// Scripts can make up error codes without end.
const MAX_ERROR_CODES: usize = 128;

/// How many ticks the instantaneous rates look back over.
const RATE_WINDOW: usize = 16;

const LONGEST_TRACKED: Duration = Duration::from_secs(1);

/// What CONFIG RESETSTAT zeroes.
#[derive(Default)]
pub struct Stats {
    pub connections_received: u64,
    pub connections_rejected: u64,
    pub query_limit_disconnections: u64,
    pub reads: u64,
    pub writes: u64,
    /// Of clients and of replication together.
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub replication_bytes_in: u64,
    pub replication_bytes_out: u64,
    pub loop_cycles: u64,
    pub(crate) commands: u64,
    pub(crate) hits: u64,
    pub(crate) misses: u64,
    pub(crate) expired_keys: u64,
    pub(crate) expired_fields: u64,
    pub(crate) evicted_keys: u64,
    pub(crate) evicted_clients: u64,
    pub(crate) evicted_scripts: u64,
    /// Failed logins, then refused commands, keys and channels.
    pub(crate) acl_denials: [u64; 4],
    pub(crate) output_limit_disconnections: u64,
    pub(crate) sweep_time: Duration,
    /// How often a sweep ran out of time.
    pub(crate) sweeps_cut_short: u64,
    /// The time spent above `maxmemory`: in all, and since it was last below.
    pub(crate) time_over_maxmemory: [Duration; 2],
    pub(crate) errors: u64,
    pub(crate) errors_by_code: BTreeMap<String, u64>,
    pub(crate) peak_memory: usize,
    by_command: Vec<CommandStats>,
    samples: VecDeque<(Duration, [u64; 5])>,
}

#[derive(Default)]
pub(crate) struct CommandStats {
    pub calls: u64,
    pub nanos: u64,
    pub rejected: u64,
    pub failed: u64,
    /// In nanoseconds.
    pub latencies: Option<Box<Histogram<u64>>>,
}

impl Stats {
    pub(crate) fn new(table: &Table) -> Self {
        Self {
            by_command: (0..table.id_count()).map(|_| CommandStats::default()).collect(),
            ..Self::default()
        }
    }

    pub(crate) fn of(&self, command: &Command) -> &CommandStats {
        &self.by_command[command.id]
    }

    #[inline]
    pub(crate) fn count_call(&mut self, command: &Command, nanos: u64, failed: bool, tracks_latency: bool) {
        let stats = &mut self.by_command[command.counted_as];
        self.commands += 1;
        stats.calls += 1;
        stats.nanos += nanos;
        stats.failed += u64::from(failed);
        if tracks_latency {
            stats.latencies.get_or_insert_with(new_histogram).saturating_record(nanos);
        }
    }

    pub(crate) fn count_rejection(&mut self, command: &Command) {
        self.by_command[command.counted_as].rejected += 1;
    }

    /// Counts `reply` if it is an error, and says whether it is.
    #[inline]
    pub(crate) fn count_error(&mut self, reply: &[u8]) -> bool {
        let [b'-', text @ ..] = reply else { return false };
        self.count_error_text(text);
        true
    }

    #[cold]
    fn count_error_text(&mut self, text: &[u8]) {
        let code =
            text.iter().take(32).position(|&byte| byte == b' ').map_or(&b"ERR"[..], |end| &text[..end]);
        let code = String::from_utf8_lossy(code).replace(['#', ':', '\r', '\n'], "_");
        self.errors += 1;
        if self.errors_by_code.len() < MAX_ERROR_CODES || self.errors_by_code.contains_key(&code) {
            *self.errors_by_code.entry(code).or_default() += 1;
        }
    }

    pub(crate) fn sample(&mut self, now: Duration, is_over_maxmemory: bool) {
        let elapsed = self.samples.back().map_or(Duration::ZERO, |&(last, _)| now - last);
        let [total, current] = self.time_over_maxmemory;
        self.time_over_maxmemory =
            if is_over_maxmemory { [total + elapsed, current + elapsed] } else { [total, Duration::ZERO] };
        let totals = [
            self.commands,
            self.bytes_in,
            self.bytes_out,
            self.replication_bytes_in,
            self.replication_bytes_out,
        ];
        if self.samples.len() > RATE_WINDOW {
            self.samples.pop_front();
        }
        self.samples.push_back((now, totals));
        self.peak_memory = self.peak_memory.max(memory::used());
    }

    /// Per second of late: commands, bytes in and out, and replication's bytes in and out.
    pub(crate) fn rates(&self) -> [f64; 5] {
        match (self.samples.front(), self.samples.back()) {
            (Some((start, first)), Some((end, last))) if start < end => std::array::from_fn(|index| {
                (last[index] - first[index]) as f64 / (*end - *start).as_secs_f64()
            }),
            _ => [0.0; 5],
        }
    }
}

/// One significant digit is within about 5%, and takes 4 KiB for each command that is used.
#[cold]
fn new_histogram() -> Box<Histogram<u64>> {
    Box::new(Histogram::new_with_max(LONGEST_TRACKED.as_nanos() as u64, 1).expect("the bounds are valid"))
}
