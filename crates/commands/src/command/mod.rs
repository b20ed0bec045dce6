//! How a command is declared. Dispatch, slot routing, ACLs, HELP and COMMAND all read the one declaration.

mod keys;
mod labels;
mod table;
pub mod tips;

pub use keys::{Access, KeyFinder, KeySpec, Span, Start};
pub use labels::{Categories, Flags, Group};
use redoubt_resp::{Args, Reply};
pub use table::{Family, Table};

use crate::{Context, Engine, Result};

/// Runs a command whose arity has been checked.
pub type Handler = fn(&mut Context<'_>, &Args<'_>, &mut Reply) -> Result;

/// Works out the flags of a command that depend on its arguments, as a script's do, from the declared ones.
pub type FlagFinder = fn(&mut Engine, &Args<'_>, Flags) -> Flags;

/// How many words a command has, its name included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arity {
    Exactly(usize),
    AtLeast(usize),
}

impl Arity {
    /// Whether a command may have `words` words.
    #[inline]
    pub fn admits(self, words: usize) -> bool {
        match self {
            Self::Exactly(arity) => words == arity,
            Self::AtLeast(arity) => words >= arity,
        }
    }
}

/// A command or a subcommand.
#[derive(Clone, Copy)]
pub struct Command {
    /// In lower case. In the table, a subcommand's is `container|subcommand`.
    pub name: &'static str,
    pub arity: Arity,
    pub handler: Handler,
    pub flags: Flags,
    /// In the table, this includes what the flags and the group imply.
    pub categories: Categories,
    pub key_specs: &'static [KeySpec],
    pub key_finder: Option<KeyFinder>,
    pub flag_finder: Option<FlagFinder>,
    /// Hints for cluster clients, such as `request_policy:all_shards`.
    pub tips: &'static [&'static str],
    /// The arguments, in the notation `key [NX|XX] [COUNT count] member [member ...]`.
    pub syntax: &'static str,
    pub summary: &'static str,
    pub subcommands: &'static [Command],
    /// Set by the table, from the command's family.
    pub group: Group,
    /// Set by the table: a small number that no other command or subcommand has.
    pub id: usize,
    /// Set by the table: the id under which its calls are counted.
    pub counted_as: usize,
}

impl Command {
    /// A command with no flags and no keys.
    pub const fn new(name: &'static str, arity: Arity, handler: Handler) -> Self {
        Self {
            name,
            arity,
            handler,
            flags: Flags::empty(),
            categories: Categories::empty(),
            key_specs: &[],
            key_finder: None,
            flag_finder: None,
            tips: &[],
            syntax: "",
            summary: "",
            subcommands: &[],
            group: Group::Server,
            id: 0,
            counted_as: 0,
        }
    }

    /// A command that only holds subcommands. The table adds HELP, and merges containers of the same name.
    pub const fn container(name: &'static str, subcommands: &'static [Self]) -> Self {
        Self::new(name, Arity::AtLeast(2), table::help).subcommands(subcommands)
    }

    /// Gives subcommands to a command that also runs by itself.
    pub const fn subcommands(self, subcommands: &'static [Self]) -> Self {
        Self { subcommands, ..self }
    }

    /// Describes the arguments, and says in a sentence what the command does.
    pub const fn doc(self, syntax: &'static str, summary: &'static str) -> Self {
        Self { syntax, summary, ..self }
    }

    /// Adds flags.
    pub const fn flags(mut self, mut flags: &[Flags]) -> Self {
        while let [first, rest @ ..] = flags {
            (self.flags, flags) = (self.flags.union(*first), rest);
        }
        self
    }

    /// Adds an ACL category that neither the flags nor the group imply.
    pub const fn category(self, category: Categories) -> Self {
        Self { categories: self.categories.union(category), ..self }
    }

    /// Says where the keys are.
    pub const fn keys(self, key_specs: &'static [KeySpec]) -> Self {
        Self { key_specs, ..self }
    }

    /// Finds the keys by parsing, where specifications cannot say it all. They are then only for COMMAND.
    pub const fn key_finder(self, finder: KeyFinder) -> Self {
        Self { key_finder: Some(finder), ..self }
    }

    /// Lets the flags depend on the arguments.
    pub const fn flag_finder(self, finder: FlagFinder) -> Self {
        Self { flag_finder: Some(finder), ..self }
    }

    /// Gives hints to cluster clients.
    pub const fn tips(self, tips: &'static [&'static str]) -> Self {
        Self { tips, ..self }
    }

    /// The name without the container's.
    pub fn short_name(&self) -> &'static str {
        self.name.rsplit('|').next().unwrap_or(self.name)
    }

    /// The subcommand called `name`, in any letter case.
    pub fn subcommand(&self, name: &[u8]) -> Option<&'static Self> {
        self.subcommands.iter().find(|subcommand| crate::parse::is(name, subcommand.short_name()))
    }
}
