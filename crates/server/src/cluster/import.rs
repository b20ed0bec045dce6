//! Receiving slots from another node.
//!
//! Invariant: an import changes only keys of its own slots, and only while the state machine admits it.

use std::collections::BTreeMap;

use redoubt_cluster::migration::END_OF_ROUND;
use redoubt_cluster::{JobId, NodeId, Slot, SlotSet};
use redoubt_commands::prelude::*;
use redoubt_commands::{ClientId, ClientKind, Engine, Peer};
use redoubt_resp::{OwnedArgs, Parsed, RequestParser, key_slot};

use super::Node;
use super::commands::administer;
use super::export::UNLIMITED;
use crate::shell::Shell;

/// The answer to a chunk that does not end a round.
pub const MORE: &[u8] = b"+MORE\r\n";

const NO_ROOM: &str = "it has no room for the slots under maxmemory";

pub type Imports = BTreeMap<JobId, Import>;

pub struct Import {
    /// The source's connection.
    source: ClientId,
    /// The client that runs its commands.
    runner: ClientId,
    slots: SlotSet,
    /// Whether the keys that were here before have been deleted.
    has_begun: bool,
    /// Commands that have not run. The last may be incomplete.
    input: Vec<u8>,
    parser: RequestParser,
    /// Whether the source waits for the answer to a chunk.
    owes_answer: bool,
}

/// `CLUSTER SYNCSLOTS`, in both its forms.
pub fn sync_slots(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    // A Valkey primary passes its own command of this name on to its replicas.
    if cx.is_authority() {
        reply.ok();
        return Ok(());
    }
    let job = JobId::parse(args[2]).filter(|_| cx.may_block()).ok_or(Error::SYNTAX)?;
    match args[3..] {
        [chunk] => receive(cx, job, chunk),
        [source, target, slots, bytes] => {
            let slots = str::from_utf8(slots).ok().and_then(|slots| SlotSet::parse(slots, ','));
            let ((source, target), slots) =
                NodeId::parse(source).zip(NodeId::parse(target)).zip(slots).ok_or(Error::SYNTAX)?;
            begin(cx, job, [source, target], slots, parse::count(bytes)?)?;
            reply.ok();
            Ok(())
        }
        _ => Err(Error::SYNTAX),
    }
}

fn begin(
    cx: &mut Context<'_>,
    job: JobId,
    [source, target]: [NodeId; 2],
    slots: SlotSet,
    bytes: usize,
) -> Result {
    let (limit, used) = (cx.engine.config.maxmemory, cx.engine.counted_memory());
    if limit > 0 && used.saturating_add(bytes) as u64 > limit {
        return Err(Error::with_code(
            "OOM",
            format_args!("{NO_ROOM}: they take about {bytes} bytes, and {used} of {limit} are in use"),
        ));
    }
    if super::commands::node(cx)?.0.machine.topology().my_id() != target {
        return Err(Error::new("another node than the target answers at its address"));
    }
    administer(cx, |node, now| node.migrations.import(now, &mut node.machine, job, source, slots.clone()))?;
    let source = cx.id();
    let (node, engine) = super::commands::node(cx)?;
    let runner = engine.connect(ClientKind::Replay, Peer::Internal);
    let (input, parser) = Default::default();
    node.imports
        .insert(job, Import { source, runner, slots, has_begun: false, input, parser, owes_answer: false });
    Ok(())
}

fn receive(cx: &mut Context<'_>, job: JobId, chunk: &[u8]) -> Result {
    let source = cx.id();
    let (node, _) = super::commands::node(cx)?;
    let Some(import) = node.imports.get_mut(&job).filter(|import| import.source == source) else {
        return Err(node.ended(job));
    };
    import.input.extend_from_slice(chunk);
    (import.owes_answer, node.is_busy) = (true, true);
    cx.suspend(None, OwnedArgs::from_iter(["CLUSTER", "SYNCSLOTS"]));
    Ok(())
}

/// Runs the chunks that have arrived, and answers them.
pub fn apply_chunks(shell: &mut Shell, engine: &mut Engine) {
    while let Some(node) =
        shell.cluster.node.as_mut().filter(|node| !node.imports.is_empty() && !engine.is_paused())
    {
        let is_due = |job: &JobId, import: &mut Import| {
            import.owes_answer && node.machine.admits_import(*job) && !engine.status.is_frozen
        };
        let Some((job, mut import)) = node.imports.extract_if(.., is_due).next() else { return };
        let outcome = import.apply(shell, engine);

        let Some(node) = &mut shell.cluster.node else { return };
        let now = engine.clock.uptime();
        match outcome {
            Ok(answer) => {
                engine.answer(import.source, |reply| reply.raw(answer));
                node.migrations.on_progress(now, job);
                import.owes_answer = false;
            }
            Err(why) => node.migrations.fail(now, &mut node.machine, job, &why),
        }
        node.imports.insert(job, import);
    }
}

impl Import {
    /// Runs the commands that are whole, and gives the answer for the source.
    fn apply(
        &mut self,
        shell: &mut Shell,
        engine: &mut Engine,
    ) -> std::result::Result<&'static [u8], String> {
        if !std::mem::replace(&mut self.has_begun, true) {
            self.slots.iter().for_each(|slot| _ = engine.flush_slot(slot.number()));
        }
        let (mut answer, mut consumed, mut words) = (MORE, 0, Vec::new());
        loop {
            let rest = &self.input[consumed..];
            let length = match self.parser.parse(rest, UNLIMITED, &mut words) {
                Ok(Parsed::Array { len }) => len,
                Ok(Parsed::Incomplete { .. }) => break,
                _ => return Err("the stream is not made of commands".into()),
            };
            match words[..] {
                [name] if name == END_OF_ROUND.0 => answer = END_OF_ROUND.1,
                [] | [b"SELECT", _] => {}
                _ => self
                    .run(shell, engine, &Args::parsed(&words, &rest[..length]))
                    .map_err(|error| error.message().to_owned())?,
            }
            consumed += length;
            words.clear();
        }
        self.input.drain(..consumed);
        if engine.is_over_maxmemory() { Err(NO_ROOM.into()) } else { Ok(answer) }
    }

    fn run(&self, shell: &mut Shell, engine: &mut Engine, args: &Args<'_>) -> Result {
        if engine.clients.get(self.runner).is_none() {
            return Err(Error::new("the import's client was closed"));
        }
        let command = engine.table.resolve_replayed(args)?;
        if command.name == "function|load" {
            // A new shard needs the libraries, and one that this node already has stays as it is.
            _ = engine.apply(shell, self.runner, args);
            return Ok(());
        }
        let (mut has_key, mut is_astray) = (false, false);
        if command.arity.admits(args.len()) && command.flags.contains(WRITE) {
            command.for_each_key(args, |key, _| {
                has_key = true;
                is_astray |= !self.slots.contains(Slot::of_hash(key_slot(key)));
            });
        }
        if !has_key || is_astray {
            return Err(Error::new(format_args!("'{}' is not a write to the imported slots", command.name)));
        }
        engine.apply(shell, self.runner, args)
    }
}

impl Node {
    /// Drops what is left of an import that is over.
    pub fn release_import(&mut self, engine: &mut Engine, job: JobId) {
        let Some(import) = self.imports.remove(&job) else { return };
        if import.owes_answer {
            engine.answer(import.source, |reply| reply.error(self.ended(job).text()));
        }
        if engine.clients.get(import.runner).is_some() {
            engine.disconnect(import.runner);
        }
    }

    pub fn on_source_left(&mut self, engine: &Engine, client: ClientId) {
        for (&job, _) in self.imports.iter().filter(|(_, import)| import.source == client) {
            self.migrations.fail(
                engine.clock.uptime(),
                &mut self.machine,
                job,
                "the link to the source ended",
            );
            self.is_busy = true;
        }
    }

    /// Why an import takes no more chunks.
    fn ended(&self, job: JobId) -> Error {
        let message =
            self.migrations.job(job).map(|job| job.message.as_str()).filter(|message| !message.is_empty());
        Error::new(message.unwrap_or("this connection has no such import"))
    }
}
