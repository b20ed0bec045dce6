//! Filling a primary with data from elsewhere: RDB files, and another server's replication stream.
//!
//! A client pipes the bytes in with `INGEST`. They become ordinary writes, so they reach the replicas and the AOF.
//!
//! Invariant: data is ingested only while `ingest-mode` is on, and then nothing else changes it. Clients cannot
//! write, and no key expires or is evicted, since the stream may yet extend its life.

mod session;

use std::collections::BTreeMap;
use std::time::Duration;

use redoubt_cluster::SlotSet;
use redoubt_commands::prelude::*;
use redoubt_commands::{Admission, ClientId, Engine, Family, Group, Request};
use redoubt_config::IngestMode;
use redoubt_replication::Admission as Verdict;
use redoubt_resp::OwnedArgs;

use self::session::{Progress, Session};
use crate::part::Part;
use crate::shell::Shell;

const IS_OFF: Error = Error::fixed("ERR INGEST needs `ingest-mode restore` or `ingest-mode follow`");
const IS_REPLICA: Error = Error::fixed("READONLY This node is not the primary any more.");
const NO_SESSION: Error = Error::fixed("ERR this connection has no ingest; send INGEST BEGIN");
const RESTORING: Error = Error::fixed("LOADING Redis is loading the dataset in memory, from a backup");
const FOLLOWING: Error =
    Error::fixed("READONLY You can't write before the cut-over from the imported server.");

const FLAGS: &[Flags] = &[ADMIN, NOSCRIPT, NO_MULTI, SKIP_SLOWLOG];

const COMMANDS: &[Command] = &[Command::container(
    "ingest",
    &[
        Command::new("begin", AtLeast(3), begin)
            .flags(FLAGS)
            .doc("slots [ERASE]", "Starts taking the keys of these slots. ERASE first deletes all data."),
        Command::new("snapshot", Exactly(3), snapshot)
            .flags(FLAGS)
            .doc("bytes", "Takes the next bytes of an RDB. None end it."),
        Command::new("stream", Exactly(3), stream)
            .flags(FLAGS)
            .doc("bytes", "Takes the next bytes of a replication stream."),
    ],
)
.flags(&[ADMIN])
.doc("", "Fills a primary from RDB files or from another server.")];

/// The ingests under way, by the client that feeds each.
#[derive(Default)]
pub struct Ingest {
    sessions: BTreeMap<ClientId, Session>,
    /// Whether the loop should turn again at once.
    has_work: bool,
}

fn begin(cx: &mut Context<'_>, args: &Args<'_>, _: &mut Reply) -> Result {
    let slots = str::from_utf8(args[2]).ok().and_then(|slots| SlotSet::parse(slots, ','));
    let (slots, erases) = match (slots, &args[3..]) {
        (Some(slots), []) if cx.may_block() => (slots, false),
        (Some(slots), [word]) if cx.may_block() && parse::is(word, "erase") => (slots, true),
        _ => return Err(Error::SYNTAX),
    };
    let feeder = cx.id();
    let (shell, engine) = Shell::of(cx);
    obstacle(engine)?;
    if erases {
        // The feeders of an earlier attempt may still be connected.
        let superseded = Error::fixed("ERR another client has erased the data and begun again");
        shell.ingest.sessions.values_mut().for_each(|session| session.fail(superseded.clone()));
    }
    if let Some(earlier) = shell.ingest.sessions.insert(feeder, Session::new(engine, slots, erases)) {
        earlier.end(engine);
    }
    feed(cx, |_, _, _| Ok(()))
}

fn snapshot(cx: &mut Context<'_>, args: &Args<'_>, _: &mut Reply) -> Result {
    feed(cx, |session, engine, wake| session.push_snapshot(engine, wake, args[2]))
}

fn stream(cx: &mut Context<'_>, args: &Args<'_>, _: &mut Reply) -> Result {
    feed(cx, |session, _, _| session.push_stream(args[2]))
}

/// Gives the caller's session its input. The caller is answered once that has been dealt with.
fn feed(
    cx: &mut Context<'_>,
    push: impl FnOnce(&mut Session, &Engine, redoubt_persistence::Wake) -> Result,
) -> Result {
    let (feeder, may_block) = (cx.id(), cx.may_block());
    let (shell, engine) = Shell::of(cx);
    let session = shell.ingest.sessions.get_mut(&feeder).filter(|_| may_block).ok_or(NO_SESSION)?;
    push(session, engine, shell.jobs.wake())?;
    (session.owes_answer, shell.ingest.has_work) = (true, true);
    cx.suspend(None, OwnedArgs::from_iter(["INGEST", "STREAM", ""]));
    Ok(())
}

fn obstacle(engine: &Engine) -> Result {
    match engine.config.ingest_mode {
        IngestMode::Off => Err(IS_OFF),
        _ if engine.status.is_replica => Err(IS_REPLICA),
        _ => Ok(()),
    }
}

impl Part for Ingest {
    const FAMILIES: &'static [Family] = &[(Group::Server, COMMANDS)];

    fn turn(shell: &mut Shell, engine: &mut Engine) {
        shell.ingest.has_work = false;
        if shell.ingest.sessions.is_empty() {
            return;
        }
        let is_held = engine.is_paused()
            || shell.persistence.holds_writers()
            || shell.replication.machine.admit_write(engine.clock.uptime()) != Verdict::Accept;
        for feeder in Vec::from_iter(shell.ingest.sessions.keys().copied()) {
            let Some(mut session) = shell.ingest.sessions.remove(&feeder) else { continue };
            // Also when idle: a node that was a replica in between may have lost what it was fed.
            if let Err(error) = obstacle(engine) {
                session.fail(error);
            }
            match session.advance(shell, engine, is_held) {
                Progress::Waiting => {}
                Progress::Busy => shell.ingest.has_work = true,
                Progress::Finished(outcome) => {
                    engine.answer(feeder, |reply| match outcome {
                        Ok(()) => reply.ok(),
                        Err(error) => reply.error(error.text()),
                    });
                    shell.ingest.has_work = true;
                }
            }
            shell.ingest.sessions.insert(feeder, session);
        }
        shell.distribute_effects(engine);
    }

    fn next_deadline(shell: &Shell) -> Option<Duration> {
        shell.ingest.has_work.then_some(Duration::ZERO)
    }

    #[inline]
    fn admit(_: &mut Shell, engine: &mut Engine, request: &Request<'_>) -> Admission {
        match engine.config.ingest_mode {
            IngestMode::Restore if request.flags.intersects(WRITE | READONLY) => Err(RESTORING.into()),
            IngestMode::Follow if request.flags.contains(WRITE) => Err(FOLLOWING.into()),
            _ => Ok(()),
        }
    }

    fn client_left(shell: &mut Shell, engine: &mut Engine, client: ClientId) {
        if let Some(session) = shell.ingest.sessions.remove(&client) {
            session.end(engine);
        }
    }
}
