//! Users on disk: the `user` lines of the configuration, and the `aclfile`.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use redoubt_config::{Config, ExtraLines, Line, LoadError, Origin, quote, read_text, replace_file};

use super::user::{RuleError, User};
use super::{Acl, DEFAULT_NAME, Users};
use crate::Table;

/// The users that a configuration describes, the default one included.
pub(super) fn load(config: &Config, table: &Table) -> Result<Users, LoadError> {
    let lines = &config.sources.users;
    let users = if config.aclfile.is_empty() {
        read_lines(lines, config, table)?
    } else if let Some(line) = lines.first() {
        return Err(line.error("users cannot be declared both here and in an aclfile; move this line there"));
    } else {
        read_lines(&acl_file_lines(config)?, config, table)?
    };
    Ok(completed(users, config))
}

fn completed(mut users: Users, config: &Config) -> Users {
    let default = users.entry(DEFAULT_NAME.into()).or_insert_with(|| User::default_user(config));
    // The files always win, or a password that was once saved with the user would outlive its rotation.
    if !config.file_passwords().is_empty() {
        default.set_passwords(config.file_passwords());
    }
    users
}

/// A file declares a user once. A later file, such as the `state-file`, may declare it anew.
fn read_lines<'a>(
    lines: impl IntoIterator<Item = &'a Line>,
    config: &Config,
    table: &Table,
) -> Result<Users, LoadError> {
    let mut users = Users::new();
    let mut origins = BTreeSet::new();
    for line in lines {
        let user = read_user(line, config, table)?;
        let file = match &line.origin {
            Origin::File { path, .. } => Some(path),
            Origin::CommandLine => None,
        };
        if !origins.insert((user.name.clone(), file)) {
            return Err(line.error(format_args!("Duplicate user '{}' found", user.name)));
        }
        users.insert(user.name.clone(), user);
    }
    Ok(users)
}

pub(super) fn read_user(line: &Line, config: &Config, table: &Table) -> Result<User, LoadError> {
    let user = User::named(&line.args[0], config).map_err(|reason| line.error(reason))?;
    user.with_rules(&line.args[1..], table, config).map_err(|error| match error {
        RuleError::Invalid { rule, reason } => line.error(format_args!("the rule '{rule}': {reason}")),
        unmatched => line.error(unmatched),
    })
}

fn acl_file_path(config: &Config) -> PathBuf {
    config.dir.join(&config.aclfile)
}

fn acl_file_lines(config: &Config) -> Result<Vec<Line>, LoadError> {
    let path = acl_file_path(config);
    let text = read_text(&path).map_err(|source| LoadError::Unreadable { path: path.clone(), source })?;
    acl_lines(&text, &path).collect()
}

/// Unlike the configuration, a file of users has no quoting: a quote in a password is part of it.
pub(super) fn acl_lines(text: &[u8], path: &Path) -> impl Iterator<Item = Result<Line, LoadError>> {
    text.split(|&byte| byte == b'\n').enumerate().filter_map(|(index, line)| {
        let origin = Origin::File { path: path.into(), line: index + 1 };
        match line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect::<Vec<_>>()[..] {
            [] | [[b'#', ..], ..] => None,
            [first, ref rest @ ..] if first.eq_ignore_ascii_case(b"user") && !rest.is_empty() => {
                let args = rest.iter().map(|word| word.to_vec()).collect();
                Some(Ok(Line { name: "user".into(), args, origin, from_state_file: false }))
            }
            _ => Some(Err(LoadError::Invalid {
                origin,
                reason: "a line must start with 'user' and a name".into(),
            })),
        }
    })
}

impl Acl {
    /// Replaces the `aclfile` with the present users.
    pub(super) fn save(&self, config: &Config) -> io::Result<()> {
        let lines = self.iter().flat_map(|user| [user.description().join(&b' '), b"\n".into()]);
        replace_file(&acl_file_path(config), &lines.collect::<Vec<_>>().concat())
    }

    /// The `user` lines for a rewritten configuration; none if the users have a file of their own.
    ///
    /// A user whom a load would give anyway is left out, so that later edits of `requirepass`, or of the
    /// main file beside a `state-file`, still take effect.
    pub(crate) fn config_lines(&self, config: &Config, table: &Table) -> Option<ExtraLines> {
        if !config.aclfile.is_empty() {
            return None;
        }
        let lasting = config.sources.users.iter().filter(|line| !config.rewrite_replaces(line));
        let mut given = completed(read_lines(lasting, config, table).unwrap_or_default(), config);
        let mut descriptions = Vec::new();
        given.retain(|name, _| !self.mounted.declares(name));
        for user in self.iter().filter(|user| !self.mounted.declares(&user.name)) {
            if given.remove(&user.name).is_none_or(|given| given.description() != user.description()) {
                descriptions.push(user.description());
            }
        }
        // What is left was deleted, but its line cannot be. It comes back disabled and without rights.
        descriptions.extend(given.keys().map(|name| User::new(name, config).description()));
        let line = |words: &Vec<Vec<u8>>| words.iter().map(|word| quote(word)).collect::<Vec<_>>().join(" ");
        Some(ExtraLines { name: "user", lines: descriptions.iter().map(line).collect() })
    }
}
