//! The event loop that runs every simulated process.
//!
//! Invariant: events run in order of time, then of creation, and all chance comes from one seeded
//! generator. The same seed and the same calls therefore give the same run.

mod faults;
mod host;
mod io;
mod network;
mod schedule;
#[cfg(test)]
mod tests;

use std::any::Any;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

pub use host::HostId;
pub use io::Io;
pub use network::LinkId;

use host::Host;
use network::Network;
use schedule::{Due, Schedule};

use crate::seeds::RUNNING;

/// A point in time, measured from the start of a run or of a process.
pub type Time = Duration;

/// A program on a simulated host.
pub trait Process: Any {
    /// Reacts to one input.
    fn handle(&mut self, io: &mut Io, input: Input);

    /// When the next [`Input::Deadline`] is due, on the process's own clock. Asked after every call.
    fn deadline(&self) -> Option<Time>;
}

/// Something that happens to a process.
#[derive(Debug)]
pub enum Input {
    Deadline,
    /// A peer connected to a port that the process listens on.
    Accepted {
        link: LinkId,
        port: u16,
        from: IpAddr,
    },
    Connected(LinkId),
    /// Nothing listens where the process dialled.
    Refused(LinkId),
    /// The next bytes on a link. As in TCP, they may be cut anywhere.
    Bytes(LinkId, Vec<u8>),
    /// A packet sent whole, which saves a large run from encoding it.
    Message(LinkId, Rc<dyn Any>),
    Closed(LinkId),
    /// The [`Io::save`] with this token is on disk.
    Saved(u64),
    /// SIGTERM.
    Terminate,
}

impl Input {
    /// The link that this input is about, if any.
    pub fn link(&self) -> Option<LinkId> {
        match *self {
            Self::Accepted { link, .. }
            | Self::Connected(link)
            | Self::Refused(link)
            | Self::Bytes(link, _)
            | Self::Message(link, _)
            | Self::Closed(link) => Some(link),
            Self::Deadline | Self::Saved(_) | Self::Terminate => None,
        }
    }
}

type Boot = Box<dyn FnMut(&mut Io) -> Box<dyn Process>>;

/// A simulated world of hosts.
pub struct Sim {
    world: World,
    programs: Vec<Program>,
}

/// All that a process can reach through [`Io`].
struct World {
    schedule: Schedule,
    network: Network,
    hosts: Vec<Host>,
}

struct Program {
    boot: Boot,
    running: Option<Box<dyn Process>>,
}

impl Sim {
    pub fn with_seed(seed: u64) -> Self {
        let world = World { schedule: Schedule::new(seed), network: Network::default(), hosts: Vec::new() };
        Self { world, programs: Vec::new() }
    }

    /// Adds a host and starts it. `boot` makes its process, now and at every later start.
    pub fn add_host<P: Process>(&mut self, mut boot: impl FnMut(&mut Io) -> P + 'static) -> HostId {
        let host = HostId(self.programs.len());
        self.world.hosts.push(Host::new(self.world.network.assign_address(host)));
        self.programs.push(Program { boot: Box::new(move |io| Box::new(boot(io))), running: None });
        self.start(host);
        host
    }

    pub fn hosts(&self) -> impl Iterator<Item = HostId> + use<> {
        (0..self.programs.len()).map(HostId)
    }

    pub fn ip(&self, host: HostId) -> IpAddr {
        self.world.hosts[host.0].ip
    }

    /// The true time, which no process's clock need match.
    pub fn now(&self) -> Time {
        self.world.schedule.now
    }

    /// What a host's process would read on its clock now.
    pub fn clock(&self, host: HostId) -> Time {
        self.world.hosts[host.0].clock.read(self.now())
    }

    /// The run's generator, for a scenario's own choices.
    pub fn rng(&mut self) -> &mut fastrand::Rng {
        &mut self.world.schedule.rng
    }

    pub fn is_running(&self, host: HostId) -> bool {
        self.programs[host.0].running.is_some()
    }

    /// The host's process, if one of this type is running there.
    pub fn process<P: Process>(&self, host: HostId) -> Option<&P> {
        (self.programs[host.0].running.as_deref()? as &dyn Any).downcast_ref()
    }

    /// Acts as the host's process, if one of this type is running there. An [`Input::Deadline`] follows,
    /// so that the process carries out what the action left to do.
    pub fn with<P: Process, R>(
        &mut self,
        host: HostId,
        action: impl FnOnce(&mut P, &mut Io) -> R,
    ) -> Option<R> {
        let result =
            self.run(host, |process, io| Some(action((process as &mut dyn Any).downcast_mut()?, io)))??;
        self.deliver(host, Input::Deadline);
        Some(result)
    }

    /// Runs the next event, and returns the host that it concerned. None if nothing is left to happen.
    pub fn step(&mut self) -> Option<HostId> {
        let host = match self.world.schedule.advance()? {
            Due::Arrival(link, count) => {
                let host = self.world.network.note_arrivals(link, count);
                while let Some((host, input)) = self.world.receive(link) {
                    self.deliver(host, input);
                }
                host
            }
            Due::Deadline(host) => {
                if self.world.hosts[host.0].alarm.take_if(|at| *at <= self.world.schedule.now).is_some() {
                    self.deliver(host, Input::Deadline);
                }
                host
            }
            Due::Save(host, boot) => {
                if let Some(token) = self.world.hosts[host.0].finish_save(boot) {
                    self.deliver(host, Input::Saved(token));
                }
                host
            }
        };
        Some(host)
    }

    pub fn run_for(&mut self, duration: Duration) {
        self.run_until(duration, |_| false);
    }

    /// Runs until `done` holds, asking it after every event. Returns false if `limit` passes first.
    pub fn run_until(&mut self, limit: Duration, mut done: impl FnMut(&Self) -> bool) -> bool {
        let end = self.now() + limit;
        while !done(self) {
            if self.world.schedule.next_time().is_none_or(|time| time > end) {
                self.world.schedule.now = end;
                return false;
            }
            self.step();
        }
        true
    }

    fn deliver(&mut self, host: HostId, input: Input) {
        match &mut self.world.hosts[host.0].frozen {
            Some(waiting) => waiting.push_back(input),
            None if self.world.network.claim(&input) => {
                _ = self.run(host, |process, io| process.handle(io, input))
            }
            None => {}
        }
    }

    fn run<R>(&mut self, host: HostId, action: impl FnOnce(&mut dyn Process, &mut Io) -> R) -> Option<R> {
        let process = self.programs[host.0].running.as_deref_mut()?;
        RUNNING.set((self.world.schedule.now, host));
        let result = action(process, &mut Io::new(&mut self.world, host));
        self.after_running(host);
        Some(result)
    }

    fn after_running(&mut self, host: HostId) {
        let state = &mut self.world.hosts[host.0];
        if state.exiting {
            return self.crash(host);
        }
        let deadline = self.programs[host.0].running.as_ref().and_then(|process| process.deadline());
        // A deadline that stays in the past must not stop time for everyone else.
        let soonest = self.world.schedule.now + Duration::from_micros(10);
        let Some(at) = deadline.map(|deadline| state.clock.when(deadline).max(soonest)) else { return };
        if state.alarm.is_none_or(|alarm| at < alarm) {
            state.alarm = Some(at);
            self.world.schedule.at(at, Due::Deadline(host));
        }
    }
}
