//! Clients that wait: for a key, for the host, or for a pause to end.
//!
//! Invariant: a waiting client keeps its command, and every wait ends by running that command again or by
//! answering it. Clients are served in the order in which they first waited, however often they are tried.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};
use std::time::Duration;

use redoubt_resp::{Args, OwnedArgs, Reply};
use redoubt_store::{Entry, ValueRef};

use super::{Engine, Host, KeyIndex};
use crate::context::Attempt;
use crate::{ClientId, ClientKind, Error};

/// What a blocked command waits for a key to hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Awaited {
    List,
    SortedSet,
    Stream,
    /// A stream, or the loss of one, which is an error for a consumer group.
    GroupStream,
}

impl Awaited {
    fn is_met_by(self, entry: Option<&Entry>) -> bool {
        matches!(
            (self, entry.map(Entry::value)),
            (Self::GroupStream, _)
                | (Self::List, Some(ValueRef::List(_)))
                | (Self::SortedSet, Some(ValueRef::SortedSet(_)))
                | (Self::Stream, Some(ValueRef::Stream(_)))
        )
    }
}

pub(crate) enum Reason {
    Keys { db: usize, keys: OwnedArgs, awaited: Awaited },
    Host,
    Held,
}

pub(crate) struct Wait {
    pub reason: Reason,
    pub command: OwnedArgs,
    /// In uptime.
    pub deadline: Option<Duration>,
    /// The client's place in line.
    pub ticket: u64,
}

impl Wait {
    pub fn memory_usage(&self) -> usize {
        self.command.memory_usage()
    }
}

#[derive(Default)]
pub(crate) struct Waiters {
    by_key: KeyIndex<(u64, ClientId)>,
    held: BTreeSet<(u64, ClientId)>,
    deadlines: BTreeSet<(Duration, ClientId)>,
    signalled: VecDeque<(usize, Vec<u8>)>,
    retries: VecDeque<ClientId>,
    group_readers: usize,
    count: usize,
    last_ticket: u64,
}

impl Waiters {
    /// Notes that `key` may now hold what somebody waits for.
    #[inline]
    pub fn signal(&mut self, db: usize, key: &[u8]) {
        if self.by_key.get(db, key).is_some()
            && self.signalled.back().is_none_or(|last| (last.0, &*last.1) != (db, key))
        {
            self.signalled.push_back((db, key.to_vec()));
        }
    }

    pub fn signal_all(&mut self, db: usize) {
        self.signalled.extend(self.by_key.keys(db).map(|key| (db, key.to_vec())));
    }

    #[inline]
    pub fn have_signals(&self) -> bool {
        !self.signalled.is_empty()
    }

    pub fn take_ticket(&mut self) -> u64 {
        self.last_ticket += 1;
        self.last_ticket
    }

    /// The number of waiting clients.
    pub fn len(&self) -> usize {
        self.count
    }

    pub fn with_deadline(&self) -> usize {
        self.deadlines.len()
    }

    pub fn key_count(&self) -> usize {
        self.by_key.len()
    }

    pub(super) fn next_attention(&self) -> Option<Duration> {
        if self.have_signals() || !self.retries.is_empty() {
            return Some(Duration::ZERO);
        }
        self.deadlines.first().map(|&(deadline, _)| deadline)
    }
}

impl Engine {
    pub(super) fn begin_wait(&mut self, id: ClientId, wait: Wait) {
        let waiters = &mut self.waiters;
        match &wait.reason {
            Reason::Keys { db, keys, awaited } => {
                keys.words()
                    .into_iter()
                    .for_each(|key| _ = waiters.by_key.insert(*db, key, (wait.ticket, id)));
                waiters.group_readers += usize::from(*awaited == Awaited::GroupStream);
            }
            Reason::Held => _ = waiters.held.insert((wait.ticket, id)),
            Reason::Host => {}
        }
        waiters.deadlines.extend(wait.deadline.map(|deadline| (deadline, id)));
        waiters.count += 1;
        self.clients[id].wait = Some(Box::new(wait));
    }

    pub(super) fn end_wait(&mut self, id: ClientId) -> Option<Box<Wait>> {
        let (wait, waiters) = (self.clients.get_mut(id)?.wait.take()?, &mut self.waiters);
        match &wait.reason {
            Reason::Keys { db, keys, awaited } => {
                keys.words().into_iter().for_each(|key| waiters.by_key.remove(*db, key, &(wait.ticket, id)));
                waiters.group_readers -= usize::from(*awaited == Awaited::GroupStream);
            }
            Reason::Held => _ = waiters.held.remove(&(wait.ticket, id)),
            Reason::Host => {}
        }
        if let Some(deadline) = wait.deadline {
            waiters.deadlines.remove(&(deadline, id));
        }
        waiters.count -= 1;
        Some(wait)
    }

    /// Has the command of a client that [`crate::Context::suspend`] stopped run again soon.
    pub fn retry(&mut self, id: ClientId) {
        self.waiters.retries.push_back(id);
    }

    /// Has every held command tried again soon.
    pub fn release_held(&mut self) {
        self.waiters.retries.extend(self.waiters.held.iter().map(|&(_, id)| id));
    }

    /// Ends a client's wait with the reply that `write` makes. Does nothing if it has left or does not wait.
    pub fn answer(&mut self, id: ClientId, write: impl FnOnce(&mut Reply)) {
        if self.end_wait(id).is_none() {
            return;
        }
        let output = self.clients.output(id);
        let start = output.bytes().len();
        write(output);
        let failed = self.stats.count_error(&output.bytes()[start..]);
        if let Some(command) = self.clients[id].last_command {
            self.stats.count_call(command, 0, failed, self.config.latency_tracking);
        }
        self.clients[id].last_active = self.clock.now();
        self.clients.resume(id);
    }

    /// Ends the waits for keys to which `refuse`, given the client and one of its keys, objects.
    pub fn refuse_waiters(&mut self, mut refuse: impl FnMut(ClientId, &[u8]) -> Option<Error>) {
        if self.waiters.by_key.is_empty() {
            return;
        }
        for id in self.clients.matching(|client| client.wait.is_some() && client.kind == ClientKind::Normal) {
            if let Some(Wait { reason: Reason::Keys { keys, .. }, .. }) = self.clients[id].wait.as_deref()
                && let Some(error) = keys.words().into_iter().find_map(|key| refuse(id, key))
            {
                self.answer(id, |reply| reply.error(error.text()));
            }
        }
    }

    /// Ends a client's wait as its timeout would.
    pub(crate) fn time_out(&mut self, host: &mut dyn Host, id: ClientId) {
        match self.clients[id].wait.as_ref().map(|wait| &wait.reason) {
            Some(Reason::Keys { .. }) => self.answer(id, Reply::null_array),
            _ => self.run_again(host, id, Attempt::Last),
        }
    }

    pub(super) fn attend_waiters(&mut self, host: &mut dyn Host) {
        self.serve_signals(host);
        for id in std::mem::take(&mut self.waiters.retries) {
            self.run_again(host, id, Attempt::Again);
            self.serve_signals(host);
        }
        while let Some(&(_, id)) =
            self.waiters.deadlines.first().filter(|&&(at, _)| at <= self.clock.uptime())
        {
            self.time_out(host, id);
        }
    }

    /// Serves the clients whose keys changed, and then those whose keys that changed.
    pub(super) fn serve_signals(&mut self, host: &mut dyn Host) {
        while let Some((db, key)) = self.waiters.signalled.pop_front() {
            let mut after = Unbounded;
            while let Some(&place) =
                self.waiters.by_key.get(db, &key).and_then(|line| line.range((after, Unbounded)).next())
            {
                let (entry, id) = (self.keyspace.db(db).get(&key), place.1);
                if entry.is_none() && self.waiters.group_readers == 0 {
                    break;
                }
                if let Some(Wait { reason: Reason::Keys { awaited, .. }, .. }) =
                    self.clients[id].wait.as_deref()
                    && awaited.is_met_by(entry)
                {
                    self.run_again(host, id, Attempt::Again);
                }
                after = Excluded(place);
            }
        }
    }

    fn run_again(&mut self, host: &mut dyn Host, id: ClientId, attempt: Attempt) {
        let Some(wait) = self.end_wait(id) else { return };
        // A held command has not started yet.
        let attempt = if matches!(wait.reason, Reason::Held) { Attempt::First } else { attempt };
        match self.attempt(host, id, &Args::new(&wait.command.words()), attempt) {
            Some(next) if attempt == Attempt::First => {
                self.begin_wait(id, Wait { ticket: wait.ticket, ..*next })
            }
            Some(next) => {
                let deadline = wait.deadline.filter(|_| !matches!(next.reason, Reason::Held));
                self.begin_wait(id, Wait { ticket: wait.ticket, deadline, ..*next });
            }
            None => self.clients.resume(id),
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::Bench;

    #[test]
    fn blocked_clients_are_served_in_order_and_only_after_the_whole_transaction() {
        let mut bench = Bench::new();
        let [first, second, third] = [(); 3].map(|()| bench.connect());
        for client in [first, second, third] {
            assert_eq!(bench.run_as(client, "BLPOP other queue 0"), "");
        }
        bench.expect(&[
            ("MULTI", "OK"),
            ("RPUSH queue a b", "QUEUED"),
            ("LLEN queue", "QUEUED"),
            ("EXEC", "[2 2]"),
        ]);
        assert_eq!([first, second, third].map(|client| bench.output(client)), ["[queue a]", "[queue b]", ""]);
        assert_eq!(bench.effects(), "[SELECT 0] [RPUSH queue a b] [lpop queue] [lpop queue]");
    }

    #[test]
    fn a_client_that_left_or_timed_out_takes_nothing() {
        let mut bench = Bench::new();
        let [leaver, impatient] = [(); 2].map(|()| bench.connect());
        bench.run_as(leaver, "BLPOP queue 0");
        bench.run_as(impatient, "BLPOP queue 0.001");
        bench.engine.disconnect(leaver);
        bench.upkeep_until(|bench| bench.output(impatient) == "nil");
        bench.expect(&[("RPUSH queue a", "1"), ("LLEN queue", "1")]);
    }

    #[test]
    fn a_pause_holds_writes_and_expiry_until_it_ends() {
        let mut bench = Bench::new();
        let writer = bench.connect();
        bench.expect(&[("SET old 1 PXAT 1", "OK"), ("CLIENT PAUSE 100000 WRITE", "OK")]);
        bench.effects();
        assert_eq!(bench.run_as(writer, "SET new 1"), "");
        bench.expect(&[("MGET old new", "[nil nil]")]);
        assert_eq!(bench.effects(), "");
        bench.run("CLIENT UNPAUSE");
        bench.upkeep_until(|bench| bench.output(writer) == "OK");
    }
}
