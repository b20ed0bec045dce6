//! Passwords and users that are kept in files of their own, such as mounted Secrets.

use std::io;
use std::path::{Path, PathBuf};

use crate::lines::read_text;
use crate::load::{LoadError, unreadable};
use crate::table::Config;

/// A user that the deployment itself logs in as. `system-passwords-dir` has a file for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SystemUser {
    /// Replicas, and the source of a slot migration. Its password is also the key of the cluster bus.
    Replication,
    Sentinel,
    Operator,
}

impl SystemUser {
    /// All of them.
    pub const ALL: [Self; 3] = [Self::Replication, Self::Sentinel, Self::Operator];

    /// What their names start with, and no application's may.
    pub const PREFIX: &str = "redoubt-";

    /// The name to give to `AUTH`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Replication => "redoubt-replication",
            Self::Sentinel => "redoubt-sentinel",
            Self::Operator => "redoubt-operator",
        }
    }

    /// The name of the file that holds its password.
    pub fn file_name(self) -> &'static str {
        &self.name()[Self::PREFIX.len()..]
    }
}

/// What the files held at one moment. Each list has the current password first, then any previous one.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Credentials {
    default: Vec<Vec<u8>>,
    system: [Vec<Vec<u8>>; 3],
    /// The text of `users-file`.
    pub users: Vec<u8>,
}

/// Where the credentials are. It can be taken to another thread to read them again.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct CredentialFiles {
    password: Option<PathBuf>,
    previous_password: Option<PathBuf>,
    system_passwords: Option<PathBuf>,
    users: Option<PathBuf>,
}

impl CredentialFiles {
    /// Whether no directive names a file.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Reads them all, or fails.
    pub fn read(&self) -> Result<Credentials, LoadError> {
        let mut credentials = Credentials::default();
        if let Some(path) = &self.password {
            credentials.default = read_passwords(path, self.previous_password.as_deref())?;
        }
        if let Some(folder) = &self.system_passwords {
            for user in SystemUser::ALL {
                let path = folder.join(user.file_name());
                credentials.system[user as usize] =
                    read_passwords(&path, Some(&path.with_extension("previous")))?;
            }
        }
        if let Some(path) = &self.users {
            credentials.users = read_text(path).map_err(unreadable(path))?;
        }
        Ok(credentials)
    }
}

impl Config {
    /// The password in `password-file`, then the one in `previous-password-file`; none without those.
    pub fn file_passwords(&self) -> &[Vec<u8>] {
        &self.credentials.default
    }

    /// The current and the previous password of `user`; none without `system-passwords-dir`.
    pub fn system_passwords(&self, user: SystemUser) -> &[Vec<u8>] {
        &self.credentials.system[user as usize]
    }

    /// Whether the system users exist, and alone may change the topology.
    #[inline]
    pub fn has_system_users(&self) -> bool {
        !self.system_passwords_dir.is_empty()
    }

    /// The user, unless it is the default one, and the passwords with which this node logs in to a peer to do
    /// the work of `role`. Directives such as `masterauth` come before these.
    pub fn peer_login(&self, role: SystemUser) -> (Option<&'static str>, &[Vec<u8>]) {
        match self.has_system_users() {
            true => (Some(role.name()), self.system_passwords(role)),
            false => (None, self.file_passwords()),
        }
    }

    /// The files that the directives name.
    pub fn credential_files(&self) -> CredentialFiles {
        let path = |name: &String| (!name.is_empty()).then(|| self.dir.join(name));
        CredentialFiles {
            password: path(&self.password_file),
            previous_password: path(&self.previous_password_file),
            system_passwords: path(&self.system_passwords_dir),
            users: path(&self.users_file),
        }
    }

    pub(crate) fn read_credentials(&mut self) -> Result<(), LoadError> {
        let files = self.credential_files();
        let has_users = files.users.is_some() || files.system_passwords.is_some();
        let conflict = match files.password {
            None if files.previous_password.is_some() => "previous-password-file needs password-file as well",
            Some(_) if !self.requirepass.is_empty() => "set either requirepass or password-file, not both",
            _ if has_users && !self.aclfile.is_empty() => {
                "aclfile cannot be used with users-file or system-passwords-dir; move its users to users-file"
            }
            _ => return files.read().map(|credentials| self.credentials = credentials),
        };
        Err(LoadError::Conflict(conflict))
    }
}

fn read_passwords(current: &Path, previous: Option<&Path>) -> Result<Vec<Vec<u8>>, LoadError> {
    // Taking an empty file as "no password" would open the server to everyone.
    let password =
        read_password(current).and_then(|password| password.ok_or_else(|| io::Error::other("it is empty")));
    let mut passwords = vec![password.map_err(unreadable(current))?];
    if let Some(path) = previous {
        match read_password(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            password => passwords.extend(password.map_err(unreadable(path))?),
        }
    }
    Ok(passwords)
}

/// The file's text, less the line breaks that an editor or `echo` leaves at its end.
fn read_password(path: &Path) -> io::Result<Option<Vec<u8>>> {
    let mut password = read_text(path)?;
    while password.pop_if(|last| *last == b'\n').is_some() {}
    Ok(Some(password).filter(|password| !password.is_empty()))
}
