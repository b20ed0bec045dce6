//! Turning the readiness of links into events for their parts.

use std::io::{self, Read};

use redoubt_commands::Engine;

use super::{LinkEvent, LinkHandler, LinkId, Links, Source, State};
use crate::net::tls::Role;
use crate::net::{attempt, tune};
use crate::shell::Shell;

/// The most that one link reads in a turn.
const READ_SIZE: usize = 128 * 1024;

/// What one step on a link came to.
enum Step {
    Accepted(LinkId),
    Connected,
    Read(usize),
    Failed(io::Error),
}

/// Takes one step on each link that has news, and tells its part.
pub fn serve_links(shell: &mut Shell, engine: &mut Engine) {
    if shell.links.active.is_empty() {
        return;
    }
    let mut buffer = std::mem::take(&mut shell.links.buffer);
    buffer.resize(READ_SIZE, 0);
    for id in std::mem::take(&mut shell.links.active) {
        let Some((handler, step)) = shell.links.step(id, &mut buffer) else { continue };
        let (id, event) = match &step {
            Step::Accepted(caller) => (*caller, LinkEvent::Accepted),
            Step::Connected => (id, LinkEvent::Connected),
            Step::Read(len) => (id, LinkEvent::Data(&buffer[..*len])),
            Step::Failed(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                (id, LinkEvent::Refused)
            }
            Step::Failed(error) => (id, LinkEvent::Closed(error)),
        };
        engine.clock.refresh();
        handler(shell, engine, id, event);
    }
    shell.links.buffer = buffer;
}

impl Links {
    fn step(&mut self, id: LinkId, buffer: &mut [u8]) -> Option<(LinkHandler, Step)> {
        let link = self.links.get_mut(&id)?;
        let handler = link.handler;
        let step = match &mut link.state {
            State::Open(stream) if link.readiness.read && !link.is_paused => {
                match attempt(|| stream.read(buffer)) {
                    Ok(Some(0)) => Step::Failed(io::Error::new(
                        io::ErrorKind::UnexpectedEof,
                        "the peer closed the connection",
                    )),
                    Ok(len) => {
                        link.readiness.after_read(len, buffer.len());
                        self.active.extend(link.readiness.read.then_some(id));
                        Step::Read(len?)
                    }
                    Err(error) => Step::Failed(error),
                }
            }
            State::Dialling(..) if link.readiness.write => self.finish_dial(id)?,
            State::Listening(_) => self.accept(id, handler)?,
            State::Failed(error) => Step::Failed(std::mem::replace(error, io::ErrorKind::Other.into())),
            _ => return None,
        };
        if let Step::Failed(_) = step {
            self.links.remove(&id);
        }
        Some((handler, step))
    }

    fn finish_dial(&mut self, id: LinkId) -> Option<Step> {
        let link = self.links.get_mut(&id)?;
        let State::Dialling(stream, others) =
            std::mem::replace(&mut link.state, State::Resolving { port: 0 })
        else {
            return None;
        };
        // A dial to a local port on which nothing listens can be given that very port, and reach itself.
        let is_looped = stream.local_addr().ok() == stream.peer_addr().ok();
        match stream.take_error().unwrap_or_else(Some) {
            Some(error) => self.try_next(id, others, error),
            None if is_looped => self.try_next(id, others, io::ErrorKind::ConnectionRefused.into()),
            None => {
                link.state = match self.tls.wrap(stream, self.uses_tls.then_some(Role::Dials)) {
                    Ok(socket) => State::Open(socket),
                    Err(error) => return Some(Step::Failed(error)),
                };
                self.active.insert(id);
                self.unflushed.insert(id);
                return Some(Step::Connected);
            }
        }
        None
    }

    fn accept(&mut self, id: LinkId, handler: LinkHandler) -> Option<Step> {
        let State::Listening(listeners) = &self.links.get(&id)?.state else { return None };
        let called = listeners.iter().find_map(|listener| attempt(|| listener.accept()).transpose())?;
        self.stalled.extend(called.is_err().then_some(id));
        let caller = self.new_id();
        let watched = called.and_then(|(mut stream, _)| {
            self.active.insert(id);
            tune(&stream, self.keepalive)?;
            Source::Link(caller).watch(&self.registry, &mut stream)?;
            self.tls.wrap(stream, self.uses_tls.then_some(Role::ServesPeer))
        });
        let stream =
            watched.inspect_err(|error| log::debug!("Cannot accept a peer's connection: {error}")).ok()?;
        self.add(caller, handler, State::Open(stream));
        Some(Step::Accepted(caller))
    }
}
