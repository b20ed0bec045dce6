//! What can go wrong with hosts and with the network between them.

use std::ops::RangeInclusive;
use std::time::Duration;

use log::debug;

use super::{HostId, Input, Io, Sim};
use crate::seeds::RUNNING;

impl Sim {
    fn announce(&self, host: HostId, what: impl std::fmt::Display) {
        RUNNING.set((self.now(), host));
        debug!("== {what}");
    }

    /// Powers the host on and starts its process, unless that is running.
    pub fn start(&mut self, host: HostId) {
        if self.is_running(host) {
            return;
        }
        self.announce(host, format_args!("starts at {}", self.ip(host)));
        let state = &mut self.world.hosts[host.0];
        state.powered = true;
        state.clock.restart(self.world.schedule.now);
        self.world.retry_stalled();
        let program = &mut self.programs[host.0];
        program.running = Some((program.boot)(&mut Io::new(&mut self.world, host)));
        self.after_running(host);
    }

    /// Kills the process. Its links close, and dials to it are refused.
    pub fn crash(&mut self, host: HostId) {
        self.announce(host, "ends");
        for (link, _) in self.world.network.links_of(host) {
            self.world.close(link);
        }
        self.end_process(host);
    }

    /// Cuts the host's power. Its peers hear nothing, until it starts again and resets their links.
    pub fn power_off(&mut self, host: HostId) {
        self.announce(host, "loses power");
        for (link, _) in self.world.network.links_of(host) {
            self.world.network.orphan(link);
        }
        self.world.hosts[host.0].powered = false;
        self.end_process(host);
    }

    fn end_process(&mut self, host: HostId) {
        self.programs[host.0].running = None;
        self.world.hosts[host.0].end_process(&mut self.world.schedule.rng);
    }

    /// Sends the process SIGTERM.
    pub fn terminate(&mut self, host: HostId) {
        self.announce(host, "gets SIGTERM");
        self.deliver(host, Input::Terminate);
    }

    /// Empties the disk of a stopped host.
    pub fn wipe(&mut self, host: HostId) {
        assert!(!self.is_running(host), "only a stopped host can lose its disk");
        self.announce(host, "loses its disk");
        self.world.hosts[host.0].disk.clear();
    }

    /// Moves a stopped host to a new address. Nothing answers at the old one.
    pub fn readdress(&mut self, host: HostId) {
        assert!(!self.is_running(host), "only a stopped host can change its address");
        self.world.hosts[host.0].ip = self.world.network.assign_address(host);
    }

    /// Gives two stopped hosts each other's address.
    pub fn swap_addresses(&mut self, a: HostId, b: HostId) {
        for (host, ip) in [(a, self.ip(b)), (b, self.ip(a))] {
            assert!(!self.is_running(host), "only a stopped host can change its address");
            self.world.hosts[host.0].ip = ip;
            self.world.network.route(ip, host);
        }
    }

    /// Stops the process, as SIGSTOP does. Its clock runs on, and its host still accepts connections.
    pub fn freeze(&mut self, host: HostId) {
        if self.is_running(host) {
            self.announce(host, "freezes");
            self.world.hosts[host.0].frozen.get_or_insert_default();
        }
    }

    pub fn is_frozen(&self, host: HostId) -> bool {
        self.world.hosts[host.0].frozen.is_some()
    }

    pub fn thaw(&mut self, host: HostId) {
        let Some(waiting) = self.world.hosts[host.0].frozen.take() else { return };
        self.announce(host, "thaws");
        waiting.into_iter().for_each(|input| self.deliver(host, input));
    }

    /// Makes the host's clock gain this many microseconds a second, or lose them.
    pub fn set_drift(&mut self, host: HostId, parts_per_million: i32) {
        self.world.hosts[host.0].clock.set_drift(self.world.schedule.now, parts_per_million);
        self.after_running(host);
    }

    /// Holds back all that `from` sends to `to`.
    pub fn block(&mut self, from: HostId, to: HostId) {
        self.announce(from, format_args!("cannot reach host {}", to.0));
        self.world.network.blocked.insert((from, to));
    }

    /// Cuts `side` off from all other hosts, both ways.
    pub fn partition(&mut self, side: &[HostId]) {
        for &inside in side {
            self.announce(inside, format_args!("is cut off, with {side:?}"));
            let outside = self.hosts().filter(|host| !side.contains(host));
            self.world.network.blocked.extend(outside.flat_map(|host| [(inside, host), (host, inside)]));
        }
    }

    /// Breaks the links between two hosts and refuses the dials of `from`, as a firewall's reject does.
    pub fn reject(&mut self, from: HostId, to: HostId) {
        self.announce(from, format_args!("is rejected by host {}", to.0));
        self.world.network.rejected.insert((from, to));
        self.reset_links(from, to);
    }

    /// Lifts every block and rejection.
    pub fn heal(&mut self) {
        self.announce(HostId(0), "the network heals");
        self.world.network.blocked.clear();
        self.world.network.rejected.clear();
        self.world.retry_stalled();
    }

    /// Breaks every connection between two hosts, losing what is on the way.
    pub fn reset_links(&mut self, a: HostId, b: HostId) {
        self.announce(a, format_args!("loses its links to host {}", b.0));
        for (link, peer) in self.world.network.links_of(a) {
            if peer == b {
                self.world.reset(link);
            }
        }
    }

    /// Has one in this many packets, votes and acknowledgements sent twice from now on.
    pub fn set_duplication(&mut self, one_in: u8) {
        self.world.network.duplication = one_in;
    }

    /// Sets how long each segment takes from now on.
    pub fn set_latency(&mut self, latency: RangeInclusive<Duration>) {
        self.world.network.latency = latency;
    }
}
