//! What must hold of a cluster always, and what once it has settled.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use redoubt_cluster::{Epoch, Health, NodeId, PromotionKind, Slot};

use super::member::slot_of;
use super::{Fleet, SECOND};
use crate::{Acknowledged, HostId, Writer};

/// How many slots, evenly spread, are watched for a second owner.
const PROBES: usize = 16;

/// What the checks remember.
#[derive(Default)]
pub struct Watch {
    /// Off where the design allows an overlap: with stock voting, and after a false refusal.
    pub demands_one_owner: bool,
    winners: BTreeMap<Epoch, NodeId>,
    epochs: BTreeMap<NodeId, Epoch>,
    /// How many of each writer's writes have been looked at.
    reviewed: BTreeMap<HostId, usize>,
    /// The keys that no fault may lose any more.
    safe: Vec<Vec<u8>>,
}

impl Fleet {
    /// Checks what an event at `host` could have broken.
    pub(super) fn check_invariants(&mut self, host: HostId) {
        let Some(server) = self.server(host) else { return };
        let (cluster, id) = (&server.supervisor.cluster, self.id(host));
        for slot in (0..PROBES).filter_map(|probe| Slot::new(probe * Slot::COUNT / PROBES + 100)) {
            if self.watch.demands_one_owner && self.accepts(host, slot) {
                let rival = self.nodes.iter().find(|&&other| other != host && self.accepts(other, slot));
                assert!(
                    rival.is_none(),
                    "{host:?} and {rival:?} both take writes to slot {slot}\n{}",
                    self.describe()
                );
            }
        }
        let elected = cluster.promotion().filter(|promotion| promotion.kind != PromotionKind::Empty);
        let (elected, epoch) = (elected.map(|promotion| promotion.epoch), self.myself(host).config_epoch);
        // Only what is on disk has been heard by others, and must outlive a crash.
        if cluster.is_saved() {
            let winner = elected.map(|epoch| *self.watch.winners.entry(epoch).or_insert(id));
            assert!(
                winner.is_none_or(|winner| winner == id),
                "{id:?} and {winner:?} both won epoch {elected:?}"
            );
            let before = self.watch.epochs.insert(id, epoch);
            assert!(before <= Some(epoch), "the epoch of {host:?} fell from {before:?} to {epoch}");
        }
    }

    pub(super) fn accepts(&self, host: HostId, slot: Slot) -> bool {
        self.server(host).is_some_and(|server| {
            let now = self.sim.clock(host);
            server.supervisor.accepts(now, slot) && !server.node.replication.is_paused()
        })
    }

    /// Why the cluster has not converged, if it has not.
    pub(super) fn disagreement(&self) -> Option<String> {
        if self.live().count() < self.nodes.len() {
            return Some("a node is down".into());
        }
        let first = self.cluster(self.nodes[0]);
        let owners = || first.topology().nodes().filter(|node| !node.slots().is_empty());
        let epochs: BTreeSet<_> = owners().map(|node| node.config_epoch).collect();
        if !first.topology().assigned().is_full()
            || epochs.len() != self.shape.shards
            || owners().count() != epochs.len()
        {
            return Some("each shard needs one owner of slots, with an epoch of its own".into());
        }
        self.nodes.iter().find_map(|&host| {
            let (server, now) = (self.server(host)?, self.sim.clock(host));
            let (cluster, replication) = (&server.supervisor.cluster, &server.node.replication);
            let topology = cluster.topology();
            let agrees = topology.nodes().len() == self.nodes.len()
                && topology.nodes().zip(first.topology().nodes()).all(|(mine, theirs)| {
                    (mine.id, mine.role, mine.slots(), topology.epoch_of(mine), mine.health)
                        == (
                            theirs.id,
                            theirs.role,
                            theirs.slots(),
                            first.topology().epoch_of(theirs),
                            Health::Ok,
                        )
                });
            let problems = [
                (!agrees, "has another map"),
                (!self.is_placed(host), "has no shard"),
                (!cluster.is_ready(now) || !cluster.is_up(now), "is not ready"),
                (replication.link().is_some_and(|link| link.state.name() != "connected"), "is not in sync"),
                (replication.is_paused(), "is paused"),
                (!self.keeps_its_promise(host), "does not count toward a majority"),
                (cluster.voters() != first.voters() || !cluster.are_voters_settled(), "is changing voters"),
                (
                    server.supervisor.mover.migrations.is_busy() || cluster.is_changing_owners(),
                    "is moving slots",
                ),
            ];
            problems.into_iter().find(|(found, _)| *found).map(|(_, problem)| format!("{host:?} {problem}"))
        })
    }

    /// Settles, and panics if a key is lost that had reached every copy, or one is where its slot is not.
    /// Returns the writes since the last review that were acknowledged and lost.
    #[track_caller]
    pub(super) fn review(&mut self) -> Vec<Acknowledged> {
        self.settle();
        let mut recent = Vec::new();
        for &host in &self.writers {
            let writes = self.sim.process::<Writer>(host).expect("writers never fail").acknowledged();
            recent.extend_from_slice(&writes[self.watch.reviewed.insert(host, writes.len()).unwrap_or(0)..]);
        }
        self.run_for(SECOND / 10);
        self.settle();

        let mut copies = BTreeMap::<&[u8], usize>::new();
        for &host in &self.nodes {
            let topology = self.cluster(host).topology();
            let slots = topology.my_primary().unwrap_or(topology.myself()).slots();
            for key in self.server(host).expect("the cluster has settled").node.data.keys() {
                assert!(
                    slots.contains(slot_of(key)),
                    "{host:?} has stray key {}\n{}",
                    key.escape_ascii(),
                    self.describe()
                );
                *copies.entry(key).or_default() += 1;
            }
        }
        let is_held = |key: &[u8]| copies.get(key) == Some(&(1 + self.shape.followers));
        if let Some(key) = self.watch.safe.iter().find(|key| !is_held(key)) {
            panic!("key {} of slot {} is lost\n{}", key.escape_ascii(), slot_of(key), self.describe());
        }
        let (held, lost): (Vec<_>, Vec<_>) = recent.into_iter().partition(|write| is_held(&write.key));
        self.watch.safe.extend(held.into_iter().map(|write| write.key));
        assert!(!self.watch.safe.is_empty(), "nothing was written");
        lost
    }

    /// Every running node's own account, for a failure's message.
    pub(super) fn describe(&self) -> String {
        let mut text = String::new();
        for &host in self.nodes.iter().filter(|&&host| self.sim.is_running(host)) {
            let cluster = self.cluster(host);
            writeln!(text, "{host:?} is {}:\n{}", cluster.state(self.sim.clock(host)), cluster.nodes_conf())
                .unwrap();
        }
        text
    }
}
