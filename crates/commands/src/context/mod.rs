//! What a handler works through: the calling client, its database, and the engine behind them.

mod data;

use std::time::Duration;

pub use data::Lookup;
use redoubt_resp::{Args, OwnedArgs, Reply, encode_command};
use redoubt_store::{Limits, SharedString};

use crate::engine::{Reason, Wait};
use crate::{Awaited, Client, ClientId, Command, Engine, Error, Flags, Host, Modes, Result, Targets};

/// What issued a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Client,
    Transaction,
    Script,
}

/// Which run of a waiting command this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Attempt {
    First,
    Again,
    /// Its time is up.
    Last,
}

/// The surroundings of one client command, shared with the commands that it runs in turn.
pub struct Context<'a> {
    pub engine: &'a mut Engine,
    pub host: &'a mut dyn Host,
    /// Who gets the effects. Scripts can narrow it.
    pub targets: Targets,
    id: ClientId,
    db: usize,
    now: u64,
    attempt: Attempt,
    is_authority: bool,
    touches_keys: bool,
    wait: Option<Box<Wait>>,
    call: Call,
}

/// What belongs to one command alone.
struct Call {
    origin: Origin,
    effect: Effect,
    /// The positions of the words that are secrets.
    redacted: Vec<usize>,
    /// Whether its error is that of a command that it ran, and so has been counted.
    passes_on_error: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Effect {
    None,
    /// The command changed something, and is its own effect.
    Verbatim,
    /// The handler has said what the effect is.
    Stated,
}

impl Call {
    fn new(origin: Origin) -> Self {
        Self { origin, effect: Effect::None, redacted: Vec::new(), passes_on_error: false }
    }
}

impl<'a> Context<'a> {
    #[inline]
    pub(crate) fn new(
        engine: &'a mut Engine,
        host: &'a mut dyn Host,
        id: ClientId,
        attempt: Attempt,
    ) -> Self {
        let client = &engine.clients[id];
        Self {
            targets: Targets::all(),
            id,
            db: client.db,
            now: engine.clock.now(),
            attempt,
            is_authority: client.kind.is_authority(),
            touches_keys: !client.modes.contains(Modes::NO_TOUCH),
            wait: None,
            call: Call::new(Origin::Client),
            engine,
            host,
        }
    }

    /// Runs the client's own command, and gives the wait that it asks for.
    #[inline]
    pub(crate) fn run(
        mut self,
        command: &'static Command,
        args: &Args<'_>,
        reply: &mut Reply,
    ) -> Option<Box<Wait>> {
        self.perform(command, args, reply);
        self.wait
    }

    /// Runs a command of a transaction or a script, whose arity and permissions the caller has checked.
    ///
    /// An error goes into `reply` like any other answer.
    pub fn call(&mut self, command: &'static Command, args: &Args<'_>, reply: &mut Reply, origin: Origin) {
        let outer = std::mem::replace(&mut self.call, Call::new(origin));
        self.perform(command, args, reply);
        self.call = outer;
    }

    #[inline]
    fn perform(&mut self, command: &'static Command, args: &Args<'_>, reply: &mut Reply) {
        let (started, start, db) = (self.engine.clock.nanos(), reply.bytes().len(), self.db);
        if let Err(error) = (command.handler)(self, args, reply) {
            reply.buffer().truncate(start);
            reply.error(error.text());
        }
        if self.call.effect == Effect::Verbatim {
            self.engine.effects.emit(db, self.targets, |out| args.encode(out));
        }
        let nanos = self.engine.clock.advance() - started;
        if self.engine.status.is_loading && self.is_authority {
            return;
        }
        if !self.engine.monitors.is_empty()
            && self.attempt == Attempt::First
            && !command.flags.intersects(Flags::ADMIN | Flags::SKIP_MONITOR)
        {
            self.show_to_monitors(args);
        }
        if self.wait.is_some() {
            return;
        }
        let engine = &mut *self.engine;
        let failed = self.call.passes_on_error || engine.stats.count_error(&reply.bytes()[start..]);
        engine.stats.count_call(command, nanos, failed, engine.config.latency_tracking);
        if self.call.origin != Origin::Script {
            engine.note_duration(self.id, command, args, &self.call.redacted, nanos);
        }
        if engine.tracking.is_in_use()
            && command.flags.contains(Flags::READONLY)
            && command.flag_finder.is_none()
        {
            engine.remember_reads(self.id, command, args);
        }
    }

    /// Shows the running command to MONITOR clients now. For one flagged `SKIP_MONITOR` that runs others.
    pub fn show_to_monitors(&mut self, words: &[&[u8]]) {
        self.engine.feed_monitors(self.id, self.db, self.call.origin, words, &self.call.redacted);
    }

    /// The calling client's id.
    #[inline]
    pub fn id(&self) -> ClientId {
        self.id
    }

    /// The calling client.
    #[inline]
    pub fn client(&self) -> &Client {
        &self.engine.clients[self.id]
    }

    /// The calling client.
    #[inline]
    pub fn client_mut(&mut self) -> &mut Client {
        &mut self.engine.clients[self.id]
    }

    /// What issued the running command.
    pub fn origin(&self) -> Origin {
        self.call.origin
    }

    /// Whether the command comes from the primary or the AOF; see [`crate::ClientKind::is_authority`].
    #[inline]
    pub fn is_authority(&self) -> bool {
        self.is_authority
    }

    /// Unix milliseconds. It stands still for a whole transaction or script.
    #[inline]
    pub fn now(&self) -> u64 {
        self.now
    }

    /// The sizes up to which collections stay packed.
    #[inline]
    pub fn limits(&self) -> Limits {
        self.engine.limits()
    }

    /// The number of the selected database.
    #[inline]
    pub fn db_index(&self) -> usize {
        self.db
    }

    /// Checks that a database with this number exists.
    pub fn valid_db(&self, index: i64) -> Result<usize> {
        let index = usize::try_from(index).ok().filter(|&index| index < self.engine.keyspace.dbs().len());
        index.ok_or(Error::fixed("ERR DB index is out of range"))
    }

    /// Makes the following lookups and effects use another database. The client's own choice stays.
    pub fn use_db(&mut self, index: usize) {
        self.db = index;
    }

    /// Keeps the word at `index` out of MONITOR and the slow log.
    pub fn redact(&mut self, index: usize) {
        let redacted = &mut self.call.redacted;
        redacted.insert(redacted.partition_point(|&earlier| earlier < index), index);
    }

    /// Says that the reply is the error of a command that this one ran, so that it is not counted twice.
    pub(crate) fn pass_on_error(&mut self) {
        self.call.passes_on_error = true;
    }

    /// Whether anything consumes effects, so that it is worth building one.
    #[inline]
    pub fn wants_effects(&self) -> bool {
        self.engine.effects.are_wanted_for(self.targets)
    }

    /// States an effect of the command, in place of the command itself. It may be called several times.
    #[inline]
    pub fn propagate<W: AsRef<[u8]>>(&mut self, words: &[W]) {
        self.propagate_to(self.targets, words);
    }

    /// As [`Context::propagate`], for some consumers only.
    #[inline]
    pub fn propagate_to<W: AsRef<[u8]>>(&mut self, targets: Targets, words: &[W]) {
        self.call.effect = Effect::Stated;
        self.engine.effects.emit(self.db, self.targets & targets, |out| encode_command(out, words));
    }

    /// Sends the effects so far one by one, not as a transaction, unless they are part of one. For the
    /// expiry of unrelated keys, which may lie in different slots.
    pub(crate) fn loosen_effects(&mut self) {
        if self.call.origin == Origin::Client {
            self.engine.effects.end_loose_unit();
        }
    }

    /// Counts changes to the data. Unless the handler states its effect, that makes the command its own effect.
    #[inline]
    pub fn count_changes(&mut self, count: usize) {
        self.engine.changes += count as u64;
        if self.call.effect == Effect::None {
            self.call.effect = Effect::Verbatim;
        }
    }

    /// Whether the command may wait. In a transaction or a script, or once its time is up, it must answer.
    pub fn may_block(&self) -> bool {
        self.call.origin == Origin::Client && self.attempt != Attempt::Last && !self.is_authority
    }

    /// Whether this command has run before, and waited.
    pub fn is_retry(&self) -> bool {
        self.attempt != Attempt::First
    }

    /// Waits, with no reply, until one of `keys` holds what is awaited, and then runs the command `retry`.
    ///
    /// After `timeout` the client gets a null array. Only call it if the command [`Context::may_block`].
    pub fn block(&mut self, keys: &[&[u8]], awaited: Awaited, timeout: Option<Duration>, retry: OwnedArgs) {
        self.wait_for(Reason::Keys { db: self.db, keys: keys.iter().collect(), awaited }, timeout, retry);
    }

    /// Waits, with no reply, for [`Engine::answer`], or for [`Engine::retry`] to run the command `retry`.
    ///
    /// After `timeout` that command runs once more and must answer. Only call it if the command [`Context::may_block`].
    pub fn suspend(&mut self, timeout: Option<Duration>, retry: OwnedArgs) {
        self.wait_for(Reason::Host, timeout, retry);
    }

    fn wait_for(&mut self, reason: Reason, timeout: Option<Duration>, command: OwnedArgs) {
        debug_assert!(self.may_block());
        let deadline = timeout.and_then(|timeout| self.engine.clock.uptime().checked_add(timeout));
        self.wait = Some(Box::new(Wait { reason, command, deadline, ticket: 0 }));
    }

    /// Ends the reply with a stored string, without copying it if the reply goes straight to a socket.
    pub fn lend(&mut self, string: SharedString, reply: &mut Reply) {
        if self.call.origin == Origin::Client && self.client().takes_loans() {
            let place = reply.hollow_bulk(string.len());
            self.client_mut().loans.add(place, string);
        } else {
            reply.bulk(&*string);
        }
    }

    /// Checks a reply that may grow without bound as it is written. On an error the client may be closing.
    pub fn check_output(&mut self, reply: &Reply) -> Result {
        let limit = self.client().output_limit(&self.engine.config.client_output_buffer_limit).hard;
        if limit > 0 && reply.bytes().len() as u64 >= limit {
            self.engine.close_for_output(self.id);
            return Err(Error::fixed("ERR the reply is larger than client-output-buffer-limit"));
        }
        if reply.is_cut() {
            return Err(Error::fixed("ERR the reply is larger than maxmemory-clients or script-max-memory"));
        }
        Ok(())
    }
}
