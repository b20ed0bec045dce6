//! Links to peers: byte streams that a part dials or accepts.
//!
//! Invariant: a handler is called only from the loop, never from inside a call to [`Links`], and never for a
//! link that its part has closed. `Refused` and `Closed` are a link's last events.

mod dial;
mod serve;

use std::collections::{BTreeSet, VecDeque};
use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};

use foldhash::HashMap;
use mio::Registry;
use mio::net::{TcpListener, TcpStream};
use redoubt_commands::Engine;
use redoubt_config::Config;
pub use serve::serve_links;

use super::listeners::watch_all;
use super::poller::Readiness;
use super::socket::Socket;
use super::tls::Tls;
use super::{Poller, Source, attempt};
use crate::jobs::{Jobs, Mailbox};
use crate::shell::{Shell, StartError};

/// Names a link. It is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub(super) usize);

/// What happened on a link.
#[derive(Debug)]
pub enum LinkEvent<'a> {
    /// A peer dialled a port that the part listens on.
    Accepted,
    Connected,
    /// Nothing listens at the dialled address.
    Refused,
    /// The next bytes, cut anywhere.
    Data(&'a [u8]),
    /// The link ended, or could not be made, for this reason.
    Closed(&'a io::Error),
}

/// How a part hears of its links.
pub type LinkHandler = fn(&mut Shell, &mut Engine, LinkId, LinkEvent<'_>);

enum State {
    Resolving {
        port: u16,
    },
    /// With the addresses to try should this one fail.
    Dialling(TcpStream, Vec<SocketAddr>),
    Open(Box<dyn Socket>),
    Listening(Vec<TcpListener>),
    /// Its part has yet to hear of it.
    Failed(io::Error),
}

struct Link {
    handler: LinkHandler,
    state: State,
    readiness: Readiness,
    is_paused: bool,
    output: VecDeque<u8>,
}

/// All links.
pub struct Links {
    /// Clients' connections use it too.
    pub tls: Tls,
    uses_tls: bool,
    links: HashMap<LinkId, Link>,
    last_id: usize,
    /// The links that may have an event, and those that may have something to write.
    active: BTreeSet<LinkId>,
    unflushed: BTreeSet<LinkId>,
    /// The listeners that left callers waiting, most likely for want of file descriptors.
    stalled: BTreeSet<LinkId>,
    /// The host names that are being looked up, each by one thread, and the links that wait for them.
    lookups: HashMap<String, Vec<LinkId>>,
    buffer: Vec<u8>,
    registry: Registry,
    mailbox: Mailbox,
    source: Option<IpAddr>,
    keepalive: u64,
}

impl Links {
    pub fn new(poller: &Poller, jobs: &Jobs, config: &Config) -> io::Result<Self> {
        let mut links = Self {
            tls: Tls::default(),
            uses_tls: false,
            links: HashMap::default(),
            last_id: 0,
            active: BTreeSet::new(),
            unflushed: BTreeSet::new(),
            stalled: BTreeSet::new(),
            lookups: HashMap::default(),
            buffer: Vec::new(),
            registry: poller.registry().try_clone()?,
            mailbox: jobs.mailbox().clone(),
            source: None,
            keepalive: 0,
        };
        links.configure(config);
        Ok(links)
    }

    pub fn configure(&mut self, config: &Config) {
        self.uses_tls = config.peers_use_tls();
        (self.source, self.keepalive) = (config.bind_source_addr.parse().ok(), config.tcp_keepalive);
    }

    /// Listens on `port` at the addresses of `bind`, until the id is closed. Each caller becomes a new link.
    pub fn listen(&mut self, config: &Config, port: u16, handler: LinkHandler) -> Result<LinkId, StartError> {
        let id = self.new_id();
        let listeners = watch_all(&self.registry, config, port, Source::Link(id))?;
        self.add(id, handler, State::Listening(listeners));
        Ok(id)
    }

    /// Queues bytes, which go out at the end of the turn, or once the link is connected.
    pub fn send(&mut self, id: LinkId, bytes: &[u8]) {
        if let Some(link) = self.links.get_mut(&id) {
            link.output.extend(bytes);
            self.unflushed.insert(id);
        }
    }

    /// The number of bytes that are queued. The loop turns when some have gone out.
    pub fn unsent(&self, id: LinkId) -> usize {
        self.links.get(&id).map_or(0, |link| link.output.len())
    }

    /// Closes a link, after one last try to send what is queued.
    pub fn close(&mut self, id: LinkId) {
        if let Some(mut link) = self.links.remove(&id) {
            link.flush();
        }
    }

    /// Stops or resumes reading, to hold a fast peer back.
    pub fn set_paused(&mut self, id: LinkId, is_paused: bool) {
        if self
            .links
            .get_mut(&id)
            .is_some_and(|link| std::mem::replace(&mut link.is_paused, is_paused) && !is_paused)
        {
            self.active.insert(id);
        }
    }

    /// The local and the remote address of a connected link.
    pub fn addresses(&self, id: LinkId) -> Option<(SocketAddr, SocketAddr)> {
        let State::Open(stream) = &self.links.get(&id)?.state else { return None };
        stream.tcp()?.local_addr().ok().zip(stream.tcp()?.peer_addr().ok())
    }

    /// Takes note of what the poller says about a link.
    pub fn notice(&mut self, id: LinkId, news: Readiness) {
        if let Some(link) = self.links.get_mut(&id) {
            link.readiness.add(news);
            self.active.insert(id);
            self.unflushed.insert(id);
        }
    }

    /// Tries again to let in the callers that were left waiting.
    pub fn retry(&mut self) {
        self.active.append(&mut self.stalled);
    }

    /// Whether the loop should turn again at once.
    pub fn have_work(&self) -> bool {
        !self.active.is_empty() || !self.unflushed.is_empty()
    }

    /// Writes what is queued, as far as the sockets take it.
    pub fn flush(&mut self) {
        while let Some(id) = self.unflushed.pop_first() {
            // A part that streams adds more once much has gone out, and one whose link failed must be told.
            if self.links.get_mut(&id).is_some_and(Link::flush) {
                self.active.insert(id);
            }
        }
    }

    fn new_id(&mut self) -> LinkId {
        self.last_id += 1;
        LinkId(self.last_id)
    }

    fn add(&mut self, id: LinkId, handler: LinkHandler, state: State) {
        self.links.insert(
            id,
            Link {
                handler,
                state,
                readiness: Readiness::default(),
                is_paused: false,
                output: VecDeque::new(),
            },
        );
        self.active.insert(id);
    }
}

/// Output beyond this is part of a transfer rather than a message.
const BULK: usize = 4 * 1024;

impl Link {
    /// Says whether the link failed, or sent a bulk of data.
    fn flush(&mut self) -> bool {
        let queued = self.output.len();
        while let State::Open(stream) = &mut self.state
            && self.readiness.write
            && (!self.output.is_empty() || stream.is_buffering())
        {
            match attempt(|| stream.write(self.output.as_slices().0)) {
                Ok(Some(written)) => drop(self.output.drain(..written)),
                Ok(None) => self.readiness.write = false,
                // What the peer sent before it went is still to be read, and the read then fails too.
                Err(_) => {
                    self.output.clear();
                    self.readiness.add(Readiness { read: true, write: true, hung_up: true });
                    return true;
                }
            }
        }
        if self.output.is_empty() {
            self.output.shrink_to(256 * BULK);
        }
        queued - self.output.len() > BULK
    }
}
