//! SAVE, BGSAVE, BGREWRITEAOF and LASTSAVE.

use std::time::UNIX_EPOCH;

use redoubt_commands::Origin;
use redoubt_commands::prelude::*;
use redoubt_persistence::Task;

use crate::shell::Shell;

const STARTS_JOB: &[Flags] = &[ADMIN, NOSCRIPT, NO_ASYNC_LOADING];
const ALREADY_SAVING: Error = Error::fixed("ERR Background save already in progress");

pub const COMMANDS: &[Command] = &[
    Command::new("save", Exactly(1), save)
        .flags(STARTS_JOB)
        .flags(&[NO_MULTI])
        .doc("", "Saves the RDB file while every client waits."),
    Command::new("bgsave", AtLeast(1), bgsave)
        .flags(STARTS_JOB)
        .doc("[SCHEDULE|CANCEL]", "Saves the RDB file in the background."),
    Command::new("bgrewriteaof", Exactly(1), bgrewriteaof)
        .flags(STARTS_JOB)
        .doc("", "Rewrites the append-only file in the background."),
    Command::new("lastsave", Exactly(1), lastsave)
        .flags(&[LOADING, STALE, FAST])
        .category(Categories::ADMIN.union(Categories::DANGEROUS))
        .tips(&["nondeterministic_output"])
        .doc("", "Gives the Unix time of the last successful save."),
];

fn save(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    let (shell, engine) = Shell::of(cx);
    shell.persistence.persister.rdb.cancel_retry(&mut engine.keyspace);
    if shell.persistence.persister.rdb.is_running() {
        return Err(ALREADY_SAVING);
    }
    super::save(shell, engine).map_err(Error::new)?;
    reply.ok();
    Ok(())
}

fn bgsave(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    // In the middle of a transaction the data matches no point of the replication stream.
    let must_wait = cx.origin() != Origin::Client;
    let may_wait = match args[1..] {
        [] => must_wait,
        [word] if parse::is(word, "schedule") => true,
        [word] if parse::is(word, "cancel") => return cancel_save(cx, reply),
        _ => return Err(Error::SYNTAX),
    };
    let (shell, engine) = Shell::of(cx);
    shell.persistence.persister.rdb.cancel_retry(&mut engine.keyspace);
    match shell.persistence.persister.running() {
        Some(Task::Save) => return Err(ALREADY_SAVING),
        Some(Task::Rewrite) if !may_wait => {
            return Err(Error::fixed(
                "ERR Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE SCHEDULE in order to \
                 schedule a BGSAVE whenever possible.",
            ));
        }
        _ if must_wait => shell.persistence.persister.rdb.schedule(),
        _ => super::start(shell, engine, Task::Save).map_err(Error::new)?,
    }
    let has_started = shell.persistence.persister.rdb.is_running();
    reply.simple(if has_started { "Background saving started" } else { "Background saving scheduled" });
    Ok(())
}

fn cancel_save(cx: &mut Context<'_>, reply: &mut Reply) -> Result {
    let (shell, engine) = Shell::of(cx);
    let rdb = &mut shell.persistence.persister.rdb;
    reply.simple(match (rdb.is_running(), rdb.cancel(&mut engine.keyspace)) {
        (true, _) => "Background saving cancelled",
        (false, true) => "Scheduled background saving cancelled",
        (false, false) => {
            return Err(Error::fixed("ERR Background saving is currently not in progress or scheduled"));
        }
    });
    Ok(())
}

fn bgrewriteaof(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    let must_wait = cx.origin() != Origin::Client;
    let (shell, engine) = Shell::of(cx);
    if shell.persistence.persister.aof.is_rewriting() {
        return Err(Error::fixed("ERR Background append only file rewriting already in progress"));
    } else if must_wait {
        shell.persistence.persister.aof.schedule();
    } else {
        super::start(shell, engine, Task::Rewrite).map_err(Error::new)?;
    }
    let state = if shell.persistence.persister.aof.is_rewriting() { "started" } else { "scheduled" };
    reply.simple(format!("Background append only file rewriting {state}"));
    Ok(())
}

fn lastsave(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    reply.unsigned(Shell::of(cx).0.persistence.last_save());
    Ok(())
}

impl super::Persistence {
    /// In Unix seconds.
    pub(super) fn last_save(&self) -> u64 {
        self.persister.rdb.saved_at().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
    }
}
