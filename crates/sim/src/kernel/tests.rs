//! Each fault looks to a process as it would on a real host.

use std::net::SocketAddr;

use super::*;

const SECOND: Duration = Duration::from_secs(1);

/// Listens on port 1, and notes what happens to it.
#[derive(Default)]
struct Probe {
    seen: Vec<&'static str>,
    bytes: Vec<u8>,
}

impl Process for Probe {
    fn handle(&mut self, _: &mut Io, input: Input) {
        match input {
            Input::Connected(_) => self.seen.push("connected"),
            Input::Refused(_) => self.seen.push("refused"),
            Input::Closed(_) => self.seen.push("closed"),
            Input::Bytes(_, bytes) => self.bytes.extend(bytes),
            _ => {}
        }
    }

    fn deadline(&self) -> Option<Time> {
        None
    }
}

fn connected_pair(seed: u64) -> (Sim, [HostId; 2], LinkId) {
    let mut sim = Sim::with_seed(seed);
    let [a, b] = [(); 2].map(|()| {
        sim.add_host(|io| {
            io.listen(1);
            Probe::default()
        })
    });
    let link = dial(&mut sim, a, b);
    (sim, [a, b], link)
}

fn dial(sim: &mut Sim, from: HostId, to: HostId) -> LinkId {
    let to = SocketAddr::new(sim.ip(to), 1);
    let link = act(sim, from, |io| io.dial(to));
    sim.run_for(SECOND);
    link
}

fn act<R>(sim: &mut Sim, host: HostId, action: impl FnOnce(&mut Io) -> R) -> R {
    sim.with(host, |_: &mut Probe, io| action(io)).unwrap()
}

fn probe(sim: &Sim, host: HostId) -> &Probe {
    sim.process(host).unwrap()
}

#[test]
fn a_blocked_path_delays_bytes_and_keeps_their_order() {
    let (mut sim, [a, b], link) = connected_pair(1);
    sim.block(a, b);
    (0..50).for_each(|n| act(&mut sim, a, |io| io.send(link, vec![2 * n, 2 * n + 1])));
    sim.run_for(SECOND);
    assert!(probe(&sim, b).bytes.is_empty());
    sim.heal();
    sim.run_for(SECOND);
    assert_eq!(probe(&sim, b).bytes, (0..100).collect::<Vec<u8>>());
}

#[test]
fn a_crash_closes_links_and_refuses_dials() {
    let (mut sim, [a, b], _) = connected_pair(1);
    sim.crash(b);
    sim.run_for(SECOND);
    dial(&mut sim, a, b);
    assert_eq!(probe(&sim, a).seen, ["connected", "closed", "refused"]);
}

#[test]
fn a_host_without_power_is_silent_until_it_returns() {
    let (mut sim, [a, b], link) = connected_pair(1);
    sim.power_off(b);
    act(&mut sim, a, |io| io.send(link, vec![1]));
    sim.run_for(SECOND);
    assert_eq!(probe(&sim, a).seen, ["connected"]);
    sim.start(b);
    sim.run_for(SECOND);
    assert_eq!(probe(&sim, a).seen, ["connected", "closed"]);
    assert!(probe(&sim, b).bytes.is_empty());
}

#[test]
fn a_frozen_process_accepts_connections_and_reads_later() {
    let (mut sim, [a, b], _) = connected_pair(1);
    sim.freeze(b);
    let link = dial(&mut sim, a, b);
    act(&mut sim, a, |io| io.send(link, vec![7]));
    sim.run_for(SECOND);
    assert_eq!(probe(&sim, a).seen, ["connected", "connected"]);
    assert!(probe(&sim, b).bytes.is_empty());
    sim.thaw(b);
    assert_eq!(probe(&sim, b).bytes, [7]);
}

#[test]
fn a_crash_during_a_save_leaves_either_version() {
    let survivor = |seed| {
        let (mut sim, [a, _], _) = connected_pair(seed);
        act(&mut sim, a, |io| io.store("old"));
        act(&mut sim, a, |io| io.save(1, "new"));
        sim.crash(a);
        sim.start(a);
        sim.run_for(SECOND);
        act(&mut sim, a, |io| io.load::<&str>().unwrap())
    };
    let survivors: std::collections::BTreeSet<_> = (0..20).map(survivor).collect();
    assert_eq!(survivors, ["new", "old"].into());
}

#[test]
fn a_clock_starts_with_its_process_and_drifts() {
    let (mut sim, [a, _], _) = connected_pair(1);
    sim.crash(a);
    sim.start(a);
    sim.set_drift(a, 1000);
    sim.run_for(SECOND);
    assert_eq!(sim.clock(a), Duration::from_millis(1001));
}
