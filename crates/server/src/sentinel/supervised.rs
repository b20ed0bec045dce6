//! A data node under Sentinels: `SUPERVISE`, its saved record, and the handover before it stops.

use std::path::PathBuf;
use std::time::Duration;
use std::{fs, io};

use redoubt_commands::prelude::*;
use redoubt_commands::{ClientId, ClientKind, Closing, Engine, Fields, Topic};
use redoubt_config::{Config, SentinelSupervised, replace_file};
use redoubt_replication::Replication;
use redoubt_sentinel::{Action, Condition, HELLO_CHANNEL, Mode, NUDGE, NodeSettings, Record, Supervision};

use super::Sentinel;
use crate::persistence::STILL_LOADING;
use crate::shell::{Shell, StartError};
use crate::shutdown::{Shutdown, Stop};

/// Where changes of role and readiness are announced, for the operator.
const ROLE_CHANNEL: &[u8] = b"__redoubt__:role";
const TICK: Duration = Duration::from_millis(50);

pub const COMMANDS: &[Command] = &[Command::new("supervise", AtLeast(2), supervise)
    .flags(&[ADMIN, NOSCRIPT, STALE, NO_MULTI, SKIP_SLOWLOG])
    .doc("order [field value ...]", "Takes an order from a Redoubt Sentinel, and reports the node's state.")];

/// A data node's side of Sentinel.
pub struct Supervised {
    /// `None` until the data is loaded.
    machine: Option<Supervision>,
    path: PathBuf,
    /// What the file held at the start.
    record: Option<Record>,
    /// The connections on which Sentinels give orders.
    sentinels: Vec<ClientId>,
    next_tick: Duration,
    announced: Option<(Condition, bool)>,
    has_asked_for_handover: bool,
}

impl Supervised {
    pub fn start(config: &Config) -> std::result::Result<Self, StartError> {
        // Several servers may share a folder, and `dir` may change later.
        let name = format!("supervision-{}.conf", config.peer_port());
        let path = std::path::absolute(&name).map_err(StartError::cannot(format_args!("locate {name}")))?;
        let record = match fs::read_to_string(&path) {
            _ if config.sentinel_supervised == SentinelSupervised::No => Ok(None),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            text => text.and_then(|text| text.parse().map(Some).map_err(io::Error::other)),
        };
        let record = record.map_err(|error| {
            let remedy = "to go on, delete it and start with --sentinel-supervised yes";
            StartError::Other(format!("cannot read {}: {error}; {remedy}", path.display()))
        })?;
        Ok(Self {
            machine: None,
            path,
            record,
            sentinels: Vec::new(),
            next_tick: Duration::ZERO,
            announced: None,
            has_asked_for_handover: false,
        })
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        self.machine.as_ref().filter(|machine| machine.is_supervised()).map(|_| self.next_tick)
    }

    fn condition(&self, now: Duration) -> Condition {
        self.machine.as_ref().map_or(Condition::Closed, |machine| machine.condition(now))
    }

    pub fn is_ready(&self, now: Duration) -> bool {
        !matches!(self.condition(now), Condition::Closed | Condition::Unleased)
    }

    pub fn info(&self, now: Duration, fields: &mut Fields) {
        fields.add("supervision", self.condition(now).name());
        fields.add("supervision_epoch", self.machine.as_ref().map_or(0, Supervision::epoch));
        let promotions = self.machine.as_ref().map(Supervision::promotions).unwrap_or_default();
        fields.add("failovers_total", promotions.failovers);
        fields.add("handovers_total", promotions.handovers);
    }

    pub fn client_left(&mut self, client: ClientId) {
        self.sentinels.retain(|&sentinel| sentinel != client);
    }

    pub fn cancel_stop(&mut self) {
        self.has_asked_for_handover = false;
        self.machine.iter_mut().for_each(Supervision::forgo_handover);
    }

    fn save(&self, record: Option<Record>) {
        let outcome = match record {
            Some(record) => replace_file(&self.path, record.to_string().as_bytes()),
            None => fs::remove_file(&self.path),
        };
        if let Err(error) = outcome {
            log::warn!("Cannot update {}, so a restart may not be safe: {error}", self.path.display());
        }
    }
}

/// The two machines, once the data is loaded, unless this is a Sentinel or a cluster node.
fn machines(shell: &mut Shell) -> Option<(&mut Supervision, &mut Replication)> {
    let Sentinel::Node(node) = &mut shell.sentinel else { return None };
    Some((node.machine.as_mut()?, &mut shell.replication.machine))
}

/// Closes a supervised primary. Call it once replication knows the data and its role, before anything is served.
pub fn on_data_loaded(shell: &mut Shell, engine: &mut Engine) {
    let Sentinel::Node(node) = &mut shell.sentinel else { return };
    let mode = match engine.config.sentinel_supervised {
        SentinelSupervised::Auto => Mode::Auto,
        SentinelSupervised::Yes => Mode::Always,
        SentinelSupervised::No => Mode::Never,
    };
    let settings =
        NodeSettings { mode, needs_lease: engine.config.sentinel_lease, run_id: shell.run_id.clone() };
    let (now, has_keys) = (engine.clock.uptime(), !engine.keyspace.is_empty());
    let replication = &mut shell.replication.machine;
    node.machine = Some(Supervision::start(now, settings, node.record.take(), has_keys, replication));
    if replication.is_closed() {
        log::warn!(
            "Closed until Sentinels confirm that no replica holds more. REPLICAOF NO ONE overrides this"
        );
    }
    shell.replication.align(engine);
}

pub fn apply_config(shell: &mut Shell, engine: &mut Engine) {
    if let Some((machine, _)) = machines(shell) {
        machine.set_needs_lease(engine.config.sentinel_lease);
        advance(shell, engine);
    }
}

pub fn turn(shell: &mut Shell, engine: &mut Engine) {
    let now = engine.clock.uptime();
    if let Sentinel::Node(node) = &mut shell.sentinel
        && now >= node.next_tick
    {
        node.next_tick = now + TICK;
        advance(shell, engine);
    }
}

/// Acts on the state that replication is in now.
pub fn advance(shell: &mut Shell, engine: &mut Engine) {
    shell.distribute_effects(engine);
    let Some((machine, replication)) = machines(shell) else { return };
    machine.advance(engine.clock.uptime(), replication);
    shell.replication.align(engine);
    while let Some(action) = machines(shell).and_then(|(machine, _)| machine.next_action()) {
        act(shell, engine, action);
    }
    let is_ready = shell.is_ready(engine);
    let Sentinel::Node(node) = &mut shell.sentinel else { return };
    let condition = node.condition(engine.clock.uptime());
    let before = node.announced.replace((condition, is_ready));
    if before != node.announced && condition != Condition::Unsupervised {
        log::info!(
            "Under Sentinels, this node is now: {}{}",
            condition.name(),
            if is_ready { "" } else { ", not ready" }
        );
        engine.publish(Topic::Channel, ROLE_CHANNEL, condition.name().as_bytes());
        shell.probes.report(is_ready);
    }
}

fn act(shell: &mut Shell, engine: &mut Engine, action: Action) {
    let Sentinel::Node(node) = &shell.sentinel else { return };
    match action {
        Action::Save(record) => node.save(record),
        Action::RewriteConfig if engine.config.rewrite_path().is_none() => {}
        Action::RewriteConfig => {
            if let Err(error) = engine.rewrite_config(shell) {
                log::warn!("The new role is not in the configuration file. {error}");
            }
        }
        Action::DisconnectClients => {
            let ordinary = engine
                .clients
                .matching(|it| it.kind == ClientKind::Normal && !node.sentinels.contains(&it.id));
            ordinary.into_iter().for_each(|client| engine.close(client, Closing::AfterReply));
        }
        Action::Nudge => _ = engine.publish(Topic::Channel, HELLO_CHANNEL.as_bytes(), NUDGE.as_bytes()),
    }
}

/// Holds up the exit of a primary that has had SIGTERM until the Sentinels have handed it over.
pub fn stop(shell: &mut Shell, engine: &mut Engine, shutdown: Shutdown) -> Stop {
    let Sentinel::Node(node) = &mut shell.sentinel else { return Stop::Done };
    let Some(machine) = &mut node.machine else { return Stop::Done };
    let now = engine.clock.uptime();
    if now >= shutdown.handover_deadline {
        machine.forgo_handover();
    } else if shutdown.is_sigterm && engine.config.handover_on_sigterm && !node.has_asked_for_handover {
        node.has_asked_for_handover = true;
        machine.ask_for_handover(now, &mut shell.replication.machine);
        if machine.awaits_handover() {
            log::info!("Asking the Sentinels for a handover before stopping");
        }
        advance(shell, engine);
    }
    if machines(shell).is_some_and(|(machine, _)| machine.awaits_handover()) {
        Stop::NotYet
    } else {
        Stop::Done
    }
}

fn supervise(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let client = cx.id();
    let (shell, engine) = Shell::of(cx);
    // A handover fixes its offset here, so every write so far has to be counted.
    shell.distribute_effects(engine);
    let Sentinel::Node(node) = &mut shell.sentinel else {
        return Err(Error::new("Sentinels do not supervise cluster nodes"));
    };
    let machine = node.machine.as_mut().ok_or(STILL_LOADING)?;
    if !node.sentinels.contains(&client) {
        node.sentinels.push(client);
    }
    let report = machine.supervise(engine.clock.uptime(), &args[1..], &mut shell.replication.machine);
    advance(shell, engine);
    super::answer(&report, reply)
}
