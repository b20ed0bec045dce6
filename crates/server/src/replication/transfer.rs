//! Sending one snapshot to the replicas that wait for a full sync, at the pace of the slowest.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use redoubt_commands::Engine;
use redoubt_persistence::rdb::Dialect;
use redoubt_persistence::{Chunk, Format, SnapshotStream};
use redoubt_replication::{Family, Framing, ReplicaId, SnapshotContent};
use redoubt_store::{Keyspace, Scope};

use super::carry_out_effects;
use crate::persistence;
use crate::shell::Shell;

/// How long one turn of the loop may spend on walking the keyspace.
const BUDGET: Duration = Duration::from_micros(500);
/// How many chunks one turn may send.
const CHUNKS_PER_TURN: usize = 8;

/// A snapshot on its way.
pub(super) struct Transfer {
    stream: SnapshotStream,
    /// What is walked in place of the data, for replicas that want no keys.
    substitute: Option<Keyspace>,
    replicas: Vec<ReplicaId>,
    framing: Framing,
    /// What ends a snapshot of unknown length.
    mark: String,
    stage: Stage,
    /// Whether writers outrun the snapshot by so much that they must wait.
    pub is_overwhelmed: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Preparing,
    Sending,
    /// The last bytes are queued.
    Ending,
}

/// Moves the running transfer on, and starts the next one if it is due.
pub(super) fn advance(shell: &mut Shell, engine: &mut Engine) {
    if let Some(mut transfer) = shell.replication.transfer.take() {
        transfer.replicas.retain(|&id| shell.replication.machine.replica(id).is_some());
        if transfer.replicas.is_empty() {
            log::info!("No replica waits for the snapshot any more, so it is abandoned");
            transfer.end(engine);
        } else {
            match transfer.send(shell, engine) {
                Ok(false) => shell.replication.transfer = Some(transfer),
                Ok(true) => transfer.finish(shell, engine),
                Err(error) => transfer.fail(shell, engine, &error),
            }
        }
    }
    if shell.replication.transfer.is_none() && !shell.replication.outlets.is_empty() {
        shell.replication.transfer = Transfer::start(shell, engine);
        carry_out_effects(shell, engine);
    }
}

impl Transfer {
    fn start(shell: &mut Shell, engine: &mut Engine) -> Option<Self> {
        let now = engine.clock.uptime();
        let (request, replicas) = shell.replication.machine.snapshot_wanted(now)?;
        shell.distribute_effects(engine);
        let mut header = persistence::header(engine);
        shell.replication.state_position(&mut header.position);
        header.forget_extra();
        header.options.dialect = match request.family {
            Family::Redis => Dialect::Redis,
            Family::Valkey => Dialect::Valkey,
        };
        if request.content == SnapshotContent::Nothing {
            header.functions.clear();
        }
        let mut substitute =
            (request.content != SnapshotContent::Everything).then(|| engine.keyspace.empty_like());
        let keyspace = substitute.as_mut().unwrap_or(&mut engine.keyspace);
        let (dir, wake) = (engine.config.dir.clone(), shell.jobs.wake());
        let mut stream = SnapshotStream::start(keyspace, &Scope::All, Format::Rdb, header, dir, wake)?;
        stream.progress().set_key_delay(engine.config.rdb_key_save_delay);
        if request.framing == Framing::Sized {
            stream.measure_first();
        }
        log::info!("Starting a snapshot for the full sync of {} replicas", replicas.len());
        // A replica that used SYNC does not learn the selected database from the snapshot.
        engine.effects.forget_selection();
        engine.share_settings();
        let part = &mut shell.replication;
        part.machine.snapshot_started(now, &replicas);
        part.has_work = true;
        let (framing, mark) = (request.framing, part.machine.new_mark());
        Some(Self {
            stream,
            substitute,
            replicas,
            framing,
            mark,
            stage: Stage::Preparing,
            is_overwhelmed: false,
        })
    }

    /// Says whether every replica has been sent all of it.
    fn send(&mut self, shell: &mut Shell, engine: &mut Engine) -> io::Result<bool> {
        let keyspace = self.substitute.as_mut().unwrap_or(&mut engine.keyspace);
        self.stream.progress().set_key_delay(engine.config.rdb_key_save_delay);
        shell.replication.has_work |= self.stream.pump(keyspace, BUDGET);
        self.is_overwhelmed = self.stream.is_overwhelmed(keyspace);
        for _ in 0..CHUNKS_PER_TURN {
            if !self.flush(shell, engine) {
                return Ok(false);
            }
            if self.stage == Stage::Ending {
                return Ok(true);
            }
            match self.stream.next_chunk()? {
                Chunk::Pending => return Ok(false),
                Chunk::Data(bytes) => {
                    if std::mem::replace(&mut self.stage, Stage::Sending) == Stage::Preparing {
                        self.enqueue(shell, self.header().into_bytes());
                    }
                    self.enqueue(shell, bytes);
                }
                Chunk::End => {
                    self.stage = Stage::Ending;
                    if self.framing == Framing::Marked {
                        self.enqueue(shell, self.mark.clone().into_bytes());
                    }
                }
            }
        }
        self.flush(shell, engine);
        shell.replication.has_work = true;
        Ok(false)
    }

    fn header(&self) -> String {
        match self.stream.length().filter(|_| self.framing == Framing::Sized) {
            Some(length) => format!("${length}\r\n"),
            None => format!("$EOF:{}\r\n", self.mark),
        }
    }

    fn enqueue(&self, shell: &mut Shell, bytes: Vec<u8>) {
        let bytes = Rc::new(bytes);
        self.replicas.iter().for_each(|&id| shell.replication.enqueue(id, &bytes));
    }

    /// Writes what is queued, and says whether that was all.
    fn flush(&self, shell: &mut Shell, engine: &mut Engine) -> bool {
        let (part, mut all_drained) = (&mut shell.replication, true);
        for id in &self.replicas {
            let Some(outlet) = part.outlets.get_mut(id) else { continue };
            let has_written = outlet.flush(&mut shell.connections, engine);
            all_drained &= outlet.is_drained();
            // One that waits for us, or for a slower replica, is not to blame for the delay.
            if self.stage != Stage::Preparing && (has_written || outlet.is_drained()) {
                part.machine.snapshot_progressed(engine.clock.uptime(), *id);
            }
        }
        all_drained
    }

    fn finish(self, shell: &mut Shell, engine: &mut Engine) {
        if self.framing == Framing::Marked {
            log::info!(
                "Diskless rdb transfer, done reading from pipe, {} replicas still up.",
                self.replicas.len()
            );
        }
        for &id in &self.replicas {
            shell.replication.machine.snapshot_sent(engine.clock.uptime(), id, self.framing);
        }
        self.end(engine);
    }

    fn fail(self, shell: &mut Shell, engine: &mut Engine, error: &io::Error) {
        for &id in &self.replicas {
            shell.replication.machine.refuse_replica(id, &format!("the snapshot failed: {error}"));
        }
        self.end(engine);
    }

    fn end(mut self, engine: &mut Engine) {
        self.stream.cancel(self.substitute.as_mut().unwrap_or(&mut engine.keyspace));
    }
}
