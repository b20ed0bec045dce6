//! The table in which commands are looked up.

use std::collections::BTreeMap;

use foldhash::HashMap;
use redoubt_config::{Config, LoadError};
use redoubt_resp::{Args, Reply};

use super::{Arity, Categories, Command, Flags, Group};
use crate::error::excerpt;
use crate::{Context, Error, Result};

/// Commands that are declared together.
pub type Family = (Group, &'static [Command]);

const HELP: Command = Command::new("help", Arity::Exactly(2), help)
    .flags(&[Flags::LOADING, Flags::STALE, Flags::SENTINEL])
    .doc("", "Lists the subcommands.");

/// The commands of one server. They live as long as the process.
pub struct Table {
    commands: Vec<&'static Command>,
    /// By the names that clients use, after `rename-command`.
    by_name: HashMap<Box<[u8]>, &'static Command>,
    /// The same, for the names that [`packed`] takes.
    by_packed_name: HashMap<u128, &'static Command>,
    ids: usize,
}

impl Table {
    /// Gathers `families`. A Sentinel keeps only the commands flagged for it.
    pub fn new(
        families: impl IntoIterator<Item = Family>,
        config: &Config,
    ) -> std::result::Result<Self, LoadError> {
        let is_wanted =
            |command: &&Command| !config.sources.sentinel_mode || command.flags.contains(Flags::SENTINEL);
        let mut declared: BTreeMap<&str, (Command, Vec<Command>)> = BTreeMap::new();
        for (group, commands) in families {
            for command in commands {
                let subcommands: Vec<_> = command.subcommands.iter().filter(is_wanted).copied().collect();
                if is_wanted(&command) || !subcommands.is_empty() {
                    let (_, known) =
                        declared.entry(command.name).or_insert((Command { group, ..*command }, vec![]));
                    known.extend(subcommands);
                }
            }
        }
        let mut table = Self {
            commands: Vec::new(),
            by_name: HashMap::default(),
            by_packed_name: HashMap::default(),
            ids: 0,
        };
        for (command, subcommands) in declared.into_values() {
            table.add(command, subcommands);
        }
        for line in &config.sources.renamed_commands {
            table.rename(&line.args[0], &line.args[1]).map_err(|reason| line.error(reason))?;
        }
        table.by_packed_name =
            table.by_name.iter().filter_map(|(name, &command)| Some((packed(name)?, command))).collect();
        Ok(table)
    }

    fn add(&mut self, command: Command, mut subcommands: Vec<Command>) {
        if !subcommands.is_empty() {
            subcommands.sort_by_key(|subcommand| subcommand.name);
            subcommands.push(HELP.category(command.categories));
        }
        let command = self.completed(command);
        for subcommand in &mut subcommands {
            subcommand.name = format!("{}|{}", command.name, subcommand.name).leak();
            subcommand.flags |= command.flags & Flags::PROTECTED;
            *subcommand = self.completed(Command { group: command.group, ..*subcommand });
            // To Redis, and so to dashboards, DEBUG is one command.
            if command.flags.contains(Flags::PROTECTED) {
                subcommand.counted_as = command.id;
            }
        }
        let command = Box::leak(Box::new(command.subcommands(subcommands.leak())));
        self.by_name.insert(command.name.as_bytes().into(), command);
        self.commands.push(command);
    }

    fn completed(&mut self, command: Command) -> Command {
        let id = self.ids;
        self.ids += 1;
        Command { id, counted_as: id, ..command.category(Categories::implied(&command)) }
    }

    fn rename(&mut self, old: &[u8], new: &[u8]) -> std::result::Result<(), &'static str> {
        let command =
            self.by_name.remove(&*old.to_ascii_lowercase()).ok_or("No such command in rename-command")?;
        if !new.is_empty() && self.by_name.insert(new.to_ascii_lowercase().into(), command).is_some() {
            return Err("Target command name already exists");
        }
        Ok(())
    }

    /// One more than the highest [`Command::id`].
    pub fn id_count(&self) -> usize {
        self.ids
    }

    /// The commands, in order of name, without subcommands.
    pub fn commands(&self) -> &[&'static Command] {
        &self.commands
    }

    /// Each command, followed by its subcommands.
    pub fn with_subcommands(&self) -> impl Iterator<Item = &'static Command> {
        self.commands.iter().flat_map(|&command| std::iter::once(command).chain(command.subcommands))
    }

    /// The command that clients call `name`.
    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<&'static Command> {
        match packed(name) {
            Some(name) => self.by_packed_name.get(&name).copied(),
            None => self.by_name.get(&*name.to_ascii_lowercase()).copied(),
        }
    }

    /// The command or `container|subcommand` that was declared as `name`, even if it has been renamed.
    pub fn declared(&self, name: &[u8]) -> Option<&'static Command> {
        let name = name.to_ascii_lowercase();
        let mut parts = name.splitn(2, |&byte| byte == b'|');
        let container = parts.next()?;
        let index = self.commands.binary_search_by_key(&container, |command| command.name.as_bytes()).ok()?;
        parts.next().map_or(Some(self.commands[index]), |name| self.commands[index].subcommand(name))
    }

    /// The command or subcommand that `words` call. Its arity is not checked.
    #[inline]
    pub fn resolve(&self, words: &[&[u8]]) -> Result<&'static Command> {
        Self::descend(self.get(words[0]), words)
    }

    /// As [`Table::resolve`], for a primary's stream or the AOF, which also use the declared names.
    #[inline]
    pub fn resolve_replayed(&self, words: &[&[u8]]) -> Result<&'static Command> {
        Self::descend(self.get(words[0]).or_else(|| self.declared(words[0])), words)
    }

    #[inline]
    fn descend(command: Option<&'static Command>, words: &[&[u8]]) -> Result<&'static Command> {
        match (command, words) {
            (Some(command), [container, name, ..]) if !command.subcommands.is_empty() => {
                command.subcommand(name).ok_or_else(|| {
                    let (container, name) = (excerpt(container).to_uppercase(), excerpt(name));
                    Error::new(format_args!("unknown subcommand '{name}'. Try {container} HELP."))
                })
            }
            (Some(command), _) => Ok(command),
            (None, _) => Err(unknown_command(words)),
        }
    }
}

/// A short name in lower case, behind a 1 that marks its length. It is found with no copy and no call to compare.
#[inline]
fn packed(name: &[u8]) -> Option<u128> {
    let append = |number: u128, byte: &u8| number << 8 | u128::from(byte.to_ascii_lowercase());
    (name.len() < size_of::<u128>()).then(|| name.iter().fold(1, append))
}

#[cold]
fn unknown_command(words: &[&[u8]]) -> Error {
    let mut shown = String::new();
    for word in &words[1..] {
        let Some(room @ 1..) = 128_usize.checked_sub(shown.len()) else { break };
        shown += &format!("'{}' ", excerpt(&word[..word.len().min(room)]));
    }
    Error::new(format_args!("unknown command '{}', with args beginning with: {shown}", excerpt(words[0])))
}

pub(super) fn help(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let container = cx.engine.table.get(args[0]).ok_or_else(|| unknown_command(args))?;
    reply.array(1 + 2 * container.subcommands.len());
    reply.simple(format!(
        "{} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:",
        container.name.to_uppercase()
    ));
    for subcommand in container.subcommands {
        reply.simple(format!("{} {}", subcommand.short_name().to_uppercase(), subcommand.syntax).trim_end());
        reply.simple(format!("    {}", subcommand.summary));
    }
    Ok(())
}
