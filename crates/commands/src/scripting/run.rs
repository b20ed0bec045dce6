//! One run of a script or a function, from the checks before it to its end or its killing.

use std::time::Duration;

use redoubt_resp::OwnedArgs;

use super::flags::ScriptFlags;
use super::lua::{Callable, Invocation, SharedInterpreter};
use super::session::Session;
use crate::prelude::*;
use crate::{Closing, Modes};

/// Which family of commands started a run, and so which can kill it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Script,
    Function,
}

impl Kind {
    pub fn busy_error(self) -> Error {
        Error::fixed(match self {
            Self::Script => {
                "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE."
            }
            Self::Function => {
                "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE."
            }
        })
    }

    pub fn killed_error(self) -> &'static str {
        match self {
            Self::Script => "ERR Script killed by user with SCRIPT KILL...",
            Self::Function => "ERR Script killed by user with FUNCTION KILL...",
        }
    }
}

/// What to run.
pub(super) struct Job<'a> {
    pub kind: Kind,
    pub lua: SharedInterpreter,
    pub callable: Callable,
    pub name: &'a [u8],
    /// `None` for a script without a `#!lua` line, whose commands are each checked as they come.
    pub flags: Option<ScriptFlags>,
    /// The whole calling command.
    pub words: &'a [&'a [u8]],
    pub key_count: usize,
    /// Whether it was called with one of the `_RO` commands.
    pub is_read_only: bool,
}

impl Job<'_> {
    pub fn declares(&self, flag: ScriptFlags) -> bool {
        self.flags.is_some_and(|flags| flags.contains(flag))
    }
}

/// A run that has passed `busy-reply-threshold` or is being debugged, as other clients see it.
pub(super) struct Running {
    pub kind: Kind,
    pub command: OwnedArgs,
    pub started: Duration,
    /// Why it cannot be killed.
    pub unkillable: Option<Error>,
    pub is_killed: bool,
}

/// Checks the `numkeys` of a calling command.
pub(super) fn key_count(words: &[&[u8]], count: i64) -> Result<usize> {
    match usize::try_from(count) {
        Ok(count) if count <= words.len() - 3 => Ok(count),
        Ok(_) => Err(Error::fixed("ERR Number of keys can't be greater than number of args")),
        Err(_) => Err(Error::fixed("ERR Number of keys can't be negative")),
    }
}

/// What has run on the primary must also run here, so no limit applies to it.
pub(super) fn memory_limit(cx: &Context<'_>) -> u64 {
    if cx.is_authority() { 0 } else { cx.engine.config.script_max_memory }
}

/// Runs a script or a function, and writes its result or its error.
pub(super) fn run(cx: &mut Context<'_>, job: &Job<'_>, reply: &mut Reply) -> Result {
    if job.is_read_only && job.flags.is_some_and(|flags| !flags.contains(ScriptFlags::NO_WRITES)) {
        return Err(Error::fixed("ERR Can not execute a script with write flag using *_ro command."));
    }
    if cx.engine.config.cluster_enabled && job.declares(ScriptFlags::NO_CLUSTER) {
        return Err(Error::fixed("ERR Can not run script on cluster, 'no-cluster' flag is set."));
    }
    let (keys, arguments) = job.words[3..].split_at(job.key_count);
    let through_globals = job.kind == Kind::Script;
    let debugged_source =
        (through_globals && cx.client().modes.contains(Modes::DEBUG_SCRIPTS)).then(|| job.words[1]);
    // The debugger writes straight to the connection, so no reply may be waiting there.
    if debugged_source.is_some() && !reply.bytes().is_empty() {
        return Err(Error::fixed("ERR A script cannot be debugged in a transaction or a pipeline"));
    }
    let invocation = Invocation {
        callable: job.callable,
        name: job.name,
        keys,
        arguments,
        through_globals,
        debugged_source,
    };
    let (db, targets, limit, start) = (cx.db_index(), cx.targets, memory_limit(cx), reply.bytes().len());
    let mut session = Session::new(cx, job);
    job.lua.with(|lua| lua.limited_to(limit).run(&invocation, &mut session, reply));

    let last_error = session.into_last_error();
    if !last_error.is_empty() && reply.bytes()[start..].starts_with(&last_error) {
        cx.pass_on_error();
    }
    cx.use_db(db);
    cx.targets = targets;
    cx.engine.busy = None;
    if debugged_source.is_some() {
        cx.engine.close(cx.id(), Closing::AfterReply);
    }
    if cx.engine.scripts.running.take().is_some() {
        log::warn!("The slow script {} has ended", excerpt(job.name));
    }
    Ok(())
}

/// SCRIPT KILL and FUNCTION KILL.
pub(super) fn kill(cx: &mut Context<'_>, kind: Kind, reply: &mut Reply) -> Result {
    let running = cx
        .engine
        .scripts
        .running
        .as_mut()
        .ok_or(Error::fixed("NOTBUSY No scripts in execution right now."))?;
    if let Some(error) = &running.unkillable {
        return Err(error.clone());
    }
    if running.kind != kind {
        return Err(running.kind.busy_error());
    }
    running.is_killed = true;
    reply.ok();
    Ok(())
}
