//! The link to our primary, and the snapshot that it may bring.

use redoubt_commands::{ClientId, ClientKind, Closing, Engine, Peer};
use redoubt_config::DisklessLoad;
use redoubt_persistence::Loader;
use redoubt_persistence::rdb::{Loaded, ReadOptions};
use redoubt_replication::{Address, Inbound};
use redoubt_store::{Keyspace, memory};

use super::stream::Applier;
use super::{Replication, carry_out_effects};
use crate::net::{LinkEvent, LinkId};
use crate::persistence;
use crate::shell::Shell;

/// An input buffer up to this size is kept for reuse.
const KEPT_INPUT: usize = 512 * 1024;

/// How much of a stream that has to wait is read ahead. The rest waits on the primary.
const READ_AHEAD: usize = 8 << 20;

/// One connection to the primary.
pub(super) struct Upstream {
    link: LinkId,
    /// What has arrived and is not yet consumed.
    input: Vec<u8>,
    load: Option<Load>,
    /// Runs the stream, once the link is up.
    applier: Option<Applier>,
    /// Whether the input waits, for CLIENT PAUSE or for the disk.
    is_held: bool,
}

struct Load {
    loader: Loader,
    has_all_input: bool,
    /// Whether it waits for the old data to leave memory.
    lacks_room: bool,
}

impl Upstream {
    /// How much stream has arrived that the offset does not count yet.
    pub fn unapplied(&self) -> usize {
        if self.applier.is_some() { self.input.len() } else { 0 }
    }

    /// Whether we cannot take more from the primary for now.
    fn is_behind(&self) -> bool {
        let is_loading_slowly = self
            .load
            .as_ref()
            .is_some_and(|load| load.has_all_input || load.lacks_room || load.loader.is_full());
        is_loading_slowly || (self.is_held && self.input.len() > READ_AHEAD)
    }

    /// The client that runs the stream.
    pub fn client(&self) -> Option<ClientId> {
        self.applier.as_ref().map(|applier| applier.client)
    }

    /// Learns that a client is gone, and says whether it was the primary's.
    pub fn lose_client(&mut self, client: ClientId) -> bool {
        self.applier.take_if(|applier| applier.client == client).is_some()
    }
}

impl Replication {
    fn load(&mut self) -> Option<&mut Load> {
        self.upstream.as_mut()?.load.as_mut()
    }
}

pub(super) fn dial(shell: &mut Shell, primary: &Address) {
    let link = shell.links.dial(&primary.host, primary.port, on_link);
    shell.replication.upstream =
        Some(Upstream { link, input: Vec::new(), load: None, applier: None, is_held: false });
}

pub(super) fn send(shell: &mut Shell, bytes: &[u8]) {
    if let Some(upstream) = &shell.replication.upstream {
        shell.links.send(upstream.link, bytes);
    }
}

pub(super) fn hang_up(shell: &mut Shell, engine: &mut Engine) {
    let Some(upstream) = shell.replication.upstream.take() else { return };
    shell.links.close(upstream.link);
    if let Some(applier) = upstream.applier {
        engine.close(applier.client, Closing::Now);
    }
    if upstream.load.is_some() {
        engine.status.is_loading_async = false;
        persistence::keep_old_data(shell, engine);
    }
}

/// Gives the primary a client, through which its stream runs.
pub(super) fn admit_primary(shell: &mut Shell, engine: &mut Engine) {
    let Some(upstream) = &mut shell.replication.upstream else { return };
    let peer = shell.links.addresses(upstream.link);
    let peer = peer.map_or(Peer::Internal, |(local, remote)| Peer::Tcp {
        remote,
        local,
        descriptor: -1,
        is_tls: engine.config.peers_use_tls(),
    });
    let client = engine.connect(ClientKind::Primary, peer);
    engine.clients[client].db = shell.replication.stream_db;
    upstream.applier = Some(Applier::new(client));
}

fn on_link(shell: &mut Shell, engine: &mut Engine, link: LinkId, event: LinkEvent<'_>) {
    // The machine may have moved on to another connection since the last turn.
    carry_out_effects(shell, engine);
    let Some(upstream) = shell.replication.upstream.as_mut().filter(|upstream| upstream.link == link) else {
        return;
    };
    let (machine, now) = (&mut shell.replication.machine, engine.clock.uptime());
    match event {
        LinkEvent::Connected | LinkEvent::Accepted => machine.link_connected(now),
        LinkEvent::Refused => machine.link_refused(now),
        LinkEvent::Closed(error) => match &upstream.load {
            Some(_) => {
                machine.link_lost(now, &format!("The snapshot from the primary was cut short: {error}"))
            }
            None => machine.link_lost(now, &format!("Connection with master lost: {error}")),
        },
        LinkEvent::Data(bytes) => {
            engine.stats.bytes_in += bytes.len() as u64;
            engine.stats.replication_bytes_in += bytes.len() as u64;
            upstream.input.extend_from_slice(bytes);
            read(shell, engine);
        }
    }
    carry_out_effects(shell, engine);
}

/// Consumes as much of the input as can be.
fn read(shell: &mut Shell, engine: &mut Engine) {
    let Some(upstream) = &mut shell.replication.upstream else { return };
    let (link, mut input, mut consumed) = (upstream.link, std::mem::take(&mut upstream.input), 0);
    loop {
        let taken = take(shell, engine, &input[consumed..]);
        consumed += taken;
        carry_out_effects(shell, engine);
        let Some(upstream) = shell.replication.upstream.as_mut().filter(|upstream| upstream.link == link)
        else {
            return;
        };
        if taken == 0 {
            input.drain(..consumed);
            if input.capacity() > KEPT_INPUT.max(4 * input.len()) {
                input.shrink_to(KEPT_INPUT);
            }
            upstream.input = input;
            return;
        }
    }
}

/// Deals with the front of `input`, and gives the number of bytes that this used up.
fn take(shell: &mut Shell, engine: &mut Engine, input: &[u8]) -> usize {
    let Some(upstream) = &mut shell.replication.upstream else { return 0 };
    if shell.persistence.is_reading() {
        upstream.is_held = true;
        return 0;
    }
    match (shell.replication.machine.receive(engine.clock.uptime(), input), &mut upstream.load) {
        (Inbound::Consumed(length), _) => length,
        (Inbound::Snapshot(length), Some(load)) => {
            load.loader.push(&input[..length]);
            length
        }
        (Inbound::SnapshotEnd { payload, consumed }, Some(load)) => {
            load.loader.push(&input[..payload]);
            load.loader.end();
            load.has_all_input = true;
            // The snapshot is worth installing even if the primary goes away meanwhile.
            shell.links.set_paused(upstream.link, true);
            consumed
        }
        (Inbound::Stream, _) => {
            upstream.is_held = engine.is_paused() || shell.persistence.holds_writers();
            let Some(mut applier) = upstream.applier.take_if(|_| !upstream.is_held) else { return 0 };
            let consumed = applier.apply(shell, engine, input);
            match &mut shell.replication.upstream {
                Some(upstream) => upstream.applier = Some(applier),
                None => engine.close(applier.client, Closing::Now),
            }
            consumed
        }
        _ => 0,
    }
}

pub(super) fn begin_load(shell: &mut Shell, engine: &mut Engine) {
    let (part, now) = (&mut shell.replication, engine.clock.uptime());
    let Some(upstream) = &mut part.upstream else { return };
    // Only the primary says when a key has expired.
    let options = ReadOptions { now: None, ..engine.read_options() };
    match Loader::start(engine.keyspace.empty_like(), options, shell.jobs.wake()) {
        Ok(loader) => {
            loader.progress().set_key_delay(engine.config.key_load_delay);
            // An earlier state of the same stream is fit to be served meanwhile.
            let is_async = engine.config.repl_diskless_load == DisklessLoad::SwapDb
                && part.machine.is_resyncing_same_history();
            (engine.status.is_loading_async, engine.status.is_loading) = (is_async, !is_async);
            upstream.load = Some(Load { loader, has_all_input: false, lacks_room: false });
        }
        Err(error) => part.machine.link_lost(now, &format!("Cannot start loading the snapshot: {error}")),
    }
}

/// Goes on with whatever had to wait, and holds the primary back while we cannot keep up.
pub(super) fn advance(shell: &mut Shell, engine: &mut Engine) {
    make_room(shell, engine);
    finish_load(shell, engine);
    let may_resume = !engine.is_paused() && !shell.persistence.holds_writers();
    if may_resume
        && shell.replication.upstream.as_mut().is_some_and(|upstream| std::mem::take(&mut upstream.is_held))
    {
        read(shell, engine);
    }
    let Some(upstream) = &shell.replication.upstream else { return };
    shell.links.set_paused(upstream.link, upstream.is_behind());
    if upstream.is_behind() {
        shell.replication.machine.excuse_silence(engine.clock.uptime());
    }
}

/// Has the old data moved to disk, if the two copies together outgrow `maxmemory`.
fn make_room(shell: &mut Shell, engine: &mut Engine) {
    let Some(load) = shell.replication.load() else { return };
    let is_over = engine.config.maxmemory > 0 && memory::used() as u64 > engine.config.maxmemory;
    if !load.lacks_room && (load.has_all_input || !is_over || engine.keyspace.is_empty()) {
        return;
    }
    (engine.status.is_loading, engine.status.is_loading_async) = (true, false);
    let is_done = persistence::set_aside(shell, engine);
    shell.replication.load().into_iter().for_each(|load| load.lacks_room = !is_done);
}

fn finish_load(shell: &mut Shell, engine: &mut Engine) {
    let Some(load) = shell.replication.load() else { return };
    load.loader.progress().set_key_delay(engine.config.key_load_delay);
    let Some(outcome) = load.loader.poll() else { return };
    let installed = outcome.map_err(|error| error.to_string());
    if let Err(error) = installed.and_then(|(keyspace, loaded)| install(shell, engine, keyspace, &loaded)) {
        let reason = format!("Failed to load the snapshot from the primary, so the old data stays: {error}");
        shell.replication.machine.link_lost(engine.clock.uptime(), &reason);
    }
}

fn install(
    shell: &mut Shell,
    engine: &mut Engine,
    keyspace: Keyspace,
    loaded: &Loaded,
) -> Result<(), String> {
    persistence::install(shell, engine, keyspace, loaded)?;
    (engine.status.is_loading, engine.status.is_loading_async) = (false, false);
    let part = &mut shell.replication;
    part.upstream.iter_mut().for_each(|upstream| upstream.load = None);
    part.stream_db = loaded.position.as_ref().map_or(0, |position| position.db);
    part.machine.snapshot_loaded(engine.clock.uptime());
    part.state_position(&mut shell.persistence.position);
    carry_out_effects(shell, engine);
    read(shell, engine);
    Ok(())
}
