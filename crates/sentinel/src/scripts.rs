//! The queue of notification and reconfiguration scripts.
//!
//! As under Redis, a script that exits with 1 or dies of a signal is tried again, after a delay that doubles.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use redoubt_resp::Frame;

use crate::settings::Timing;
use crate::{Effect, Severity};

const MAX_QUEUED: usize = 256;
const MAX_RUNNING: usize = 16;
const MAX_ATTEMPTS: u32 = 10;

/// Names one queued script.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ScriptId(u64);

/// How a run of a script ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScriptOutcome {
    Exited(i32),
    Signalled(i32),
    NotStarted,
}

#[derive(Default)]
pub(crate) struct Scripts {
    jobs: BTreeMap<ScriptId, Job>,
    queued_ever: u64,
}

struct Job {
    command: Vec<String>,
    attempts: u32,
    state: State,
}

#[derive(Clone, Copy)]
enum State {
    Scheduled { at: Duration },
    Running { since: Duration, pid: u32, killed: bool },
}

impl Job {
    fn is_running(&self) -> bool {
        matches!(self.state, State::Running { .. })
    }
}

impl Scripts {
    /// Queues `program`. A full queue drops its oldest script that is not running.
    pub fn schedule(&mut self, program: &str, arguments: impl IntoIterator<Item = String>) {
        if self.jobs.len() >= MAX_QUEUED
            && let Some((&oldest, _)) = self.jobs.iter().find(|(_, job)| !job.is_running())
        {
            self.jobs.remove(&oldest);
        }
        self.queued_ever += 1;
        let command = std::iter::once(program.to_owned()).chain(arguments).collect();
        let job = Job { command, attempts: 0, state: State::Scheduled { at: Duration::ZERO } };
        self.jobs.insert(ScriptId(self.queued_ever), job);
    }

    pub fn queued(&self) -> usize {
        self.jobs.len()
    }

    pub fn running(&self) -> usize {
        self.jobs.values().filter(|job| job.is_running()).count()
    }

    /// Starts what is due and kills what has run too long.
    pub fn advance(&mut self, now: Duration, timing: &Timing, effects: &mut VecDeque<Effect>) {
        let mut running = self.running();
        for (&script, job) in &mut self.jobs {
            match &mut job.state {
                State::Scheduled { at } if *at <= now && running < MAX_RUNNING => {
                    running += 1;
                    job.attempts += 1;
                    job.state = State::Running { since: now, pid: 0, killed: false };
                    effects.push_back(Effect::RunScript { script, command: job.command.clone() });
                }
                State::Running { since, pid, killed }
                    if !*killed && now > *since + timing.script_max_runtime =>
                {
                    *killed = true;
                    effects.push_back(warning("-script-timeout", format!("{} {pid}", job.command[0])));
                    effects.push_back(Effect::KillScript(script));
                }
                _ => {}
            }
        }
    }

    pub fn on_started(&mut self, script: ScriptId, process: u32) {
        if let Some(Job { state: State::Running { pid, .. }, .. }) = self.jobs.get_mut(&script) {
            *pid = process;
        }
    }

    /// Retries or drops the script, and gives the event to report if it has failed for good.
    pub fn on_ended(
        &mut self,
        now: Duration,
        timing: &Timing,
        script: ScriptId,
        outcome: ScriptOutcome,
    ) -> Option<Effect> {
        let mut job = self.jobs.remove(&script)?;
        let (signal, code) = match outcome {
            ScriptOutcome::Exited(0) => return None,
            ScriptOutcome::Exited(code) => (0, code),
            ScriptOutcome::Signalled(signal) => (signal, 0),
            ScriptOutcome::NotStarted => (0, 2),
        };
        if (signal != 0 || code == 1) && job.attempts < MAX_ATTEMPTS {
            let delay = timing.script_retry_delay * (1 << job.attempts.saturating_sub(1));
            job.state = State::Scheduled { at: now + delay };
            self.jobs.insert(script, job);
            return None;
        }
        Some(warning("-script-error", format!("{} {signal} {code}", job.command[0])))
    }

    /// The reply to `SENTINEL PENDING-SCRIPTS`.
    pub fn describe(&self, now: Duration) -> Frame {
        let bulk = |text: &str| Frame::Bulk(text.into());
        let describe = |job: &Job| {
            let (flags, pid, time_name, time) = match job.state {
                State::Scheduled { at } => ("scheduled", 0, "run-delay", at.saturating_sub(now)),
                State::Running { since, pid, .. } => ("running", pid, "run-time", now.saturating_sub(since)),
            };
            Frame::Map(vec![
                (bulk("argv"), Frame::Array(job.command.iter().map(|word| bulk(word)).collect())),
                (bulk("flags"), bulk(flags)),
                (bulk("pid"), bulk(&pid.to_string())),
                (bulk(time_name), bulk(&time.as_millis().to_string())),
                (bulk("retry-num"), bulk(&job.attempts.to_string())),
            ])
        };
        Frame::Array(self.jobs.values().map(describe).collect())
    }
}

fn warning(channel: &'static str, message: String) -> Effect {
    Effect::Event { severity: Severity::Warning, channel, message }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn advance(scripts: &mut Scripts, seconds: u64) -> Vec<Effect> {
        let mut effects = VecDeque::new();
        scripts.advance(Duration::from_secs(seconds), &Timing::default(), &mut effects);
        effects.into()
    }

    fn end(scripts: &mut Scripts, seconds: u64, outcome: ScriptOutcome) -> Option<Effect> {
        scripts.on_ended(Duration::from_secs(seconds), &Timing::default(), ScriptId(1), outcome)
    }

    #[test]
    fn exit_code_one_is_retried_ever_later_and_two_is_not() {
        let mut scripts = Scripts::default();
        scripts.schedule("notify", []);
        assert_eq!(advance(&mut scripts, 0).len(), 1);
        assert_eq!(end(&mut scripts, 0, ScriptOutcome::Exited(1)), None);
        assert_eq!((advance(&mut scripts, 29).len(), advance(&mut scripts, 30).len()), (0, 1));
        assert_eq!(end(&mut scripts, 30, ScriptOutcome::Signalled(9)), None);
        assert_eq!((advance(&mut scripts, 89).len(), advance(&mut scripts, 90).len()), (0, 1));
        let error = warning("-script-error", "notify 0 2".into());
        assert_eq!(end(&mut scripts, 90, ScriptOutcome::Exited(2)), Some(error));
        assert_eq!(scripts.queued(), 0);
    }

    #[test]
    fn a_script_that_runs_too_long_is_killed_once() {
        let mut scripts = Scripts::default();
        scripts.schedule("notify", []);
        advance(&mut scripts, 0);
        assert_eq!(advance(&mut scripts, 61).last(), Some(&Effect::KillScript(ScriptId(1))));
        assert_eq!(advance(&mut scripts, 62), []);
    }

    #[test]
    fn the_queue_and_the_running_scripts_are_bounded() {
        let mut scripts = Scripts::default();
        for _ in 0..1000 {
            scripts.schedule("notify", []);
            advance(&mut scripts, 0);
        }
        assert_eq!((scripts.queued(), scripts.running()), (MAX_QUEUED, MAX_RUNNING));
    }
}
