//! Loopback ports that no other test process will pick.
//!
//! Asking the kernel for a free port is not enough: a restarting server must find its port still
//! free, and a cluster node also needs the port 10,000 above. So ports come from a fixed range below
//! the ephemeral one, and a claim is an abstract Unix socket, which the kernel releases with its holder.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::Range;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};

use socket2::{Domain, Socket, Type};

use crate::wait_for;

const RANGE: Range<u16> = 10_000..20_000;
const BUS_OFFSET: u16 = 10_000;

/// Consecutive free ports, each with its cluster bus port. Dropping this gives them up.
#[derive(Debug)]
pub struct Ports {
    first: u16,
    _claims: Vec<UnixListener>,
}

impl Ports {
    /// Claims `count` ports.
    pub fn claim(count: u16) -> Self {
        wait_for("free ports", || {
            // A random start keeps a port unused for a while, so that stale peers do not reach a new server.
            let first = fastrand::u16(RANGE.start..RANGE.end - count);
            let claims = (first..first + count).map(claim).collect::<Option<_>>()?;
            Some(Self { first, _claims: claims })
        })
    }

    /// The lowest of them.
    pub fn first(&self) -> u16 {
        self.first
    }
}

fn claim(port: u16) -> Option<UnixListener> {
    let name = SocketAddr::from_abstract_name(format!("redoubt-test-port-{port}")).ok()?;
    let claim = UnixListener::bind_addr(&name).ok()?;
    (is_free(port) && is_free(port + BUS_OFFSET)).then_some(claim)
}

/// The probe never listens. A child that another thread forks holds a copy of it until it executes its program,
/// and a copy that listened would keep the port's rightful owner out.
fn is_free(port: u16) -> bool {
    let bind = |probe: Socket| {
        probe.set_reuse_address(true)?;
        probe.bind(&SocketAddrV4::new(Ipv4Addr::LOCALHOST, port).into())
    };
    Socket::new(Domain::IPV4, Type::STREAM, None).and_then(bind).is_ok()
}
