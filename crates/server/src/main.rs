//! The Redoubt server: the shell that does the I/O around the engine and the state machines.
//!
//! One thread runs the [`event_loop`]. The [`shell::Shell`] holds the sockets and the [`part::Part`]s.

mod cluster;
mod credentials;
mod event_loop;
mod external;
mod host;
mod http;
mod huge_pages;
mod ingest;
mod jobs;
mod logging;
mod metrics;
mod net;
mod oom_score;
mod part;
mod persistence;
mod process;
mod replication;
mod sentinel;
mod shell;
mod shutdown;

use std::ffi::OsString;
use std::process::ExitCode;

use redoubt_commands::{Engine, REDIS_VERSION, VERSION};
use redoubt_config::Config;
use redoubt_store::memory;

use crate::shell::{Shell, StartError};

#[global_allocator]
static ALLOCATOR: memory::CountingAllocator = memory::CountingAllocator;

const USAGE: &str = "\
Usage: redoubt-server [FILE] [--directive value]... [--sentinel] [-]

FILE is a redis.conf or a sentinel.conf. Directives given as options come after it, and `-` reads more
from standard input. With --sentinel, or under a name that ends in -sentinel, it runs as a Sentinel.

  redoubt-server --port 7000 --appendonly yes
  redoubt-server replica.conf --replicaof 127.0.0.1 7000";

fn main() -> ExitCode {
    memory::adopt_thread();
    memory::hold_free_pages();
    let mut args = std::env::args_os();
    let is_named_sentinel = args.next().is_some_and(|name| name.as_encoded_bytes().ends_with(b"-sentinel"));
    let mut args: Vec<OsString> = args.collect();
    match args.first().and_then(|first| first.to_str()) {
        Some("-v" | "--version") => println!("Redoubt server v={VERSION} redis_version={REDIS_VERSION}"),
        Some("-h" | "--help") => println!("{USAGE}"),
        _ => {
            args.extend(is_named_sentinel.then(|| "--sentinel".into()));
            if let Err(error) = serve(args) {
                logging::report_fatal(&error);
                return ExitCode::FAILURE;
            }
        }
    }
    ExitCode::SUCCESS
}

/// Returns only if the server cannot start, or has moved to the background.
fn serve(args: Vec<OsString>) -> Result<(), StartError> {
    let mut config = Config::load(args)?;
    if config.daemonize && process::spawn_daemon()? {
        return Ok(());
    }
    process::enter_dir(&config)?;
    logging::start(&config)?;
    log::info!("Redoubt {VERSION} is starting");
    if let names @ [_, ..] = &*config.given_without_effect() {
        log::info!("These directives are accepted but have no effect: {}", names.join(", "));
    }
    process::fit_file_limit(&mut config);
    huge_pages::configure(&config);

    let families = part::families(&config);
    let mut engine = Engine::new(config, &families)?;
    let mut shell = Shell::start(&mut engine)?;
    // Tools connect as soon as they see this line.
    log::info!("The ports are open. PID: {}", std::process::id());
    process::write_pid_file(&engine.config);
    event_loop::run(&mut shell, &mut engine)
}
