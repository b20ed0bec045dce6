//! The checks that a client's command passes before it runs, in Redis's order.

use redoubt_resp::Args;

use super::{Admission, Engine, Host, Paused, Refusal, Request};
use crate::{ClientId, ClientKind, Command, Error, Flags, Origin, acl};

const NO_AUTH: Error = Error::fixed("NOAUTH Authentication required.");
const DEBUG_IS_OFF: Error = Error::fixed(
    "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can run it from a \
     local connection, otherwise you need to set this option in the configuration file, and then restart the server.",
);

impl Engine {
    /// The flags of a command as it is called here.
    #[inline]
    pub(crate) fn flags_of(&mut self, command: &Command, args: &Args<'_>) -> Flags {
        command.flag_finder.map_or(command.flags, |finder| finder(self, args, command.flags))
    }

    #[inline]
    pub(super) fn admit(
        &mut self,
        host: &mut dyn Host,
        id: ClientId,
        command: &'static Command,
        args: &Args<'_>,
    ) -> Admission {
        self.check_caller(id, command, args)?;
        let flags = self.flags_of(command, args);
        let request =
            Request { client: id, command, words: args, flags, origin: Origin::Client, queued: &[] };
        let Some(transaction) = self.clients[id].transaction.take_if(|_| command.name == "exec") else {
            return self.check_state(host, &request);
        };
        let request = Request { flags: transaction.flags(flags), queued: transaction.queued(), ..request };
        let admission = self.check_state(host, &request);
        self.clients[id].transaction = Some(transaction);
        admission
    }

    /// Whether this client may run this command at all.
    #[inline]
    fn check_caller(&mut self, id: ClientId, command: &'static Command, args: &Args<'_>) -> crate::Result {
        let client = &self.clients[id];
        if command.flags.contains(Flags::PROTECTED)
            && !self.config.enable_debug_command.admits(client.peer.is_local())
        {
            return Err(DEBUG_IS_OFF);
        }
        if !command.flags.contains(Flags::NO_AUTH) && self.needs_auth(id) {
            return Err(NO_AUTH);
        }
        if command.flags.contains(Flags::NO_MULTI) && client.in_transaction() {
            return Err(Error::fixed("ERR Command not allowed inside a transaction"));
        }
        acl::check(self, id, command, args, Origin::Client)
    }

    /// Whether the state of the node and of the connection allow the command now.
    #[inline]
    fn check_state(&mut self, host: &mut dyn Host, request: &Request<'_>) -> Admission {
        let Request { client: id, command, flags, .. } = *request;
        if self.config.cluster_enabled {
            host.route(self, request)?;
        }
        if self.tracking.is_in_use() {
            self.limit_tracked_keys();
        }
        self.is_out_of_memory = self.config.maxmemory > 0 && !self.make_room();
        if self.is_out_of_memory {
            // Queuing takes memory too.
            let is_queued = self.clients[id].in_transaction() && !flags.contains(Flags::UNQUEUED);
            if flags.contains(Flags::DENYOOM) || is_queued {
                return Err(Error::OUT_OF_MEMORY.into());
            }
        }
        host.admit(self, request)?;

        let client = &self.clients[id];
        if client.is_subscribed() && !flags.contains(Flags::SUBSCRIBED) && !client.output.is_resp3() {
            return Err(Refusal::Error(Error::new(format_args!(
                "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context",
                command.name
            ))));
        }
        if let Some(busy) = self.busy.as_ref().filter(|_| !flags.contains(Flags::ALLOW_BUSY)) {
            return Err(busy.clone().into());
        }
        let writes = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
        if client.kind == ClientKind::Replica || client.modes.contains(crate::Modes::MONITOR) {
            if writes || flags.contains(Flags::READONLY) {
                return Err(Error::fixed("ERR Replica can't interact with the keyspace").into());
            }
        } else if self.pause.current().is_some_and(|paused| writes || paused == Paused::All) {
            return Err(Refusal::Hold);
        }
        Ok(())
    }
}
