//! One feeder's bytes, and the writes that they become.
//!
//! Invariant: a session changes only the keys of its slots, and nothing once it has failed.

use redoubt_cluster::{Slot, SlotSet};
use redoubt_commands::prelude::*;
use redoubt_commands::{ClientId, ClientKind, Engine, Peer, excerpt};
use redoubt_config::IngestMode;
use redoubt_persistence::rdb::{self, Cause, ReadOptions};
use redoubt_persistence::{Transcoded, Transcoder, Wake};
use redoubt_resp::{Parsed, RequestLimits, RequestParser, key_slot};
use redoubt_store::Entry;

use crate::shell::Shell;

/// Another server has accepted every word, so our own `proto-max-bulk-len` does not apply.
const LIMITS: RequestLimits = RequestLimits::MaxBulk(u32::MAX as usize);

pub struct Session {
    /// Whether the feeder waits for an answer.
    pub owes_answer: bool,
    /// The client that runs the commands.
    runner: ClientId,
    slots: SlotSet,
    erases: bool,
    /// Reads the RDB, while one is arriving.
    transcoder: Option<Transcoder>,
    /// Commands that have not run. The last may be incomplete.
    input: Vec<u8>,
    parser: RequestParser,
    failure: Option<Error>,
}

pub enum Progress {
    Waiting,
    /// There is more to do in the next turn.
    Busy,
    /// The feeder can have its answer.
    Finished(Result),
}

impl Session {
    pub fn new(engine: &mut Engine, slots: SlotSet, erases: bool) -> Self {
        let runner = engine.connect(ClientKind::Replay, Peer::Internal);
        let (transcoder, input, parser, failure) = Default::default();
        Self { owes_answer: false, runner, slots, erases, transcoder, input, parser, failure }
    }

    pub fn end(self, engine: &mut Engine) {
        if engine.clients.get(self.runner).is_some() {
            engine.disconnect(self.runner);
        }
    }

    pub fn fail(&mut self, error: Error) {
        self.failure.get_or_insert(error);
        (self.transcoder, self.input) = (None, Vec::new());
    }

    pub fn push_snapshot(&mut self, engine: &Engine, wake: Wake, bytes: &[u8]) -> Result {
        self.failure.clone().map_or(Ok(()), Err)?;
        let transcoder = match &mut self.transcoder {
            Some(transcoder) => transcoder,
            None => {
                // No stream follows a restore, so a key that has expired is dead for good.
                let now =
                    if engine.config.ingest_mode == IngestMode::Restore { engine.clock.now() } else { 0 };
                let slots = self.slots.clone();
                let keeps = move |entry: &Entry| {
                    holds(&slots, entry.key()) && entry.expiry().is_none_or(|expiry| expiry >= now)
                };
                let databases = if engine.config.cluster_enabled { 1 } else { engine.keyspace.dbs().len() };
                let options = ReadOptions { checksum: true, databases, ..engine.read_options() };
                self.transcoder.insert(Transcoder::start(options, keeps, wake).map_err(Error::new)?)
            }
        };
        transcoder.push(bytes);
        Ok(())
    }

    pub fn push_stream(&mut self, bytes: &[u8]) -> Result {
        self.failure.clone().map_or(Ok(()), Err)?;
        if self.transcoder.is_some() {
            return Err(Error::new("end the snapshot first, with an empty INGEST SNAPSHOT"));
        }
        self.input.extend_from_slice(bytes);
        Ok(())
    }

    /// Does one slice of the work that the feeder waits for.
    pub fn advance(&mut self, shell: &mut Shell, engine: &mut Engine, is_held: bool) -> Progress {
        if !self.owes_answer || (is_held && self.failure.is_none()) {
            return Progress::Waiting;
        }
        let progress = self.work(shell, engine).unwrap_or_else(|error| {
            self.fail(error.clone());
            Progress::Finished(Err(error))
        });
        self.owes_answer = !matches!(progress, Progress::Finished(_));
        progress
    }

    fn work(&mut self, shell: &mut Shell, engine: &mut Engine) -> Result<Progress> {
        self.failure.clone().map_or(Ok(()), Err)?;
        if engine.clients.get(self.runner).is_none() {
            return Err(Error::new("the ingest's client was closed"));
        }
        if std::mem::take(&mut self.erases) {
            self.apply(shell, engine, &[b"FLUSHALL", b"SYNC"])?;
            self.apply(shell, engine, &[b"FUNCTION", b"FLUSH"])?;
            return Ok(Progress::Finished(Ok(())));
        }
        let progress = match self.transcoder.as_ref().map(Transcoder::poll) {
            Some(None) => return Ok(Progress::Waiting),
            Some(Some(Transcoded::Failed(error))) => return Err(unreadable(engine, &error)),
            Some(Some(Transcoded::Commands(commands))) => {
                self.input.extend_from_slice(&commands);
                Progress::Busy
            }
            Some(Some(Transcoded::Hungry)) => Progress::Finished(Ok(())),
            Some(Some(Transcoded::Done)) | None => {
                self.transcoder = None;
                Progress::Finished(Ok(()))
            }
        };
        self.run_input(shell, engine)?;
        if engine.is_over_maxmemory() {
            let limit = engine.config.maxmemory;
            return Err(Error::with_code("OOM", format_args!("the data exceeds maxmemory, {limit} bytes")));
        }
        Ok(progress)
    }

    fn run_input(&mut self, shell: &mut Shell, engine: &mut Engine) -> Result {
        let (mut consumed, mut words) = (0, Vec::new());
        while consumed < self.input.len() {
            let rest = &self.input[consumed..];
            words.clear();
            consumed += match self.parser.parse(rest, LIMITS, &mut words) {
                Ok(Parsed::Array { len }) if words.is_empty() => len,
                Ok(Parsed::Array { len }) => {
                    self.run(shell, engine, &Args::parsed(&words, &rest[..len])).map_err(|error| {
                        let name = excerpt(words[0]);
                        let cause = format_args!("'{}' failed: {}", name.escape_debug(), error.message());
                        Error::with_code("UNSUPPORTED", cause)
                    })?;
                    len
                }
                Ok(Parsed::Inline { len, args }) if args.words().is_empty() => len,
                Ok(Parsed::Incomplete { .. }) => break,
                _ => return Err(Error::with_code("DAMAGED", "the stream is not made of commands")),
            };
        }
        self.input.drain(..consumed);
        Ok(())
    }

    fn run(&self, shell: &mut Shell, engine: &mut Engine, args: &Args<'_>) -> Result {
        let command = engine.table.resolve_replayed(args)?;
        if !command.arity.admits(args.len()) {
            return Err(Error::arity(command.name));
        }
        let is_sharded = engine.config.cluster_enabled;
        match command.name {
            "ping" | "replconf" | "publish" | "spublish" | "config|set" => return Ok(()),
            "flushall" | "flushdb" if is_sharded => return self.flush_slots(shell, engine),
            // The stream of another shard has brought the same change.
            "function|load" | "function|delete" | "function|restore"
                if is_sharded && self.transcoder.is_none() =>
            {
                _ = engine.apply(shell, self.runner, args);
                return Ok(());
            }
            "select" | "multi" | "exec" | "eval" | "evalsha" | "script|load" | "script|flush" => {}
            _ if command.flags.contains(WRITE) => {}
            _ => return Err(Error::new("it is not a write")),
        }
        let (mut inside, mut outside) = (false, false);
        command.for_each_key(args, |key, _| {
            *(if holds(&self.slots, key) { &mut inside } else { &mut outside }) = true
        });
        match (inside, outside) {
            (true, true) => Err(Error::new("its keys belong to different shards here")),
            (false, true) => Ok(()),
            _ => engine.apply(shell, self.runner, args),
        }
    }

    /// A shard's flush reaches only its own slots, and comes after what its transaction has queued.
    fn flush_slots(&self, shell: &mut Shell, engine: &mut Engine) -> Result {
        let in_transaction = engine.clients[self.runner].in_transaction();
        if in_transaction {
            self.apply(shell, engine, &[b"EXEC"])?;
        }
        self.slots.iter().for_each(|slot| _ = engine.flush_slot(slot.number()));
        if in_transaction { self.apply(shell, engine, &[b"MULTI"]) } else { Ok(()) }
    }

    fn apply(&self, shell: &mut Shell, engine: &mut Engine, words: &[&[u8]]) -> Result {
        engine.apply(shell, self.runner, &Args::new(words))
    }
}

fn holds(slots: &SlotSet, key: &[u8]) -> bool {
    slots.contains(Slot::of_hash(key_slot(key)))
}

fn unreadable(engine: &Engine, error: &rdb::Error) -> Error {
    match error.cause {
        Cause::Database { db, .. } if engine.config.cluster_enabled => Error::with_code(
            "DATABASES",
            format_args!("the data uses database {db}, and a cluster has only database 0"),
        ),
        Cause::Database { .. } => Error::with_code("DATABASES", &error.cause),
        Cause::Module(_) | Cause::Unsupported(_) => Error::with_code("UNSUPPORTED", error),
        _ => Error::with_code("DAMAGED", error),
    }
}
