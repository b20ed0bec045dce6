//! What a process can ask of its host.

use std::any::{Any, TypeId};
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::time::Duration;

use super::network::Segment;
use super::schedule::Due;
use super::{Host, HostId, LinkId, Time, World};

const SAVE_DELAY: RangeInclusive<Duration> = Duration::from_micros(200)..=Duration::from_millis(10);

/// A process's clock, sockets and disk.
pub struct Io<'a> {
    world: &'a mut World,
    host: HostId,
}

impl<'a> Io<'a> {
    pub(super) fn new(world: &'a mut World, host: HostId) -> Self {
        Self { world, host }
    }

    fn state(&self) -> &Host {
        &self.world.hosts[self.host.0]
    }

    fn state_mut(&mut self) -> &mut Host {
        &mut self.world.hosts[self.host.0]
    }

    /// The process's own clock. It starts at zero, and may drift.
    pub fn now(&self) -> Time {
        self.state().clock.read(self.true_time())
    }

    /// The time that all hosts share. It serves checks and wall clocks, and no protocol may rest on it.
    pub fn true_time(&self) -> Time {
        self.world.schedule.now
    }

    pub fn rng(&mut self) -> &mut fastrand::Rng {
        &mut self.world.schedule.rng
    }

    pub fn host(&self) -> HostId {
        self.host
    }

    pub fn ip(&self) -> IpAddr {
        self.state().ip
    }

    pub fn listen(&mut self, port: u16) {
        self.state_mut().ports.push(port);
    }

    /// Starts connecting. `Connected` or `Refused` follows, or nothing while the peer is out of reach.
    pub fn dial(&mut self, to: SocketAddr) -> LinkId {
        self.world.dial(self.host, to)
    }

    /// Sends bytes, which now and then arrive in two parts. On a closed link they are dropped.
    pub fn send(&mut self, link: LinkId, mut bytes: Vec<u8>) {
        if bytes.len() > 1 && self.rng().u8(..8) == 0 {
            let rest = bytes.split_off(self.rng().usize(1..bytes.len()));
            self.world.send(link, Segment::Bytes(std::mem::replace(&mut bytes, rest)));
        }
        if !bytes.is_empty() {
            self.world.send(link, Segment::Bytes(bytes));
        }
    }

    /// Sends a packet that arrives whole, in order with the link's bytes.
    pub fn send_message(&mut self, link: LinkId, message: Rc<dyn Any>) {
        if self.duplicates() {
            self.world.send(link, Segment::Message(message.clone()));
        }
        self.world.send(link, Segment::Message(message));
    }

    /// Whether the message that is about to be sent should be sent twice.
    pub fn duplicates(&mut self) -> bool {
        let one_in = self.world.network.duplication;
        one_in > 0 && self.rng().u8(..one_in) == 0
    }

    /// Closes a link or gives up dialling it. No further input mentions it.
    pub fn close(&mut self, link: LinkId) {
        self.world.close(link);
    }

    /// Ends the process once the current call returns.
    pub fn exit(&mut self) {
        self.state_mut().exiting = true;
    }

    /// Reads the file that holds a `T`.
    pub fn load<T: Any + Clone>(&self) -> Option<T> {
        self.state().disk.get(&TypeId::of::<T>())?.downcast_ref().cloned()
    }

    /// The file that holds a `T`, to change in place. Changes are durable at once.
    pub fn file<T: Any + Default>(&mut self) -> &mut T {
        let file = self.state_mut().disk.entry(TypeId::of::<T>()).or_insert_with(|| Box::<T>::default());
        file.downcast_mut().expect("a file is filed under its type")
    }

    /// Durably replaces the file that holds a `T`, at once.
    pub fn store<T: Any>(&mut self, contents: T) {
        self.state_mut().disk.insert(TypeId::of::<T>(), Box::new(contents));
    }

    /// Starts replacing the file that holds a `T`. Until `Input::Saved`, a crash may leave either version.
    pub fn save<T: Any>(&mut self, token: u64, contents: T) {
        self.state_mut().saves.push_back((token, Box::new(contents)));
        let due = Due::Save(self.host, self.state().boot);
        self.world.schedule.after(&SAVE_DELAY, due);
    }
}
