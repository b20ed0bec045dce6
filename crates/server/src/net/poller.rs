//! Waiting for sockets.

use std::io;
use std::time::Duration;

use mio::{Events, Interest, Poll, Registry, Token, Waker};

use super::LinkId;

/// What became ready.
#[derive(Clone, Copy)]
pub enum Source {
    /// The connection in this slot.
    Client(usize),
    Link(LinkId),
    /// One of the listeners for clients.
    Listener,
    Waker,
}

impl Source {
    fn token(self) -> Token {
        Token(match self {
            Self::Client(slot) => slot << 2,
            Self::Link(id) => id.0 << 2 | 1,
            Self::Listener => 2,
            Self::Waker => 3,
        })
    }

    fn from_token(Token(token): Token) -> Self {
        match token & 3 {
            0 => Self::Client(token >> 2),
            1 => Self::Link(LinkId(token >> 2)),
            2 => Self::Listener,
            _ => Self::Waker,
        }
    }

    /// Has `registry` report `socket` as this source until the socket is dropped.
    pub(super) fn watch(self, registry: &Registry, socket: &mut impl mio::event::Source) -> io::Result<()> {
        registry.register(socket, self.token(), Interest::READABLE | Interest::WRITABLE)
    }
}

/// What a socket is ready for.
#[derive(Clone, Copy, Default)]
pub struct Readiness {
    pub(super) read: bool,
    pub(super) write: bool,
    /// The end of the stream or an error follows the data, so a short read is not the last.
    pub(super) hung_up: bool,
}

impl Readiness {
    pub(super) fn add(&mut self, news: Self) {
        *self = Self {
            read: self.read || news.read,
            write: self.write || news.write,
            hung_up: self.hung_up || news.hung_up,
        };
    }

    /// Takes note of a read that had `room` and got `len` bytes.
    #[inline]
    pub(super) fn after_read(&mut self, len: Option<usize>, room: usize) {
        self.read = len.is_some_and(|len| len == room || self.hung_up);
    }
}

pub struct Poller {
    poll: Poll,
    events: Events,
}

impl Poller {
    pub fn new() -> io::Result<Self> {
        Ok(Self { poll: Poll::new()?, events: Events::with_capacity(1024) })
    }

    pub fn waker(&self) -> io::Result<Waker> {
        Waker::new(self.registry(), Source::Waker.token())
    }

    pub(super) fn registry(&self) -> &Registry {
        self.poll.registry()
    }

    /// Waits until something is ready, or for `timeout`.
    pub fn wait(&mut self, timeout: Duration) -> impl Iterator<Item = (Source, Readiness)> {
        match self.poll.poll(&mut self.events, Some(timeout)) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => {
                panic!("the event loop is broken: {error}")
            }
            _ => self.events.iter().map(|event| {
                let hung_up = event.is_read_closed() || event.is_error();
                let readiness = Readiness {
                    read: event.is_readable() || hung_up,
                    write: event.is_writable() || hung_up,
                    hung_up,
                };
                (Source::from_token(event.token()), readiness)
            }),
        }
    }
}
