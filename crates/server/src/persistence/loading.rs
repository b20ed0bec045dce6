//! Puts what the files hold into the engine.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use redoubt_commands::{ClientId, ClientKind, Engine, Peer, RestorePolicy, excerpt, parse};
use redoubt_config::Config;
use redoubt_persistence::aof::{Batch, Piece};
use redoubt_persistence::disk::RealDisk;
use redoubt_persistence::rdb::{Loaded, ReadOptions};
use redoubt_persistence::{Plan, Progress, Recovered, Recovery, RecoveryStep, Wake};
use redoubt_resp::Args;
use redoubt_store::Keyspace;

use super::{SLICE, header};
use crate::logging;
use crate::part::{Part, for_each_part};
use crate::shell::Shell;

/// A load in progress.
pub(super) struct Loading {
    recovery: Recovery,
    /// Unix time.
    pub started_at: Duration,
    replay: Option<Replay>,
}

/// The keys of the last RDB that was loaded.
#[derive(Clone, Copy, Default)]
pub(super) struct LastLoad {
    pub loaded: u64,
    pub expired: u64,
}

/// The replay of one file of the AOF.
struct Replay {
    path: PathBuf,
    client: ClientId,
    /// Whether the command or transaction under way runs a script.
    has_script: bool,
}

impl Loading {
    pub fn start(engine: &Engine, config: &Config, plan: Plan, wake: Wake) -> io::Result<Self> {
        // Whatever else holds the keys, a primary or the AOF, has to hear of their expiry.
        // A cluster node does not know its role yet.
        let may_be_replica = engine.status.is_replica || config.cluster_enabled;
        let may_expire = !may_be_replica && engine.effects.consumers.is_empty();
        let options = ReadOptions { now: may_expire.then(|| engine.clock.now()), ..engine.read_options() };
        let target = (engine.keyspace.empty_like(), options);
        let recovery = Recovery::start(Arc::new(RealDisk), plan, config, target, header(engine), wake)?;
        Ok(Self { recovery, started_at: engine.clock.wall(), replay: None })
    }

    pub fn progress(&self) -> &Progress {
        self.recovery.progress()
    }

    /// Blocks until the next step.
    pub fn wait(&mut self) -> RecoveryStep {
        self.recovery.wait()
    }

    /// Carries out one step, and gives the outcome if it was the last.
    pub fn take(
        &mut self,
        shell: &mut Shell,
        engine: &mut Engine,
        step: RecoveryStep,
    ) -> Result<Option<Recovered>, String> {
        if !matches!(step, RecoveryStep::Piece(Piece::Commands(_)))
            && let Some(replay) = self.replay.take()
        {
            engine.disconnect(replay.client);
        }
        match step {
            RecoveryStep::Piece(Piece::Base(base)) => replace_data(shell, engine, base.0, &base.1)?,
            RecoveryStep::Piece(Piece::File(path)) => {
                let client = engine.connect(ClientKind::Replay, Peer::Internal);
                self.replay = Some(Replay { path, client, has_script: false });
            }
            RecoveryStep::Piece(Piece::Commands(batch)) => {
                self.replay
                    .as_mut()
                    .expect("commands follow the name of their file")
                    .run(shell, engine, &batch)?;
            }
            RecoveryStep::Done(outcome) => {
                shell.persistence.persister.rdb.assume_saved(engine.changes);
                return outcome.map(Some).map_err(|error| error.to_string());
            }
        }
        Ok(None)
    }
}

impl Replay {
    fn run(&mut self, shell: &mut Shell, engine: &mut Engine, batch: &Batch) -> Result<(), String> {
        let consumers = std::mem::take(&mut engine.effects.consumers);
        let outcome = batch.replay(|at, words| self.run_one(shell, engine, at, words));
        engine.effects.consumers = consumers;
        outcome
    }

    /// A logged command has succeeded once. If it fails now, going on would quietly lose its write.
    /// Scripts are the exception: before version 7, Redis logged those that failed halfway, too.
    fn run_one(
        &mut self,
        shell: &mut Shell,
        engine: &mut Engine,
        at: u64,
        words: &[&[u8]],
    ) -> Result<(), String> {
        let is_script = parse::is(words[0], "eval") || parse::is(words[0], "evalsha");
        self.has_script = is_script || (self.has_script && engine.clients[self.client].in_transaction());
        let Err(error) = engine.apply(shell, self.client, &Args::new(words)) else { return Ok(()) };
        let (name, path) = (excerpt(words[0]), self.path.display());
        if engine.clients[self.client].last_command.is_none() {
            return Err(format!(
                "Unknown command '{name}' reading the append only file {path} at byte {at}; have the server that \
                 wrote it save an RDB, and load that"
            ));
        }
        let complaint =
            format!("The command '{name}' at byte {at} of the append only file {path} failed: {error}");
        if self.has_script {
            log::warn!("{complaint}");
            return Ok(());
        }
        Err(format!("{complaint}; correct the configuration, or restore a backup"))
    }
}

/// Takes the load at start a little further.
pub(super) fn advance(shell: &mut Shell, engine: &mut Engine) {
    let Some(mut loading) = shell.persistence.loading.take() else { return };
    loading.progress().set_key_delay(engine.config.key_load_delay);
    let started = Instant::now();
    shell.persistence.has_work = false;
    while let Some(step) = loading.recovery.poll() {
        if let Some(recovered) = loading.take(shell, engine, step).unwrap_or_else(|error| give_up(&error)) {
            let seconds = engine.clock.wall().saturating_sub(loading.started_at).as_secs_f64();
            log::info!("DB loaded from disk: {seconds:.3} seconds, {} keys", engine.keyspace.len());
            return finish(shell, engine, recovered).unwrap_or_else(|error| give_up(&error));
        }
        if started.elapsed() >= SLICE {
            shell.persistence.has_work = true;
            break;
        }
    }
    shell.persistence.loading = Some(loading);
}

fn finish(shell: &mut Shell, engine: &mut Engine, recovered: Recovered) -> io::Result<()> {
    let (this, position) = (&mut shell.persistence, recovered.position.clone());
    if !this.has_all_data() {
        // This was not the load at start, but data that had been set aside.
        this.discard_aside(engine);
        (this.has_work, engine.status.is_loading) = (true, false);
        return Ok(());
    }
    this.persister.resume(recovered)?;
    this.follow_config(engine)?;
    this.has_work = true;
    engine.effects.forget_selection();
    engine.status.is_loading = false;
    for_each_part!(P => P::loaded(shell, engine, position.as_ref()));
    Ok(())
}

/// Ends the process, which holds only part of the data, before it can save that.
pub(super) fn give_up(error: &dyn std::fmt::Display) -> ! {
    logging::report_fatal(error);
    std::process::exit(1)
}

/// Replaces all data with what a full sync brought, and starts the AOF afresh. An error changes nothing.
pub fn install(
    shell: &mut Shell,
    engine: &mut Engine,
    keyspace: Keyspace,
    loaded: &Loaded,
) -> Result<(), String> {
    shell.distribute_effects(engine);
    replace_data(shell, engine, keyspace, loaded)?;
    engine.changes += 1 + loaded.keys;
    let this = &mut shell.persistence;
    this.discard_aside(engine);
    this.persister.rdb.cancel(&mut engine.keyspace);
    this.persister.aof.restart(&mut engine.keyspace);
    this.has_work = true;
    Ok(())
}

fn replace_data(
    shell: &mut Shell,
    engine: &mut Engine,
    keyspace: Keyspace,
    loaded: &Loaded,
) -> Result<(), String> {
    let refusal = |error| format!("Fatal error loading a function library: {error}");
    engine.scripts.libraries.restore(&loaded.functions, RestorePolicy::Flush).map_err(refusal)?;
    engine.install(keyspace);
    let kept_though_expired = if loaded.position.is_some() { loaded.expired } else { 0 };
    shell.persistence.last_load =
        LastLoad { loaded: loaded.keys.saturating_sub(kept_though_expired), expired: loaded.expired };
    Ok(())
}
