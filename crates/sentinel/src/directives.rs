//! The `sentinel ...` lines of a configuration file, which are also where a Sentinel keeps its state.
//!
//! Invariant: loading the fixed lines and then the saved ones gives back the settings, the members, the
//! configuration and the last epoch voted in.

use redoubt_replication::Address;

use crate::group::{Group, Listing};
use crate::link::Key;
use crate::settings::{GroupSettings, Refusal, Settings, Value};
use crate::wire::{is_id, is_word, parse_address, parse_epoch};
use crate::{Epoch, Sentinel};

/// One `sentinel ...` line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Directive {
    /// The words after `sentinel`.
    pub words: Vec<String>,
    /// A save does not replace it, as it is on the command line or in a file other than the one rewritten.
    pub fixed: bool,
}

/// Why a Sentinel cannot start.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct DirectiveError {
    /// Which of the given lines is wrong.
    pub index: usize,
    pub reason: String,
}

/// The options that are not a single value of [`Settings`] or [`GroupSettings`].
const OTHER_OPTIONS: [&str; 14] = [
    "monitor",
    "manage",
    "quorum",
    "rename-command",
    "myid",
    "current-epoch",
    "config-epoch",
    "leader-epoch",
    "last-change",
    "known-replica",
    "known-slave",
    "known-sentinel",
    "member",
    "primary-member",
];

type Words = Vec<String>;

/// The lines as they were loaded, so that a save keeps their order and does not repeat the fixed ones.
pub(crate) struct Layout(Vec<Directive>);

impl Layout {
    pub fn of(lines: &[Directive]) -> Self {
        let mut lines = lines.to_vec();
        for name in lines.iter_mut().filter_map(|line| line.words.first_mut()) {
            // Valkey has renamed this one.
            *name = name.to_ascii_lowercase().replace("primary-reboot-", "master-reboot-");
        }
        Self(lines)
    }

    /// The loaded lines that set the same option as `words`, of the same group.
    fn counterparts<'a>(&'a self, words: &'a Words) -> impl Iterator<Item = (usize, &'a Directive)> {
        let subject = if words.len() > 2 { &words[..2] } else { &words[..1] };
        self.0.iter().enumerate().filter(move |(_, line)| line.words.starts_with(subject))
    }

    /// Picks the lines to save, from all that are true, each with whether it only states a default.
    fn arrange(&self, lines: Vec<(Words, bool)>) -> Vec<Words> {
        let is_needed = |(words, is_default): &(Words, bool)| {
            (!is_default || self.counterparts(words).next().is_some())
                && !self.counterparts(words).any(|(_, line)| line.fixed && line.words == *words)
        };
        let mut lines: Vec<Words> = lines.into_iter().filter(is_needed).map(|(words, _)| words).collect();
        lines.sort_by_key(|words| {
            self.counterparts(words).find(|(_, line)| !line.fixed).map_or(usize::MAX, |(index, _)| index)
        });
        lines
    }
}

/// When a line is applied, so that none depends on its place in the file.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Pass {
    Sentinel,
    Groups,
    GroupOptions,
    Primary,
}

impl Pass {
    fn of(words: &[String]) -> Self {
        match words.first().map(String::as_str) {
            Some("monitor" | "manage") => Self::Groups,
            Some("primary-member") => Self::Primary,
            _ if words.len() <= 2 => Self::Sentinel,
            _ => Self::GroupOptions,
        }
    }
}

impl Sentinel {
    pub(crate) fn load(&mut self, lines: &[Directive]) -> Result<(), DirectiveError> {
        let mut lines: Vec<_> = Layout::of(lines).0.into_iter().enumerate().collect();
        lines.sort_by_key(|(_, line)| (Pass::of(&line.words), !line.fixed));
        let mut declared = Vec::new();
        for (index, Directive { words, fixed }) in &lines {
            if let (Pass::Groups, Some(name)) = (Pass::of(words), words.get(1)) {
                if declared.contains(&(name, fixed)) {
                    return Err(DirectiveError {
                        index: *index,
                        reason: "Duplicate master name.".to_owned(),
                    });
                }
                declared.push((name, fixed));
                // The saved line names the primary of the latest failover.
                self.groups.retain(|_, group| group.name != *name);
            }
            self.apply(words).map_err(|mut reason| {
                if let Some(name) = words.first().and_then(|name| self.correction(name)) {
                    reason += &format!(" Did you mean '{name}'?");
                }
                DirectiveError { index: *index, reason }
            })?;
        }
        Ok(())
    }

    /// The option that `name` is most like, unless it is one.
    fn correction(&self, name: &str) -> Option<&'static str> {
        let of_group = GroupSettings::new(&self.cx.timing).single_values();
        let settings = self.cx.settings.values().into_iter().chain(of_group).map(|(option, _)| option);
        let nearest = settings.chain(OTHER_OPTIONS).min_by_key(|option| strsim::osa_distance(option, name));
        nearest.filter(|&nearest| nearest != name)
    }

    fn apply(&mut self, words: &[String]) -> Result<(), String> {
        let Some((option, values)) = words.split_first() else { return Err(explain(Refusal::Unknown)) };
        match (option.as_str(), values) {
            ("myid", [id]) if is_id(id) => self.cx.id.clone_from(id),
            ("myid", [_]) => return Err("Malformed Sentinel id in myid option.".to_owned()),
            ("current-epoch", [value]) => self.cx.observe_epoch(epoch(value)?),
            ("monitor", [name, host, port, quorum]) => drop(self.monitor(name, host, port, quorum)?),
            ("manage", [name]) => drop(self.add_group(group_name(name)?, None)),
            (_, [value]) => self.cx.settings.set(option, value).map_err(explain)?,
            (_, [name, values @ ..]) => {
                let key = self.group_named(name).ok_or("No such master with specified name.")?;
                self.apply_to_group(key, option, values)?;
            }
            (_, []) => return Err(explain(Refusal::Unknown)),
        }
        Ok(())
    }

    fn apply_to_group(&mut self, key: Key, option: &str, values: &[String]) -> Result<(), String> {
        let (cx, group) = (&mut self.cx, self.groups.get_mut(&key).expect("the key was just looked up"));
        let address = |host: &str, port: &str| parse_address(host, port).ok_or("Wrong hostname or port.");
        match (option, values, group.managed) {
            ("config-epoch", [value], _) => {
                group.config_epoch = epoch(value)?;
                cx.observe_epoch(group.config_epoch);
            }
            ("leader-epoch", [value], _) => {
                group.restore_ballot(epoch(value)?);
                cx.observe_epoch(epoch(value)?);
            }
            ("last-change", [reason, previous, fenced], _) => {
                group.change.reason = reason.parse().ok();
                group.change.previous = is_word(previous).then(|| previous.clone());
                group.change.fenced = fenced == "fenced";
            }
            ("known-replica" | "known-slave", [host, port], false) => {
                group.restore_replica(cx, address(host, port)?);
            }
            ("known-sentinel", [host, port, id], false) if is_id(id) => {
                group.restore_peer(cx, address(host, port)?, id.clone());
            }
            // Without its id it could not be told from another, so it is left to be discovered.
            ("known-sentinel", [_, _], false) => {}
            ("member", [kind, member, host, port], true) => {
                let listing = Listing::parse(cx, &[kind, member, host, port].map(String::clone))?;
                group.enlist(cx, &listing);
            }
            ("primary-member", [member], true) => {
                if !group.restore_primary(member) {
                    return Err(format!("No 'sentinel member' line names the primary, {member}."));
                }
            }
            _ => group.settings.set(option, values, &cx.options).map_err(explain)?,
        }
        Ok(())
    }

    /// Adds a group by the address of its primary.
    pub(crate) fn monitor(
        &mut self,
        name: &str,
        host: &str,
        port: &str,
        quorum: &str,
    ) -> Result<Key, String> {
        let quorum = quorum.parse().ok().filter(|&count| count > 0).ok_or("Quorum must be 1 or greater.")?;
        if !port.parse::<u16>().is_ok_and(|port| port != 0) {
            return Err("Invalid port number.".to_owned());
        }
        let address = parse_address(host, port).filter(|_| self.cx.accepts_host(host));
        let address =
            address.ok_or("Invalid IP address or hostname specified; a name needs resolve-hostnames")?;
        if self.group_named(name).is_some() {
            return Err("Duplicate master name.".to_owned());
        }
        let key = self.add_group(group_name(name)?, Some(address));
        self.groups.get_mut(&key).expect("it was just added").settings.quorum = Some(quorum);
        Ok(key)
    }

    /// The whole lines to save.
    pub(crate) fn lines(&self) -> Vec<String> {
        let cx = &self.cx;
        let defaults = Settings::default().values();
        let settings = cx.settings.values().into_iter().zip(defaults);
        let mut lines = vec![(words(["myid", &cx.id]), false)];
        lines.extend(settings.map(|((name, value), (_, default))| (words([name, &value]), value == default)));
        for group in self.groups.values() {
            let line = |option: &str, values: Words| [words([option, &group.name]), values].concat();
            lines.extend(state_of(group).into_iter().map(|(option, values)| (line(option, values), false)));
            let settings = group.settings.values().into_iter();
            lines.extend(
                settings.map(|Value { option, values, is_default }| (line(option, values), is_default)),
            );
        }
        lines.push((words(["current-epoch", &cx.current_epoch.to_string()]), false));
        let render =
            |words: Words| words.iter().fold("sentinel".to_owned(), |line, word| line + " " + &quote(word));
        self.layout.arrange(lines).into_iter().map(render).collect()
    }
}

/// The options that declare `group` and record what has been learned of it, each with its values.
fn state_of(group: &Group) -> Vec<(&'static str, Words)> {
    let place = |address: Option<&Address>, absent: &str| match address {
        Some(Address { host, port }) => words([host, &port.to_string()]),
        None => words([absent, "0"]),
    };
    let mut state = Vec::new();
    if group.managed {
        state.push(("manage", Vec::new()));
        state.extend(group.settings.quorum.map(|quorum| ("quorum", vec![quorum.to_string()])));
        state.extend(group.roster().iter().map(|Listing { kind, member, address }| {
            ("member", [words([kind.name(), member]), place(address.as_ref(), "-")].concat())
        }));
        state.extend(group.primary_member().map(|member| ("primary-member", words([member]))));
    } else {
        state.push((
            "monitor",
            [place(group.primary_address(), "-"), vec![group.quorum().to_string()]].concat(),
        ));
        state.extend(group.known_replicas().map(|address| ("known-replica", place(Some(address), "-"))));
        let peers =
            group.known_peers().map(|(address, id)| [place(address, "0.0.0.0"), words([id])].concat());
        state.extend(peers.map(|values| ("known-sentinel", values)));
    }
    state.push(("config-epoch", vec![group.config_epoch.to_string()]));
    state.extend(group.leader_epoch().map(|epoch| ("leader-epoch", vec![epoch.to_string()])));
    // Redis refuses a file with an option that it does not know, so a group that it could watch has none.
    if let Some(reason) = group.change.reason.filter(|_| group.managed) {
        let previous = group.change.previous.as_deref().unwrap_or_default();
        let fenced = if group.change.fenced { "fenced" } else { "unfenced" };
        state.push(("last-change", words([reason.name(), previous, fenced])));
    }
    state
}

fn words<const N: usize>(words: [&str; N]) -> Words {
    words.map(str::to_owned).into()
}

fn quote(word: &str) -> String {
    let is_plain =
        !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"'\\".contains(&byte));
    if is_plain { word.to_owned() } else { redoubt_resp::quote(word.as_bytes()) }
}

fn group_name(name: &str) -> Result<&str, String> {
    let reason = "A master's name is at most 255 bytes, with no space, comma or quote.";
    if is_word(name) { Ok(name) } else { Err(reason.to_owned()) }
}

fn epoch(text: &str) -> Result<Epoch, String> {
    parse_epoch(text).ok_or_else(|| format!("'{text}' is not an epoch."))
}

fn explain(refusal: Refusal) -> String {
    match refusal {
        Refusal::Unknown => "Unrecognized sentinel configuration statement.".to_owned(),
        Refusal::Invalid(value) => format!("'{value}' is not a valid value for this option."),
        Refusal::NotExecutable(kind) => format!("{kind} script seems non existing or non executable."),
    }
}
