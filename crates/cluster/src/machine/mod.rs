//! The state machine of one cluster node.
//!
//! Every input only records what happened and then calls [`Cluster::settle`], which lets each protocol act on the
//! state as it now is. A lost or repeated message therefore needs no special case: the next look repeats the step.

mod admin;
mod ballot;
mod election;
mod failure;
mod gossip;
mod handover;
mod lease;
mod links;
mod outbox;
mod ownership;
mod receive;
mod reconfigure;
mod recovery;
mod replicas;
mod report;
mod routing;
mod steering;
mod transfer;
mod view;

use std::collections::BTreeMap;
use std::time::Duration;

pub use admin::{Refusal, SetSlot};
pub use handover::FailoverMode;
pub use links::LinkInfo;
pub use outbox::Effect;
pub use report::{Promotions, State};
pub use routing::{Access, Route};
pub use steering::Contents;

use replicas::Upstream;
use steering::Data;

use crate::node::Kind;
use crate::nodes_conf::{Lineage, Text, Vars};
use crate::secret::{self, Token};
use crate::wire::Condition;
use crate::{Node, NodeId, NodesConf, SaveId, Settings, Time, Topology, Voting};

/// How often timeouts are checked and unanswered requests repeated.
const TICK: Duration = Duration::from_millis(100);

/// One node of a cluster.
pub struct Cluster {
    settings: Settings,
    topology: Topology,
    vars: Vars,
    data: Data,
    view: view::View,
    links: links::Links,
    outbox: outbox::Outbox,
    /// Forgotten nodes that gossip may not bring back, and until when.
    banned: BTreeMap<NodeId, Time>,
    lease: lease::Lease,
    /// When a member left this shard, if the voters have granted no lease since.
    mate_lost: Option<Time>,
    campaign: Option<election::Campaign>,
    /// Who got this process's vote in the last epoch it voted in, so that a repeated request is answered again.
    last_vote: Option<NodeId>,
    promotions: Promotions,
    handover: handover::Handover,
    recovery: recovery::Recovery,
    proposer: Option<reconfigure::Proposer>,
    transfers: transfer::Transfers,
    upstream: Upstream,
    /// What replication was last told: the ids of this node and its primary, and where to point.
    steered: Option<((NodeId, Option<NodeId>), Upstream)>,
    /// Whether replication was last told to pause writes.
    draining: bool,
    /// Whether replication has yet to be told that its data is another shard's.
    has_changed_shard: bool,
    /// When the data was last known to be the shard's latest. `None` after a restart, until a primary confirms it.
    fresh_at: Option<Time>,
    /// Since when another primary of this shard has owned slots beside this one.
    split_since: Option<Time>,
    rng: fastrand::Rng,
    boot: u64,
    unix_origin: Duration,
    now: Time,
    next_tick: Time,
    next_random_ping: Time,
}

/// What a process brings to its start.
#[derive(Clone, Copy)]
pub struct Boot {
    /// Unpredictable bytes, the source of every id, nonce and delay.
    pub seed: Token,
    /// The Unix time at which [`Time`] was zero. Gossip and reports carry wall-clock times.
    pub unix_origin: Duration,
}

impl Cluster {
    /// Starts a node, as it was saved or as a new one. It counts as loading until [`Cluster::supervise`] says otherwise.
    pub fn new(now: Time, boot: Boot, settings: Settings, saved: Option<NodesConf>) -> Self {
        let seed = secret::derive(&boot.seed, 0);
        let mut rng = fastrand::Rng::with_seed(u64::from_be_bytes(seed.as_chunks().0[0]));
        let NodesConf { mut topology, vars } = saved.unwrap_or_else(|| {
            // Taken from the whole seed, since the generator has only 64 bits.
            let id = NodeId(secret::derive(&boot.seed, 1).as_chunks().0[0]);
            log::info!("No cluster configuration found, I'm {id}");
            NodesConf {
                topology: Topology::new(Node::new(id, settings.address.clone())),
                vars: Vars::default(),
            }
        });
        for node in topology.nodes_mut() {
            // The last process may have made a promise just before it died.
            node.contact.promised = Some(now);
        }
        let mut cluster = Self {
            recovery: recovery::Recovery::new(now, &topology, &vars),
            settings: settings.clone(),
            topology,
            vars,
            data: Data { loading: true, ..Data::default() },
            view: view::View::default(),
            links: links::Links::new(secret::derive(&boot.seed, 2)),
            outbox: outbox::Outbox::default(),
            banned: BTreeMap::new(),
            lease: lease::Lease::default(),
            mate_lost: None,
            campaign: None,
            last_vote: None,
            promotions: Promotions::default(),
            handover: handover::Handover::default(),
            proposer: None,
            transfers: transfer::Transfers::default(),
            upstream: Upstream::None,
            steered: None,
            draining: false,
            has_changed_shard: false,
            fresh_at: None,
            split_since: None,
            boot: rng.u64(..),
            rng,
            unix_origin: boot.unix_origin,
            now,
            next_tick: now,
            next_random_ping: now,
        };
        cluster.commit();
        cluster.configure(now, settings);
        cluster
    }

    /// Applies changed directives.
    pub fn configure(&mut self, now: Time, settings: Settings) {
        self.now = now;
        let myself = self.topology.myself_mut();
        let learned = myself.address.ip.clone();
        myself.address = settings.address.clone();
        if myself.address.ip.is_empty() && self.settings.address.ip.is_empty() {
            myself.address.ip = learned;
        }
        myself.kind = Kind::Redoubt;
        myself.hostname = settings.hostname.clone();
        myself.nodename = settings.nodename.clone();
        myself.member_name = settings.member_name.clone();
        myself.failure_domain = settings.failure_domain.clone();
        myself.no_failover = settings.no_failover;
        if self.settings.secret.is_none() && settings.secret.is_some() {
            self.close_all_links();
        }
        self.settings = settings;
        self.limit_lease();
        self.changed();
        self.announce(gossip::Audience::Everyone);
        self.settle();
    }

    /// When [`Cluster::on_deadline`] is due.
    pub fn next_deadline(&self) -> Time {
        let election = self.campaign.as_ref().and_then(|campaign| campaign.deadline(self.now));
        election.map_or(self.next_tick, |at| at.min(self.next_tick))
    }

    /// Lets time pass.
    pub fn on_deadline(&mut self, now: Time) {
        self.now = now;
        if now >= self.next_tick {
            let overslept = now - self.next_tick;
            self.next_tick = now + TICK;
            self.banned.retain(|_, until| *until > now);
            self.tend_links();
            self.send_pings();
            self.detect_failures(overslept);
            self.refresh_view();
            self.migrate_to_orphan();
            self.leave_split_shard();
            self.repeat_handover_requests();
            self.repeat_yield();
            self.repeat_ledger();
            self.view.review_voters = true;
            self.outbox.allow_save();
        }
        self.settle();
    }

    /// Reports that the text asked for by an [`Effect::Save`] is on disk.
    pub fn on_saved(&mut self, now: Time, save: SaveId) {
        self.now = now;
        self.outbox.on_saved(save);
        self.settle();
    }

    /// Whether every change that a crash must not undo is on disk.
    pub fn is_saved(&self) -> bool {
        self.outbox.is_durable()
    }

    /// The next thing to do. Drain these after every input.
    pub fn next_effect(&mut self) -> Option<Effect> {
        self.outbox.next()
    }

    /// The present contents of `nodes.conf`.
    pub fn nodes_conf(&self) -> String {
        Text(&self.topology, &self.vars).to_string()
    }

    /// This node's map of the cluster.
    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    /// The directives in force.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Rises whenever the map, or the set of slots on hold, may have changed.
    pub fn revision(&self) -> u64 {
        self.view.revision
    }

    /// Lets every protocol act on the present state.
    fn settle(&mut self) {
        let steps: [fn(&mut Self); 9] = [
            Self::follow_shard,
            Self::recover,
            Self::renew_lease,
            Self::drive_handover,
            Self::campaign,
            Self::copy_ledger,
            Self::drive_transfers,
            Self::reconfigure_voters,
            Self::choose_upstream,
        ];
        // One step can enable an earlier one, as a promotion does a transfer.
        loop {
            self.refresh_view();
            let revision = self.view.revision;
            for step in steps {
                step(self);
                self.refresh_view();
            }
            if self.view.revision == revision {
                break;
            }
        }
        self.publish_condition();
        self.send_announcements();
        self.outbox.seal();
    }

    fn publish_condition(&mut self) {
        let is_replica = !self.me().is_primary();
        let mut condition = self.recovery.condition();
        for (flag, set) in [
            (Condition::COPY, self.vars.copy != Lineage::None),
            (Condition::CURRENT, self.vars.copy == Lineage::Current),
            (Condition::KEYS, self.data.has_keys),
            (Condition::LINKED, is_replica && self.data.linked.is_some()),
            (Condition::LOADING, self.data.loading),
            (Condition::ELIGIBLE, self.is_eligible()),
            (Condition::BEREFT, self.topology.my_primary().is_some_and(Node::is_failed)),
            (Condition::STOPPING, self.handover.is_stopping()),
            (Condition::STOCK_VOTING, self.settings.voting == Voting::Primaries),
        ] {
            condition.set(flag, set);
        }
        let myself = self.topology.myself_mut();
        let changed = std::mem::replace(&mut myself.condition, condition) ^ condition;
        if !(changed - Condition::KEYS - Condition::BEREFT - Condition::LINKED).is_empty() {
            self.announce(gossip::Audience::Everyone);
        } else if !(changed - Condition::KEYS).is_empty() {
            self.announce(gossip::Audience::Watched);
        }
    }

    /// The Unix time of `at`, in milliseconds.
    pub fn unix_millis(&self, at: Time) -> u64 {
        (self.unix_origin + at).as_millis() as u64
    }

    fn me(&self) -> &Node {
        self.topology.myself()
    }

    fn my_id(&self) -> NodeId {
        self.topology.my_id()
    }

    fn timeout(&self) -> Duration {
        self.settings.node_timeout
    }

    fn since(&self, then: Time) -> Duration {
        self.now.saturating_sub(then)
    }

    fn jitter(&mut self, most: Duration) -> Duration {
        Duration::from_micros(self.rng.u64(..=most.as_micros() as u64))
    }

    /// Notes a change to what is saved. It reaches the disk soon.
    fn changed(&mut self) {
        self.view.stale = true;
        self.outbox.want_save();
    }

    /// Notes a change that a crash must not undo once anyone has heard of it. Messages wait until it is on disk.
    fn commit(&mut self) {
        self.view.stale = true;
        self.outbox.require_save();
    }
}
