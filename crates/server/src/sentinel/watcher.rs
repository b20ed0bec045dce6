//! Sentinel mode: the state machine's links, lookups, events and saves.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, ToSocketAddrs};
use std::os::unix::fs::PermissionsExt;

use redoubt_commands::Engine;
use redoubt_config::{Config, ExtraLines, Line, SystemUser};
use redoubt_sentinel::{self as machine, Directive, Effect, Identity, Options, Severity};

use super::Sentinel;
use super::scripts::Scripts;
use crate::net::{LinkEvent, LinkId};
use crate::shell::{Shell, StartError};

/// The exit code of a crash that `SENTINEL SIMULATE-FAILURE` asked for, as under Redis.
const SIMULATED_CRASH: i32 = 99;

/// A running Sentinel.
pub struct Watcher {
    pub machine: machine::Sentinel,
    /// What the last save wrote, or the current one is to write.
    pub lines: ExtraLines,
    /// The shell's name for each of the machine's links, and the other way round.
    links: BTreeMap<machine::LinkId, LinkId>,
    names: BTreeMap<LinkId, machine::LinkId>,
    scripts: Scripts,
}

impl Watcher {
    /// Reads the `sentinel` lines, and proves that they can be saved.
    pub fn start(engine: &Engine) -> Result<Self, StartError> {
        let (config, lines) = (&engine.config, &engine.config.sources.sentinel);
        let directive = |line: &Line| {
            let words: Result<_, _> = line.args.iter().cloned().map(String::from_utf8).collect();
            let words = words.map_err(|_| line.error("it is not UTF-8 text"))?;
            Ok(Directive { words, fixed: !config.rewrite_replaces(line) })
        };
        let directives = lines.iter().map(directive).collect::<Result<Vec<_>, StartError>>()?;
        let seed = getrandom::u64().map_err(StartError::NoRandomness)?;
        let mut machine = machine::Sentinel::new(engine.clock.uptime(), options(config), seed, &directives)
            .map_err(|error| lines[error.index].error(error.reason))?;

        let Some(Effect::Save(lines)) = machine.next_effect() else {
            unreachable!("a Sentinel starts by saving")
        };
        let lines = ExtraLines { name: "sentinel", lines };
        config.rewrite(std::slice::from_ref(&lines)).map_err(|error| {
            StartError::Other(format!(
                "a Sentinel needs a configuration file or a state-file that it can write: {error}"
            ))
        })?;
        machine.on_saved(true);
        Ok(Self {
            machine,
            lines,
            links: BTreeMap::new(),
            names: BTreeMap::new(),
            scripts: Scripts::default(),
        })
    }

    /// The Sentinel that this process is.
    pub fn of(shell: &mut Shell) -> &mut Self {
        let Sentinel::Watcher(watcher) = &mut shell.sentinel else {
            unreachable!("only a Sentinel gets here")
        };
        watcher
    }

    fn forget(&mut self, link: machine::LinkId) -> Option<LinkId> {
        self.links.remove(&link).inspect(|id| _ = self.names.remove(id))
    }
}

pub fn options(config: &Config) -> Options {
    let name = |text: &String| Some(text.clone()).filter(|text| !text.is_empty());
    let own_password = Some(config.requirepass.clone()).filter(|password| !password.is_empty());
    let (user, passwords) = config.peer_login(SystemUser::Sentinel);
    Options {
        user,
        port: config.peer_port(),
        identity: Identity { deployment: name(&config.deployment_id), member: name(&config.member_name) },
        sentinel_passwords: passwords
            .iter()
            .cloned()
            .chain(own_password.filter(|_| user.is_none()))
            .collect(),
        server_passwords: passwords.to_vec(),
        is_executable: |path| {
            std::fs::metadata(path).is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
        },
    }
}

pub fn turn(shell: &mut Shell, engine: &mut Engine) {
    let (now, watcher) = (engine.clock.uptime(), Watcher::of(shell));
    for (script, outcome) in watcher.scripts.take_ended() {
        watcher.machine.on_script_ended(now, script, outcome);
    }
    if now >= watcher.machine.next_deadline() {
        watcher.machine.tick(now);
    }
    carry_out_effects(shell, engine);
}

pub fn carry_out_effects(shell: &mut Shell, engine: &mut Engine) {
    while let Some(effect) = Watcher::of(shell).machine.next_effect() {
        match effect {
            Effect::Save(lines) => save(shell, engine, lines),
            Effect::Dial { link, to } => {
                let id = shell.links.dial(&to.ip().to_string(), to.port(), on_link);
                Watcher::of(shell).links.insert(link, id);
                Watcher::of(shell).names.insert(id, link);
            }
            Effect::Send { link, bytes } => {
                if let Some(&id) = Watcher::of(shell).links.get(&link) {
                    shell.links.send(id, &bytes);
                }
            }
            Effect::Close(link) => {
                Watcher::of(shell).forget(link).into_iter().for_each(|id| shell.links.close(id))
            }
            Effect::Resolve(host) => resolve(shell, host),
            Effect::Event { severity, channel, message } => {
                let level = match severity {
                    Severity::Verbose => log::Level::Debug,
                    Severity::Notice => log::Level::Info,
                    Severity::Warning => log::Level::Warn,
                };
                log::log!(level, "{channel} {message}");
                Watcher::of(shell).announce(engine, channel.as_bytes(), &message);
            }
            Effect::RunScript { script, command } => {
                let watcher = Watcher::of(shell);
                if let Some(process) = watcher.scripts.run(script, &command) {
                    watcher.machine.on_script_started(script, process);
                }
            }
            Effect::KillScript(script) => Watcher::of(shell).scripts.kill(script),
            Effect::Crash => {
                log::warn!("Crashing, as SENTINEL SIMULATE-FAILURE asked");
                std::process::exit(SIMULATED_CRASH);
            }
        }
    }
}

/// Saves on this thread: whatever the Sentinel says next may rest on it.
fn save(shell: &mut Shell, engine: &Engine, lines: Vec<String>) {
    Watcher::of(shell).lines.lines = lines;
    let outcome = engine.rewrite_config(shell);
    if let Err(error) = &outcome {
        log::warn!("This Sentinel cannot vote until it can save its state. {error}");
    }
    Watcher::of(shell).machine.on_saved(outcome.is_ok());
}

fn resolve(shell: &Shell, host: String) {
    let name = host.clone();
    let look_up = move || -> io::Result<Option<IpAddr>> {
        Ok((name, 0).to_socket_addrs()?.map(|address| address.ip()).min_by_key(IpAddr::is_ipv6))
    };
    shell.jobs.mailbox().spawn(look_up, move |shell, engine, found| {
        let ip = found.inspect_err(|error| log::warn!("Failed to resolve hostname '{host}': {error}"));
        Watcher::of(shell).machine.on_resolved(engine.clock.uptime(), &host, ip.ok().flatten());
    });
}

fn on_link(shell: &mut Shell, engine: &mut Engine, id: LinkId, event: LinkEvent<'_>) {
    let (now, local) = (engine.clock.uptime(), shell.links.addresses(id).map(|(local, _)| local.ip()));
    let watcher = Watcher::of(shell);
    let Some(&link) = watcher.names.get(&id) else { return };
    match (event, local) {
        (LinkEvent::Data(bytes), _) => watcher.machine.on_data(now, link, bytes),
        (LinkEvent::Connected, Some(local)) => watcher.machine.on_connected(now, link, local),
        (event, _) => {
            watcher.forget(link);
            match event {
                LinkEvent::Refused => watcher.machine.on_refused(now, link),
                _ => watcher.machine.on_closed(now, link),
            }
            shell.links.close(id);
        }
    }
}
