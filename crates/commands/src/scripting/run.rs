//! One run of a script or a function: the commands that it may call, and how it is stopped.

use std::time::Duration;

use redoubt_resp::{OwnedArgs, Parsed, RequestLimits, RequestParser, key_slot};

use super::flags::ScriptFlags;
use super::lua::{self, Callable, Invocation, SharedInterpreter};
use crate::prelude::*;
use crate::{Closing, Group, Modes, Origin, Refusal, Request, Targets, acl};

/// How often other clients are served while a script is busy.
const SERVICE_INTERVAL: Duration = Duration::from_millis(2);
const MAX_DEBUGGER_COMMAND: usize = 1 << 20;

/// Which family of commands started a run, and so which can kill it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Script,
    Function,
}

impl Kind {
    pub fn busy_error(self) -> Error {
        Error::fixed(match self {
            Self::Script => {
                "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE."
            }
            Self::Function => {
                "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE."
            }
        })
    }

    fn killed_error(self) -> &'static str {
        match self {
            Self::Script => "ERR Script killed by user with SCRIPT KILL...",
            Self::Function => "ERR Script killed by user with FUNCTION KILL...",
        }
    }
}

/// What to run.
pub(super) struct Job<'a> {
    pub kind: Kind,
    pub lua: SharedInterpreter,
    pub callable: Callable,
    pub name: &'a [u8],
    /// `None` for a script without a `#!lua` line, whose commands are each checked as they come.
    pub flags: Option<ScriptFlags>,
    /// The whole calling command.
    pub words: &'a [&'a [u8]],
    pub key_count: usize,
    /// Whether it was called with one of the `_RO` commands.
    pub is_read_only: bool,
}

/// A run that has passed `busy-reply-threshold` or is being debugged, as other clients see it.
pub(super) struct Running {
    pub kind: Kind,
    pub command: OwnedArgs,
    pub started: Duration,
    /// Why it cannot be killed.
    unkillable: Option<Error>,
    is_killed: bool,
}

/// Checks the `numkeys` of a calling command.
pub(super) fn key_count(words: &[&[u8]], count: i64) -> Result<usize> {
    match usize::try_from(count) {
        Ok(count) if count <= words.len() - 3 => Ok(count),
        Ok(_) => Err(Error::fixed("ERR Number of keys can't be greater than number of args")),
        Err(_) => Err(Error::fixed("ERR Number of keys can't be negative")),
    }
}

/// What has run on the primary must also run here, so no limit applies to it.
pub(super) fn memory_limit(cx: &Context<'_>) -> u64 {
    if cx.is_authority() { 0 } else { cx.engine.config.script_max_memory }
}

/// Runs a script or a function, and writes its result or its error.
pub(super) fn run(cx: &mut Context<'_>, job: &Job<'_>, reply: &mut Reply) -> Result {
    if job.is_read_only && job.flags.is_some_and(|flags| !flags.contains(ScriptFlags::NO_WRITES)) {
        return Err(Error::fixed("ERR Can not execute a script with write flag using *_ro command."));
    }
    if cx.engine.config.cluster_enabled && job.declares(ScriptFlags::NO_CLUSTER) {
        return Err(Error::fixed("ERR Can not run script on cluster, 'no-cluster' flag is set."));
    }
    let (keys, arguments) = job.words[3..].split_at(job.key_count);
    let through_globals = job.kind == Kind::Script;
    let debugged_source =
        (through_globals && cx.client().modes.contains(Modes::DEBUG_SCRIPTS)).then(|| job.words[1]);
    // The debugger writes straight to the connection, so no reply may be waiting there.
    if debugged_source.is_some() && !reply.bytes().is_empty() {
        return Err(Error::fixed("ERR A script cannot be debugged in a transaction or a pipeline"));
    }
    let invocation = Invocation {
        callable: job.callable,
        name: job.name,
        keys,
        arguments,
        through_globals,
        debugged_source,
    };
    let (db, targets, limit, start) = (cx.db_index(), cx.targets, memory_limit(cx), reply.bytes().len());
    let started = cx.engine.clock.uptime();
    let mut session = Session {
        started,
        next_service: match cx.engine.config.busy_reply_threshold {
            0 => Duration::MAX,
            threshold => started + Duration::from_millis(threshold),
        },
        is_short_of_memory: !job.declares(ScriptFlags::ALLOW_OOM) && cx.engine.is_out_of_memory,
        has_written: false,
        slot: keys.first().filter(|_| cx.engine.config.cluster_enabled).map(|key| key_slot(key)),
        last_error: Vec::new(),
        job,
        cx,
    };
    job.lua.with(|lua| lua.limited_to(limit).run(&invocation, &mut session, reply));

    let Session { last_error, .. } = session;
    if !last_error.is_empty() && reply.bytes()[start..].starts_with(&last_error) {
        cx.pass_on_error();
    }
    cx.use_db(db);
    cx.targets = targets;
    cx.engine.busy = None;
    if debugged_source.is_some() {
        cx.engine.close(cx.id(), Closing::AfterReply);
    }
    if cx.engine.scripts.running.take().is_some() {
        log::warn!("The slow script {} has ended", excerpt(job.name));
    }
    Ok(())
}

/// SCRIPT KILL and FUNCTION KILL.
pub(super) fn kill(cx: &mut Context<'_>, kind: Kind, reply: &mut Reply) -> Result {
    let running = cx
        .engine
        .scripts
        .running
        .as_mut()
        .ok_or(Error::fixed("NOTBUSY No scripts in execution right now."))?;
    if let Some(error) = &running.unkillable {
        return Err(error.clone());
    }
    if running.kind != kind {
        return Err(running.kind.busy_error());
    }
    running.is_killed = true;
    reply.ok();
    Ok(())
}

impl Job<'_> {
    fn declares(&self, flag: ScriptFlags) -> bool {
        self.flags.is_some_and(|flags| flags.contains(flag))
    }
}

/// The server as one run sees it.
struct Session<'a, 'cx> {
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
