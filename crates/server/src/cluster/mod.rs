//! The server's part in a cluster: the shell around [`redoubt_cluster::Cluster`].

mod audience;
mod bus;
mod commands;
mod export;
mod import;
mod keyspace;
mod migrate;
mod nodes_file;
mod routing;
mod settings;
mod slot_stats;

use std::time::Duration;

use redoubt_cluster::migration::{Migrations, Step};
use redoubt_cluster::{Boot, Contents, Effect, Health, State};
use redoubt_commands::{Batch, ClientId, ConfigRefusal, Engine, Family, Fields, Group, Section, Topic};
use redoubt_config::Config;

pub use bus::publish;
pub use routing::route;

use crate::net::Links;
use crate::part::Part;
use crate::shell::{Shell, StartError};
use crate::shutdown::{Shutdown, Stop};

/// Where a node tells local subscribers that something about the cluster has changed.
const CHANNEL: &[u8] = b"__redoubt__:cluster";

/// The cluster's part of the shell.
pub struct Cluster {
    /// Absent unless `cluster-enabled` is set.
    node: Option<Box<Node>>,
    /// `MIGRATE` works without a cluster too.
    targets: migrate::Targets,
}

/// A cluster node.
struct Node {
    machine: redoubt_cluster::Cluster,
    migrations: Migrations,
    bus: bus::Bus,
    file: nodes_file::NodesFile,
    exports: export::Exports,
    imports: import::Imports,
    slots: keyspace::Slots,
    stats: slot_stats::SlotStats,
    /// When the running command was let through.
    admitted: Duration,
    /// What subscribers were last told of.
    announced: Option<(u64, u64, State)>,
    /// Whether the handover of a shutdown is over.
    may_stop: bool,
    /// Whether the next turn should follow at once.
    is_busy: bool,
}

impl Cluster {
    pub fn start(engine: &mut Engine, links: &mut Links) -> Result<Self, StartError> {
        let node = engine.config.cluster_enabled.then(|| Node::start(engine, links)).transpose()?;
        Ok(Self { node: node.map(Box::new), targets: migrate::Targets::default() })
    }

    /// Charges the command that has just run to its slot.
    pub fn charge_slot(&mut self, spent: Duration, reply_len: usize) {
        if let Some(node) = &mut self.node {
            node.stats.charge(spent, reply_len);
        }
    }
}

impl Node {
    fn start(engine: &mut Engine, links: &mut Links) -> Result<Self, StartError> {
        let (config, now) = (&engine.config, engine.clock.uptime());
        if config.replicaof.is_some() {
            return Err(StartError::Other(
                "replicaof is not allowed in cluster mode; use CLUSTER REPLICATE".into(),
            ));
        }
        let settings = settings::of(config).map_err(StartError::Other)?;
        let (mut file, saved) = nodes_file::NodesFile::open(config)?;
        let mut boot = Boot { seed: [0; 32], unix_origin: engine.clock.wall() - now };
        getrandom::fill(&mut boot.seed).map_err(StartError::NoRandomness)?;
        let machine = redoubt_cluster::Cluster::new(now, boot, settings, saved);
        file.write(&machine).map_err(StartError::cannot("write the cluster config file"))?;
        Ok(Self {
            bus: bus::Bus::listen(links, config)?,
            machine,
            migrations: Migrations::default(),
            file,
            exports: export::Exports::default(),
            imports: import::Imports::default(),
            slots: keyspace::Slots::default(),
            stats: slot_stats::SlotStats::default(),
            admitted: now,
            announced: None,
            may_stop: false,
            is_busy: false,
        })
    }

    /// The figures that become metrics.
    fn write_info(&self, engine: &Engine, fields: &mut Fields) {
        let (nodes, promotions) = (self.machine.topology().nodes(), self.machine.promotions());
        let working = nodes.clone().filter(|node| node.health == Health::Ok);
        fields.flag("cluster_state", self.machine.is_up(engine.clock.uptime()));
        fields.add("cluster_slots_ok", working.map(|node| node.slots().len()).sum::<usize>());
        fields.add("cluster_known_nodes", nodes.len());
        fields.add("failovers_total", promotions.unplanned);
        fields.add("handovers_total", promotions.planned);
        fields.add("slot_migrations_running", self.migrations.running().count());
        fields.add("slots_migrated_total", self.migrations.slots_exported());
    }

    /// Wakes whoever waits for the cluster to change: held commands, blocked clients and subscribers.
    fn announce_changes(&mut self, engine: &mut Engine) {
        let state = self.machine.state(engine.clock.uptime());
        let news = Some((self.machine.revision(), self.migrations.revision(), state));
        if std::mem::replace(&mut self.announced, news) != news {
            self.follow_slots(engine);
            engine.release_held();
            engine.publish(Topic::Channel, CHANNEL, state.to_string().as_bytes());
        }
    }
}

/// Brings the state machine and replication up to date with each other, and with every write so far.
fn synchronize(shell: &mut Shell, engine: &mut Engine) {
    shell.distribute_effects(engine);
    if let Some(node) = &mut shell.cluster.node {
        let contents = Contents { has_keys: !engine.keyspace.is_empty(), loading: engine.status.is_loading };
        node.machine.supervise(engine.clock.uptime(), &mut shell.replication.machine, contents);
        shell.replication.align(engine);
    }
}

/// Gives the state machine an input, between two looks at the data. `None` if this is no cluster node.
fn input<T>(
    shell: &mut Shell,
    engine: &mut Engine,
    give: impl FnOnce(&mut Node, Duration) -> T,
) -> Option<T> {
    synchronize(shell, engine);
    let outcome = give(shell.cluster.node.as_mut()?, engine.clock.uptime());
    synchronize(shell, engine);
    Some(outcome)
}

/// Carries out all that the state machines ask for.
fn carry_out(shell: &mut Shell, engine: &mut Engine) {
    loop {
        let Some(node) = &mut shell.cluster.node else { return };
        let now = engine.clock.uptime();
        if let Some((job, step)) = node.migrations.next_step() {
            if step == Step::Release {
                node.release_import(engine, job);
            }
            node.take_step(&mut shell.links, engine, job, step);
            continue;
        }
        match node.machine.next_effect() {
            Some(Effect::Dial { link, ip, port }) => node.bus.dial(&mut shell.links, link, &ip, port),
            Some(Effect::Send(link, packet)) => {
                if !node.bus.send(&mut shell.links, link, &packet, engine.config.cluster_link_sendbuf_limit) {
                    node.machine.on_closed(now, link);
                }
            }
            Some(Effect::Close(link)) => node.bus.close(&mut shell.links, link),
            Some(Effect::Save(save)) => node.file.start_saving(shell.jobs.mailbox(), &node.machine, save),
            Some(Effect::Deliver(message)) => {
                let topic = if message.sharded { Topic::ShardChannel } else { Topic::Channel };
                engine.publish(topic, &message.channel, &message.payload);
            }
            Some(Effect::Stop) => node.may_stop = true,
            None => return,
        }
    }
}

impl Part for Cluster {
    const FAMILIES: &'static [Family] = &[
        (Group::Cluster, commands::COMMANDS),
        (Group::Generic, migrate::COMMANDS),
        (Group::Server, commands::debug::COMMANDS),
    ];

    fn turn(shell: &mut Shell, engine: &mut Engine) {
        shell.cluster.targets.close_idle(engine.clock.uptime());
        let Some(node) = &mut shell.cluster.node else { return };
        node.is_busy = false;
        import::apply_chunks(shell, engine);
        keyspace::sweep(shell, engine);
        input(shell, engine, |node, now| {
            if now >= node.machine.next_deadline() {
                node.machine.on_deadline(now);
            }
        });
        if let Some(node) = &mut shell.cluster.node {
            node.stream_exports(&mut shell.links, &shell.jobs, engine);
            node.migrations.drive(engine.clock.uptime(), &mut node.machine);
        }
        carry_out(shell, engine);
        if let Some(node) = &mut shell.cluster.node {
            node.announce_changes(engine);
        }
    }

    fn next_deadline(shell: &Shell) -> Option<Duration> {
        shell
            .cluster
            .node
            .as_ref()
            .map(|node| if node.is_busy { Duration::ZERO } else { node.machine.next_deadline() })
    }

    fn consume(shell: &mut Shell, engine: &mut Engine, batch: &Batch) {
        if let Some(node) = shell.cluster.node.as_mut().filter(|_| engine.effects.is_tapped) {
            node.record_changes(&engine.table, batch);
        }
    }

    fn apply_config(shell: &mut Shell, engine: &mut Engine, _: &Config) -> Result<(), ConfigRefusal> {
        let Some(node) = &mut shell.cluster.node else { return Ok(()) };
        let config = &engine.config;
        let refusal = |reason| ConfigRefusal { directive: "port", reason };
        let settings = settings::of(config).map_err(refusal)?;
        node.bus.move_listener(&mut shell.links, config).map_err(|error| refusal(error.to_string()))?;
        if !config.cluster_slot_stats_enabled {
            node.stats.reset();
        }
        if settings != *node.machine.settings() {
            node.machine.configure(engine.clock.uptime(), settings);
        }
        Ok(())
    }

    fn info(shell: &mut Shell, engine: &mut Engine, section: Section, fields: &mut Fields) {
        let bus = shell.cluster.node.as_ref().map(|node| &node.bus);
        match section {
            Section::Clients => fields.add("cluster_connections", bus.map_or(0, bus::Bus::len)),
            Section::Memory => {
                fields.add("mem_cluster_links", bus.map_or(0, |bus| bus.buffered(&shell.links)))
            }
            Section::Stats => fields.add("migrate_cached_sockets", shell.cluster.targets.len()),
            Section::Redoubt => shell.cluster.node.iter().for_each(|node| node.write_info(engine, fields)),
            _ => {}
        }
    }

    fn reset_statistics(shell: &mut Shell) {
        if let Some(node) = &mut shell.cluster.node {
            node.stats.reset();
        }
    }

    fn client_left(shell: &mut Shell, engine: &mut Engine, client: ClientId) {
        if let Some(node) = &mut shell.cluster.node {
            node.on_source_left(engine, client);
        }
    }

    fn is_ready(shell: &Shell, engine: &Engine) -> bool {
        shell.cluster.node.as_ref().is_none_or(|node| node.machine.is_ready(engine.clock.uptime()))
    }

    fn stop(shell: &mut Shell, engine: &mut Engine, shutdown: Shutdown) -> Stop {
        let config = &engine.config;
        if shutdown.is_sigterm && config.handover_on_sigterm {
            let is_volatile = !config.appendonly && config.save.is_empty();
            input(shell, engine, |node, now| {
                node.machine.begin_stop(now, shutdown.handover_deadline, is_volatile)
            });
            carry_out(shell, engine);
            if shell.cluster.node.as_ref().is_some_and(|node| !node.may_stop)
                && engine.clock.uptime() < shutdown.handover_deadline
            {
                return Stop::NotYet;
            }
        }
        // The process may end in this very turn. If it does not, writes may go on, and this is done again.
        input(shell, engine, |node, _| {
            node.machine.record_final_offset();
            if let Err(error) = node.file.write(&node.machine) {
                log::warn!("Cannot write the cluster config file: {error}");
            }
        });
        Stop::Done
    }

    fn cancel_stop(shell: &mut Shell, engine: &mut Engine) {
        input(shell, engine, |node, now| {
            node.may_stop = false;
            node.machine.cancel_stop(now);
        });
    }
}
