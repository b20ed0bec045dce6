//! The path of one command: lookup, admission, then queuing or running, and what follows.

use std::time::Duration;

use redoubt_resp::{Args, Reply};

use super::{Engine, Host, Reason, Refusal, Wait};
use crate::context::Attempt;
use crate::{ClientId, ClientKind, Closing, Command, Context, Error, Flags, Modes, parse};

impl Engine {
    /// Runs one command, which has at least one word, for a client that [`crate::Client::is_ready`].
    ///
    /// The reply goes to the client's output. Afterwards the client may be waiting or closing.
    #[inline]
    pub fn execute(&mut self, host: &mut dyn Host, id: ClientId, args: &Args<'_>) {
        if let Some(wait) = self.attempt(host, id, args, Attempt::First) {
            let ticket = self.waiters.take_ticket();
            self.begin_wait(id, Wait { ticket, ..*wait });
        }
        if self.waiters.have_signals() && self.depth == 0 {
            self.serve_signals(host);
        }
    }

    /// Runs one command for a client that is an authority. Its reply is dropped, but for the first error.
    pub fn apply(&mut self, host: &mut dyn Host, id: ClientId, args: &Args<'_>) -> crate::Result {
        self.execute(host, id, args);
        let output = self.clients[id].output.buffer();
        let failure = first_error(output);
        output.clear();
        failure.map_or(Ok(()), Err)
    }

    /// Tries a command once, and gives the wait that it asks for.
    #[inline]
    pub(super) fn attempt(
        &mut self,
        host: &mut dyn Host,
        id: ClientId,
        args: &Args<'_>,
        attempt: Attempt,
    ) -> Option<Box<Wait>> {
        let client = &mut self.clients[id];
        let (kind, modes) = (client.kind, client.modes);
        let resolved =
            if kind.is_authority() { self.table.resolve_replayed(args) } else { self.table.resolve(args) };
        client.last_command = resolved.as_ref().ok().copied();
        client.last_active = self.clock.now();
        let start = client.output.bytes().len();

        let admitted =
            resolved.map_err(Refusal::Error).and_then(|command| match command.arity.admits(args.len()) {
                false => Err(Error::arity(command.name).into()),
                true if kind.is_authority() => Ok(command),
                true => self.admit(host, id, command, args).map(|()| command),
            });
        // Eviction may have pushed invalidations, which are not part of the reply.
        let start = start.max(self.clients[id].output.bytes().len());
        let wait = match admitted {
            Ok(command) if self.clients[id].in_transaction() && !command.flags.contains(Flags::UNQUEUED) => {
                self.enqueue(id, command, args);
                self.finish_reply(id, start, modes, None);
                None
            }
            Ok(command) => self.run(host, id, command, args, attempt),
            Err(Refusal::Hold) => Some(Box::new(Wait {
                reason: Reason::Held,
                command: args.to_owned_args(),
                deadline: None,
                ticket: 0,
            })),
            Err(Refusal::Error(error)) => {
                self.reject(id, args, &error);
                self.finish_reply(id, start, modes, None);
                None
            }
        };
        self.enforce_output_limit(id);
        if self.config.maxmemory_clients.bytes(self.config.maxmemory) > 0 {
            self.clients.account(id);
            self.evict_clients();
        }
        wait.filter(|_| self.clients[id].closing.is_none())
    }

    #[inline]
    fn run(
        &mut self,
        host: &mut dyn Host,
        id: ClientId,
        command: &'static Command,
        args: &Args<'_>,
        attempt: Attempt,
    ) -> Option<Box<Wait>> {
        let ceiling = self.output_ceiling(id);
        let client = &mut self.clients[id];
        let (modes, pushes) = (client.modes, Reply::new(client.output.protocol()));
        let mut reply = std::mem::replace(&mut client.output, pushes);
        let (start, sent) = (reply.bytes().len(), std::mem::take(&mut client.sent));
        let lent = client.loans.unsent_len();
        reply.set_ceiling(ceiling.saturating_add(sent));

        let started = self.clock.nanos();
        self.depth += 1;
        let wait = Context::new(self, host, id, attempt).run(command, args, &mut reply);
        self.depth -= 1;
        if self.config.cluster_slot_stats_enabled {
            let len = reply.bytes().len() - start + self.clients[id].loans.unsent_len().saturating_sub(lent);
            host.charge_slot(Duration::from_nanos(self.clock.nanos() - started), len);
        }

        let wrote = self.depth == 0 && self.effects.end_unit();
        let client = &mut self.clients[id];
        if wrote
            && std::mem::replace(&mut client.last_write, self.effects.sequence()) != self.effects.sequence()
        {
            self.effects.note_writer(id);
        }
        let pushes = std::mem::replace(&mut client.output, reply);
        client.sent = sent;
        if wait.is_none() {
            self.finish_reply(id, start, modes, Some(command));
        }
        self.lift_ceiling(id);
        if !pushes.bytes().is_empty() {
            self.clients.output(id).raw(pushes.bytes());
        }
        wait
    }

    /// Drops the reply that begins at `start` if the client wants none, and ends the modes that last one command.
    #[inline]
    fn finish_reply(&mut self, id: ClientId, start: usize, before: Modes, ran: Option<&Command>) {
        let client = &mut self.clients[id];
        if !(before | client.modes).is_empty() || client.kind == ClientKind::Replica {
            let name = ran.map_or("", |command| command.name);
            // Confirmations of subscriptions are pushes, which CLIENT REPLY does not silence.
            let is_push =
                ran.is_some_and(|command| command.flags.contains(Flags::PUBSUB | Flags::SUBSCRIBED));
            let skips = before.contains(Modes::REPLY_SKIP) && name != "client|reply";
            if client.kind == ClientKind::Replica
                || ((skips || client.modes.contains(Modes::REPLY_OFF)) && !is_push)
            {
                client.output.buffer().truncate(start);
            }
            if skips {
                client.modes.remove(Modes::REPLY_SKIP);
            }
            for (mode, setter) in [(Modes::ASKING, "asking"), (Modes::CACHING, "client|caching")] {
                if name != setter && !client.in_transaction() {
                    client.modes.remove(mode);
                }
            }
        }
        self.clients.flag(id);
    }

    #[cold]
    fn reject(&mut self, id: ClientId, args: &Args<'_>, error: &Error) {
        if parse::is(args[0], "post") || parse::is(args[0], "host:") {
            log::warn!(
                "Closing a connection that sent an HTTP request, which may be a cross-protocol attack"
            );
            return self.close(id, Closing::Now);
        }
        let command = self.clients[id].last_command;
        let error = self.fail_transaction(id, command, error);
        let output = &mut self.clients[id].output;
        let start = output.bytes().len();
        output.error(error.text());
        self.stats.count_error(&output.bytes()[start..]);
        if let Some(command) = command {
            self.stats.count_rejection(command);
        }
    }
}

/// The error that a reply is, or the first one in the reply of an EXEC.
fn first_error(reply: &[u8]) -> Option<Error> {
    if !matches!(reply.first(), Some(b'-' | b'*')) || !reply.contains(&b'-') {
        return None;
    }
    let (frame, _) = redoubt_resp::Frame::parse(reply).ok()??;
    let text = frame.as_error().or_else(|| frame.as_array()?.iter().find_map(|part| part.as_error()))?;
    let (code, message) = text.split_once(' ').unwrap_or((text, ""));
    Some(Error::with_code(code, message))
}
