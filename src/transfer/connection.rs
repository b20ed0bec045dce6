//! A connection that can also carry a snapshot and a replication stream, which client libraries cannot.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use redoubt_resp::{Frame, command_bytes};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::{Failure, Result};
use crate::credentials::Stream;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Redis's default `repl-timeout`.
pub const SILENCE: Duration = Duration::from_secs(60);
const READ_SIZE: usize = 256 << 10;
/// No reply that is asked for comes near this.
const LONGEST_REPLY: usize = 8 << 20;

/// A server, and the way into it.
#[derive(Clone)]
pub struct Server {
    /// What messages call it.
    pub name: String,
    pub side: Side,
    pub host: String,
    pub port: u16,
    pub access: Access,
}

/// Whose server it is.
#[derive(Clone, Copy)]
pub enum Side {
    Ours,
    /// The one that is imported.
    Source,
}

#[derive(Clone, Default)]
pub struct Access {
    /// The arguments of `AUTH` to try, in turn. With none, it does not log in.
    pub logins: Vec<Vec<String>>,
    pub tls: Option<Arc<ClientConfig>>,
}

pub struct Connection {
    pub server: Server,
    stream: Box<dyn Stream>,
    /// What has arrived, and has not been taken.
    pub input: BytesMut,
}

/// The fields of `INFO`.
pub struct Info(BTreeMap<String, String>);

/// One state of a server's data: a history, and how many bytes into it.
#[derive(Clone, Debug, PartialEq)]
pub struct Position {
    pub id: String,
    pub offset: u64,
}

impl Server {
    pub async fn connect(&self) -> Result<Connection> {
        let stream = timeout(CONNECT_TIMEOUT, self.open()).await.unwrap_or_else(|late| Err(late.into()));
        let stream = stream.map_err(|error| self.unreachable(error))?;
        let mut connection = Connection { server: self.clone(), stream, input: BytesMut::new() };
        let mut refusal = None;
        for login in &self.access.logins {
            let words = Vec::from_iter(["AUTH"].into_iter().chain(login.iter().map(String::as_str)));
            match connection.exchange(&words).await? {
                Frame::Error(error) => refusal = Some(self.refused("the password", &error)),
                _ => return Ok(connection),
            }
        }
        refusal.map_or(Ok(connection), Err)
    }

    async fn open(&self) -> io::Result<Box<dyn Stream>> {
        let stream = TcpStream::connect((self.host.as_str(), self.port)).await?;
        stream.set_nodelay(true)?;
        let Some(tls) = self.access.tls.clone() else { return Ok(Box::new(stream)) };
        let name = ServerName::try_from(self.host.clone()).map_err(io::Error::other)?;
        Ok(Box::new(TlsConnector::from(tls).connect(name, stream).await?))
    }

    pub fn unreachable(&self, cause: impl Display) -> Failure {
        let reason = match self.side {
            Side::Ours => "ServerError",
            Side::Source => "SourceUnreachable",
        };
        Failure::new(reason, format!("no working connection to {}: {cause}", self.name))
    }

    pub fn refused(&self, what: &str, error: &str) -> Failure {
        let reason = match self.side {
            Side::Ours => "ServerError",
            Side::Source => "SourceRefused",
        };
        Failure::new(reason, format!("{} refuses {what}: {error:.200}", self.name))
    }
}

impl Connection {
    /// Runs a command that should succeed.
    pub async fn call(&mut self, words: &[&str]) -> Result<Frame> {
        match self.exchange(words).await? {
            Frame::Error(error) => Err(self.server.refused(words[0], &error)),
            reply => Ok(reply),
        }
    }

    /// Runs a command, whose reply may be an error.
    pub async fn exchange(&mut self, words: &[impl AsRef<[u8]> + Sync]) -> Result<Frame> {
        self.send(words).await?;
        self.reply().await
    }

    pub async fn send(&mut self, words: &[impl AsRef<[u8]> + Sync]) -> Result {
        let (bytes, stream) = (command_bytes(words), &mut self.stream);
        let written = async {
            stream.write_all(&bytes).await?;
            stream.flush().await
        };
        let written = timeout(SILENCE, written).await.unwrap_or_else(|late| Err(late.into()));
        written.map_err(|error| self.server.unreachable(error))
    }

    async fn reply(&mut self) -> Result<Frame> {
        loop {
            match Frame::parse(&self.input) {
                Ok(Some((frame, length))) => {
                    self.input.advance(length);
                    return Ok(frame);
                }
                Ok(None) if self.input.len() < LONGEST_REPLY => self.fill().await?,
                _ => return Err(self.garbled()),
            }
        }
    }

    /// The next line that is not empty. A primary sends empty ones while it prepares a snapshot.
    pub async fn line(&mut self) -> Result<String> {
        loop {
            match self.input.iter().position(|&byte| byte == b'\n') {
                Some(end) => match self.input.split_to(end + 1).trim_ascii() {
                    [] => {}
                    line => return Ok(String::from_utf8_lossy(line).into()),
                },
                None if self.input.len() < LONGEST_REPLY => self.fill().await?,
                None => return Err(self.garbled()),
            }
        }
    }

    /// Adds to `input`. Nothing is lost if this is dropped.
    pub async fn fill(&mut self) -> Result {
        self.input.reserve(READ_SIZE);
        match timeout(SILENCE, self.stream.read_buf(&mut self.input)).await {
            Ok(Ok(0)) => Err(self.server.unreachable("it closed the connection")),
            Ok(Ok(_)) => Ok(()),
            Ok(Err(error)) => Err(self.server.unreachable(error)),
            Err(_) => Err(self.server.unreachable("it has gone silent")),
        }
    }

    pub fn garbled(&self) -> Failure {
        self.server.unreachable("it does not answer as Redis does")
    }

    pub async fn info(&mut self, section: &str) -> Result<Info> {
        let reply = self.call(&["INFO", section]).await?;
        let fields =
            reply.as_str().ok_or_else(|| self.garbled())?.lines().filter_map(|it| it.split_once(':'));
        Ok(Info(fields.map(|(name, value)| (name.into(), value.into())).collect()))
    }

    /// Where its data stands, and the rest of `INFO replication`.
    pub async fn position(&mut self) -> Result<(Position, Info)> {
        let info = self.info("replication").await?;
        let offset = info.text("master_repl_offset").parse().map_err(|_| self.garbled())?;
        Ok((Position { id: info.text("master_replid").into(), offset }, info))
    }
}

impl Info {
    /// A field's text; empty if there is no such field.
    pub fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }
}

impl Position {
    /// Whether data in this state has every write of `other`.
    pub fn includes(&self, other: &Position) -> bool {
        self.id == other.id && self.offset >= other.offset
    }
}
