//! The hooks through which the cluster, Sentinel, ingest, replication and persistence take part in the server.

use std::time::Duration;

use redoubt_commands::{
    Admission, Batch, ClientId, ConfigRefusal, Engine, Family, Fields, Group, Request, Section,
};
use redoubt_config::{Config, ExtraLines};
use redoubt_persistence::Position;

use crate::shell::Shell;
use crate::shutdown::{self, Shutdown, Stop};

/// One part of the server. Its state is a field of the [`Shell`], through which it also reaches the others.
///
/// Each hook is called for the cluster, Sentinel, ingest, replication and persistence, in that order: those who
/// decide come before those who carry out. Times are the engine clock's uptime.
pub trait Part {
    /// The part's own commands.
    const FAMILIES: &'static [Family] = &[];

    /// Does the part's work. Called once in every turn of the loop, after commands ran and before replies are sent.
    fn turn(_: &mut Shell, _: &mut Engine) {}

    /// When the next turn is needed at the latest. There is one at every tick, and after any I/O or wake-up.
    fn next_deadline(_: &Shell) -> Option<Duration> {
        None
    }

    /// Learns that the load at start is over, and the replication position of what it found.
    fn loaded(_: &mut Shell, _: &mut Engine, _: Option<&Position>) {}

    /// Takes new effects.
    fn consume(_: &mut Shell, _: &mut Engine, _: &Batch) {}

    /// The latest batch whose writers may be answered.
    fn safe_sequence(_: &Shell) -> u64 {
        u64::MAX
    }

    /// Decides whether a command may run. Called for every command, so it must be quick.
    #[inline]
    fn admit(_: &mut Shell, _: &mut Engine, _: &Request<'_>) -> Admission {
        Ok(())
    }

    /// Puts `engine.config` into force. After a refusal it is called again, with the two exchanged.
    fn apply_config(_: &mut Shell, _: &mut Engine, _old: &Config) -> Result<(), ConfigRefusal> {
        Ok(())
    }

    /// What it adds to a rewritten configuration file.
    fn config_lines(_: &Shell) -> Option<ExtraLines> {
        None
    }

    /// Adds its fields to a section of INFO.
    fn info(_: &mut Shell, _: &mut Engine, _: Section, _: &mut Fields) {}

    /// Zeroes its counters.
    fn reset_statistics(_: &mut Shell) {}

    /// Learns of a change in replication. The loop turns again at once.
    fn on_replication(_: &mut Shell, _: &mut Engine, _: &redoubt_replication::Event) {}

    /// Learns that a client's connection closed. The engine still knows the client.
    fn client_left(_: &mut Shell, _: &mut Engine, _: ClientId) {}

    /// Whether, as far as this part knows, the node has joined and is in sync.
    fn is_ready(_: &Shell, _: &Engine) -> bool {
        true
    }

    /// Learns that a shutdown has begun.
    fn begin_stop(_: &mut Shell, _: &mut Engine) {}

    /// Gets ready to exit. Called in every turn of a shutdown, once the parts before it are done.
    fn stop(_: &mut Shell, _: &mut Engine, _: Shutdown) -> Stop {
        Stop::Done
    }

    /// Learns that the shutdown was aborted or has failed.
    fn cancel_stop(_: &mut Shell, _: &mut Engine) {}
}

/// Evaluates `$body` with `$part` naming each part's type in turn.
macro_rules! for_each_part {
    ($part:ident => $body:expr) => {
        $crate::part::for_each_part!(@ $part, $body, cluster::Cluster, sentinel::Sentinel, ingest::Ingest, replication::Replication, persistence::Persistence)
    };
    (@ $part:ident, $body:expr, $($module:ident::$type:ident),*) => {{
        $({
            type $part = $crate::$module::$type;
            $body;
        })*
    }};
}

pub(crate) use for_each_part;

/// The commands that the server adds to the engine's.
pub fn families(config: &Config) -> Vec<Family> {
    let mut families = vec![(Group::Server, shutdown::COMMANDS), (Group::Server, crate::external::COMMANDS)];
    for_each_part!(P => families.extend(P::FAMILIES));
    families.retain(|&(group, _)| group != Group::Sentinel || config.sources.sentinel_mode);
    families
}
