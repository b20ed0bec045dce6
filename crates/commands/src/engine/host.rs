//! What the engine asks of the server around it.

use std::any::Any;
use std::time::Duration;

use redoubt_config::{Config, ExtraLines};

use crate::observe::info::{Fields, Section};
use crate::pubsub::Topic;
use crate::transactions::Queued;
use crate::{ClientId, Command, Engine, Error, Flags, Origin};

/// The server around the engine. The defaults are those of a server without a disk or peers.
pub trait Host: Any {
    /// Decides whether this cluster node serves a command. Asked only in cluster mode.
    fn route(&mut self, _engine: &mut Engine, _request: &Request<'_>) -> Admission {
        Ok(())
    }

    /// Reports what the command that was last routed took. Told only under `cluster-slot-stats-enabled`.
    fn charge_slot(&mut self, _spent: Duration, _reply_len: usize) {}

    /// Decides whether the node's state allows a command: loading, a failing disk, a replica's limits, a handover.
    fn admit(&mut self, _engine: &mut Engine, _request: &Request<'_>) -> Admission {
        Ok(())
    }

    /// Puts `engine.config` into force. On an error the caller restores `old`, and calls again.
    fn apply_config(&mut self, _engine: &mut Engine, _old: &Config) -> Result<(), ConfigRefusal> {
        Ok(())
    }

    /// The lines that the host adds to a rewritten configuration file.
    fn config_lines(&mut self) -> Vec<ExtraLines> {
        Vec::new()
    }

    /// Serves other clients for a moment, from inside a script that has run for too long.
    fn serve_while_busy(&mut self, _engine: &mut Engine) {}

    /// Talks to the client whose script is stopped in the debugger: sends some of `output`, and adds to `input`
    /// what arrives within a moment. Says false if the client has gone.
    fn exchange(
        &mut self,
        _engine: &mut Engine,
        _client: ClientId,
        _output: &mut &[u8],
        _input: &mut Vec<u8>,
    ) -> bool {
        false
    }

    /// Adds the host's fields to a section of INFO.
    fn info(&mut self, _engine: &mut Engine, _section: Section, _fields: &mut Fields) {}

    /// Zeroes the host's counters.
    fn reset_statistics(&mut self) {}

    /// Reports that a client published a message, for the cluster to pass on.
    fn published(&mut self, _engine: &mut Engine, _topic: Topic, _channel: &[u8], _message: &[u8]) {}

    /// Reports that CLIENT KILL has marked clients as closing.
    fn killed_clients(&mut self, _engine: &mut Engine) {}

    /// Reports that FLUSHALL emptied every database.
    fn flushed_all(&mut self, _engine: &mut Engine) {}
}

/// A new value that could not be put into force.
#[derive(Debug)]
pub struct ConfigRefusal {
    pub directive: &'static str,
    pub reason: String,
}

/// A command that is about to run or to be queued.
pub struct Request<'a> {
    pub client: ClientId,
    pub command: &'static Command,
    pub words: &'a [&'a [u8]],
    /// For EXEC, those of the whole transaction; for a script, those that it declares.
    pub flags: Flags,
    pub origin: Origin,
    /// For EXEC, the transaction's commands.
    pub queued: &'a [Queued],
}

/// Whether a command may run.
pub type Admission = Result<(), Refusal>;

/// Why a command does not run now.
#[derive(Debug, PartialEq, Eq)]
pub enum Refusal {
    Error(Error),
    /// The client waits, and the command is tried again after [`Engine::release_held`] and at every tick.
    Hold,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}
