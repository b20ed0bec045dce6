//! TLS, by redis-cli's flags.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use redoubt_tls::{Identity, Trust};
use rustls::pki_types::ServerName;
use rustls::{ClientConnection, RootCertStore};

use crate::Result;

/// Where Linux systems keep the public authorities.
const SYSTEM_AUTHORITIES: [&str; 2] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt"];

#[derive(clap::Args)]
#[group(skip)]
pub struct TlsOptions {
    /// Use TLS. As in redis-cli, the server's certificate must come from a trusted authority, whatever names it bears.
    #[arg(long)]
    pub tls: bool,
    /// The server name to ask for.
    #[arg(long, value_name = "HOST")]
    sni: Option<String>,
    /// The authorities to trust, instead of the system's.
    #[arg(long, value_name = "FILE")]
    cacert: Option<PathBuf>,
    /// A folder of authorities to trust.
    #[arg(long, value_name = "DIR")]
    cacertdir: Option<PathBuf>,
    /// The certificate to show.
    #[arg(long, value_name = "FILE", requires = "key")]
    cert: Option<PathBuf>,
    /// The certificate's key.
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
    /// Accept any certificate.
    #[arg(long)]
    insecure: bool,
    /// Use TLS, with this folder's ca.crt, tls.crt and tls.key where no flag names another file.
    #[arg(long, value_name = "DIR", env = "REDOUBT_TLS_DIR")]
    tls_dir: Option<PathBuf>,
}

impl TlsOptions {
    /// Folds the folder into the other fields.
    pub fn resolve(&mut self) {
        let Some(folder) = &self.tls_dir else { return };
        self.tls = true;
        for (file, name) in
            [(&mut self.cacert, "ca.crt"), (&mut self.cert, "tls.crt"), (&mut self.key, "tls.key")]
        {
            *file = file.take().or(Some(folder.join(name)).filter(|path| path.exists()));
        }
    }

    fn trust(&self) -> Result<Trust> {
        if self.insecure {
            return Ok(Trust::Anyone);
        }
        let system = SYSTEM_AUTHORITIES.map(Path::new).into_iter().find(|path| path.exists());
        let file = self.cacert.as_deref().or(system.filter(|_| self.cacertdir.is_none()));
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(redoubt_tls::authorities(file, self.cacertdir.as_deref())?);
        if roots.is_empty() {
            return Err("there is no authority to trust; give --cacert".into());
        }
        Ok(Trust::SignedBy(roots.into()))
    }
}

/// A session that one thread can write while another reads it.
pub struct TlsSocket {
    stream: TcpStream,
    session: Mutex<ClientConnection>,
}

impl TlsSocket {
    /// Does the handshake.
    pub fn new(mut stream: TcpStream, options: &TlsOptions) -> Result<Self> {
        let identity = options.cert.as_ref().zip(options.key.as_ref());
        let identity = identity.map(|(certificate, key)| Identity::read(certificate, key)).transpose()?;
        let config = redoubt_tls::client_config(options.trust()?, identity.as_ref(), rustls::ALL_VERSIONS)?;
        let name = match &options.sni {
            Some(name) => ServerName::try_from(name.clone())?,
            None => stream.peer_addr()?.ip().into(),
        };
        let mut session = ClientConnection::new(Arc::new(config), name)?;
        while session.is_handshaking() || session.wants_write() {
            session.complete_io(&mut stream)?;
        }
        session.set_buffer_limit(None);
        Ok(Self { stream, session: Mutex::new(session) })
    }

    pub fn send(&self, bytes: &[u8]) -> io::Result<()> {
        let mut records = Vec::new();
        {
            let mut session = self.session();
            session.writer().write_all(bytes)?;
            while session.wants_write() {
                session.write_tls(&mut records)?;
            }
        }
        // The session is free while this waits, so that replies can be read and the server can go on.
        (&self.stream).write_all(&records)
    }

    pub fn receive(&self, bytes: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.session().reader().read(bytes) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                // Redis closes without the notice that TLS asks for.
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(0),
                outcome => return outcome,
            }
            self.stream.peek(&mut [0])?;
            let mut session = self.session();
            session.read_tls(&mut &self.stream)?;
            session.process_new_packets().map_err(io::Error::other)?;
        }
    }

    fn session(&self) -> MutexGuard<'_, ClientConnection> {
        self.session.lock().expect("nothing panics while it holds the session")
    }
}
