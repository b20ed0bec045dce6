//! Reading the files of passwords and users again, so that they rotate without a restart.

use std::time::Duration;

use redoubt_config::{Config, CredentialFiles};

use crate::jobs::Mailbox;

const CHECK_PERIOD: Duration = Duration::from_secs(1);

/// Where the files are, and when to look at them.
pub struct CredentialWatch {
    files: CredentialFiles,
    /// In uptime. It is never due while a check runs.
    next_check: Duration,
}

impl CredentialWatch {
    pub fn new(config: &Config) -> Self {
        Self { files: config.credential_files(), next_check: Duration::ZERO }
    }

    /// Has the files read in the background, if that is due.
    pub fn check(&mut self, mailbox: &Mailbox, now: Duration) {
        if now < self.next_check || self.files.is_empty() {
            return;
        }
        self.next_check = Duration::MAX;
        let files = self.files.clone();
        mailbox.spawn(
            move || files.read().map_err(std::io::Error::other),
            |shell, engine, read| {
                shell.credentials.next_check = engine.clock.uptime() + CHECK_PERIOD;
                engine.use_credentials(shell, read.map_err(|error| error.to_string()));
            },
        );
    }
}
