//! The subcommands of DEBUG with which tests send the data through the files.

use std::time::Duration;

use redoubt_commands::prelude::*;
use redoubt_commands::{Engine, RestorePolicy};
use redoubt_persistence::aof::Piece;
use redoubt_persistence::{Plan, RecoveryStep};
use redoubt_store::Keyspace;

use super::loading::{Loading, give_up};
use crate::shell::Shell;

const RELOADS: &[Flags] = &[ADMIN, NOSCRIPT, STALE, PROTECTED];

pub const COMMANDS: &[Command] = &[Command::container(
    "debug",
    &[
        Command::new("reload", AtLeast(2), reload)
            .flags(RELOADS)
            .doc("[NOSAVE] [NOFLUSH] [MERGE]", "Saves the RDB file and loads it again."),
        Command::new("loadaof", Exactly(2), load_aof)
            .flags(RELOADS)
            .doc("", "Replaces the data with what the append-only file holds."),
        redoubt_commands::debug::subcommand("aof-flush-sleep", Exactly(3), slow_down_aof)
            .doc("microseconds", "Delays every write to the append-only file, as a slow disk would."),
    ],
)];

/// What to do with the data that is there.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Existing {
    Flush,
    /// Keep it, and fail if the file has any of it too.
    Keep,
    /// Keep what the file does not have.
    Merge,
}

fn reload(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let has = |option| args[2..].iter().any(|word| parse::is(word, option));
    if args[2..].iter().any(|word| !matches!(Keyword::new(word).as_str(), "NOSAVE" | "NOFLUSH" | "MERGE")) {
        return Err(Error::fixed("ERR DEBUG RELOAD only supports the MERGE, NOFLUSH and NOSAVE options."));
    }
    let existing = match (has("noflush"), has("merge")) {
        (false, _) => Existing::Flush,
        (true, false) => Existing::Keep,
        (true, true) => Existing::Merge,
    };
    let (shell, engine) = Shell::of(cx);
    if !has("nosave") {
        super::save(shell, engine).map_err(Error::new)?;
    }
    load(shell, engine, Plan::Rdb, existing)
        .map_err(|error| Error::new(format_args!("Error trying to load the RDB dump: {error}")))?;
    reply.ok();
    Ok(())
}

fn load_aof(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    let (shell, engine) = Shell::of(cx);
    shell.distribute_effects(engine);
    shell.persistence.persister.aof.flush().map_err(Error::new)?;
    engine.scripts.libraries = Default::default();
    engine.install(engine.keyspace.empty_like());
    load(shell, engine, Plan::Aof, Existing::Flush).unwrap_or_else(|error| give_up(&error));
    reply.ok();
    Ok(())
}

fn slow_down_aof(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let delay = Duration::from_micros(parse::count(args[2])? as u64);
    Shell::of(cx).0.persistence.persister.aof.set_write_delay(delay);
    reply.ok();
    Ok(())
}

/// Loads while every client waits.
fn load(
    shell: &mut Shell,
    engine: &mut Engine,
    plan: Plan,
    existing: Existing,
) -> std::result::Result<(), String> {
    let mut loading =
        Loading::start(engine, &engine.config, plan, shell.jobs.wake()).map_err(|error| error.to_string())?;
    let mut take_all = |engine: &mut Engine| loop {
        let mut step = loading.wait();
        if let RecoveryStep::Piece(Piece::Base(base)) = &mut step
            && existing != Existing::Flush
        {
            add_keys(&engine.keyspace, &mut base.0, existing)?;
            let libraries = &mut engine.scripts.libraries;
            let policy =
                if existing == Existing::Merge { RestorePolicy::Replace } else { RestorePolicy::Append };
            libraries.restore(&base.1.functions, policy).map_err(|error| error.to_string())?;
            base.1.functions = libraries.sources();
        }
        if loading.take(shell, engine, step)?.is_some() {
            return Ok(());
        }
    };
    engine.status.is_loading = true;
    let outcome = take_all(engine);
    engine.status.is_loading = false;
    outcome
}

fn add_keys(
    present: &Keyspace,
    loaded: &mut Keyspace,
    existing: Existing,
) -> std::result::Result<(), String> {
    for (number, db) in present.dbs().iter().enumerate() {
        for entry in db.entries() {
            if loaded.db(number).get(entry.key()).is_none() {
                loaded.db_mut(number).insert(entry.clone());
            } else if existing == Existing::Keep {
                return Err(format!("the key '{}' exists already", excerpt(entry.key())));
            }
        }
    }
    Ok(())
}
