//! The server's part in Sentinel: being one, or being a data node that Sentinels supervise.

mod commands;
mod outside;
mod scripts;
mod supervised;
mod watcher;

use std::time::Duration;

use redoubt_commands::{ClientId, ConfigRefusal, Engine, Error, Family, Fields, Group, Section};
use redoubt_config::{Config, ExtraLines};
use redoubt_replication::Event;
use redoubt_resp::{Frame, Reply};

pub use self::supervised::on_data_loaded;

use self::supervised::Supervised;
use self::watcher::Watcher;
use crate::part::Part;
use crate::shell::{Shell, StartError};
use crate::shutdown::{Shutdown, Stop};

/// What this process is to Sentinel.
pub enum Sentinel {
    Watcher(Box<Watcher>),
    Node(Box<Supervised>),
    /// A cluster node, which has nothing to do with it.
    Absent,
}

impl Sentinel {
    pub fn start(engine: &mut Engine) -> Result<Self, StartError> {
        let config = &engine.config;
        Ok(match (config.sources.sentinel_mode, config.cluster_enabled) {
            (true, true) => return Err(StartError::Other("a Sentinel cannot have cluster-enabled".into())),
            (true, false) => Self::Watcher(Watcher::start(engine)?.into()),
            (false, true) => Self::Absent,
            (false, false) => Self::Node(Supervised::start(config)?.into()),
        })
    }
}

impl Part for Sentinel {
    const FAMILIES: &'static [Family] =
        &[(Group::Sentinel, commands::COMMANDS), (Group::Server, supervised::COMMANDS)];

    fn turn(shell: &mut Shell, engine: &mut Engine) {
        match &shell.sentinel {
            Self::Watcher(_) => watcher::turn(shell, engine),
            Self::Node(_) => supervised::turn(shell, engine),
            Self::Absent => {}
        }
    }

    fn next_deadline(shell: &Shell) -> Option<Duration> {
        match &shell.sentinel {
            Self::Watcher(watcher) => Some(watcher.machine.next_deadline()),
            Self::Node(node) => node.next_deadline(),
            Self::Absent => None,
        }
    }

    fn apply_config(shell: &mut Shell, engine: &mut Engine, _old: &Config) -> Result<(), ConfigRefusal> {
        match &mut shell.sentinel {
            Self::Watcher(watcher) => watcher.machine.set_options(watcher::options(&engine.config)),
            Self::Node(_) => supervised::apply_config(shell, engine),
            Self::Absent => {}
        }
        Ok(())
    }

    fn config_lines(shell: &Shell) -> Option<ExtraLines> {
        let Self::Watcher(watcher) = &shell.sentinel else { return None };
        Some(watcher.lines.clone())
    }

    fn info(shell: &mut Shell, engine: &mut Engine, section: Section, fields: &mut Fields) {
        let now = engine.clock.uptime();
        match (&shell.sentinel, section) {
            (Self::Watcher(watcher), Section::Sentinel) => {
                watcher.machine.info(now).into_iter().for_each(|(name, value)| fields.add(name, value));
            }
            (Self::Watcher(watcher), Section::Redoubt) => {
                fields.add("unready_because", watcher.machine.readiness().err().unwrap_or_default());
            }
            (Self::Node(node), Section::Redoubt) => node.info(now, fields),
            _ => {}
        }
    }

    fn on_replication(shell: &mut Shell, engine: &mut Engine, _: &Event) {
        supervised::advance(shell, engine);
    }

    fn client_left(shell: &mut Shell, _: &mut Engine, client: ClientId) {
        if let Self::Node(node) = &mut shell.sentinel {
            node.client_left(client);
        }
    }

    fn is_ready(shell: &Shell, engine: &Engine) -> bool {
        match &shell.sentinel {
            Self::Watcher(watcher) => watcher.machine.readiness().is_ok(),
            Self::Node(node) => node.is_ready(engine.clock.uptime()),
            Self::Absent => true,
        }
    }

    fn stop(shell: &mut Shell, engine: &mut Engine, shutdown: Shutdown) -> Stop {
        supervised::stop(shell, engine, shutdown)
    }

    fn cancel_stop(shell: &mut Shell, _: &mut Engine) {
        if let Self::Node(node) = &mut shell.sentinel {
            node.cancel_stop();
        }
    }
}

/// Gives a state machine's reply to the client.
fn answer(frame: &Frame, reply: &mut Reply) -> redoubt_commands::Result {
    match frame.as_error().and_then(|error| error.split_once(' ')) {
        Some((code, message)) => return Err(Error::with_code(code, message)),
        None => reply.frame(frame),
    }
    Ok(())
}
