//! Listening for clients, and letting them in.

use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};

use mio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use nix::errno::Errno;
use redoubt_commands::{ClientKind, Engine, Peer};
use redoubt_config::Config;
use socket2::{Domain, Socket as RawSocket, Type};

use super::socket::Socket;
use super::tls::Role;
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
    tls: Vec<TcpListener>,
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
        let mut listeners =
            Self { tcp: Vec::new(), tls: Vec::new(), unix, has_callers: false, is_stalled: false };
        listeners.reopen_tcp(poller, config)?;
        if listeners.tcp.is_empty() && listeners.tls.is_empty() && listeners.unix.is_none() {
            return Err(StartError::Other(
                "there is nowhere to listen: set `port` and `bind`, or `unixsocket`".into(),
            ));
        }
        Ok(listeners)
    }

    /// Listens where `bind`, `port` and `tls-port` now say.
    pub fn reopen_tcp(&mut self, poller: &Poller, config: &Config) -> Result<(), StartError> {
        self.tcp.clear();
        self.tls.clear();
        self.tcp = watch_all(poller.registry(), config, config.port, Source::Listener)?;
        self.tls = watch_all(poller.registry(), config, config.tls_port, Source::Listener)?;
        let like_the_others =
            if config.port == 0 && config.tls_port != 0 { &mut self.tls } else { &mut self.tcp };
        like_the_others.extend(watch_all(poller.registry(), config, config.external_port, Source::Listener)?);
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

    fn accept(&self) -> io::Result<Option<Caller>> {
        let plain = self.tcp.iter().map(|listener| (listener, None));
        for (listener, role) in
            plain.chain(self.tls.iter().map(|listener| (listener, Some(Role::ServesClient))))
        {
            if let Some((stream, _)) = attempt(|| listener.accept())? {
                return Ok(Some(Caller::Tcp(stream, role)));
            }
        }
        let accepted = self.unix.as_ref().map_or(Ok(None), |listener| attempt(|| listener.accept()))?;
        Ok(accepted.map(|(stream, _)| Caller::Unix(stream)))
    }
}

/// A connection that has just been accepted.
enum Caller {
    Tcp(TcpStream, Option<Role>),
    Unix(UnixStream),
}

impl Caller {
    fn peer(&self, config: &Config) -> io::Result<Peer> {
        Ok(match self {
            Self::Tcp(stream, role) => Peer::Tcp {
                remote: stream.peer_addr()?,
                local: stream.local_addr()?,
                descriptor: stream.as_raw_fd(),
                is_tls: role.is_some(),
            },
            Self::Unix(stream) => {
                Peer::Unix { path: config.unixsocket.clone(), descriptor: stream.as_raw_fd() }
            }
        })
    }

    /// Says why it is turned away, unless that would take a handshake.
    fn refuse(self, reason: &str) {
        _ = match self {
            Self::Tcp(mut stream, None) => stream.write(reason.as_bytes()),
            Self::Unix(mut stream) => stream.write(reason.as_bytes()),
            Self::Tcp(_, Some(_)) => return,
        };
    }

    fn into_socket(self, shell: &Shell, config: &Config, source: Source) -> io::Result<Box<dyn Socket>> {
        match self {
            Self::Tcp(mut stream, role) => {
                tune(&stream, config.tcp_keepalive)?;
                source.watch(shell.poller.registry(), &mut stream)?;
                shell.links.tls.wrap(stream, role)
            }
            Self::Unix(mut stream) => {
                source.watch(shell.poller.registry(), &mut stream)?;
                Ok(Box::new(stream))
            }
        }
    }
}

/// Lets in the clients that are calling.
pub fn accept_clients(shell: &mut Shell, engine: &mut Engine) {
    if !std::mem::take(&mut shell.listeners.has_callers) {
        return;
    }
    let was_stalled = std::mem::replace(&mut shell.listeners.is_stalled, true);
    for _ in 0..ACCEPTS_PER_TURN {
        match shell.listeners.accept() {
            Ok(Some(caller)) => admit(shell, engine, caller),
            Ok(None) => return shell.listeners.is_stalled = false,
            Err(error) if was_stalled => return log::debug!("Still cannot accept a connection: {error}"),
            Err(error) => return log::warn!("Cannot accept a connection: {error}"),
        }
    }
}

fn admit(shell: &mut Shell, engine: &mut Engine, caller: Caller) {
    // One that has hung up already has no address.
    let Ok(peer) = caller.peer(&engine.config) else { return };
    let is_exposed = engine.config.protected_mode && !peer.is_local() && !engine.acl.requires_auth();
    let Some(seat) = engine.find_seat(shell.connections.len()).filter(|_| !is_exposed) else {
        engine.stats.connections_rejected += 1;
        return caller.refuse(if is_exposed { PROTECTED } else { TOO_MANY });
    };
    let id = engine.connect(ClientKind::Normal, peer);
    engine.clients[id].seat = seat;
    match caller.into_socket(shell, &engine.config, Source::Client(id.slot())) {
        Ok(socket) => {
            engine.stats.connections_received += 1;
            shell.connections.add(id, socket);
        }
        Err(error) => {
            log::warn!("Cannot set up a new connection: {error}");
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
