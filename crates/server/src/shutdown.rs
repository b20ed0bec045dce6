//! Stopping: by SHUTDOWN or by a signal.
//!
//! The parts get ready one after another while the server goes on serving: a handover first, then the
//! wait for replicas, then the last save. If one fails, the server stays up, since it may hold the only copy.

use std::io;
use std::time::Duration;

use redoubt_commands::prelude::*;
use redoubt_commands::{ClientId, Engine};
use redoubt_config::ShutdownFlags;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use crate::jobs::Jobs;
use crate::part::{Part, for_each_part};
use crate::shell::Shell;
use crate::{event_loop, process};

const FAILED: Error = Error::fixed("ERR Errors trying to SHUTDOWN. Check logs.");

pub const COMMANDS: &[Command] = &[Command::new("shutdown", AtLeast(1), shutdown)
    .flags(&[ADMIN, NOSCRIPT, LOADING, STALE, NO_MULTI, ALLOW_BUSY, SENTINEL])
    .doc("[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]", "Lets replicas catch up, saves, and stops the server.")];

/// A shutdown that is under way.
#[derive(Clone, Copy, Debug)]
pub struct Shutdown {
    pub flags: ShutdownFlags,
    pub is_sigterm: bool,
    /// The uptime after which nothing waits for peers any more. With `NOW` it has already passed.
    pub deadline: Duration,
    /// When a handover is given up. It is earlier, so that replicas can still get the last writes.
    pub handover_deadline: Duration,
}

/// How far a part is with getting ready to exit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Done,
    NotYet,
    /// The part has logged why.
    Failed,
}

/// A shutdown, and the clients that wait for it.
pub struct Stopping {
    shutdown: Shutdown,
    callers: Vec<ClientId>,
}

impl Stopping {
    /// How much longer it may wait for peers.
    pub fn time_left(&self, engine: &Engine) -> Duration {
        self.shutdown.deadline.saturating_sub(engine.clock.uptime())
    }
}

/// Turns signals into work for the main thread. A hang-up and an oversized file must not end the process.
pub fn catch_signals(jobs: &Jobs) -> io::Result<()> {
    let (mut signals, mailbox) = (Signals::new([SIGTERM, SIGINT, SIGHUP, SIGXFSZ])?, jobs.mailbox().clone());
    let relay = move || {
        for signal in signals.forever().filter(|&signal| signal == SIGTERM || signal == SIGINT) {
            mailbox.post(move |shell, engine| on_signal(shell, engine, signal == SIGTERM));
        }
    };
    std::thread::Builder::new().name("signals".into()).spawn(relay).map(drop)
}

fn on_signal(shell: &mut Shell, engine: &mut Engine, is_sigterm: bool) {
    let (name, flags) = match is_sigterm {
        true => ("SIGTERM", engine.config.shutdown_on_sigterm),
        false => ("SIGINT", engine.config.shutdown_on_sigint),
    };
    if shell.stopping.is_some() && !is_sigterm {
        log::warn!("A second SIGINT: exiting at once");
        std::process::exit(1);
    }
    log::warn!("Received {name} scheduling shutdown...");
    begin(shell, engine, flags, is_sigterm);
}

fn begin(shell: &mut Shell, engine: &mut Engine, flags: ShutdownFlags, is_sigterm: bool) {
    log::warn!("User requested shutdown...");
    let patience = if flags.contains(ShutdownFlags::NOW) { 0 } else { engine.config.shutdown_timeout };
    let (now, patience) = (engine.clock.uptime(), Duration::from_secs(patience));
    let (deadline, handover_deadline) = (now + patience, now + patience * 9 / 10);
    if let Some(Stopping { shutdown, .. }) = &mut shell.stopping {
        shutdown.flags = flags;
        shutdown.deadline = deadline.min(shutdown.deadline);
        shutdown.handover_deadline = handover_deadline.min(shutdown.handover_deadline);
        return;
    }
    let shutdown = Shutdown { flags, is_sigterm, deadline, handover_deadline };
    shell.stopping = Some(Stopping { shutdown, callers: Vec::new() });
    shell.distribute_effects(engine);
    for_each_part!(P => P::begin_stop(shell, engine));
}

/// Takes a shutdown as far as it can go now, which may be the end of the process.
pub fn advance(shell: &mut Shell, engine: &mut Engine) {
    let Some(shutdown) = shell.stopping.as_ref().map(|stopping| stopping.shutdown) else { return };
    shell.distribute_effects(engine);
    for_each_part!(P => match P::stop(shell, engine, shutdown) {
        Stop::NotYet => return,
        Stop::Failed if !shutdown.flags.contains(ShutdownFlags::FORCE) => {
            log::warn!("Errors trying to shut down the server. Check the logs for more information.");
            return cancel(shell, engine);
        }
        Stop::Done | Stop::Failed => {}
    });
    event_loop::send(shell, engine);
    // Otherwise a client that sees its connection end could still get a new one, which nobody would serve.
    shell.listeners.close();
    process::remove_traces(&engine.config);
    log::warn!("Redoubt is now ready to exit, bye bye...");
    std::process::exit(0);
}

fn cancel(shell: &mut Shell, engine: &mut Engine) {
    for id in shell.stopping.take().into_iter().flat_map(|stopping| stopping.callers) {
        engine.answer(id, |reply| reply.error(FAILED.text()));
    }
    for_each_part!(P => P::cancel_stop(shell, engine));
}

fn parse_flags(words: &[&[u8]]) -> Result<ShutdownFlags> {
    let flags: Option<ShutdownFlags> =
        words.iter().map(|word| ShutdownFlags::from_name(Keyword::new(word).as_str())).collect();
    flags.filter(|flags| !flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE)).ok_or(Error::SYNTAX)
}

fn shutdown(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (id, may_block, is_retry) = (cx.id(), cx.may_block(), cx.is_retry());
    let (shell, engine) = Shell::of(cx);
    if matches!(args[1..], [word] if parse::is(word, "abort")) {
        shell.stopping.as_ref().ok_or(Error::fixed("ERR No shutdown in progress."))?;
        cancel(shell, engine);
        log::info!("Shutdown manually aborted.");
        reply.ok();
        return Ok(());
    }
    let mut flags = parse_flags(&args[1..])?;
    if let Some(busy) = &engine.busy {
        // Half of a script's writes must be neither saved nor waited for.
        if !flags.contains(ShutdownFlags::NOSAVE) {
            return Err(busy.clone());
        }
        flags |= ShutdownFlags::NOW | ShutdownFlags::FORCE;
    }
    if is_retry || !may_block {
        return Err(FAILED);
    }
    begin(shell, engine, flags, false);
    advance(shell, engine);
    shell.stopping.as_mut().ok_or(FAILED)?.callers.push(id);
    cx.suspend(None, args.to_owned_args());
    Ok(())
}
