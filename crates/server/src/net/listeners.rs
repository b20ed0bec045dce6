//! Listening for clients, and letting them in.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};

use mio::net::{TcpListener, UnixListener};
use nix::errno::Errno;
use redoubt_commands::{ClientKind, Engine, Peer};
use redoubt_config::Config;
use socket2::{Domain, Socket as RawSocket, Type};

use super::connections::Socket;
use super::{Poller, Source, attempt, tune};
use crate::shell::{Shell, StartError};

/// How many connections one turn accepts, so that a flood of them does not starve the others.
const ACCEPTS_PER_TURN: usize = 1000;

const TOO_MANY: &str = "-ERR max number of clients reached\r\n";
const PROTECTED: &str = "-DENIED Redoubt is running in protected mode, and the default user has no password, so it \
    takes connections only from this machine. Set a password with `requirepass` or ACL SETUSER, or, on a network \
    that you trust, set `protected-mode no`.\r\n";

/// The sockets on which clients connect.
pub struct Listeners {
    tcp: Vec<TcpListener>,
    unix: Option<UnixListener>,
    has_callers: bool,
    /// Whether callers were left waiting, most likely for want of file descriptors.
    is_stalled: bool,
}

impl Listeners {
    pub fn open(poller: &Poller, config: &Config) -> Result<Self, StartError> {
        let cannot_listen = StartError::cannot(format!("listen on the Unix socket {}", config.unixsocket));
        let unix = (!config.unixsocket.is_empty())
            .then(|| bind_unix(poller, config))
            .transpose()
            .map_err(cannot_listen)?;
        let mut listeners = Self { tcp: Vec::new(), unix, has_callers: false, is_stalled: false };
        listeners.reopen_tcp(poller, config)?;
        if listeners.tcp.is_empty() && listeners.unix.is_none() {
            return Err(StartError::Other(
                "there is nowhere to listen: set `port` and `bind`, or `unixsocket`".into(),
            ));
        }
        Ok(listeners)
    }

    /// Listens where `bind` and `port` now say.
    pub fn reopen_tcp(&mut self, poller: &Poller, config: &Config) -> Result<(), StartError> {
        self.tcp.clear();
        self.tcp = watch_all(poller.registry(), config, config.port, Source::Listener)?;
        Ok(())
    }

    pub fn close(&mut self) {
        (self.tcp, self.unix) = (Vec::new(), None);
    }

    pub fn notice(&mut self) {
        self.has_callers = true;
    }

    /// Tries again to let in the callers that were left waiting.
    pub fn retry(&mut self) {
        self.has_callers |= self.is_stalled;
    }

    fn accept(&self, config: &Config) -> io::Result<Option<(Box<dyn Socket>, Peer)>> {
        for listener in &self.tcp {
            if let Some((stream, remote)) = attempt(|| listener.accept())? {
                tune(&stream, config.tcp_keepalive)?;
                let peer = Peer::Tcp { remote, local: stream.local_addr()?, descriptor: stream.as_raw_fd() };
                return Ok(Some((Box::new(stream), peer)));
            }
        }
        let accepted = self.unix.as_ref().map_or(Ok(None), |listener| attempt(|| listener.accept()))?;
        Ok(accepted.map(|(stream, _)| {
            let peer = Peer::Unix { path: config.unixsocket.clone(), descriptor: stream.as_raw_fd() };
            (Box::new(stream) as Box<dyn Socket>, peer)
        }))
    }
}

/// Lets in the clients that are calling.
pub fn accept_clients(shell: &mut Shell, engine: &mut Engine) {
    if !std::mem::take(&mut shell.listeners.has_callers) {
        return;
    }
    let was_stalled = std::mem::replace(&mut shell.listeners.is_stalled, true);
    for _ in 0..ACCEPTS_PER_TURN {
        match shell.listeners.accept(&engine.config) {
            Ok(Some((socket, peer))) => admit(shell, engine, socket, peer),
            Ok(None) => return shell.listeners.is_stalled = false,
            Err(error) if was_stalled => return log::debug!("Still cannot accept a connection: {error}"),
            Err(error) => return log::warn!("Cannot accept a connection: {error}"),
        }
    }
}

fn admit(shell: &mut Shell, engine: &mut Engine, mut socket: Box<dyn Socket>, peer: Peer) {
    let is_exposed = engine.config.protected_mode && !peer.is_local() && !engine.acl.requires_auth();
    if is_exposed || shell.connections.len() >= engine.config.maxclients {
        engine.stats.connections_rejected += 1;
        _ = socket.write((if is_exposed { PROTECTED } else { TOO_MANY }).as_bytes());
        return;
    }
    let id = engine.connect(ClientKind::Normal, peer);
    match Source::Client(id.slot()).watch(shell.poller.registry(), &mut socket) {
        Ok(()) => {
            engine.stats.connections_received += 1;
            shell.connections.add(id, socket);
        }
        Err(error) => {
            log::warn!("Cannot watch a new connection: {error}");
            engine.disconnect(id);
        }
    }
}

/// Listens on `port` at every address of `bind`, and has `registry` report callers as `source`.
pub(super) fn watch_all(
    registry: &mio::Registry,
    config: &Config,
    port: u16,
    source: Source,
) -> Result<Vec<TcpListener>, StartError> {
    let watch = |listener: std::net::TcpListener| {
        listener.set_nonblocking(true)?;
        let mut listener = TcpListener::from_std(listener);
        source.watch(registry, &mut listener).map(|()| listener)
    };
    let listeners: io::Result<_> = bind_all(config, port)?.into_iter().map(watch).collect();
    listeners.map_err(StartError::cannot(format!("watch port {port}")))
}

/// Listens on `port` at every address of `bind`, or nowhere if it is 0.
pub fn bind_all(config: &Config, port: u16) -> Result<Vec<std::net::TcpListener>, StartError> {
    let is_missing = |error: &io::Error| {
        let errno = error.raw_os_error().map(Errno::from_raw);
        matches!(errno, Some(Errno::EADDRNOTAVAIL | Errno::EAFNOSUPPORT | Errno::EPROTONOSUPPORT))
    };
    let mut listeners = Vec::new();
    for address in config.bind.iter().filter(|_| port != 0) {
        let host = address.strip_prefix('-').unwrap_or(address);
        match bind(host, port, config.tcp_backlog) {
            Ok(listener) => listeners.push(listener),
            Err(error) if host != address && is_missing(&error) => {
                log::debug!("Not listening at {host}: {error}")
            }
            Err(error) => {
                return Err(StartError::Other(format!("Failed listening on port {port} at {host}: {error}")));
            }
        }
    }
    Ok(listeners)
}

fn bind(host: &str, port: u16, backlog: u32) -> io::Result<std::net::TcpListener> {
    let address = match host {
        "*" => SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), port),
        "::*" => SocketAddr::new(IpAddr::V6(Ipv6Addr::UNSPECIFIED), port),
        _ => (host, port).to_socket_addrs()?.min().ok_or(io::ErrorKind::NotFound)?,
    };
    let socket = RawSocket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(backlog as i32)?;
    Ok(socket.into())
}

fn bind_unix(poller: &Poller, config: &Config) -> io::Result<UnixListener> {
    let path = &config.unixsocket;
    if std::fs::metadata(path).is_ok_and(|left| left.file_type().is_socket()) {
        std::fs::remove_file(path)?;
    }
    let mut listener = UnixListener::bind(path)?;
    if config.unixsocketperm != 0 {
        std::fs::set_permissions(path, PermissionsExt::from_mode(config.unixsocketperm))?;
    }
    Source::Listener.watch(poller.registry(), &mut listener).map(|()| listener)
}
