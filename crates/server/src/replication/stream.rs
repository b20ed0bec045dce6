//! Applying the primary's stream.
//!
//! Invariant: the offset moves only over whole commands and whole transactions that have run without an error.

use redoubt_commands::{ClientId, Engine, Error, excerpt, parse};
use redoubt_resp::{Args, Parsed, RequestLimits, RequestParser};

use crate::shell::Shell;

/// How many commands are parsed ahead, so that their keys can be prefetched together.
const BATCH: usize = 16;
/// The primary has accepted every word, so our own `proto-max-bulk-len` does not apply.
const LIMITS: RequestLimits = RequestLimits::MaxBulk(u32::MAX as usize);

/// Runs the stream of one connection.
pub(super) struct Applier {
    pub client: ClientId,
    parser: RequestParser,
    /// How much of the input belongs to an open transaction, and is already queued.
    queued: usize,
}

/// How far a call has come in its input.
struct Cursor<'a> {
    input: &'a [u8],
    /// The end of what the machine has counted, of what is complete, and of what has been given to the engine.
    counted: usize,
    complete: usize,
    given: usize,
}

impl Applier {
    pub fn new(client: ClientId) -> Self {
        Self { client, parser: RequestParser::default(), queued: 0 }
    }

    /// Runs the whole commands in `input`, and gives the number of bytes that need not be presented again.
    pub fn apply(&mut self, shell: &mut Shell, engine: &mut Engine, input: &[u8]) -> usize {
        let mut cursor = Cursor { input, counted: 0, complete: 0, given: self.queued };
        let outcome = self.run(shell, engine, &mut cursor);
        self.count(shell, engine, &mut cursor);
        self.queued = cursor.given - cursor.counted;
        if let Err(reason) = outcome {
            shell.replication.machine.apply_failed(engine.clock.uptime(), &reason);
            shell.persistence.position = None;
        }
        cursor.counted
    }

    fn run(&mut self, shell: &mut Shell, engine: &mut Engine, cursor: &mut Cursor<'_>) -> Result<(), String> {
        let (input, mut words, mut batch) = (cursor.input, Vec::new(), Vec::with_capacity(BATCH));
        loop {
            words.clear();
            let mut end = cursor.given;
            while batch.len() < BATCH && end < input.len() {
                let first = words.len();
                match self.parser.parse(&input[end..], LIMITS, &mut words) {
                    Ok(Parsed::Array { len }) => end += len,
                    Ok(Parsed::Inline { len, args }) if args.words().is_empty() => end += len,
                    Ok(Parsed::Incomplete { .. }) => break,
                    Ok(Parsed::Inline { .. }) => return Err("the stream holds an inline command".into()),
                    Err(error) => return Err(format!("the stream is malformed: {error}")),
                }
                batch.push((first..words.len(), end));
            }
            if batch.is_empty() {
                return Ok(());
            }
            let db = engine.clients[self.client].db;
            engine.prefetch_commands(db, batch.iter().map(|(range, _)| &words[range.clone()]));
            for (range, end) in batch.drain(..) {
                if !engine.clients[self.client].is_ready() || !shell.replication.machine.is_linked() {
                    self.parser = RequestParser::default();
                    return Ok(());
                }
                self.run_one(shell, engine, cursor, &words[range], end)?;
            }
        }
    }

    /// Runs the command that ends at `end`.
    #[inline]
    fn run_one(
        &self,
        shell: &mut Shell,
        engine: &mut Engine,
        cursor: &mut Cursor<'_>,
        words: &[&[u8]],
        end: usize,
    ) -> Result<(), String> {
        // GETACK is the only REPLCONF that a primary sends.
        let asks_for_ack = words.first().is_some_and(|name| parse::is(name, "replconf"));
        if !words.is_empty() && !asks_for_ack && !shell.replication.machine.take_marker(words) {
            let args = Args::parsed(words, &cursor.input[cursor.given..end]);
            engine
                .apply(shell, self.client, &args)
                .or_else(|error| tolerate(shell, engine, words[0], &error))?;
        }
        cursor.given = end;
        if !engine.clients[self.client].in_transaction() {
            cursor.complete = end;
        }
        if asks_for_ack {
            self.count(shell, engine, cursor);
            shell.replication.machine.acknowledge(engine.clock.uptime());
        }
        Ok(())
    }

    /// Tells the machine of all that is complete.
    fn count(&self, shell: &mut Shell, engine: &mut Engine, cursor: &mut Cursor<'_>) {
        let part = &mut shell.replication;
        part.machine.applied(engine.clock.uptime(), &cursor.input[cursor.counted..cursor.complete]);
        part.stream_db = engine.clients[self.client].db;
        part.state_position(&mut shell.persistence.position);
        cursor.counted = cursor.complete;
    }
}

/// Decides whether replication goes on after a command failed. On a writable replica, its own writes may be the cause.
#[cold]
fn tolerate(shell: &mut Shell, engine: &Engine, name: &[u8], error: &Error) -> Result<(), String> {
    shell.replication.failed_commands += 1;
    let reason = format!("the command '{}' failed with '{error}'", excerpt(name).escape_debug());
    if engine.config.repl_stop_on_error && engine.config.replica_read_only {
        return Err(reason);
    }
    log::warn!("== CRITICAL == This replica may now differ from its primary: {reason}");
    Ok(())
}
