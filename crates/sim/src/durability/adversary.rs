//! One shard whose primary is chosen by an adversary.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use redoubt_replication::{
    Address, Durability, DurabilityState, Flaw, Handover, PromotionKind, Replication, Settings, Target,
};

use super::Clients;
use crate::{DATA_PORT, DataNode, HostId, Server, Sim, Storage, Time};

const STEPS: usize = 14;
const MILLISECOND: Duration = Duration::from_millis(1);

struct Shard {
    sim: Sim,
    /// The nodes that are meant to run.
    copies: Vec<HostId>,
    storage: Storage,
    /// What the configuration file says.
    durability: Rc<Cell<Durability>>,
    flaw: Option<Flaw>,
    /// Whether copies are destroyed even if the shard cannot spare them. It may then wait for ever.
    is_harsh: bool,
}

/// Runs one seed, and says what is wrong with its history. It panics if the shard waits though it need not.
pub fn run(seed: u64, flaw: Option<Flaw>) -> Result<(), String> {
    let mut shard = Shard::start(seed, flaw);
    let clients = Clients::start(&mut shard.sim, &shard.copies, 4, 30 * MILLISECOND);
    for _ in 0..STEPS {
        shard.run_a_while();
        shard.disturb(&clients);
    }
    let primary = shard.any();
    shard.mend(primary);
    let goal = clients.progress(&shard.sim) + 20;
    let is_done = |shard: &Shard| shard.is_whole() && clients.progress(&shard.sim) >= goal;
    let is_waiting = |shard: &Shard| shard.is_harsh && shard.state(primary) == Some(DurabilityState::Waiting);
    shard.converge(primary, |shard| is_done(shard) || is_waiting(shard));
    clients.check(&shard.sim)?;
    if flaw.is_none() && !is_done(&shard) {
        assert!(is_waiting(&shard), "the shard does not recover\n{}", shard.describe());
        shard.steer(primary, |replication, now| assert!(replication.accept_loss(now)));
        shard.converge(primary, is_done);
        assert!(is_done(&shard), "the shard does not go on after accepting the loss\n{}", shard.describe());
    }
    Ok(())
}

impl Shard {
    /// A shard in which the promise is in force, from its start or after a switch.
    fn start(seed: u64, flaw: Option<Flaw>) -> Self {
        let mut sim = Sim::with_seed(seed);
        let rng = sim.rng();
        let storage = if rng.bool() { Storage::TrailingAof } else { Storage::Memory };
        let durability = Rc::new(Cell::new(if rng.bool() { Durability::Sync } else { Durability::Async }));
        let (is_harsh, count) = (rng.bool(), [3, 3, 3, 4, 5][rng.usize(..5)]);
        log::info!("{count} copies, {storage:?}, harsh: {is_harsh}");
        sim.set_duplication(20);
        let mut shard = Self { sim, copies: Vec::new(), storage, durability, flaw, is_harsh };
        (0..count).for_each(|_| _ = shard.add_copy());
        shard.steer(HostId(0), |replication, _| replication.declare_new_shard());
        shard.mend(HostId(0));
        shard.sim.run_for(10 * MILLISECOND);
        shard.durability.set(Durability::Sync);
        for host in shard.copies.clone() {
            shard.steer(host, |replication, _| {
                replication
                    .configure(Settings { durability: Durability::Sync, ..replication.settings().clone() });
            });
        }
        shard.converge(HostId(0), Self::is_whole);
        assert!(shard.is_whole(), "no group is founded\n{}", shard.describe());
        shard
    }

    fn add_copy(&mut self) -> HostId {
        let (storage, durability, flaw) = (self.storage, self.durability.clone(), self.flaw);
        let host = self.sim.add_host(move |io| {
            let settings = Settings {
                member: Some(format!("n{}", io.host().0)),
                durability: durability.get(),
                durability_timeout: 500 * MILLISECOND,
                flaw,
                ..Settings::default()
            };
            let node = DataNode::boot(io, settings, storage);
            Server::new(io, node, ())
        });
        self.copies.push(host);
        host
    }

    fn replication(&self, host: HostId) -> Option<&Replication> {
        self.sim.process(host).map(|server: &Server<()>| &server.node.replication)
    }

    fn state(&self, host: HostId) -> Option<DurabilityState> {
        Some(self.replication(host)?.durability_state(self.sim.clock(host)))
    }

    fn steer(&mut self, host: HostId, change: impl FnOnce(&mut Replication, Time)) {
        if !self.sim.is_frozen(host) {
            self.sim.with(host, |server: &mut Server<()>, io| change(&mut server.node.replication, io.now()));
        }
    }

    fn any(&mut self) -> HostId {
        self.copies[self.sim.rng().usize(..self.copies.len())]
    }

    /// Whether every copy is a member of one group, and follows its leader.
    fn is_whole(&self) -> bool {
        let is_member = |&host: &HostId| {
            self.state(host) == Some(DurabilityState::Sync)
                && self.replication(host).is_some_and(|it| {
                    it.is_ready()
                        && it.group_size() == self.copies.len()
                        && (it.is_leading() || it.is_linked())
                })
        };
        let primaries =
            self.copies.iter().filter(|&&host| self.replication(host).is_some_and(|it| it.is_primary()));
        primaries.count() == 1 && self.copies.iter().all(is_member)
    }

    fn run_a_while(&mut self) {
        let longest = [3, 20, 20, 80, 80, 300][self.sim.rng().usize(..6)] * MILLISECOND;
        let time = longest.mul_f64(self.sim.rng().f64());
        self.sim.run_for(time);
    }

    /// Promotes `primary`, and tells each other node to follow it with this chance in four.
    fn appoint(&mut self, primary: HostId, chance: u8) {
        log::info!("== {primary:?} is appointed");
        let address = Address::new(self.sim.ip(primary).to_string(), DATA_PORT);
        self.steer(primary, |replication, now| {
            replication.abort_handover(now);
            replication.promote(now, PromotionKind::Failover);
        });
        for host in self.copies.clone() {
            if host != primary && self.sim.rng().u8(..4) < chance {
                self.steer(host, |replication, now| _ = replication.follow(now, address.clone()));
            }
        }
    }

    /// Ends a process, and perhaps destroys its copy.
    fn kill(&mut self, host: HostId) {
        let may_destroy = self.is_harsh || self.is_whole();
        if may_destroy || self.storage != Storage::Memory {
            if self.sim.rng().bool() {
                self.sim.crash(host)
            } else {
                self.sim.power_off(host)
            }
            if may_destroy && self.sim.rng().u8(..3) == 0 {
                self.sim.wipe(host);
            }
        }
    }

    fn disturb(&mut self, clients: &Clients) {
        let (a, b) = (self.any(), self.any());
        match self.sim.rng().u8(..20) {
            0..=3 => self.appoint(a, 4),
            4..=6 => self.appoint(a, 2),
            7 => self.kill(a),
            8 | 9 => {
                self.kill(a);
                self.sim.start(a);
                self.appoint(b, 3);
            }
            10 if self.storage != Storage::Memory => {
                self.copies.clone().into_iter().for_each(|host| self.sim.power_off(host));
                self.run_a_while();
                self.mend(a);
            }
            10 | 11 => self.sim.block(a, b),
            12 => self.sim.partition(&[a, clients.hosts()[0]]),
            13 => self.sim.freeze(a),
            14 => self.sim.reset_links(a, b),
            15 => {
                let drift = self.sim.rng().i32(-500_000..500_000);
                self.sim.set_drift(a, drift);
                self.sim.set_latency(Duration::ZERO..=20 * MILLISECOND);
            }
            16 => self.steer(a, |replication, now| {
                let timeout = Some(100 * MILLISECOND);
                let handover = Handover { target: Target::Any, timeout, force: false };
                _ = replication.start_handover(now, handover);
            }),
            17 => self.scale(a, clients),
            _ => self.mend(a),
        }
    }

    /// Adds a copy, or takes `host` away for good.
    fn scale(&mut self, host: HostId, clients: &Clients) {
        if self.copies.len() == 3 || self.sim.rng().bool() && self.copies.len() < 6 {
            self.add_copy();
            self.appoint(host, 4);
        } else if self.is_harsh || self.is_whole() {
            self.steer(host, |replication, _| replication.set_stopping());
            self.run_a_while();
            self.sim.crash(host);
            self.copies.retain(|&copy| copy != host);
        }
        clients.point_at(&mut self.sim, &self.copies);
    }

    /// Lifts every fault, and has all follow `primary`.
    fn mend(&mut self, primary: HostId) {
        self.sim.heal();
        self.sim.set_latency(MILLISECOND / 10..=2 * MILLISECOND);
        for host in self.copies.clone() {
            self.sim.thaw(host);
            self.sim.start(host);
        }
        self.appoint(primary, 4);
    }

    /// Keeps `primary` appointed until `done` holds, or for a minute.
    fn converge(&mut self, primary: HostId, done: impl Fn(&Self) -> bool) {
        let end = self.sim.now() + Duration::from_secs(60);
        while !done(self) && self.sim.now() < end {
            self.appoint(primary, 4);
            self.sim.run_for(25 * MILLISECOND);
        }
    }

    fn describe(&self) -> String {
        let line = |&host: &HostId| {
            let mut text = String::new();
            self.replication(host).iter().for_each(|it| it.write_own_info(self.sim.clock(host), &mut text));
            let ready = self.replication(host).is_some_and(Replication::is_ready);
            let link = self.replication(host).and_then(Replication::link).map(|link| link.state);
            format!("{host:?}: ready:{ready} link:{link:?} {}\n", text.replace("\r\n", " "))
        };
        self.copies.iter().map(line).collect()
    }
}
