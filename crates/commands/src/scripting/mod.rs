//! Lua scripts and functions.
//!
//! Invariant: a script is atomic. No other command changes data while it runs, its effects travel as
//! one unit, and once it has written, nothing but a shutdown stops it.

mod cache;
mod digest;
pub(crate) mod eval;
mod flags;
pub(crate) mod functions;
mod header;
mod libraries;
mod lua;
mod run;
mod session;
#[cfg(test)]
mod tests;

use cache::Cache;
use digest::Digest;
pub use libraries::{Libraries, RestorePolicy};
use run::Running;

use crate::prelude::*;
use crate::{Fields, debug};

/// The flags of each command that runs a script or a function.
const RUNS: &[Flags] = &[NOSCRIPT, STALE, SKIP_MONITOR, NO_MANDATORY_KEYS];
const ANY_KEYS: &[KeySpec] = &[KeySpec::counted(2, Access::READS_AND_UPDATES)];
const READ_KEYS: &[KeySpec] = &[KeySpec::counted(2, Access::READS)];

pub const DEBUG_COMMANDS: &[Command] = &[Command::container(
    "debug",
    &[debug::subcommand("set-disable-deny-scripts", Exactly(3), allow_any_call)
        .doc("0|1", "Lets scripts call the commands that they normally may not.")],
)];

/// The scripts and functions of a server.
#[derive(Default)]
pub struct Scripts {
    /// The function libraries. Unlike scripts, they are saved and replicated with the data.
    pub libraries: Libraries,
    cache: Cache,
    /// For test suites: lets scripts call commands such as DEBUG.
    may_call_anything: bool,
    running: Option<Running>,
}

impl Scripts {
    /// Adds its part of INFO's memory section.
    pub(crate) fn add_memory_fields(&self, fields: &mut Fields) {
        let Self { cache, libraries, .. } = self;
        let (eval, functions) = (cache.lua.used_memory(), libraries.lua.used_memory());
        fields.bytes("used_memory_lua", eval as u64);
        fields.add("used_memory_vm_eval", eval);
        fields.add("used_memory_scripts_eval", cache.own_memory());
        fields.add("number_of_cached_scripts", cache.len());
        fields.add("number_of_functions", libraries.function_count());
        fields.add("number_of_libraries", libraries.library_count());
        fields.add("used_memory_vm_functions", functions);
        fields.bytes("used_memory_vm_total", (eval + functions) as u64);
        fields.add("used_memory_functions", libraries.own_memory());
        fields.bytes("used_memory_scripts", (cache.own_memory() + libraries.own_memory()) as u64);
    }
}

fn allow_any_call(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    cx.engine.scripts.may_call_anything = parse::integer(args[2])? != 0;
    reply.ok();
    Ok(())
}

/// Checks the `SYNC` or `ASYNC` of a flush. Both free the interpreter at once.
fn check_flush_mode(words: &[&[u8]], container: &str) -> Result {
    match words {
        [] => Ok(()),
        [mode] if parse::is(mode, "sync") || parse::is(mode, "async") => Ok(()),
        _ => Err(Error::new(format_args!("{container} FLUSH only supports SYNC|ASYNC option"))),
    }
}
