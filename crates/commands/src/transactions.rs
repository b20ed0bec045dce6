//! MULTI, EXEC and WATCH.

use redoubt_resp::OwnedArgs;

use crate::prelude::*;
use crate::{ClientId, Engine, Origin, acl};

const CONTROLS: &[Flags] = &[NOSCRIPT, LOADING, STALE, FAST, ALLOW_BUSY];

pub const COMMANDS: &[Command] = &[
    Command::new("multi", Exactly(1), multi)
        .flags(CONTROLS)
        .flags(&[UNQUEUED])
        .doc("", "Starts queuing a transaction."),
    Command::new("exec", Exactly(1), exec)
        .flags(&[NOSCRIPT, LOADING, STALE, SKIP_SLOWLOG, UNQUEUED])
        .doc("", "Runs the queued commands with none in between."),
    Command::new("discard", Exactly(1), discard)
        .flags(CONTROLS)
        .flags(&[UNQUEUED])
        .doc("", "Drops the queued commands."),
    Command::new("watch", AtLeast(2), watch)
        .flags(CONTROLS)
        .flags(&[UNQUEUED])
        .keys(&[KeySpec::from(1, Access::INSPECTS)])
        .doc("key [key ...]", "Makes the next EXEC do nothing if any of the keys changes first."),
    Command::new("unwatch", Exactly(1), unwatch).flags(CONTROLS).doc("", "Forgets the watched keys."),
];

/// A command that waits for EXEC.
pub struct Queued {
    pub command: &'static Command,
    pub args: OwnedArgs,
}

/// What a client has sent since MULTI.
#[derive(Default)]
pub(crate) struct Transaction {
    queued: Vec<Queued>,
    /// The flags that some command has, and those that some command lacks.
    present: Flags,
    absent: Flags,
    bytes: usize,
    /// Whether a command was refused, so that EXEC must be too.
    has_failed: bool,
}

impl Transaction {
    pub fn queued(&self) -> &[Queued] {
        &self.queued
    }

    pub fn memory_usage(&self) -> usize {
        self.bytes
    }

    /// The flags of the whole, given EXEC's own.
    pub fn flags(&self, own: Flags) -> Flags {
        let from_any = self.present & (WRITE | READONLY | DENYOOM | MAY_REPLICATE | NO_ASYNC_LOADING);
        (own | from_any) - (self.absent & (LOADING | STALE))
    }
}

/// The keys that one client watches.
#[derive(Default)]
pub(crate) struct Watches {
    keys: Vec<(usize, Box<[u8]>)>,
    bytes: usize,
    /// The first of the keys' expiries. An expired key has changed, even if nothing has deleted it yet.
    expiry: Option<u64>,
    is_disturbed: bool,
}

impl Watches {
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn is_disturbed(&self) -> bool {
        self.is_disturbed
    }

    pub fn memory_usage(&self) -> usize {
        self.bytes
    }
}

impl Engine {
    pub(crate) fn enqueue(&mut self, id: ClientId, command: &'static Command, args: &Args<'_>) {
        let flags = self.flags_of(command, args);
        let client = &mut self.clients[id];
        client.output.raw(b"+QUEUED\r\n");
        if let Some(transaction) = client.transaction.as_mut().filter(|transaction| !transaction.has_failed) {
            let args = args.to_owned_args();
            transaction.present |= flags;
            transaction.absent |= !flags;
            transaction.bytes += args.memory_usage() + size_of::<Queued>();
            transaction.queued.push(Queued { command, args });
        }
    }

    /// Notes that a command was refused, and gives the error to answer with.
    pub(crate) fn fail_transaction(
        &mut self,
        id: ClientId,
        command: Option<&Command>,
        error: &Error,
    ) -> Error {
        if command.is_some_and(|command| command.name == "exec") {
            self.discard_transaction(id);
            if !["MOVED", "ASK", "CROSSSLOT", "TRYAGAIN", "CLUSTERDOWN"]
                .iter()
                .any(|code| error.text().starts_with(code))
            {
                return Error::with_code(
                    "EXECABORT",
                    format_args!("Transaction discarded because of: {}", error.message()),
                );
            }
        } else if let Some(transaction) = &mut self.clients[id].transaction {
            transaction.has_failed = true;
        }
        error.clone()
    }

    /// Drops a client's queued commands and watches.
    pub fn discard_transaction(&mut self, id: ClientId) {
        self.clients[id].transaction = None;
        self.unwatch(id);
    }

    fn unwatch(&mut self, id: ClientId) {
        for (db, key) in std::mem::take(&mut self.clients[id].watches).keys {
            self.watchers.remove(db, &key, &id);
        }
    }

    pub(crate) fn disturb_watchers(&mut self, db: usize, key: &[u8]) {
        for &id in self.watchers.get(db, key).into_iter().flatten() {
            self.clients[id].watches.is_disturbed = true;
        }
    }

    /// Disturbs the watchers of those keys of `db` that exist in `holder`, whose contents come or go.
    pub(crate) fn disturb_all_watchers(&mut self, db: usize, holder: usize) {
        let (data, now) = (self.keyspace.db(holder), self.clock.now());
        let exists = |key: &&[u8]| {
            data.get(key).is_some_and(|entry| entry.expiry().is_none_or(|expiry| expiry >= now))
        };
        for &id in
            self.watchers.keys(db).filter(exists).filter_map(|key| self.watchers.get(db, key)).flatten()
        {
            self.clients[id].watches.is_disturbed = true;
        }
    }
}

fn multi(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    if cx.client().in_transaction() {
        return Err(Error::fixed("ERR MULTI calls can not be nested"));
    }
    cx.client_mut().transaction = Some(Transaction::default());
    reply.ok();
    Ok(())
}

fn exec(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    let (id, now) = (cx.id(), cx.now());
    let client = cx.client_mut();
    let transaction = client.transaction.take().ok_or(Error::fixed("ERR EXEC without MULTI"))?;
    let is_stale = client.watches.is_disturbed || client.watches.expiry.is_some_and(|expiry| expiry < now);
    cx.engine.unwatch(id);
    if transaction.has_failed {
        return Err(Error::fixed("EXECABORT Transaction discarded because of previous errors."));
    }
    if is_stale {
        reply.null_array();
        return Ok(());
    }
    reply.array(transaction.queued.len());
    for Queued { command, args } in &transaction.queued {
        let words = args.words();
        // The user's permissions may have changed since the command was queued.
        let permitted = if cx.is_authority() {
            Ok(())
        } else {
            acl::check(cx.engine, id, command, &words, Origin::Transaction)
        };
        match permitted {
            Ok(()) => cx.call(command, &Args::new(&words), reply, Origin::Transaction),
            Err(error) => reply.error(error.text()),
        }
    }
    Ok(())
}

fn discard(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    if !cx.client().in_transaction() {
        return Err(Error::fixed("ERR DISCARD without MULTI"));
    }
    cx.engine.discard_transaction(cx.id());
    reply.ok();
    Ok(())
}

fn watch(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    if cx.client().in_transaction() {
        return Err(Error::fixed("ERR WATCH inside MULTI is not allowed"));
    }
    let (id, db) = (cx.id(), cx.db_index());
    for &key in &args[1..] {
        let expiry = cx.entry(key, Lookup::Quiet).and_then(|entry| entry.expiry());
        if cx.engine.watchers.insert(db, key, id) {
            let watches = &mut cx.client_mut().watches;
            watches.keys.push((db, key.into()));
            watches.bytes += key.len() + size_of::<(usize, Box<[u8]>)>();
            watches.expiry = watches.expiry.into_iter().chain(expiry).min();
        }
    }
    reply.ok();
    Ok(())
}

fn unwatch(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    cx.engine.unwatch(cx.id());
    reply.ok();
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::testing::Bench;

    #[test]
    fn only_a_transaction_of_several_writes_is_wrapped_in_the_stream() {
        let mut bench = Bench::new();
        bench.expect(&[("MULTI", "OK"), ("SET a 1", "QUEUED"), ("GET a", "QUEUED"), ("EXEC", "[OK 1]")]);
        assert_eq!(bench.effects(), "[SELECT 0] [SET a 1]");
        bench.expect(&[("MULTI", "OK"), ("INCR a", "QUEUED"), ("PUBLISH c m", "QUEUED"), ("EXEC", "[2 0]")]);
        let batch = bench.engine.effects.take().unwrap();
        let text = |target| String::from_utf8_lossy(&batch.commands_for(target)).replace("\r\n", " ");
        assert_eq!(text(crate::Targets::AOF), "*1 $5 MULTI *2 $4 INCR $1 a *1 $4 EXEC ");
        assert!(text(crate::Targets::REPLICAS).contains("$1 a *3 $7 PUBLISH $1 c $1 m *1 $4 EXEC"));
    }

    #[test]
    fn a_changed_watched_key_or_a_refused_command_stops_the_whole() {
        let mut bench = Bench::new();
        let other = bench.connect();
        bench.expect(&[("WATCH a", "OK"), ("MULTI", "OK"), ("SET b 1", "QUEUED")]);
        bench.run_as(other, "SET a 1");
        bench.expect(&[
            ("EXEC", "nil"),
            ("MULTI", "OK"),
            ("SET b 1", "QUEUED"),
            ("GET", "-ERR wrong number of arguments for 'get' command"),
            ("EXEC", "-EXECABORT Transaction discarded because of previous errors."),
            ("EXISTS b", "0"),
        ]);
    }
}
