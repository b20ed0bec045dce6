//! The server's part in replication: it drives the [`Machine`] with sockets, snapshots and the engine.
//!
//! Invariant: whenever the machine has a position, the data is exactly the stream up to it. Whoever changes
//! the machine therefore distributes the engine's effects first, and calls [`Replication::align`] after.

mod admission;
mod commands;
mod durability;
mod info;
mod outlet;
mod settings;
mod stopping;
mod stream;
mod transfer;
mod upstream;
mod wait;

use std::collections::BTreeMap;
use std::time::Duration;

use redoubt_commands::{
    Admission, Batch, ClientId, ConfigRefusal, Engine, Family, Fields, Group, Request, Section, Targets,
};
use redoubt_config::{Config, Endpoint};
use redoubt_persistence::Position;
use redoubt_replication::{Address, Effect, Event, ReplicaId, Replication as Machine, ReplicationId};

pub use self::durability::clear_replies;
use crate::part::{Part, for_each_part};
use crate::shell::{Shell, StartError};
use crate::shutdown::{Shutdown, Stop};

const TICK: Duration = Duration::from_millis(100);

/// The replication machine, and the I/O that is under way for it.
pub struct Replication {
    pub machine: Machine,
    upstream: Option<upstream::Upstream>,
    outlets: BTreeMap<ReplicaId, outlet::Outlet>,
    transfer: Option<transfer::Transfer>,
    waiters: wait::Waiters,
    /// The database that the stream has selected at the machine's offset.
    stream_db: usize,
    /// Whether the load at start is over. Until then the machine knows nothing of the data.
    has_started: bool,
    /// Just after a demotion, the engine's count of changes that the stream had then.
    changes_at_demotion: Option<u64>,
    /// Whether a command has been held since the last release.
    holds_clients: bool,
    access: durability::Access,
    drain: stopping::Drain,
    /// Replicated commands that returned an error.
    failed_commands: u64,
    /// Zero until the first turn after the load.
    next_tick: Duration,
    /// Whether the loop should turn again at once.
    has_work: bool,
}

impl Replication {
    pub fn start(engine: &mut Engine) -> Result<Self, StartError> {
        let seed = getrandom::u64().map_err(StartError::NoRandomness)?;
        let mut machine = Machine::new(settings::of(&engine.config), seed);
        if let Some(Endpoint { host, port }) = &engine.config.replicaof {
            machine.stand_by(engine.clock.uptime(), Address::new(host, *port));
        }
        let mut part = Self {
            machine,
            upstream: None,
            outlets: BTreeMap::new(),
            transfer: None,
            waiters: wait::Waiters::default(),
            stream_db: 0,
            has_started: false,
            changes_at_demotion: None,
            holds_clients: false,
            access: durability::Access::default(),
            drain: stopping::Drain::default(),
            failed_commands: 0,
            next_tick: Duration::ZERO,
            has_work: false,
        };
        part.align(engine);
        Ok(part)
    }

    /// Makes the engine act as the machine's role and pauses demand.
    pub fn align(&mut self, engine: &mut Engine) {
        let is_replica = !self.machine.is_primary();
        if std::mem::replace(&mut engine.status.is_replica, is_replica) != is_replica {
            engine.effects.forget_selection();
            if is_replica && self.has_started {
                self.changes_at_demotion =
                    Some(engine.changes.wrapping_sub(engine.effects.is_mid_unit().into()));
                self.waiters.dismiss_all_blocked(engine);
            }
        }
        engine.status.is_frozen = self.machine.is_frozen();
        if self.machine.wants_writes() && !engine.effects.consumers.contains(Targets::REPLICAS) {
            // A candidate may have applied another copy's stream, which selects databases of its own.
            engine.effects.forget_selection();
        }
        engine.effects.consumers.set(Targets::REPLICAS, self.machine.wants_writes());
        self.record_primary(&mut engine.config);
    }

    /// A transaction that both demotes the node and writes leaves data that no stream describes.
    fn check_demotion(&mut self, engine: &Engine) {
        if self.changes_at_demotion.take_if(|changes| *changes != engine.changes).is_some() {
            self.machine.forget_history(engine.clock.uptime());
        }
    }

    /// Keeps `replicaof` current, for CONFIG GET and CONFIG REWRITE. A cluster records roles in its own file.
    fn record_primary(&self, config: &mut Config) {
        let primary = self.machine.primary().filter(|_| !config.cluster_enabled);
        let recorded = config.replicaof.as_ref().map(|Endpoint { host, port }| (host, port));
        if recorded != primary.map(|Address { host, port }| (host, port)) {
            config.replicaof =
                primary.map(|primary| Endpoint { host: primary.host.clone(), port: primary.port });
        }
    }

    /// Writes where the data stands into `stated`, reusing its memory.
    fn state_position(&mut self, stated: &mut Option<Position>) {
        let Some(position) = self.machine.position() else { return *stated = None };
        let stated = stated.get_or_insert_with(|| Position {
            id: String::new(),
            offset: 0,
            db: 0,
            extra: String::new(),
        });
        if stated.id.as_bytes() != position.id.as_bytes() {
            stated.id = position.id.to_string();
        }
        (stated.offset, stated.db) = (position.offset, self.stream_db);
        let record = self.machine.record();
        if stated.extra != record {
            record.clone_into(&mut stated.extra);
        }
    }

    /// Whether a snapshot for replicas is being made.
    pub fn is_sending_snapshot(&self) -> bool {
        self.transfer.is_some()
    }
}

/// Runs `change` on the machine between two commands, and puts the outcome into force in the engine.
fn steer<R>(shell: &mut Shell, engine: &mut Engine, change: impl FnOnce(&mut Machine, Duration) -> R) -> R {
    shell.distribute_effects(engine);
    let outcome = change(&mut shell.replication.machine, engine.clock.uptime());
    shell.replication.align(engine);
    shell.replication.state_position(&mut shell.persistence.position);
    outcome
}

/// Ends the links whose clients were killed, at once: the rest of a transaction must not reach them.
pub fn cut_killed_links(shell: &mut Shell, engine: &mut Engine) {
    let part = &shell.replication;
    let primary = part.upstream.as_ref().and_then(upstream::Upstream::client);
    let clients = part.outlets.values().map(|outlet| outlet.client).chain(primary);
    for client in clients.filter(|&client| engine.clients[client].closing().is_some()).collect::<Vec<_>>() {
        Replication::client_left(shell, engine, client);
    }
}

fn carry_out_effects(shell: &mut Shell, engine: &mut Engine) {
    while let Some(effect) = shell.replication.machine.next_effect() {
        match effect {
            Effect::Dial(primary) => upstream::dial(shell, &primary),
            Effect::SendToPrimary(bytes) => upstream::send(shell, &bytes),
            Effect::HangUp => upstream::hang_up(shell, engine),
            Effect::BeginLoad => upstream::begin_load(shell, engine),
            Effect::SendToReplica(id, bytes) => shell.replication.enqueue(id, &bytes.into()),
            Effect::DropReplica(id) => outlet::close(shell, engine, id),
            Effect::Event(event) => {
                if event == Event::LinkUp {
                    upstream::admit_primary(shell, engine);
                }
                for_each_part!(P => P::on_replication(shell, engine, &event));
                shell.replication.has_work = true;
            }
        }
    }
    shell.replication.align(engine);
}

impl Part for Replication {
    const FAMILIES: &'static [Family] = &[
        (Group::Server, commands::COMMANDS),
        (Group::Server, durability::COMMANDS),
        (Group::Generic, wait::COMMANDS),
    ];

    fn loaded(shell: &mut Shell, engine: &mut Engine, stated: Option<&Position>) {
        let part = &mut shell.replication;
        if let Some(stated) = stated
            && let Some(id) = ReplicationId::parse(stated.id.as_bytes())
            && i64::try_from(stated.offset).is_ok()
        {
            part.machine.restore(redoubt_replication::Position { id, offset: stated.offset });
            part.stream_db = stated.db;
            if engine.config.appendonly {
                part.machine.restore_record(&stated.extra);
            }
        }
        if let Some(Endpoint { host, port }) = &engine.config.replicaof {
            part.machine.follow(engine.clock.uptime(), Address::new(host, *port));
        }
        part.align(engine);
        part.has_started = true;
        crate::sentinel::on_data_loaded(shell, engine);
    }

    fn turn(shell: &mut Shell, engine: &mut Engine) {
        shell.distribute_effects(engine);
        let (part, now) = (&mut shell.replication, engine.clock.uptime());
        part.has_work = false;
        if !part.has_started {
            return;
        }
        part.check_demotion(engine);
        part.changes_at_demotion = None;
        if part.next_tick.is_zero() {
            // Supervisors have had their say, and replicas have not yet asked for the stream.
            engine.expire_overdue_keys();
        }
        if now >= part.next_tick {
            part.next_tick = now + TICK;
            part.note_signs_of_life(engine);
            part.machine.tick(now);
        }
        part.machine.set_field_expiry(engine.keyspace.has_field_expiry());
        part.machine.set_synced_to_disk(now, shell.persistence.synced_offset());
        part.waiters.review(&mut part.machine, &shell.persistence, engine);
        durability::advance(shell, engine);
        carry_out_effects(shell, engine);
        upstream::advance(shell, engine);
        transfer::advance(shell, engine);
        carry_out_effects(shell, engine);
        // A leader sends the stream once it has sealed the turn's replies.
        if !shell.replication.machine.is_leading() {
            outlet::write_all(shell, engine);
        }
        let part = &mut shell.replication;
        part.release_held(engine);
        part.state_position(&mut shell.persistence.position);
        engine.status.uncounted_memory = part.machine.buffer_memory() + shell.persistence.buffered(engine);
    }

    fn next_deadline(shell: &Shell) -> Option<Duration> {
        let part = &shell.replication;
        let is_urgent = part.has_work || part.machine.has_effects();
        part.has_started.then_some(if is_urgent { Duration::ZERO } else { part.next_tick })
    }

    fn consume(shell: &mut Shell, engine: &mut Engine, batch: &Batch) {
        let (part, now) = (&mut shell.replication, engine.clock.uptime());
        part.check_demotion(engine);
        if part.machine.wants_writes() {
            part.machine.feed(now, &batch.commands_for(Targets::REPLICAS));
            part.stream_db = engine.effects.selected().unwrap_or(part.stream_db);
        }
        for &writer in &batch.writers {
            if let Some(client) = engine.clients.get_mut(writer) {
                client.write_offset = part.machine.offset();
            }
        }
        part.state_position(&mut shell.persistence.position);
    }

    #[inline]
    fn admit(shell: &mut Shell, engine: &mut Engine, request: &Request<'_>) -> Admission {
        shell.replication.decide(engine, request)?;
        durability::admit(shell, engine, request)
    }

    fn apply_config(shell: &mut Shell, engine: &mut Engine, old: &Config) -> Result<(), ConfigRefusal> {
        durability::check_config(shell, &engine.config, old)?;
        shell.replication.machine.configure(settings::of(&engine.config));
        Ok(())
    }

    fn info(shell: &mut Shell, engine: &mut Engine, section: Section, fields: &mut Fields) {
        shell.distribute_effects(engine);
        shell.replication.write_info(engine, section, fields);
    }

    fn reset_statistics(shell: &mut Shell) {
        shell.replication.machine.reset_statistics();
        shell.replication.failed_commands = 0;
    }

    fn client_left(shell: &mut Shell, engine: &mut Engine, client: ClientId) {
        let (part, now, id) = (&mut shell.replication, engine.clock.uptime(), outlet::replica_id(client));
        part.waiters.forget(client);
        part.outlets.remove(&id);
        part.machine.replica_closed(now, id);
        if part.upstream.as_mut().is_some_and(|upstream| upstream.lose_client(client)) {
            part.machine.link_lost(now, "Connection with master lost: its client was closed");
            upstream::hang_up(shell, engine);
        }
        shell.replication.align(engine);
    }

    fn is_ready(shell: &Shell, _: &Engine) -> bool {
        shell.replication.machine.is_ready()
    }

    fn begin_stop(shell: &mut Shell, _: &mut Engine) {
        shell.replication.machine.set_stopping();
    }

    fn stop(shell: &mut Shell, engine: &mut Engine, shutdown: Shutdown) -> Stop {
        stopping::await_replicas(shell, engine, shutdown)
    }

    fn cancel_stop(shell: &mut Shell, engine: &mut Engine) {
        shell.replication.drain = stopping::Drain::default();
        steer(shell, engine, |machine, _| machine.cancel_stopping());
    }
}
