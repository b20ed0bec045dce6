//! Connections that behave as TCP's do.
//!
//! Invariant: what is sent on a link arrives in order, once, or not at all from some point on. A blocked
//! path delays segments and loses none, since TCP would send them again.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::time::Duration;

use super::schedule::Due;
use super::{HostId, Input, World};

/// Names one end of a connection. No number is used twice in a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u64);

impl LinkId {
    fn peer(self) -> Self {
        Self(self.0 ^ 1)
    }
}

pub(super) enum Segment {
    Dial(SocketAddr),
    Accept,
    Refuse,
    Bytes(Vec<u8>),
    Message(Rc<dyn Any>),
    Close,
}

struct End {
    host: HostId,
    /// Whether a process holds this end.
    open: bool,
    /// Whether its host lost power while it was open, so that the peer has yet to learn of its end.
    orphaned: bool,
    inbound: VecDeque<Segment>,
    /// How many of `inbound` have had the time to arrive.
    arrived: usize,
}

pub(super) struct Network {
    /// Indexed by link, so the two ends of a connection are neighbours.
    ends: Vec<End>,
    addresses: BTreeMap<IpAddr, HostId>,
    assigned: u32,
    /// Links whose segments wait for a path or for power.
    stalled: BTreeSet<LinkId>,
    pub blocked: BTreeSet<(HostId, HostId)>,
    pub rejected: BTreeSet<(HostId, HostId)>,
    pub latency: RangeInclusive<Duration>,
    /// One message in this many is sent twice. Zero for none.
    pub duplication: u8,
}

impl Default for Network {
    fn default() -> Self {
        Self {
            ends: Vec::new(),
            addresses: BTreeMap::new(),
            assigned: 0,
            stalled: BTreeSet::new(),
            blocked: BTreeSet::new(),
            rejected: BTreeSet::new(),
            duplication: 0,
            latency: Duration::from_micros(100)..=Duration::from_millis(2),
        }
    }
}

impl Network {
    /// Gives the host an address that none has had, in place of its old one.
    pub fn assign_address(&mut self, host: HostId) -> IpAddr {
        self.assigned += 1;
        let ip = IpAddr::from(Ipv4Addr::from(0x0a00_0000 + self.assigned));
        self.addresses.retain(|_, holder| *holder != host);
        self.route(ip, host);
        ip
    }

    pub fn route(&mut self, ip: IpAddr, host: HostId) {
        self.addresses.insert(ip, host);
    }

    pub fn host_at(&self, ip: IpAddr) -> Option<HostId> {
        self.addresses.get(&ip).copied()
    }

    fn end(&mut self, link: LinkId) -> &mut End {
        &mut self.ends[link.0 as usize]
    }

    /// Counts segments that have reached `link`, and returns its host.
    pub fn note_arrivals(&mut self, link: LinkId, count: usize) -> HostId {
        let end = self.end(link);
        end.arrived = end.inbound.len().min(end.arrived + count);
        end.host
    }

    /// Whether the process should still get `input`: not if it has closed the link since.
    pub fn claim(&mut self, input: &Input) -> bool {
        let Some(link) = input.link() else { return true };
        let end = self.end(link);
        let was_open = end.open;
        end.open &= !matches!(input, Input::Closed(_) | Input::Refused(_));
        was_open
    }

    /// The open links of `host`, each with the host at its other end.
    pub fn links_of(&self, host: HostId) -> Vec<(LinkId, HostId)> {
        let open = self.ends.iter().enumerate().filter(|(_, end)| end.open && end.host == host);
        open.map(|(index, _)| (LinkId(index as u64), self.ends[index ^ 1].host)).collect()
    }

    /// Ends a link without a word to its peer, and loses what it had sent that is still on the way.
    pub fn orphan(&mut self, link: LinkId) {
        let end = self.end(link);
        (end.open, end.orphaned) = (false, true);
        let peer = self.end(link.peer());
        (peer.inbound, peer.arrived) = (VecDeque::new(), 0);
    }
}

impl World {
    pub(super) fn dial(&mut self, from: HostId, to: SocketAddr) -> LinkId {
        let link = LinkId(self.network.ends.len() as u64);
        let target = self.network.host_at(to.ip());
        for (host, open) in [(from, true), (target.unwrap_or(from), false)] {
            self.network.ends.push(End { host, open, orphaned: false, inbound: VecDeque::new(), arrived: 0 });
        }
        if target.is_some() {
            self.send(link, Segment::Dial(to));
        }
        link
    }

    pub(super) fn send(&mut self, link: LinkId, segment: Segment) {
        if self.network.end(link).open {
            self.transmit(link.peer(), segment);
        }
    }

    fn transmit(&mut self, to: LinkId, segment: Segment) {
        self.network.end(to).inbound.push_back(segment);
        self.schedule.after(&self.network.latency, Due::Arrival(to, 1));
    }

    pub(super) fn close(&mut self, link: LinkId) {
        self.send(link, Segment::Close);
        self.network.end(link).open = false;
    }

    /// Breaks a connection, losing what is on the way, and tells both ends.
    pub(super) fn reset(&mut self, link: LinkId) {
        for link in [link, link.peer()] {
            let end = self.network.end(link);
            (end.inbound, end.arrived) = (VecDeque::new(), 0);
            self.transmit(link, Segment::Close);
        }
    }

    /// Tries every stalled link again.
    pub(super) fn retry_stalled(&mut self) {
        for link in std::mem::take(&mut self.network.stalled) {
            self.schedule.after(&self.network.latency, Due::Arrival(link, 0));
        }
    }

    /// The next input that has reached `link`, and the host that it is for.
    pub(super) fn receive(&mut self, link: LinkId) -> Option<(HostId, Input)> {
        let path = (self.network.end(link.peer()).host, self.network.end(link).host);
        while self.network.end(link).arrived > 0 {
            if self.network.blocked.contains(&path) || !self.hosts[path.1.0].powered {
                self.network.stalled.insert(link);
                break;
            }
            let end = self.network.end(link);
            end.arrived -= 1;
            let segment = end.inbound.pop_front()?;
            if std::mem::take(&mut end.orphaned) {
                self.transmit(link.peer(), Segment::Close);
            }
            let input = match segment {
                Segment::Dial(to) => self.answer_dial(link, path, to),
                _ if !self.network.end(link).open => None,
                Segment::Accept => Some(Input::Connected(link)),
                Segment::Refuse => Some(Input::Refused(link)),
                Segment::Bytes(bytes) => Some(Input::Bytes(link, bytes)),
                Segment::Message(message) => Some(Input::Message(link, message)),
                Segment::Close => Some(Input::Closed(link)),
            };
            if let Some(input) = input {
                return Some((path.1, input));
            }
        }
        None
    }

    fn answer_dial(&mut self, link: LinkId, path: (HostId, HostId), to: SocketAddr) -> Option<Input> {
        let host = &self.hosts[path.1.0];
        if host.ip != to.ip() {
            return None;
        }
        let accepted = host.ports.contains(&to.port()) && !self.network.rejected.contains(&path);
        self.network.end(link).open = accepted;
        self.transmit(link.peer(), if accepted { Segment::Accept } else { Segment::Refuse });
        accepted.then(|| Input::Accepted { link, port: to.port(), from: self.hosts[path.0.0].ip })
    }
}
