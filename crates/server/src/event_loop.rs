//! The loop that the main thread runs.
//!
//! Invariant: in each turn, effects reach the parts before any reply is sent, so no client hears of a write
//! that the AOF and the replication stream have not been given.

use std::time::Duration;

use redoubt_commands::Engine;

use crate::net::{self, Source};
use crate::part::{Part, for_each_part};
use crate::shell::Shell;
use crate::{logging, shutdown};

/// Serves until a shutdown ends the process.
pub fn run(shell: &mut Shell, engine: &mut Engine) -> ! {
    let mut is_announced = false;
    loop {
        if !is_announced && !engine.status.is_loading {
            log::info!("Ready to accept connections");
            is_announced = true;
        }
        turn(shell, engine);
    }
}

fn turn(shell: &mut Shell, engine: &mut Engine) {
    let timeout = next_deadline(shell, engine).saturating_sub(engine.clock.refresh());
    poll(shell, engine, timeout);
    engine.stats.loop_cycles += 1;

    while let Some(completion) = shell.jobs.next_completion() {
        completion(shell, engine);
    }
    net::serve_links(shell, engine);
    net::serve_clients(shell, engine);
    if engine.upkeep(shell) {
        shell.listeners.retry();
        shell.links.retry();
        shell.credentials.check(shell.jobs.mailbox(), engine.clock.uptime());
        shell.links.tls.check_files(shell.jobs.mailbox(), engine.clock.uptime());
        shell.probes.report(shell.is_ready(engine));
        logging::set_role(engine);
    }
    shell.distribute_effects(engine);
    for_each_part!(P => P::turn(shell, engine));
    if let Err(error) = shell.oom_score.update(engine) {
        log::warn!("Cannot apply oom-score-adj: {error}");
    }
    shutdown::advance(shell, engine);
    send(shell, engine);
}

/// Answers clients from inside a script that has overrun its time. Peers, jobs and timers wait for its end.
pub fn serve_clients_only(shell: &mut Shell, engine: &mut Engine) {
    poll(shell, engine, Duration::ZERO);
    net::serve_clients(shell, engine);
    shell.probes.report(shell.is_ready(engine));
    send(shell, engine);
}

/// Sleeps until a socket is ready, but only for a moment, from inside a script that is stopped in the debugger.
pub fn await_events(shell: &mut Shell, engine: &mut Engine) {
    poll(shell, engine, Duration::from_millis(10));
}

/// Sends all that may be sent.
pub fn send(shell: &mut Shell, engine: &mut Engine) {
    shell.distribute_effects(engine);
    let clearance = crate::replication::clear_replies(shell, engine);
    shell.links.flush();
    let mut safe = engine.effects.sequence() - 1;
    for_each_part!(P => safe = safe.min(P::safe_sequence(shell)));
    net::send_replies(shell, engine, safe, clearance);
}

fn next_deadline(shell: &Shell, engine: &Engine) -> Duration {
    if engine.clients.need_attention() || shell.connections.have_work() || shell.links.have_work() {
        return Duration::ZERO;
    }
    let mut deadline = engine.next_upkeep();
    for_each_part!(P => deadline = deadline.min(P::next_deadline(shell).unwrap_or(Duration::MAX)));
    deadline
}

fn poll(shell: &mut Shell, engine: &mut Engine, timeout: Duration) {
    for (source, readiness) in shell.poller.wait(timeout) {
        match source {
            Source::Client(slot) => shell.connections.notice(slot, readiness, &mut engine.clients),
            Source::Link(id) => shell.links.notice(id, readiness),
            Source::Listener => shell.listeners.notice(),
            Source::Waker => {}
        }
    }
    engine.clock.refresh();
    net::accept_clients(shell, engine);
}
