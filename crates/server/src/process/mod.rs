//! The server as a process: its folder, its limits and its PID file.

mod info;

use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use redoubt_config::Config;

pub use self::info::info;
use crate::shell::StartError;

/// Descriptors that are kept for files, listeners and peers.
const RESERVED_FILES: u64 = 32;

/// Further ones to ask for where the system allows: the links of a large cluster, and callers on its bus.
const PEER_FILES: u64 = 4096;

/// Set in the environment of the process that `daemonize` starts.
const DAEMON_MARK: &str = "REDOUBT_DAEMON";

/// Starts this server again in the background, unless this is that process. Says whether it did.
pub fn spawn_daemon() -> Result<bool, StartError> {
    if std::env::var_os(DAEMON_MARK).is_some() {
        return Ok(false);
    }
    let mut args = std::env::args_os();
    let spawned = std::env::current_exe().and_then(|program| {
        let mut daemon = Command::new(program);
        daemon.arg0(args.next().unwrap_or_default()).args(args).env(DAEMON_MARK, "1").process_group(0);
        daemon.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()
    });
    spawned.map(|_| true).map_err(StartError::cannot("start in the background"))
}

/// Makes `dir` the working directory, so that relative paths in the configuration mean what they do in Redis.
pub fn enter_dir(config: &Config) -> Result<(), StartError> {
    std::env::set_current_dir(&config.dir)
        .map_err(StartError::cannot(format!("enter {}", config.dir.display())))
}

/// Raises the limit on open files to what `clients` need. If it cannot, gives the number that there is room for.
pub fn allow_clients(clients: usize) -> Result<(), usize> {
    let needed = clients as u64 + RESERVED_FILES;
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return Ok(()) };
    let raised = (needed + PEER_FILES).clamp(soft, hard);
    let limit = setrlimit(Resource::RLIMIT_NOFILE, raised, hard).map_or(soft, |()| raised);
    if limit < needed { Err(limit.saturating_sub(RESERVED_FILES).max(1) as usize) } else { Ok(()) }
}

/// Lowers `maxclients` to what the limit on open files allows.
pub fn fit_file_limit(config: &mut Config) {
    if let Err(room) = allow_clients(config.maxclients) {
        log::warn!(
            "maxclients is lowered from {} to {room}; raise `ulimit -n` to allow more",
            config.maxclients
        );
        config.maxclients = room;
    }
}

pub fn write_pid_file(config: &Config) {
    if !config.pidfile.is_empty()
        && let Err(error) = std::fs::write(&config.pidfile, format!("{}\n", std::process::id()))
    {
        log::warn!("Cannot write the PID file {}: {error}", config.pidfile);
    }
}

/// Removes the files that stand for a running server.
pub fn remove_traces(config: &Config) {
    for path in [&config.pidfile, &config.unixsocket] {
        _ = std::fs::remove_file(path);
    }
}
