//! Directives by name: finding one, and reading or changing its value in a [`Config`].

use std::collections::BTreeMap;
use std::sync::LazyLock;

use crate::lines::quote;
use crate::no_effect::{self, Shape};
use crate::table::{self, Config};

/// One directive's name, default and rules.
pub struct Directive {
    pub(crate) name: &'static str,
    pub(crate) aliases: &'static [&'static str],
    pub(crate) default: &'static str,
    pub(crate) flags: Flags,
    pub(crate) slot: Slot,
}

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    pub(crate) struct Flags: u8 {
        const LIVE = 1;
        const SENSITIVE = 1 << 1;
        const PROTECTED = 1 << 2;
        const HIDDEN = 1 << 3;
    }
}

type Setter = fn(&mut Config, &[Vec<u8>]) -> Result<(), String>;

/// Where a directive's value is kept.
pub(crate) enum Slot {
    Field { set: Setter, show: fn(&Config) -> Vec<u8>, lines: fn(&Config) -> Vec<String> },
    NoEffect(Shape),
}

static ALL: LazyLock<Vec<Directive>> =
    LazyLock::new(|| table::directives().into_iter().chain(no_effect::directives()).collect());

static BY_NAME: LazyLock<BTreeMap<&'static [u8], &'static Directive>> = LazyLock::new(|| {
    ALL.iter().flat_map(|directive| directive.names().map(move |name| (name.as_bytes(), directive))).collect()
});

impl Directive {
    /// Every directive, those with no effect included.
    pub fn all() -> &'static [Self] {
        &ALL
    }

    /// The directive with this name or alias, in any letter case.
    pub fn find(name: &[u8]) -> Option<&'static Self> {
        BY_NAME.get(name.to_ascii_lowercase().as_slice()).copied()
    }

    /// The valid name that `misspelt` is most like.
    pub fn nearest_name(misspelt: &str) -> &'static str {
        let misspelt = misspelt.to_ascii_lowercase();
        ALL.iter()
            .flat_map(Self::names)
            .chain(["include", "user", "rename-command", "sentinel"])
            .min_by_key(|name| strsim::osa_distance(name, &misspelt))
            .expect("the list of names is not empty")
    }

    /// The main name, in lower case.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// The main name, then the aliases.
    pub fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        std::iter::once(self.name).chain(self.aliases.iter().copied())
    }

    /// Whether it can change without a restart.
    pub fn is_live(&self) -> bool {
        self.flags.contains(Flags::LIVE)
    }

    /// Whether its value must stay out of logs.
    pub fn is_sensitive(&self) -> bool {
        self.flags.contains(Flags::SENSITIVE)
    }

    /// Whether changing it needs `enable-protected-configs`.
    pub fn is_protected(&self) -> bool {
        self.flags.contains(Flags::PROTECTED)
    }

    /// False for a directive that is accepted only for compatibility.
    pub fn has_effect(&self) -> bool {
        matches!(self.slot, Slot::Field { .. })
    }

    /// Its value in `config`, as `CONFIG GET` shows it.
    pub fn value(&self, config: &Config) -> Vec<u8> {
        match self.slot {
            Slot::Field { show, .. } => show(config),
            Slot::NoEffect(_) => {
                config.no_effect.get(self.name).cloned().unwrap_or_else(|| self.default.into())
            }
        }
    }

    /// Sets it from the words that follow its name. An error leaves `config` as it was.
    pub(crate) fn set(&self, config: &mut Config, words: &[Vec<u8>]) -> Result<(), String> {
        match self.slot {
            Slot::Field { set, .. } => set(config, words),
            Slot::NoEffect(shape) => {
                config.no_effect.insert(self.name, shape.normalize(words, self.default)?);
                Ok(())
            }
        }
    }

    /// The lines of a file that give it its value in `config`.
    pub(crate) fn lines(&self, config: &Config) -> Vec<String> {
        let values = match self.slot {
            Slot::Field { lines, .. } => lines(config),
            Slot::NoEffect(_) => vec![quote(&self.value(config))],
        };
        values.iter().map(|value| format!("{} {value}", self.name)).collect()
    }
}

/// Why a directive could not be set. The messages are those of `CONFIG SET`.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SetError {
    /// No directive has this name.
    #[error("Unknown option or number of arguments for CONFIG SET - '{0}'")]
    Unknown(String),
    /// The value is wrong, or the directive cannot be changed now.
    #[error("CONFIG SET failed (possibly related to argument '{name}') - {reason}")]
    Refused {
        /// The directive, as it was spelt.
        name: String,
        /// What is wrong.
        reason: String,
    },
}

impl Default for Config {
    fn default() -> Self {
        let mut config = Self::blank();
        for directive in ALL.iter().filter(|directive| directive.has_effect()) {
            // The one default that can fail is `dir`, when the working folder is gone; it then stays empty.
            let outcome = directive.set(&mut config, &[directive.default.into()]);
            debug_assert!(outcome.is_ok() || directive.name == "dir", "bad default for {}", directive.name);
        }
        config
    }
}

impl std::fmt::Debug for Config {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let shown = ALL.iter().filter(|directive| directive.has_effect() && !directive.is_sensitive());
        let entries = shown.map(|directive| (directive.name, quote(&directive.value(self))));
        formatter.debug_map().entries(entries).finish()
    }
}

impl Config {
    /// The names and values that match a glob, as `CONFIG GET` lists them.
    pub fn get(&self, pattern: &[u8]) -> Vec<(&'static str, Vec<u8>)> {
        let pattern = pattern.to_ascii_lowercase();
        let matches = |directive: &Directive, name: &str| {
            if directive.flags.contains(Flags::HIDDEN) {
                name.as_bytes() == pattern
            } else {
                redoubt_resp::glob_match(&pattern, name.as_bytes())
            }
        };
        ALL.iter()
            .flat_map(|directive| directive.names().map(move |name| (directive, name)))
            .filter(|(directive, name)| matches(directive, name))
            .map(|(directive, name)| (name, directive.value(self)))
            .collect()
    }

    /// Sets any directive, live or not, from a value as `CONFIG SET` takes it.
    pub fn set(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<(), SetError> {
        let spelt = || String::from_utf8_lossy(name.as_ref()).into_owned();
        let directive = Directive::find(name.as_ref()).ok_or_else(|| SetError::Unknown(spelt()))?;
        directive
            .set(self, &[value.as_ref().to_vec()])
            .map_err(|reason| SetError::Refused { name: spelt(), reason })
    }

    /// The directives whose value here differs from that in `other`.
    pub fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'static Directive> + 'a {
        ALL.iter().filter(|directive| directive.value(self) != directive.value(other))
    }

    /// The directives that were given but have no effect, for the log to list once.
    pub fn given_without_effect(&self) -> Vec<&'static str> {
        self.no_effect.keys().copied().collect()
    }
}
