//! Sockets: those of clients, and links to peers.
//!
//! Readiness is edge-triggered, so each socket remembers that it is readable until a read comes up short.

mod connections;
mod input;
mod links;
mod listeners;
mod majority_gate;
mod poller;
mod replies;
mod requests;
mod socket;
mod tls;

use std::io;
use std::time::Duration;

pub use connections::Connections;
pub use links::{LinkEvent, LinkId, Links, serve_links};
pub use listeners::{Listeners, accept_clients, bind_all};
use mio::net::TcpStream;
pub use poller::{Poller, Source};
pub use replies::send_replies;
pub use requests::serve_clients;
use socket2::{SockRef, TcpKeepalive};
pub use tls::Tls;

/// Sends small writes at once, and notices a peer that has vanished within about twice `keepalive` seconds.
fn tune(stream: &TcpStream, keepalive: u64) -> io::Result<()> {
    stream.set_nodelay(true)?;
    if keepalive > 0 {
        let idle = Duration::from_secs(keepalive.min(i16::MAX as u64));
        let probes =
            TcpKeepalive::new().with_time(idle).with_interval((idle / 3).max(Duration::from_secs(1)));
        SockRef::from(stream).set_tcp_keepalive(&probes.with_retries(3))?;
    }
    Ok(())
}

/// Does an operation on a non-blocking socket. `None` means that it has to wait for readiness.
#[inline]
fn attempt<T>(mut operation: impl FnMut() -> io::Result<T>) -> io::Result<Option<T>> {
    loop {
        match operation() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(None),
            result => return result.map(Some),
        }
    }
}
