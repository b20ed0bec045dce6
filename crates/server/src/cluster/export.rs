//! Sending slots to another node: the snapshot, the link, and the writes that follow.
//!
//! The stream of commands is cut into chunks, each the argument of a `CLUSTER SYNCSLOTS`. Only a few are unanswered at
//! any time, so a slow target holds the source back rather than buffering.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use redoubt_cluster::migration::{Job, Step};
use redoubt_cluster::{JobId, Slot};
use redoubt_commands::{Batch, Engine, Table, Targets};
use redoubt_config::SystemUser;
use redoubt_persistence::{Chunk, Format, Header, SnapshotStream};
use redoubt_resp::{Parsed, RequestLimits, RequestParser, command_bytes, key_slot};
use redoubt_store::Scope;

use super::import::MORE;
use super::{Node, settings};
use crate::jobs::Jobs;
use crate::net::{LinkEvent, LinkId, Links};
use crate::shell::Shell;

/// The target applies one chunk in a turn, which should take it under a millisecond.
const CHUNK: usize = 64 << 10;
/// How many chunks may be unanswered.
const WINDOW: usize = 16;
/// How long one turn may spend on a snapshot.
const SLICE: Duration = Duration::from_micros(500);
/// The longest answer that a target can have.
const LONGEST_LINE: usize = 4096;

pub type Exports = BTreeMap<JobId, Export>;

#[derive(Default)]
pub struct Export {
    snapshot: Option<SnapshotStream>,
    /// Whether the target has agreed to receive the snapshot.
    is_sending: bool,
    link: Option<LinkId>,
    unsent: VecDeque<u8>,
    unanswered: usize,
    /// How many answers are still to come for logins and settings. Whether a login worked shows in the next.
    preamble: usize,
    input: Vec<u8>,
}

impl Node {
    /// Starts the snapshot that is due, and sends what the links have room for.
    pub fn stream_exports(&mut self, links: &mut Links, jobs: &Jobs, engine: &mut Engine) {
        let now = engine.clock.uptime();
        if let Some(job) = self.migrations.awaiting_snapshot()
            && let Some(snapshot) = start_snapshot(jobs, engine, job)
        {
            let id = job.id;
            self.exports.insert(id, Export { snapshot: Some(snapshot), ..Export::default() });
            self.migrations.on_snapshot_started(now, &self.machine, id);
        }
        engine.effects.is_tapped = !self.exports.is_empty();

        for (&id, export) in &mut self.exports {
            if let Some(snapshot) = &mut export.snapshot {
                self.is_busy |= snapshot.pump(&mut engine.keyspace, SLICE);
                if snapshot.is_overwhelmed(&engine.keyspace) {
                    self.migrations.fail(now, &mut self.machine, id, "writes outpace the snapshot");
                }
            }
            match export.send(links, id) {
                Ok(false) => {}
                Ok(true) => self.migrations.on_snapshot_sent(id),
                Err(error) => {
                    self.migrations.fail(now, &mut self.machine, id, &format!("the snapshot failed: {error}"))
                }
            }
        }
    }

    pub fn take_step(&mut self, links: &mut Links, engine: &mut Engine, id: JobId, step: Step) {
        self.is_busy = true;
        let (Some(export), Some(job)) = (self.exports.get_mut(&id), self.migrations.job(id)) else { return };
        match step {
            Step::Dial(to) => export.dial(links, engine, job, &to),
            Step::SendSnapshot => export.is_sending = true,
            Step::Send(bytes) => export.unsent.extend(bytes),
            Step::Release => {
                export.link.into_iter().for_each(|link| links.close(link));
                export.snapshot.take().into_iter().for_each(|snapshot| snapshot.cancel(&mut engine.keyspace));
                self.exports.remove(&id);
            }
        }
    }

    /// Hands each write in `batch` to the exports of its slot. In a cluster no command spans two.
    pub fn record_changes(&mut self, table: &Table, batch: &Batch) {
        let commands = batch.commands_for(Targets::REPLICAS);
        let (mut rest, mut words) = (&commands[..], Vec::new());
        while let Ok(Parsed::Array { len }) = RequestParser::default().parse(rest, UNLIMITED, &mut words) {
            let mut slot = None;
            if let Ok(command) = table.resolve_replayed(&words) {
                command.for_each_key(&words, |key, _| {
                    _ = slot.get_or_insert_with(|| Slot::of_hash(key_slot(key)))
                });
            }
            slot.into_iter().for_each(|slot| self.migrations.record(slot, &rest[..len]));
            rest = &rest[len..];
            words.clear();
        }
    }
}

/// For streams that a server has made.
pub const UNLIMITED: RequestLimits = RequestLimits::MaxBulk(usize::MAX >> 8);

fn start_snapshot(jobs: &Jobs, engine: &mut Engine, job: &Job) -> Option<SnapshotStream> {
    let scope = Scope::Slots(job.slots.iter().map(Slot::number).collect());
    let header = Header { position: None, timestamp: None, ..crate::persistence::header(engine) };
    SnapshotStream::start(
        &mut engine.keyspace,
        &scope,
        Format::Commands,
        header,
        engine.config.dir.clone(),
        jobs.wake(),
    )
}

/// About how much memory the job's keys take, going by one key of each slot.
fn estimate_bytes(engine: &Engine, job: &Job) -> usize {
    let db = engine.keyspace.db(0);
    let of_slot =
        |slot: u16| db.slot_entries(slot).next().map_or(0, |entry| entry.memory_usage() * db.slot_len(slot));
    // One large key among many small ones could otherwise count many times.
    job.slots.iter().map(Slot::number).map(of_slot).sum::<usize>().min(engine.counted_memory())
}

impl Export {
    fn dial(&mut self, links: &mut Links, engine: &Engine, job: &Job, to: &redoubt_cluster::Address) {
        let link = links.dial(&to.ip, to.port, on_event);
        let config = &engine.config;
        let given = Some(config.masteruser.as_str()).filter(|user| !user.is_empty());
        let user = config.peer_login(SystemUser::Replication).0.or(given).unwrap_or("default");
        // The last to be accepted counts, and the first is the one meant for peers.
        for password in settings::passwords(config).into_iter().rev() {
            links.send(link, &command_bytes(&[b"AUTH", user.as_bytes(), password]));
            self.preamble += 1;
        }
        // What an application has set goes with its keys, or a new shard would lack it.
        if let Some(words) = config.changed_application_settings().filter(|_| config.has_system_users()) {
            links.send(link, &command_bytes(&words));
            self.preamble += 1;
        }
        links.send(link, &job.greeting(estimate_bytes(engine, job)));
        (self.link, self.unanswered) = (Some(link), 1);
    }

    /// Fills the window, and tells whether that took the last of the snapshot.
    fn send(&mut self, links: &mut Links, id: JobId) -> std::io::Result<bool> {
        let Some(link) = self.link.filter(|_| self.is_sending) else { return Ok(false) };
        while self.unanswered < WINDOW {
            if self.unsent.is_empty() {
                match self.snapshot.as_mut().map(SnapshotStream::next_chunk).transpose()? {
                    Some(Chunk::Data(bytes)) => self.unsent = bytes.into(),
                    Some(Chunk::End) => return Ok(self.snapshot.take().is_some()),
                    Some(Chunk::Pending) | None => break,
                }
            }
            let bytes = self.unsent.as_slices().0;
            let length = bytes.len().min(CHUNK);
            links
                .send(link, &command_bytes(&[&b"CLUSTER"[..], b"SYNCSLOTS", &id.to_hex(), &bytes[..length]]));
            self.unsent.drain(..length);
            self.unanswered += 1;
        }
        Ok(false)
    }
}

fn on_event(shell: &mut Shell, engine: &mut Engine, link: LinkId, event: LinkEvent<'_>) {
    let Some(node) = &mut shell.cluster.node else { return };
    let Some((&id, export)) = node.exports.iter_mut().find(|(_, export)| export.link == Some(link)) else {
        return;
    };
    let (now, migrations, machine) = (engine.clock.uptime(), &mut node.migrations, &mut node.machine);
    match event {
        LinkEvent::Accepted | LinkEvent::Connected => {}
        LinkEvent::Refused => migrations.fail(now, machine, id, "the target refused the connection"),
        LinkEvent::Closed(error) => {
            migrations.fail(now, machine, id, &format!("the link to the target ended: {error}"))
        }
        LinkEvent::Data(bytes) => {
            export.input.extend_from_slice(bytes);
            while let Some(end) = export.input.iter().position(|&byte| byte == b'\n') {
                let line: Vec<_> = export.input.drain(..=end).collect();
                if export.preamble > 0 {
                    export.preamble -= 1;
                    continue;
                }
                export.unanswered = export.unanswered.saturating_sub(1);
                if line == MORE {
                    migrations.on_progress(now, id);
                } else {
                    migrations.on_answer(now, machine, id, &line);
                }
            }
            if export.input.len() > LONGEST_LINE {
                export.input.clear();
                migrations.fail(now, machine, id, "the target's answer makes no sense");
            }
        }
    }
}
