//! The source's side of a migration, up to the change of owner.
//!
//! Invariant: the owner changes only after the target has applied the snapshot and every write made since it began.

use redoubt_resp::encode_command;

use super::{END_OF_ROUND, Job, Migrations, Phase, Step};
use crate::{Cluster, JobId, Slot, SlotSet, Time};

/// With no more than this left to send, writes pause for about a millisecond.
const SMALL_ROUND: usize = 256 << 10;
/// Writes that outpace the link would otherwise keep the job from ever ending.
const MAX_ROUNDS: u32 = 16;

pub(super) struct Export {
    slots: SlotSet,
    /// The writes that have not been sent, from the start of the snapshot until the seal.
    changes: Option<Vec<u8>>,
    /// Whether what the present phase waits for has happened.
    may_advance: bool,
    rounds: u32,
}

impl Export {
    pub fn new(slots: SlotSet) -> Self {
        Self { slots, changes: None, may_advance: false, rounds: 0 }
    }

    pub fn record(&mut self, slot: Slot, command: &[u8]) {
        if let Some(changes) = self.changes.as_mut().filter(|_| self.slots.contains(slot)) {
            changes.extend_from_slice(command);
        }
    }

    fn backlog(&self) -> usize {
        self.changes.as_ref().map_or(0, Vec::len)
    }

    fn next_round(&mut self) -> Step {
        self.rounds += 1;
        let mut round = self.changes.as_mut().map(std::mem::take).unwrap_or_default();
        encode_command(&mut round, &[END_OF_ROUND.0]);
        Step::Send(round)
    }
}

impl Migrations {
    /// The export that should take its snapshot now. They take turns, since a node can run only a few snapshots.
    pub fn awaiting_snapshot(&self) -> Option<&Job> {
        let has_snapshot = |job: &Job| {
            let is_sent = self.exports.get(&job.id).is_some_and(|export| export.may_advance);
            job.phase == Phase::Connecting || (job.phase == Phase::Snapshotting && !is_sent)
        };
        let next = self.running().rev().find(|job| job.phase == Phase::Queued)?;
        (self.halt != Some(Phase::Queued) && !self.running().any(has_snapshot)).then_some(next)
    }

    /// The snapshot of [`Migrations::awaiting_snapshot`] has begun. Writes recorded from now on are not in it.
    pub fn on_snapshot_started(&mut self, now: Time, cluster: &Cluster, id: JobId) {
        let Some(export) = self.exports.get_mut(&id) else { return };
        export.changes = Some(Vec::new());
        let target =
            self.enter(now, id, Phase::Connecting).and_then(|job| cluster.topology().get(job.target));
        self.steps.extend(target.map(|node| (id, Step::Dial(node.address.clone()))));
    }

    /// The last of the snapshot has been sent.
    pub fn on_snapshot_sent(&mut self, id: JobId) {
        self.exports.entry(id).and_modify(|export| export.may_advance = true);
    }

    /// The target sent a line: its agreement, the end of a round, or an error.
    pub fn on_answer(&mut self, now: Time, cluster: &mut Cluster, id: JobId, line: &[u8]) {
        let expected: &[u8] = match self.job(id).map(|job| job.phase) {
            Some(Phase::Connecting) => b"+OK\r\n",
            _ => END_OF_ROUND.1,
        };
        if line == expected {
            self.exports.entry(id).and_modify(|export| export.may_advance = true);
            self.on_progress(now, id);
        } else {
            let line = String::from_utf8_lossy(line);
            self.fail(
                now,
                cluster,
                id,
                &format!("the target answered: {}", line.trim_start_matches('-').trim_end()),
            );
        }
    }

    pub(super) fn drive_export(&mut self, now: Time, cluster: &mut Cluster, job: &Job) -> Result<(), String> {
        let Some(export) = self.exports.get_mut(&job.id) else { return Ok(()) };
        if !matches!(job.phase, Phase::Paused | Phase::Committing) {
            cluster.check_export(&job.slots, job.target).map_err(|refusal| refusal.to_string())?;
        }
        if let Some(limit) =
            cluster.settings().migration_buffer_limit.filter(|&limit| export.backlog() > limit)
        {
            return Err(format!(
                "over {limit} bytes of writes wait for the target; see client-output-buffer-limit replica"
            ));
        }
        if self.halt == Some(job.phase) || !std::mem::take(&mut export.may_advance) {
            return Ok(());
        }
        let (phase, step) = match job.phase {
            Phase::Connecting => (Phase::Snapshotting, Some(Step::SendSnapshot)),
            Phase::Streaming if export.backlog() <= SMALL_ROUND || export.rounds >= MAX_ROUNDS => {
                cluster
                    .seal(now, job.id, job.target, job.slots.clone())
                    .map_err(|refusal| refusal.to_string())?;
                let last_round = export.next_round();
                export.changes = None;
                (Phase::Paused, Some(last_round))
            }
            Phase::Snapshotting | Phase::Streaming => (Phase::Streaming, Some(export.next_round())),
            _ => {
                cluster.commit_export(now, job.id);
                (Phase::Committing, None)
            }
        };
        self.steps.extend(step.map(|step| (job.id, step)));
        self.enter(now, job.id, phase);
        Ok(())
    }
}
