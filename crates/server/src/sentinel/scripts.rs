//! The processes of a Sentinel's notification and reconfiguration scripts.

use std::collections::BTreeMap;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, Stdio};

use redoubt_sentinel::{ScriptId, ScriptOutcome};

/// The scripts whose end has not been reported. One that could not be started has no process.
#[derive(Default)]
pub struct Scripts(BTreeMap<ScriptId, Option<Child>>);

impl Scripts {
    /// Starts a script, and gives its process id.
    pub fn run(&mut self, script: ScriptId, command: &[String]) -> Option<u32> {
        let child = Command::new(&command[0]).args(&command[1..]).stdin(Stdio::null()).spawn();
        let child =
            child.inspect_err(|error| log::warn!("Cannot run the script {}: {error}", command[0])).ok();
        let process = child.as_ref().map(Child::id);
        self.0.insert(script, child);
        process
    }

    pub fn kill(&mut self, script: ScriptId) {
        if let Some(Some(child)) = self.0.get_mut(&script) {
            // It can only fail if the script has just ended.
            _ = child.kill();
        }
    }

    /// Reaps the scripts that have ended, without waiting for any.
    pub fn take_ended(&mut self) -> Vec<(ScriptId, ScriptOutcome)> {
        let outcome = |child: &mut Option<Child>| match child.as_mut().map(Child::try_wait) {
            Some(Ok(status)) => status.and_then(|status| {
                status.code().map(ScriptOutcome::Exited).or(status.signal().map(ScriptOutcome::Signalled))
            }),
            _ => Some(ScriptOutcome::NotStarted),
        };
        let ended: Vec<_> =
            self.0.iter_mut().filter_map(|(&script, child)| Some((script, outcome(child)?))).collect();
        ended.iter().for_each(|(script, _)| _ = self.0.remove(script));
        ended
    }
}
