//! The users that come from files which change while the server runs: `users-file` and the password files.
//!
//! Invariant: a line that is wrong affects only its own user, who stays as it was, or absent. It never stops a
//! start, since the file was written for servers that were running and may have been wrong for days.

use redoubt_config::{Config, Credentials, Line, LoadError, SystemUser};
use sha2::{Digest, Sha256};

use super::user::User;
use super::{Acl, DEFAULT_NAME, UserId, Users, files};
use crate::{Engine, Fields, Host, Table};

/// What the files in force have declared.
#[derive(Default)]
pub(super) struct Mounted {
    names: Vec<String>,
    /// What is wrong with the first bad line.
    mistake: Option<String>,
    /// Why the files could not be read at the last try.
    failure: Option<String>,
}

impl Mounted {
    pub fn declares(&self, name: &str) -> bool {
        self.names.iter().any(|known| known == name)
    }
}

impl Acl {
    /// Adds or replaces the users that the files declare, and gives those that they no longer do.
    pub(super) fn mount(&mut self, config: &Config, table: &Table) -> Vec<UserId> {
        let (mut users, mut names, mut mistake) = (Users::new(), Vec::new(), None);
        for line in files::acl_lines(&config.credentials.users, &config.dir.join(&config.users_file)) {
            let user = line.and_then(|line| {
                let user = application_user(&line, &names, config, table);
                names.extend(
                    str::from_utf8(&line.args[0]).ok().filter(|it| !is_reserved(it)).map(String::from),
                );
                user
            });
            match user {
                Ok(user) => drop(users.insert(user.name.clone(), user)),
                Err(error) => {
                    log::warn!("A line of users-file is left out: {error}");
                    mistake.get_or_insert(error.to_string());
                }
            }
        }
        for system in SystemUser::ALL.into_iter().filter(|_| config.has_system_users()) {
            let mut user = User::default_user(config);
            user.name = system.name().into();
            user.set_passwords(config.system_passwords(system));
            names.push(user.name.clone());
            self.put(user);
        }
        users.into_values().for_each(|user| self.put(user));
        let before = std::mem::replace(&mut self.mounted, Mounted { names, mistake, failure: None });
        let gone = before.names.iter().filter(|name| !self.mounted.declares(name));
        self.ids.iter().filter(|(name, _)| gone.clone().any(|it| it == *name)).map(|(_, &id)| id).collect()
    }
}

fn is_reserved(name: &str) -> bool {
    name == DEFAULT_NAME || name.starts_with(SystemUser::PREFIX)
}

fn application_user(
    line: &Line,
    earlier: &[String],
    config: &Config,
    table: &Table,
) -> Result<User, LoadError> {
    match files::read_user(line, config, table)? {
        User { name, .. } if is_reserved(&name) => {
            Err(line.error(format_args!("the name '{name}' is reserved")))
        }
        User { name, .. } if earlier.contains(&name) => {
            Err(line.error(format_args!("Duplicate user '{name}' found")))
        }
        user => Ok(user),
    }
}

impl Engine {
    /// Puts into force what the credential files now hold. Connections that are open stay logged in, unless
    /// their user is gone. If the files could not be read, all stays as it is.
    pub fn use_credentials(&mut self, host: &mut dyn Host, read: Result<Credentials, String>) {
        let changed = read.map(|credentials| Some(credentials).filter(|new| *new != self.config.credentials));
        let outcome = changed.and_then(|credentials| {
            let Some(credentials) = credentials else { return Ok(()) };
            let mut config = self.config.clone();
            config.credentials = credentials;
            self.reconfigure(host, config).map_err(|refusal| refusal.reason)?;
            self.adopt_users();
            log::info!("Loaded the changed passwords and users");
            Ok(())
        });
        let failure = outcome.err();
        if let Some(reason) = failure.as_ref().filter(|_| failure != self.acl.mounted.failure) {
            log::warn!("Keeping the previous passwords and users: {reason}");
        }
        self.acl.mounted.failure = failure;
    }

    fn adopt_users(&mut self) {
        if let passwords @ [_, ..] = self.config.file_passwords() {
            self.acl.users[UserId::default().0].set_passwords(passwords);
        }
        for user in self.acl.mount(&self.config, &self.table) {
            self.delete_user(user, None);
        }
        self.dismiss_revoked_listeners(None);
    }

    /// Adds to INFO whether the credential files are in force, and which.
    pub fn describe_credentials(&self, fields: &mut Fields) {
        let Mounted { mistake, failure, .. } = &self.acl.mounted;
        let problem = failure.as_ref().or(mistake.as_ref());
        fields.add("credentials_status", if problem.is_some() { "err" } else { "ok" });
        if let Some(problem) = problem {
            fields.add("credentials_error", problem);
        }
        if !self.config.users_file.is_empty() {
            fields.add("users_file_sha256", hex::encode(Sha256::digest(&self.config.credentials.users)));
        }
    }
}
