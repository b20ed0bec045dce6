//! Making outgoing links. Host names are looked up on other threads.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

use mio::net::TcpStream;
use nix::errno::Errno;
use socket2::{Domain, Socket, Type};

use super::{LinkHandler, LinkId, Links, Readiness, Source, State};
use crate::net::tune;

impl Links {
    /// Starts connecting to a peer. There is no timeout: close the link to give up.
    pub fn dial(&mut self, host: &str, port: u16, handler: LinkHandler) -> LinkId {
        let id = self.new_id();
        self.add(id, handler, State::Resolving { port });
        match host.parse() {
            Ok(ip) => self.resolved(id, &Ok(vec![ip])),
            Err(_) => self.look_up(id, host),
        }
        id
    }

    fn look_up(&mut self, id: LinkId, host: &str) {
        if let Some(waiting) = self.lookups.get_mut(host) {
            waiting.retain(|id| self.links.contains_key(id));
            return waiting.push(id);
        }
        self.lookups.insert(host.into(), vec![id]);
        let (name, host) = (host.to_owned(), host.to_owned());
        self.mailbox.spawn(
            move || Ok((name, 0).to_socket_addrs()?.map(|address| address.ip()).collect()),
            move |shell, _, ips| {
                for id in shell.links.lookups.remove(&host).unwrap_or_default() {
                    shell.links.resolved(id, &ips);
                }
            },
        );
    }

    fn resolved(&mut self, id: LinkId, ips: &io::Result<Vec<IpAddr>>) {
        let Some(&State::Resolving { port }) = self.links.get(&id).map(|link| &link.state) else { return };
        let mut addresses: Vec<_> = ips.iter().flatten().map(|&ip| SocketAddr::new(ip, port)).collect();
        addresses.sort_by_key(SocketAddr::is_ipv4);
        let reason = ips.as_ref().err().map_or("the name has no address".into(), io::Error::to_string);
        self.try_next(id, addresses, io::Error::other(reason));
    }

    /// Dials the last of `addresses` that can be dialled, or else fails with the latest error.
    pub(super) fn try_next(&mut self, id: LinkId, mut addresses: Vec<SocketAddr>, mut error: io::Error) {
        let state = loop {
            match addresses.pop().map(|address| self.connect(id, address)) {
                Some(Ok(stream)) => break State::Dialling(stream, addresses),
                Some(Err(latest)) => error = latest,
                None => break State::Failed(error),
            }
        };
        if let Some(link) = self.links.get_mut(&id) {
            (link.state, link.readiness) = (state, Readiness::default());
            self.active.insert(id);
        }
    }

    fn connect(&self, id: LinkId, address: SocketAddr) -> io::Result<TcpStream> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        if let Some(source) = self.source.filter(|source| source.is_ipv4() == address.is_ipv4()) {
            socket.bind(&SocketAddr::new(source, 0).into())?;
        }
        match socket.connect(&address.into()) {
            Err(error) if error.raw_os_error() != Some(Errno::EINPROGRESS as i32) => return Err(error),
            _ => {}
        }
        let mut stream = TcpStream::from_std(socket.into());
        tune(&stream, self.keepalive)?;
        Source::Link(id).watch(&self.registry, &mut stream).map(|()| stream)
    }
}
