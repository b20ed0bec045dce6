//! Atomic slot migration: getting the keys to the target, so that the owner can change.
//!
//! The source connects to the target's client port and announces the job with `CLUSTER SYNCSLOTS`. It then sends a
//! snapshot of the slots as commands, and the writes made since, in rounds that each end with `SYNCSLOTS` and are
//! answered once applied. When little is left it seals the slots, sends the last round, and leaves the change of owner
//! to [`Cluster`].

mod export;
mod job;

use std::collections::{BTreeMap, VecDeque};

use export::Export;
pub use job::{Direction, Job, Phase};

use crate::{Address, Cluster, JobId, NodeId, Refusal, Slot, SlotSet, Time};

/// How many finished jobs are remembered.
const HISTORY: usize = 100;

/// The command that ends a round, and the target's answer once it has applied the round.
pub const END_OF_ROUND: (&[u8], &[u8]) = (b"SYNCSLOTS", b"+APPLIED\r\n");

/// A node's migrations, in both directions.
#[derive(Default)]
pub struct Migrations {
    /// Newest first.
    jobs: VecDeque<Job>,
    exports: BTreeMap<JobId, Export>,
    steps: VecDeque<(JobId, Step)>,
    /// For tests: no export leaves this phase.
    halt: Option<Phase>,
    revision: u64,
    slots_exported: usize,
}

/// Something for the shell to do for one job.
#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    /// Connect to the target's client port, authenticate, and send [`Job::greeting`]. Pass on each line that comes back
    /// after that to `on_answer`, and the end of the link to `fail`.
    Dial(Address),
    /// Send the snapshot, reporting `on_progress` as it goes, and then `on_snapshot_sent`.
    SendSnapshot,
    /// Send these bytes to the target.
    Send(Vec<u8>),
    /// The job is over: drop its link and its snapshot. If it is an import that failed, tell the source why first.
    Release,
}

impl Migrations {
    /// Every job, newest first.
    pub fn jobs(&self) -> impl ExactSizeIterator<Item = &Job> + DoubleEndedIterator {
        self.jobs.iter()
    }

    /// The job with this name.
    pub fn job(&self, id: JobId) -> Option<&Job> {
        self.jobs.iter().find(|job| job.id == id)
    }

    /// Rises whenever a job begins or enters another phase.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// How many slots this process has moved to other shards.
    pub fn slots_exported(&self) -> usize {
        self.slots_exported
    }

    /// The next thing to do. Drain these after every input.
    pub fn next_step(&mut self) -> Option<(JobId, Step)> {
        self.steps.pop_front()
    }

    /// Keeps exports in `phase`, so that a test can strike there.
    pub fn halt_in(&mut self, phase: Option<Phase>) {
        self.halt = phase;
    }

    /// `CLUSTER MIGRATESLOTS`: begins all of the moves, or none.
    pub fn export(
        &mut self,
        now: Time,
        cluster: &mut Cluster,
        moves: Vec<(SlotSet, NodeId)>,
    ) -> Result<(), Refusal> {
        let mut busy = self.running().fold(SlotSet::default(), |all, job| &all | &job.slots);
        for (slots, target) in &moves {
            cluster.check_export(slots, *target)?;
            if let Some(slot) = (slots & &busy).iter().next() {
                return Err(Refusal::Moving(slot));
            }
            busy = &busy | slots;
        }
        for (slots, target) in moves {
            let (id, source) = (cluster.new_job_id(), cluster.topology().my_id());
            self.exports.insert(id, Export::new(slots.clone()));
            self.add(Job::new(now, id, Direction::Export, source, target, slots));
        }
        Ok(())
    }

    /// `CLUSTER SYNCSLOTS`: agrees to an import. The caller deletes what it has of the slots, and answers `+OK`.
    pub fn import(
        &mut self,
        now: Time,
        cluster: &mut Cluster,
        id: JobId,
        source: NodeId,
        slots: SlotSet,
    ) -> Result<(), Refusal> {
        if self.job(id).is_some() {
            return Err(Refusal::RepeatedJob(id));
        }
        cluster.begin_import(now, id, source, slots.clone())?;
        self.add(Job::new(now, id, Direction::Import, source, cluster.topology().my_id(), slots));
        Ok(())
    }

    /// `CLUSTER CANCELSLOTMIGRATIONS`: ends the exports whose change of owner has not begun. Tells whether any ran.
    pub fn cancel_exports(&mut self, now: Time, cluster: &mut Cluster) -> bool {
        let ids: Vec<_> = self.exports.keys().copied().collect();
        for &id in ids.iter().filter(|&&id| cluster.withdraw(now, id)) {
            self.finish(now, id, Phase::Cancelled, "cancelled by a client");
        }
        !ids.is_empty()
    }

    /// Ends a job, unless its change of owner has begun. That runs its course over the bus.
    pub fn fail(&mut self, now: Time, cluster: &mut Cluster, id: JobId, why: &str) {
        if self.running().any(|job| job.id == id) && cluster.withdraw(now, id) {
            self.finish(now, id, Phase::Failed, why);
        }
    }

    /// The keyspace was emptied, which no stream of single keys can express.
    pub fn on_flush(&mut self, now: Time, cluster: &mut Cluster) {
        for id in self.running().map(|job| job.id).collect::<Vec<_>>() {
            self.fail(now, cluster, id, "the data was flushed");
        }
    }

    /// Part of a job's data has been sent or received.
    pub fn on_progress(&mut self, now: Time, id: JobId) {
        if let Some(job) = self.jobs.iter_mut().find(|job| job.id == id && !job.phase.is_final()) {
            job.updated = now;
        }
    }

    /// Whether any job is running.
    pub fn is_busy(&self) -> bool {
        self.running().next().is_some()
    }

    /// Notes a command that changed a key of `slot`.
    pub fn record(&mut self, slot: Slot, command: &[u8]) {
        self.exports.values_mut().for_each(|export| export.record(slot, command));
    }

    /// Lets every job act on the present state. Every write so far must be recorded, and known to `cluster`.
    pub fn drive(&mut self, now: Time, cluster: &mut Cluster) {
        for job in self.running().cloned().collect::<Vec<_>>() {
            if let Err(why) =
                job.check_peer(now, cluster).and_then(|()| self.drive_export(now, cluster, &job))
            {
                self.fail(now, cluster, job.id, &why);
            }
        }
        for (id, outcome) in cluster.take_ended_transfers() {
            let phase = if outcome.is_ok() { Phase::Succeeded } else { Phase::Failed };
            self.finish(now, id, phase, outcome.err().unwrap_or_default());
        }
    }

    /// The jobs that are not over.
    pub fn running(&self) -> impl DoubleEndedIterator<Item = &Job> {
        self.jobs.iter().filter(|job| !job.phase.is_final())
    }

    fn add(&mut self, job: Job) {
        log::info!("Slot migration {} begins: {job}", job.id);
        self.jobs.push_front(job);
        self.revision += 1;
        let mut finished = 0;
        self.jobs.retain(|job| {
            finished += usize::from(job.phase.is_final());
            !job.phase.is_final() || finished <= HISTORY
        });
    }

    fn enter(&mut self, now: Time, id: JobId, phase: Phase) -> Option<&mut Job> {
        let job = self.jobs.iter_mut().find(|job| job.id == id && !job.phase.is_final())?;
        self.revision += u64::from(job.phase != phase);
        (job.phase, job.updated) = (phase, now);
        Some(job)
    }

    fn finish(&mut self, now: Time, id: JobId, phase: Phase, message: &str) {
        let Some(job) = self.enter(now, id, phase) else { return };
        job.message = message.into();
        if (job.direction, phase) == (Direction::Export, Phase::Succeeded) {
            self.slots_exported += job.slots.len();
        }
        match phase {
            Phase::Succeeded => log::info!("Slot migration {id} succeeded"),
            _ => log::warn!("Slot migration {id} ended without moving its slots: {message}"),
        }
        self.exports.remove(&id);
        self.steps.push_back((id, Step::Release));
    }
}
