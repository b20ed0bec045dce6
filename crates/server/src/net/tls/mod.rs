//! TLS for clients and peers, by Redis's `tls-*` directives.
//!
//! The files are read again whenever they change. Connections that are open keep their session, and files
//! that do not make a usable set, as in the middle of a renewal, leave the last good one in force.

mod credentials;
mod stream;

use std::io;
use std::time::Duration;

use credentials::{Credentials, Files, Settings};
use mio::net::TcpStream;
use redoubt_config::Config;
use rustls::pki_types::ServerName;
use rustls::{ClientConnection, Connection, ServerConnection};
use stream::TlsStream;

use super::socket::Socket;
use crate::jobs::Mailbox;

/// How often the files are looked at.
const CHECK_PERIOD: Duration = Duration::from_secs(1);

/// The part that this node plays in a handshake.
#[derive(Clone, Copy)]
pub(super) enum Role {
    ServesClient,
    /// As in Redis, a peer has to show a certificate whatever `tls-auth-clients` says.
    ServesPeer,
    Dials,
}

/// The certificates in force, if any directive asks for TLS.
#[derive(Default)]
pub struct Tls {
    credentials: Option<Credentials>,
    /// What was last read, whether or not it was usable.
    files: Option<Files>,
    /// In uptime. It is never due while a check runs.
    next_check: Duration,
}

impl Tls {
    /// Puts into force what the directives and their files now say.
    pub fn configure(&mut self, config: &Config) -> Result<(), String> {
        let files = Settings::of(config).map(Files::read).transpose()?;
        self.credentials = files.as_ref().map(Credentials::new).transpose()?;
        self.files = files;
        Ok(())
    }

    /// Has the files read in the background, if that is due.
    pub fn check_files(&mut self, mailbox: &Mailbox, now: Duration) {
        let Some(files) = self.files.as_ref().filter(|_| now >= self.next_check) else { return };
        let settings = files.settings.clone();
        self.next_check = Duration::MAX;
        mailbox.spawn(
            move || Files::read(settings).map_err(io::Error::other),
            |shell, engine, files| {
                let tls = &mut shell.links.tls;
                tls.next_check = engine.clock.uptime() + CHECK_PERIOD;
                files.map_or_else(|error| log::debug!("{error}"), |files| tls.renew(files));
            },
        );
    }

    fn renew(&mut self, files: Files) {
        let is_news = |old: &Files| old.settings == files.settings && *old != files;
        if self.files.as_ref().is_some_and(is_news) {
            match Credentials::new(&files) {
                Ok(credentials) => {
                    log::info!("Loaded the renewed TLS certificate");
                    self.credentials = Some(credentials);
                }
                Err(reason) => log::warn!("Keeping the previous TLS certificate: {reason}"),
            }
            self.files = Some(files);
        }
    }

    /// Makes a socket of `stream`: with TLS if this node has a role in a handshake, and otherwise plain.
    pub(super) fn wrap(&self, stream: TcpStream, role: Option<Role>) -> io::Result<Box<dyn Socket>> {
        let Some(role) = role else { return Ok(Box::new(stream)) };
        let credentials = self.credentials()?;
        let session = match role {
            Role::ServesClient => {
                ServerConnection::new(credentials.for_clients.clone()).map(Connection::from)
            }
            Role::ServesPeer => ServerConnection::new(credentials.for_peers.clone()).map(Connection::from),
            Role::Dials => {
                let name = ServerName::from(stream.peer_addr()?.ip());
                ClientConnection::new(credentials.as_client.clone(), name).map(Connection::from)
            }
        };
        Ok(Box::new(TlsStream::new(stream, session.map_err(io::Error::other)?)))
    }

    /// Starts a session on a blocking socket that this node dialled.
    pub fn wrap_blocking(
        &self,
        stream: std::net::TcpStream,
    ) -> io::Result<impl io::Read + io::Write + use<>> {
        let name = ServerName::from(stream.peer_addr()?.ip());
        let session = ClientConnection::new(self.credentials()?.as_client.clone(), name);
        Ok(rustls::StreamOwned::new(session.map_err(io::Error::other)?, stream))
    }

    fn credentials(&self) -> io::Result<&Credentials> {
        self.credentials.as_ref().ok_or(io::Error::other("TLS is not configured"))
    }
}
