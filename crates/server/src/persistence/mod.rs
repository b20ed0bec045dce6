//! The server's part in persistence: it feeds a [`Persister`], and holds or refuses writes for it.

mod aside;
mod commands;
mod debug;
mod info;
mod loading;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use aside::Aside;
pub use aside::{keep_old_data, set_aside};
pub use loading::install;
use loading::{LastLoad, Loading};
use redoubt_commands::{Admission, Batch, ConfigRefusal, Engine, Error, Family, Fields, Flags, Group};
use redoubt_commands::{Origin, REDIS_VERSION, Refusal, Request, Section, Targets, VERSION};
use redoubt_config::{Config, ShutdownFlags};
use redoubt_persistence::disk::RealDisk;
use redoubt_persistence::{Header, Moment, Persister, Plan, Position, Task};

use crate::jobs::Jobs;
use crate::part::Part;
use crate::shell::{Shell, StartError};
use crate::shutdown::{Shutdown, Stop};

/// How long one turn of the loop may spend on a snapshot, or on replaying the AOF.
const SLICE: Duration = Duration::from_millis(1);

pub const STILL_LOADING: Error = Error::fixed("LOADING Redis is loading the dataset in memory");
const SAVE_FAILED: Error = Error::fixed(
    "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to disk. Writes are \
     refused until a save succeeds, because of stop-writes-on-bgsave-error. The log names the cause.",
);

pub struct Persistence {
    /// Where the data stands in the replication stream, with every effect so far. Replication keeps it.
    pub position: Option<Position>,
    persister: Persister,
    loading: Option<Loading>,
    aside: Aside,
    last_load: LastLoad,
    /// The last batch of effects that was consumed.
    sequence: u64,
    /// The last batch whose writers may be answered.
    safe_sequence: u64,
    holds_writers: bool,
    has_work: bool,
}

impl Persistence {
    /// Starts loading the files, unless this is a Sentinel.
    pub fn start(engine: &mut Engine, jobs: &Jobs) -> Result<Self, StartError> {
        let loading = (!engine.config.sources.sentinel_mode)
            .then(|| Loading::start(engine, &engine.config, Plan::Start, jobs.wake()));
        let loading = loading.transpose().map_err(StartError::cannot("start loading"))?;
        engine.status.is_loading = loading.is_some();
        Ok(Self {
            position: None,
            persister: Persister::new(Arc::new(RealDisk), jobs.wake()),
            loading,
            aside: Aside::default(),
            last_load: LastLoad::default(),
            sequence: 0,
            safe_sequence: u64::MAX,
            holds_writers: false,
            has_work: false,
        })
    }

    /// The replication offset up to which the AOF is synced.
    pub fn synced_offset(&self) -> Option<u64> {
        self.persister.aof.synced_offset()
    }

    /// Whether the batch `sequence` of effects would survive a power cut.
    pub fn has_synced(&self, sequence: u64) -> bool {
        self.persister.aof.is_recording() && self.persister.aof.synced_sequence() >= sequence
    }

    /// What a restart after a power cut would find.
    pub fn disk(&self) -> redoubt_replication::Disk {
        let aof = &self.persister.aof;
        match aof.is_on() {
            true => redoubt_replication::Disk::Present {
                synced: aof.synced_offset(),
                has_record: aof.is_synced_at(self.position.as_ref()),
            },
            false => redoubt_replication::Disk::Absent,
        }
    }

    /// Syncs the AOF soon, whatever `appendfsync` says.
    pub fn request_sync(&mut self) {
        self.persister.aof.request_sync();
        self.has_work = true;
    }

    /// Whether writes outrun the disk by so much that they must wait.
    pub fn holds_writers(&self) -> bool {
        self.holds_writers
    }

    /// The bytes that wait for the disk.
    pub fn buffered(&self, engine: &Engine) -> usize {
        self.persister.aof.queued() + self.persister.backlog(&engine.keyspace)
    }

    /// Stops a save of what FLUSHALL has just removed, and empties the file if there are save points.
    pub fn flushed_all(&mut self, engine: &mut Engine) {
        if engine.status.is_loading {
            return;
        }
        self.persister.rdb.cancel(&mut engine.keyspace);
        if !engine.config.save.is_empty() {
            // The stream does not hold the FLUSHALL yet, so no position fits the data. A failure is logged.
            let _ = self.persister.rdb.save(moment(engine, None));
        }
    }

    /// All that decides what [`Persistence::synced_offset`] and [`Persistence::has_synced`] say.
    fn durability(&self) -> impl PartialEq + use<> {
        let aof = &self.persister.aof;
        (aof.is_recording(), aof.synced_sequence(), aof.synced_offset())
    }

    fn append(&mut self, engine: &Engine, commands: &[u8]) {
        self.persister.aof.append(commands, self.sequence, self.position.as_ref(), timestamp(engine));
    }

    /// Switches the AOF on or off, as `appendonly` says.
    fn follow_config(&mut self, engine: &mut Engine) -> io::Result<()> {
        let aof = &mut self.persister.aof;
        if engine.config.appendonly {
            aof.switch_on(&mut engine.keyspace, &engine.config)?;
        } else {
            aof.switch_off(&mut engine.keyspace);
        }
        engine.effects.consumers.set(Targets::AOF, aof.is_on());
        Ok(())
    }

    /// Why writes are refused.
    #[inline]
    fn disk_error(&self, config: &Config) -> Option<Error> {
        if self.persister.rdb.tally().failures > 0
            && config.stop_writes_on_bgsave_error
            && !config.save.is_empty()
        {
            return Some(SAVE_FAILED);
        }
        let failure = self.persister.aof.failure()?;
        Some(Error::with_code("MISCONF", format_args!("Errors writing to the AOF file: {failure}")))
    }

    fn review_gates(&mut self, engine: &mut Engine) {
        self.safe_sequence = self.persister.acknowledgeable(&engine.config).unwrap_or(u64::MAX);
        let is_overwhelmed = self.persister.is_overwhelmed(&engine.keyspace);
        if std::mem::replace(&mut self.holds_writers, is_overwhelmed) && !is_overwhelmed {
            engine.release_held();
        }
    }
}

/// All that a snapshot of `engine` holds besides its keys and its replication position.
pub fn header(engine: &Engine) -> Header {
    let aux = [
        ("redis-ver", REDIS_VERSION.to_owned()),
        ("redoubt-ver", VERSION.to_owned()),
        ("redis-bits", usize::BITS.to_string()),
        ("ctime", engine.clock.wall().as_secs().to_string()),
        ("used-mem", redoubt_store::memory::used().to_string()),
    ];
    Header {
        aux: aux.map(|(name, value)| (name.to_owned(), value.into_bytes())).into(),
        functions: engine.scripts.libraries.sources(),
        options: engine.write_options(),
        ..Header::default()
    }
}

fn timestamp(engine: &Engine) -> Option<u64> {
    engine.config.aof_timestamp_enabled.then(|| engine.clock.wall().as_secs())
}

fn moment(engine: &mut Engine, position: Option<Position>) -> Moment<'_> {
    let header = Header { position, timestamp: timestamp(engine), ..header(engine) };
    Moment { keyspace: &mut engine.keyspace, config: &engine.config, header, changes: engine.changes }
}

/// Calls `act` with the server as it is now, between two units of effects.
fn at_this_moment<T>(
    shell: &mut Shell,
    engine: &mut Engine,
    act: impl FnOnce(&mut Persister, Moment<'_>) -> T,
) -> T {
    shell.distribute_effects(engine);
    let this = &mut shell.persistence;
    this.has_work = true;
    let position = this.position.clone().filter(|_| !engine.effects.is_mid_unit());
    if position.is_some() {
        this.append(engine, &[]);
    }
    act(&mut this.persister, moment(engine, position))
}

fn start(shell: &mut Shell, engine: &mut Engine, task: Task) -> io::Result<()> {
    start_by(Persister::start, shell, engine, task)
}

fn start_by(
    starter: fn(&mut Persister, Task, Moment<'_>) -> io::Result<()>,
    shell: &mut Shell,
    engine: &mut Engine,
    task: Task,
) -> io::Result<()> {
    at_this_moment(shell, engine, |persister, mut moment| {
        if task == Task::Save {
            moment.header.forget_extra();
        }
        starter(persister, task, moment)
    })?;
    if task == Task::Rewrite {
        engine.effects.forget_selection();
    }
    Ok(())
}

fn save(shell: &mut Shell, engine: &mut Engine) -> io::Result<()> {
    at_this_moment(shell, engine, |persister, mut moment| {
        moment.header.forget_extra();
        persister.rdb.save(moment)
    })
}

impl Part for Persistence {
    const FAMILIES: &'static [Family] =
        &[(Group::Server, commands::COMMANDS), (Group::Server, debug::COMMANDS)];

    fn turn(shell: &mut Shell, engine: &mut Engine) {
        if shell.persistence.loading.is_some() {
            return loading::advance(shell, engine);
        }
        shell.distribute_effects(engine);
        if matches!(shell.persistence.aside, Aside::InMemory | Aside::Failed)
            && let Some(task) = shell.persistence.persister.due(&engine.config, engine.changes)
        {
            // A failure is logged, and the task comes due again.
            let _ = start_by(Persister::start_due, shell, engine, task);
        }
        let this = &mut shell.persistence;
        this.append(engine, &[]);
        let before = this.durability();
        let has_more =
            this.persister.drive(&mut engine.keyspace, &engine.config, SLICE) | this.drive_aside(engine);
        // Replication has had its turn, and needs another to pass the news on.
        this.has_work = has_more || this.durability() != before;
        this.review_gates(engine);
    }

    fn next_deadline(shell: &Shell) -> Option<Duration> {
        shell.persistence.has_work.then_some(Duration::ZERO)
    }

    fn consume(shell: &mut Shell, engine: &mut Engine, batch: &Batch) {
        let this = &mut shell.persistence;
        this.sequence = batch.sequence;
        if this.persister.aof.is_on() {
            this.append(engine, &batch.commands_for(Targets::AOF));
            this.has_work = true;
            this.review_gates(engine);
        }
    }

    fn safe_sequence(shell: &Shell) -> u64 {
        shell.persistence.safe_sequence
    }

    #[inline]
    fn admit(shell: &mut Shell, engine: &mut Engine, request: &Request<'_>) -> Admission {
        let (this, flags) = (&shell.persistence, request.flags);
        if engine.status.is_loading && !flags.contains(Flags::LOADING) {
            return Err(STILL_LOADING.into());
        }
        // PING fails too, which is how Sentinels learn that a primary cannot take writes.
        if (flags.contains(Flags::WRITE) || request.command.name == "ping")
            && let Some(error) = this.disk_error(&engine.config)
        {
            return Err(error.into());
        }
        if this.holds_writers
            && request.origin == Origin::Client
            && flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE)
        {
            return Err(Refusal::Hold);
        }
        Ok(())
    }

    fn apply_config(shell: &mut Shell, engine: &mut Engine, old: &Config) -> Result<(), ConfigRefusal> {
        if shell.persistence.loading.is_some() {
            // The end of the load follows the configuration.
            return Ok(());
        }
        shell.distribute_effects(engine);
        let this = &mut shell.persistence;
        if engine.config.dir != old.dir {
            this.persister.aof.switch_off(&mut engine.keyspace);
        }
        if old.aof_disable_auto_gc && !engine.config.aof_disable_auto_gc {
            this.persister.aof.delete_history();
        }
        this.follow_config(engine)
            .map_err(|error| ConfigRefusal { directive: "appendonly", reason: error.to_string() })
    }

    fn info(shell: &mut Shell, engine: &mut Engine, section: Section, fields: &mut Fields) {
        shell.persistence.describe(&shell.replication, engine, section, fields);
    }

    fn reset_statistics(shell: &mut Shell) {
        shell.persistence.persister.reset_statistics();
    }

    fn stop(shell: &mut Shell, engine: &mut Engine, Shutdown { flags, .. }: Shutdown) -> Stop {
        // Neither part of the data nor part of a script's writes may replace what is on disk.
        let outcome = if !shell.persistence.has_all_data()
            || engine.busy.is_some()
            || engine.config.sources.sentinel_mode
        {
            shell.persistence.persister.aof.flush()
        } else {
            let settled = at_this_moment(shell, engine, Persister::settle);
            engine.effects.forget_selection();
            let has_save_points = !engine.config.save.is_empty() && !flags.contains(ShutdownFlags::NOSAVE);
            if has_save_points || flags.contains(ShutdownFlags::SAVE) {
                log::info!("Saving the final RDB snapshot before exiting.");
                settled.and(save(shell, engine))
            } else {
                settled
            }
        };
        let Err(error) = outcome else { return Stop::Done };
        log::warn!("Error trying to save the DB, can't exit: {error}");
        Stop::Failed
    }
}
