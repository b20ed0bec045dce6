//! A set of commands, keys and channels. A command runs if one selector of its user allows all of it.

use redoubt_config::{ChannelsDefault, Config};
use redoubt_resp::glob_match;

use crate::{Access, Categories, Command, Table, parse};

/// Why a rule is refused. The wording is Redis's.
pub(super) type RuleResult<T = ()> = Result<T, &'static str>;

pub(super) const SYNTAX: &str = "Syntax error";
const UNKNOWN: &str = "Unknown command or category name in ACL";

#[derive(Clone)]
pub(super) struct Selector {
    /// What holds for a command that no rule covers.
    allows_unlisted: bool,
    /// The last rule that covers a command decides.
    rules: Vec<Rule>,
    keys: Patterns<(Vec<u8>, KeyRights)>,
    channels: Patterns<Vec<u8>>,
}

#[derive(Clone)]
enum Patterns<T> {
    All,
    Only(Vec<T>),
}

#[derive(Clone)]
struct Rule {
    allows: bool,
    target: Target,
}

#[derive(Clone, PartialEq)]
enum Target {
    Category(Categories),
    /// A command with its subcommands, or one subcommand.
    Command(&'static str),
    /// A command, when its first argument is this one.
    FirstArgument(&'static str, Vec<u8>),
}

bitflags::bitflags! {
    #[derive(Clone, Copy, PartialEq)]
    struct KeyRights: u8 {
        const R = 1;
        const W = 1 << 1;
    }
}

impl Selector {
    /// Allows nothing, but for the channels of `acl-pubsub-default`.
    pub fn new(config: &Config) -> Self {
        let channels = match config.acl_pubsub_default {
            ChannelsDefault::AllChannels => Patterns::All,
            ChannelsDefault::ResetChannels => Patterns::Only(Vec::new()),
        };
        Self { allows_unlisted: false, rules: Vec::new(), keys: Patterns::Only(Vec::new()), channels }
    }

    pub fn unrestricted() -> Self {
        Self { allows_unlisted: true, rules: Vec::new(), keys: Patterns::All, channels: Patterns::All }
    }

    #[inline]
    pub fn is_unrestricted(&self) -> bool {
        self.allows_unlisted
            && self.rules.is_empty()
            && matches!((&self.keys, &self.channels), (Patterns::All, Patterns::All))
    }

    pub fn allows_command(&self, command: &Command, words: &[&[u8]]) -> bool {
        let covers = |rule: &&Rule| match &rule.target {
            Target::Category(category) => command.categories.contains(*category),
            Target::Command(name) => is_within(command.name, name),
            Target::FirstArgument(name, first) => {
                command.name == *name && words.get(1).is_some_and(|word| word.eq_ignore_ascii_case(first))
            }
        };
        self.rules.iter().rfind(covers).map_or(self.allows_unlisted, |rule| rule.allows)
    }

    pub fn allows_key(&self, key: &[u8], access: Access) -> bool {
        let Patterns::Only(patterns) = &self.keys else { return true };
        let mut needed = KeyRights::empty();
        needed.set(KeyRights::R, access.contains(Access::ACCESS));
        needed.set(KeyRights::W, access.intersects(Access::UPDATE | Access::INSERT | Access::DELETE));
        patterns.iter().any(|(pattern, rights)| rights.contains(needed) && glob_match(pattern, key))
    }

    pub fn reads_all_keys(&self) -> bool {
        let Patterns::Only(patterns) = &self.keys else { return true };
        patterns.iter().any(|(pattern, rights)| pattern == b"*" && rights.contains(KeyRights::R))
    }

    /// A subscription to a pattern is allowed only by that very pattern.
    pub fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        let Patterns::Only(patterns) = &self.channels else { return true };
        patterns.iter().any(|pattern| if is_pattern { pattern == name } else { glob_match(pattern, name) })
    }

    /// Applies one rule about commands, keys or channels.
    pub fn apply(&mut self, rule: &[u8], table: &Table) -> RuleResult {
        match (rule.to_ascii_lowercase().as_slice(), rule) {
            (b"allkeys" | b"~*", _) => self.keys = Patterns::All,
            (b"resetkeys", _) => self.keys = Patterns::Only(Vec::new()),
            (b"allchannels" | b"&*", _) => self.channels = Patterns::All,
            (b"resetchannels", _) => self.channels = Patterns::Only(Vec::new()),
            (b"allcommands" | b"+@all", _) => (self.allows_unlisted, self.rules) = (true, Vec::new()),
            (b"nocommands" | b"-@all", _) => (self.allows_unlisted, self.rules) = (false, Vec::new()),
            ([sign @ (b'+' | b'-'), name @ ..], _) => self.add_rule(Rule::parse(*sign == b'+', name, table)?),
            (_, [b'~' | b'%', ..]) => self.add_keys(rule)?,
            (_, [b'&', pattern @ ..]) => self.add_channels(pattern)?,
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    fn add_rule(&mut self, rule: Rule) {
        self.rules.retain(|earlier| match (&earlier.target, &rule.target) {
            (Target::Command(earlier) | Target::FirstArgument(earlier, _), Target::Command(name)) => {
                !is_within(earlier, name)
            }
            (earlier, target) => earlier != target,
        });
        self.rules.push(rule);
        let needless = self.rules.iter().take_while(|rule| rule.allows == self.allows_unlisted).count();
        self.rules.drain(..needless);
    }

    fn add_keys(&mut self, rule: &[u8]) -> RuleResult {
        let Patterns::Only(patterns) = &mut self.keys else {
            return Err(
                "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have \
                        any effect. Try 'resetkeys' to start with an empty list of patterns",
            );
        };
        let (prefix, pattern) = rule.split_at(rule.iter().position(|&byte| byte == b'~').ok_or(SYNTAX)?);
        let right = |letter: &u8| KeyRights::from_name(&char::from(letter.to_ascii_uppercase()).to_string());
        let rights = match prefix {
            [] => KeyRights::all(),
            [_] => return Err(SYNTAX),
            [_, letters @ ..] => letters.iter().map(right).collect::<Option<_>>().ok_or(SYNTAX)?,
        };
        let pattern = one_word(&pattern[1..])?;
        let known = patterns.iter().position(|(known, _)| *known == pattern);
        let rights = known.map_or(rights, |at| patterns[at].1 | rights);
        match known {
            _ if pattern == b"*" && rights.is_all() => self.keys = Patterns::All,
            Some(at) => patterns[at].1 = rights,
            None => patterns.push((pattern, rights)),
        }
        Ok(())
    }

    fn add_channels(&mut self, pattern: &[u8]) -> RuleResult {
        let Patterns::Only(patterns) = &mut self.channels else {
            return Err(
                "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not \
                        have any effect. Try 'resetchannels' to start with an empty list of channels",
            );
        };
        let pattern = one_word(pattern)?;
        if !patterns.contains(&pattern) {
            patterns.push(pattern);
        }
        Ok(())
    }

    /// The rules that make this selector, whatever the configuration.
    pub fn rules(&self) -> Vec<Vec<u8>> {
        let reset = matches!(self.channels, Patterns::Only(_)).then(|| b"resetchannels".to_vec());
        [self.key_rules(), reset.into_iter().collect(), self.channel_rules(), self.command_rules()].concat()
    }

    pub fn command_rules(&self) -> Vec<Vec<u8>> {
        let sign = |allows| if allows { "+" } else { "-" }.as_bytes();
        let spelt = |Rule { allows, target }: &Rule| match target {
            Target::Category(category) => {
                [sign(*allows), b"@", category_names(*category).concat().as_bytes()].concat()
            }
            Target::Command(name) => [sign(*allows), name.as_bytes()].concat(),
            Target::FirstArgument(name, first) => [sign(*allows), name.as_bytes(), b"|", first].concat(),
        };
        std::iter::once([sign(self.allows_unlisted), b"@all"].concat())
            .chain(self.rules.iter().map(spelt))
            .collect()
    }

    pub fn key_rules(&self) -> Vec<Vec<u8>> {
        let Patterns::Only(patterns) = &self.keys else { return vec![b"~*".into()] };
        let prefix = |rights| match rights {
            KeyRights::R => "%R~",
            KeyRights::W => "%W~",
            _ => "~",
        };
        patterns.iter().map(|(pattern, rights)| [prefix(*rights).as_bytes(), pattern].concat()).collect()
    }

    pub fn channel_rules(&self) -> Vec<Vec<u8>> {
        let Patterns::Only(patterns) = &self.channels else { return vec![b"&*".into()] };
        patterns.iter().map(|pattern| [b"&", pattern.as_slice()].concat()).collect()
    }
}

impl Rule {
    /// Reads what follows the sign: `@category`, `command`, `container|subcommand` or `command|argument`.
    fn parse(allows: bool, name: &[u8], table: &Table) -> RuleResult<Self> {
        let target = if let Some(category) = name.strip_prefix(b"@") {
            Target::Category(category_named(category).ok_or(UNKNOWN)?)
        } else if let Some(command) = table.declared(name) {
            Target::Command(command.name)
        } else {
            let bar = name.iter().rposition(|&byte| byte == b'|').filter(|_| allows).ok_or(UNKNOWN)?;
            match (table.declared(&name[..bar]).ok_or(UNKNOWN)?, &name[bar + 1..]) {
                (command, _) if command.name.contains('|') => {
                    return Err("Allowing first-arg of a subcommand is not supported");
                }
                (_, []) => return Err(SYNTAX),
                // Redis takes any word after DEBUG, and has more of them than we do.
                (command, _) if !command.subcommands.is_empty() && command.name != "debug" => {
                    return Err(UNKNOWN);
                }
                (command, first) => Target::FirstArgument(command.name, one_word(first)?),
            }
        };
        Ok(Self { allows, target })
    }
}

/// The category called `name`, in any letter case.
pub(super) fn category_named(name: &[u8]) -> Option<Categories> {
    Categories::all().iter_names().find(|(known, _)| parse::is(name, known)).map(|(_, category)| category)
}

pub(super) fn category_names(categories: Categories) -> Vec<String> {
    categories.iter_names().map(|(name, _)| name.to_ascii_lowercase()).collect()
}

/// Whether `command` is `container`, or one of its subcommands.
pub(super) fn is_within(command: &str, container: &str) -> bool {
    command.strip_prefix(container).is_some_and(|rest| rest.is_empty() || rest.starts_with('|'))
}

/// Rules are saved with spaces between them, so none may hold one.
pub(super) fn one_word(word: &[u8]) -> RuleResult<Vec<u8>> {
    if word.iter().any(|byte| b" \t\n\x0b\x0c\r\0".contains(byte)) { Err(SYNTAX) } else { Ok(word.to_vec()) }
}
