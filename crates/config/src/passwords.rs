//! Passwords that are kept in files of their own, such as a mounted Secret.

use std::io;
use std::path::Path;

use crate::lines::read_text;
use crate::load::{LoadError, unreadable};
use crate::table::Config;

impl Config {
    /// The password in `password-file`, then the one in `previous-password-file`; none without those.
    pub fn file_passwords(&self) -> &[Vec<u8>] {
        &self.file_passwords
    }

    /// What this node presents to its primary and its other peers: `masterauth`, or else the password
    /// in `password-file`. Empty if there is neither.
    pub fn peer_password(&self) -> &[u8] {
        self.file_passwords.first().filter(|_| self.masterauth.is_empty()).unwrap_or(&self.masterauth)
    }

    pub(crate) fn read_password_files(&mut self) -> Result<(), LoadError> {
        let conflict = |reason| Err(LoadError::Conflict(reason));
        match (self.password_file.is_empty(), self.previous_password_file.is_empty()) {
            (true, true) => return Ok(()),
            (true, false) => return conflict("previous-password-file needs password-file as well"),
            _ if !self.requirepass.is_empty() => {
                return conflict("set either requirepass or password-file, not both");
            }
            _ => {}
        }
        let path = self.dir.join(&self.password_file);
        // Taking an empty file as "no password" would open the server to everyone.
        let current =
            read_password(&path).and_then(|password| password.ok_or_else(|| io::Error::other("it is empty")));
        self.file_passwords = vec![current.map_err(unreadable(&path))?];
        if !self.previous_password_file.is_empty() {
            let path = self.dir.join(&self.previous_password_file);
            if path.try_exists().map_err(unreadable(&path))? {
                self.file_passwords.extend(read_password(&path).map_err(unreadable(&path))?);
            }
        }
        Ok(())
    }
}

/// The file's text, less the line breaks that an editor or `echo` leaves at its end.
fn read_password(path: &Path) -> io::Result<Option<Vec<u8>>> {
    let mut password = read_text(path)?;
    while password.pop_if(|last| *last == b'\n').is_some() {}
    Ok(Some(password).filter(|password| !password.is_empty()))
}
