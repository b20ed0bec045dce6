//! One user: its passwords and its selectors, and the rules that describe them.

use redoubt_config::Config;
use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use super::DEFAULT_NAME;
use super::selector::{RuleResult, SYNTAX, Selector, one_word};
use crate::{Table, excerpt};

type PasswordHash = [u8; 32];

#[derive(Clone)]
pub(super) struct User {
    pub name: String,
    pub is_enabled: bool,
    pub needs_no_password: bool,
    /// `sanitize-payload` or its opposite. It is only remembered, since every payload is checked.
    sanitizing: Option<&'static str>,
    passwords: Vec<PasswordHash>,
    pub root: Selector,
    pub other_selectors: Vec<Selector>,
}

/// Why a list of rules is refused.
#[derive(Debug, thiserror::Error)]
pub(super) enum RuleError {
    #[error("Unmatched parenthesis in acl selector starting at '{0}'.")]
    Unmatched(String),
    #[error("Error in ACL SETUSER modifier '{rule}': {reason}")]
    Invalid { rule: String, reason: &'static str },
}

impl User {
    /// A user who is disabled, and allowed nothing.
    pub fn new(name: &str, config: &Config) -> Self {
        Self {
            name: name.into(),
            is_enabled: false,
            needs_no_password: false,
            sanitizing: None,
            passwords: Vec::new(),
            root: Selector::new(config),
            other_selectors: Vec::new(),
        }
    }

    /// As [`User::new`], for a name from outside.
    pub fn named(name: &[u8], config: &Config) -> RuleResult<Self> {
        one_word(name).or(Err("Usernames can't contain spaces or null characters"))?;
        Ok(Self::new(str::from_utf8(name).or(Err("Usernames must be UTF-8 text"))?, config))
    }

    /// The default user, where no rule describes it.
    pub fn default_user(config: &Config) -> Self {
        let mut user =
            Self { is_enabled: true, root: Selector::unrestricted(), ..Self::new(DEFAULT_NAME, config) };
        user.set_only_password(&config.requirepass);
        user
    }

    /// An empty password means that none is needed.
    pub fn set_only_password(&mut self, password: &[u8]) {
        self.set_passwords(&[password][..usize::from(!password.is_empty())]);
    }

    /// With no passwords, none is needed.
    pub fn set_passwords(&mut self, passwords: &[impl AsRef<[u8]>]) {
        (self.needs_no_password, self.passwords) = (true, Vec::new());
        passwords.iter().for_each(|password| self.add_password(hash(password.as_ref())));
    }

    /// Whether `password` opens this user. The time taken says nothing about the right one.
    pub fn accepts(&self, password: &[u8]) -> bool {
        let given = hash(password);
        let matches = self.passwords.iter().fold(Choice::from(0), |found, known| found | known.ct_eq(&given));
        self.is_enabled && (self.needs_no_password || matches.into())
    }

    pub fn selectors(&self) -> impl Iterator<Item = &Selector> {
        std::iter::once(&self.root).chain(&self.other_selectors)
    }

    /// The user that results from some rules. A selector in parentheses may span several words.
    pub fn with_rules(
        mut self,
        mut words: &[impl AsRef<[u8]>],
        table: &Table,
        config: &Config,
    ) -> Result<Self, RuleError> {
        while let Some(first) = words.first().map(AsRef::as_ref) {
            let closes =
                |word: &_| !first.starts_with(b"(") || <_ as AsRef<[u8]>>::as_ref(word).ends_with(b")");
            let last =
                words.iter().position(closes).ok_or_else(|| RuleError::Unmatched(excerpt(first).into()))?;
            let rule = words[..=last].iter().map(AsRef::as_ref).collect::<Vec<_>>().join(&b' ');
            self.apply(&rule, table, config)
                .map_err(|reason| RuleError::Invalid { rule: shown(&rule), reason })?;
            words = &words[last + 1..];
        }
        Ok(self)
    }

    fn apply(&mut self, rule: &[u8], table: &Table, config: &Config) -> RuleResult {
        match (rule.to_ascii_lowercase().as_slice(), rule) {
            (b"", _) => {}
            (b"on", _) => self.is_enabled = true,
            (b"off", _) => self.is_enabled = false,
            (b"sanitize-payload", _) => self.sanitizing = Some("sanitize-payload"),
            (b"skip-sanitize-payload", _) => self.sanitizing = Some("skip-sanitize-payload"),
            (b"nopass", _) => (self.needs_no_password, self.passwords) = (true, Vec::new()),
            (b"resetpass", _) => (self.needs_no_password, self.passwords) = (false, Vec::new()),
            (b"clearselectors", _) => self.other_selectors.clear(),
            (b"reset", _) => *self = Self::new(&self.name, config),
            (_, [b'>', password @ ..]) => self.add_password(hash(password)),
            (_, [b'#', digits @ ..]) => self.add_password(parse_hash(digits)?),
            (_, [b'<', password @ ..]) => self.remove_password(hash(password))?,
            (_, [b'!', digits @ ..]) => self.remove_password(parse_hash(digits)?)?,
            (_, [b'(', rules @ .., b')']) => {
                let mut selector = Selector::new(config);
                let mut rules = rules.split(u8::is_ascii_whitespace).filter(|rule| !rule.is_empty());
                // In a saved file, a rule that ends in a parenthesis would end the selector.
                rules.try_for_each(|rule| {
                    if rule.ends_with(b")") { Err(SYNTAX) } else { selector.apply(rule, table) }
                })?;
                self.other_selectors.push(selector);
            }
            _ => self.root.apply(rule, table)?,
        }
        Ok(())
    }

    fn add_password(&mut self, password: PasswordHash) {
        self.needs_no_password = false;
        if !self.passwords.contains(&password) {
            self.passwords.push(password);
        }
    }

    fn remove_password(&mut self, password: PasswordHash) -> RuleResult {
        let at = self.passwords.iter().position(|known| *known == password);
        self.passwords
            .remove(at.ok_or("The password you are trying to remove from the user does not exist")?);
        Ok(())
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let state = if self.is_enabled { "on" } else { "off" };
        [Some(state), self.needs_no_password.then_some("nopass"), self.sanitizing]
            .into_iter()
            .flatten()
            .collect()
    }

    pub fn password_hashes(&self) -> impl ExactSizeIterator<Item = String> {
        self.passwords.iter().map(hex::encode)
    }

    /// `user`, the name, and the rules that make this user. Each selector is one word, spaces and all.
    pub fn description(&self) -> Vec<Vec<u8>> {
        let mut words: Vec<Vec<u8>> =
            ["user", &self.name].into_iter().chain(self.flags()).map(Vec::from).collect();
        words.extend(self.password_hashes().map(|digits| format!("#{digits}").into_bytes()));
        words.extend(self.root.rules());
        let enclosed = |selector: &Selector| [b"(", selector.rules().join(&b' ').as_slice(), b")"].concat();
        words.extend(self.other_selectors.iter().map(enclosed));
        words
    }
}

fn hash(password: &[u8]) -> PasswordHash {
    Sha256::digest(password).into()
}

fn parse_hash(digits: &[u8]) -> RuleResult<PasswordHash> {
    let mut hash = [0; 32];
    let is_valid =
        !digits.iter().any(u8::is_ascii_uppercase) && hex::decode_to_slice(digits, &mut hash).is_ok();
    is_valid.then_some(hash).ok_or(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters",
    )
}

/// A rule as an error may quote it. Errors about files reach the log, so passwords are left out.
fn shown(rule: &[u8]) -> String {
    let words = rule.split(|&byte| byte == b' ').map(|word| match word {
        [sign @ (b'>' | b'<'), ..] | [b'(', sign @ (b'>' | b'<'), ..] => format!("{}...", char::from(*sign)),
        _ => excerpt(word).into(),
    });
    words.take(if matches!(rule, [b'>' | b'<', ..]) { 1 } else { 32 }).collect::<Vec<_>>().join(" ")
}
