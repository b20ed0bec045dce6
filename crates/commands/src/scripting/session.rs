//! The server as a running script sees it: which commands it may call, and when other clients get a turn.

use std::time::Duration;

use redoubt_resp::{OwnedArgs, Parsed, RequestLimits, RequestParser, key_slot};

use super::flags::ScriptFlags;
use super::lua;
use super::run::{Job, Running, memory_limit};
use crate::prelude::*;
use crate::{Group, Origin, Refusal, Request, Targets, acl};

/// How often other clients are served while a script is busy.
const SERVICE_INTERVAL: Duration = Duration::from_millis(2);
const MAX_DEBUGGER_COMMAND: usize = 1 << 20;

/// The server as one run sees it.
pub(super) struct Session<'a, 'cx> {
    cx: &'a mut Context<'cx>,
    job: &'a Job<'a>,
    started: Duration,
    /// The uptime at which other clients are next served.
    next_service: Duration,
    /// Whether memory was above `maxmemory` at the start. What the script itself allocates does not count.
    is_short_of_memory: bool,
    has_written: bool,
    /// In a cluster, the slot of the keys so far.
    slot: Option<u16>,
    /// The latest error of a command, without its line break. It has been counted already.
    last_error: Vec<u8>,
}

impl<'a, 'cx> Session<'a, 'cx> {
    /// For a run that starts now.
    pub fn new(cx: &'a mut Context<'cx>, job: &'a Job<'a>) -> Self {
        let (started, config) = (cx.engine.clock.uptime(), &cx.engine.config);
        Self {
            started,
            next_service: match config.busy_reply_threshold {
                0 => Duration::MAX,
                threshold => started + Duration::from_millis(threshold),
            },
            is_short_of_memory: !job.declares(ScriptFlags::ALLOW_OOM) && cx.engine.is_out_of_memory,
            has_written: false,
            slot: (config.cluster_enabled && job.key_count > 0).then(|| key_slot(job.words[3])),
            last_error: Vec::new(),
            job,
            cx,
        }
    }

    /// The latest error of a command; empty if none failed.
    pub fn into_last_error(self) -> Vec<u8> {
        self.last_error
    }
}

impl lua::Host for Session<'_, '_> {
    fn call(&mut self, words: &[&[u8]], reply: &mut Reply) {
        // Lua's own pulse counts instructions, which is too seldom for a loop of slow commands. A killed
        // script may also get this far, if the error ended only a coroutine, and it must not write now.
        if let Some(line) = self.attend_to_others() {
            return reply.error(line);
        }
        let command = self.cx.engine.table.resolve(words).ok();
        let known = command.ok_or(Error::fixed("ERR Unknown Redis command called from script"));
        match known.and_then(|command| self.admit(command, words).map(|()| command)) {
            Ok(command) => {
                self.has_written |= command.flags.contains(WRITE);
                reply.set_ceiling(match memory_limit(self.cx) {
                    0 => usize::MAX,
                    limit => usize::try_from(limit).unwrap_or(usize::MAX),
                });
                self.cx.call(command, &Args::new(words), reply, Origin::Script);
                if reply.is_cut() {
                    reply.buffer().clear();
                    reply.error("ERR not enough memory: the reply is larger than script-max-memory");
                }
            }
            Err(error) => {
                reply.error(error.text());
                self.cx.engine.stats.count_error(reply.bytes());
                command.inspect(|command| self.cx.engine.stats.count_rejection(command));
            }
        }
        if let line @ [b'-', ..] = reply.bytes() {
            self.last_error = line.trim_ascii_end().into();
        }
    }

    fn may_call(&mut self, words: &[&[u8]]) -> std::result::Result<bool, &'static str> {
        match self.cx.engine.table.resolve(words) {
            Ok(command) if command.arity.admits(words.len()) => {
                Ok(acl::is_permitted(self.cx, command, words))
            }
            Ok(_) => Err("ERR Wrong number of args for redis.acl_check_cmd()"),
            Err(_) => Err("ERR Invalid command passed to redis.acl_check_cmd()"),
        }
    }

    fn set_propagation(&mut self, to_aof: bool, to_replicas: bool) {
        self.cx.targets.set(Targets::AOF, to_aof);
        self.cx.targets.set(Targets::REPLICAS, to_replicas);
    }

    fn converse(&mut self, output: &[u8]) -> Option<OwnedArgs> {
        let (id, mut output, mut input) = (self.cx.id(), output, Vec::new());
        loop {
            self.serve_others();
            if self.is_killed() || !self.cx.host.exchange(self.cx.engine, id, &mut output, &mut input) {
                return None;
            }
            let mut words = Vec::new();
            match RequestParser::default()
                .parse(&input, RequestLimits::MaxBulk(MAX_DEBUGGER_COMMAND), &mut words)
                .ok()?
            {
                Parsed::Array { .. } => return Some(words.into_iter().collect()),
                Parsed::Inline { args, .. } => return Some(args),
                Parsed::Incomplete { .. } if input.len() > MAX_DEBUGGER_COMMAND => return None,
                Parsed::Incomplete { .. } => {}
            }
        }
    }

    fn interruption(&mut self) -> Option<&'static str> {
        self.cx.engine.clock.refresh();
        self.attend_to_others()
    }
}

impl Session<'_, '_> {
    fn is_killed(&self) -> bool {
        self.cx.engine.scripts.running.as_ref().is_some_and(|running| running.is_killed)
    }

    /// Serves the other clients if that is due, and gives the error that ends the script if one has killed it.
    fn attend_to_others(&mut self) -> Option<&'static str> {
        let now = self.cx.engine.clock.uptime();
        if now >= self.next_service && !self.is_killed() {
            self.serve_others();
            self.next_service = now + SERVICE_INTERVAL;
        }
        self.is_killed().then(|| self.job.kind.killed_error())
    }

    /// Lets the other clients learn that the server is busy, and kill the script.
    fn serve_others(&mut self) {
        let Job { kind, name, words, .. } = *self.job;
        let unkillable = match (self.cx.is_authority(), self.has_written) {
            (true, _) => Some(
                "UNKILLABLE The busy script was sent by a master instance in the context of replication and cannot be killed.",
            ),
            (_, true) => Some(
                "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either \
                 wait the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
            ),
            _ => None,
        };
        let engine = &mut *self.cx.engine;
        let running = engine.scripts.running.get_or_insert_with(|| {
            log::warn!("Slow script detected: {} is still running; other clients get BUSY", excerpt(name));
            Running {
                kind,
                command: words.iter().collect(),
                started: self.started,
                unkillable: None,
                is_killed: false,
            }
        });
        running.unkillable = unkillable.map(Error::fixed);
        engine.busy = Some(kind.busy_error());
        self.cx.host.serve_while_busy(engine);
    }

    fn admit(&mut self, command: &'static Command, words: &[&[u8]]) -> Result {
        if !command.arity.admits(words.len()) {
            return Err(Error::fixed("ERR Wrong number of args calling Redis command from script"));
        }
        let is_let_through = self.cx.engine.scripts.may_call_anything && command.group != Group::Scripting;
        if command.flags.contains(NOSCRIPT) && !is_let_through {
            return Err(Error::fixed("ERR This Redis command is not allowed from script"));
        }
        if self.cx.is_authority() {
            return Ok(());
        }
        acl::check(self.cx.engine, self.cx.id(), command, words, Origin::Script)?;
        if command.flags.intersects(WRITE | MAY_REPLICATE)
            && (self.job.is_read_only || self.job.declares(ScriptFlags::NO_WRITES))
        {
            return Err(Error::fixed("ERR Write commands are not allowed from read-only scripts."));
        }
        let request = Request {
            client: self.cx.id(),
            command,
            words,
            flags: command.flags,
            origin: Origin::Script,
            queued: &[],
        };
        // After its first write, a script must be able to finish, whatever has happened to the node since.
        if !self.has_written {
            self.check_node(&request)?;
        }
        if self.cx.engine.config.cluster_enabled { self.check_slot(&request) } else { Ok(()) }
    }

    fn check_node(&mut self, request: &Request<'_>) -> Result {
        match self.cx.host.admit(self.cx.engine, request) {
            Ok(()) if self.is_short_of_memory && request.flags.contains(DENYOOM) => Err(Error::OUT_OF_MEMORY),
            Ok(()) => Ok(()),
            Err(Refusal::Error(error)) if error.text().starts_with("MASTERDOWN") => {
                Err(Error::fixed("ERR Can not execute the command on a stale replica"))
            }
            Err(Refusal::Error(error)) => Err(error),
            Err(Refusal::Hold) => {
                Err(Error::fixed("TRYAGAIN The node cannot serve the script's command at present"))
            }
        }
    }

    fn check_slot(&mut self, request: &Request<'_>) -> Result {
        if let Err(refusal) = self.cx.host.route(self.cx.engine, request) {
            let code =
                if let Refusal::Error(error) = &refusal { error.text().split(' ').next() } else { None };
            return Err(Error::new(match code {
                Some("CROSSSLOT") => format!(
                    "Command '{}' in script attempted to access keys that don't hash to the same slot",
                    request.command.name
                ),
                Some("CLUSTERDOWN") => "Script attempted to access a key while the cluster is down".into(),
                _ => "Script attempted to access a non local key in a cluster node".into(),
            }));
        }
        let mut is_astray = false;
        request.command.for_each_routed(request.words, |key, _| {
            let slot = key_slot(key);
            is_astray |= *self.slot.get_or_insert(slot) != slot;
        });
        if is_astray && self.job.flags.is_some() && !self.job.declares(ScriptFlags::ALLOW_CROSS_SLOT_KEYS) {
            return Err(Error::fixed(
                "ERR Script attempted to access keys that do not hash to the same slot",
            ));
        }
        Ok(())
    }
}
