//! One monitored group: a primary, its replicas and the Sentinels that watch them.
//!
//! Inputs only record what was learned. [`Group::advance`] then derives everything that follows from the
//! record, so no decision depends on the order in which news arrived.

mod choice;
mod describe;
mod election;
mod failover;
mod health;
mod instance;
mod lease;
mod links;
mod members;
mod peers;
mod repair;
mod roster;
mod servers;

use std::collections::BTreeMap;
use std::time::Duration;

use redoubt_replication::Address;

pub(crate) use self::failover::{Demand, Denial};
pub(crate) use self::roster::Listing;

use self::election::Ballot;
use self::failover::Failover;
use self::instance::{Dialect, Peer, Server};
use self::lease::Grant;
use crate::context::Context;
use crate::link::Key;
use crate::settings::GroupSettings;
use crate::wire::Change;
use crate::{Epoch, Severity};

pub(crate) struct Group {
    key: Key,
    pub name: String,
    pub settings: GroupSettings,
    /// Its members come from a roster and are known by name, rather than discovered and known by address.
    pub managed: bool,
    servers: BTreeMap<Key, Server>,
    peers: BTreeMap<Key, Peer>,
    /// `None` until a managed group has elected its first.
    primary: Option<Key>,
    pub config_epoch: Epoch,
    pub change: Change,
    /// `None` until this Sentinel is admitted.
    ballot: Option<Ballot>,
    created_at: Duration,
    settings_changed_at: Duration,
    /// By when any lease of a primary before the current one has run out.
    old_leases_end: Duration,
    objectively_down: bool,
    grant: Option<Grant>,
    failover: Option<Failover>,
    /// Since when nothing has stood in the way of a candidacy.
    eligible_since: Option<Duration>,
    no_candidacy_before: Duration,
    /// Votes cast since the configuration last changed.
    fruitless_votes: u32,
    /// Since when some server has known a newer configuration than ours.
    outdated_since: Option<Duration>,
    /// The servers without whose reports no primary can be chosen, if that holds up a failover.
    waiting_for: Option<Vec<String>>,
}

impl Group {
    /// A group whose primary is at `primary`, or a managed group if that is `None`.
    pub fn new(cx: &mut Context, key: Key, name: String, primary: Option<Address>) -> Self {
        let mut group = Self {
            key,
            name,
            settings: GroupSettings::new(&cx.timing),
            managed: primary.is_none(),
            servers: BTreeMap::new(),
            peers: BTreeMap::new(),
            primary: None,
            config_epoch: 0,
            change: Change::default(),
            ballot: None,
            created_at: cx.now,
            settings_changed_at: cx.now,
            old_leases_end: Duration::ZERO,
            objectively_down: false,
            grant: None,
            failover: None,
            eligible_since: None,
            fruitless_votes: 0,
            no_candidacy_before: Duration::ZERO,
            outdated_since: None,
            waiting_for: None,
        };
        group.primary = primary.map(|address| group.add_server(cx, Some(address)));
        group
    }

    /// Begins to watch the group, once its settings and saved state are in place.
    pub fn start(&mut self, cx: &mut Context) {
        self.warn(cx, "+monitor", &format!("quorum {}", self.quorum()));
        self.note_old_leases(cx);
        self.assume_grant();
    }

    pub fn change_settings(&mut self, cx: &mut Context, settings: GroupSettings) {
        if (&settings.user, &settings.password) != (&self.settings.user, &self.settings.password) {
            self.servers.values_mut().for_each(|server| server.disconnect(cx));
        }
        self.servers.values_mut().for_each(Server::poll);
        (self.settings, self.settings_changed_at) = (settings, cx.now);
    }

    /// Does whatever is due.
    pub fn advance(&mut self, cx: &mut Context) {
        self.seek_admission(cx);
        if !self.is_tilted(cx) {
            self.judge_health(cx);
            self.retire_the_long_gone(cx);
        }
        self.consider_candidates(cx);
        if self.is_tilted(cx) {
            self.abandon_failover(cx, "-failover-abort-tilt");
        } else {
            self.consider_candidacy(cx);
            self.lead(cx);
            self.repair(cx);
        }
        self.keep_links(cx);
        self.talk_to_servers(cx);
        self.talk_to_peers(cx);
    }

    /// After a stall, what was observed is out of date. A managed group resumes as soon as every member has
    /// had a full timeout in which to answer.
    fn is_tilted(&self, cx: &Context) -> bool {
        cx.tilt_since.is_some_and(|since| !self.managed || cx.since(since) < self.settings.down_after)
    }

    fn primary(&self) -> Option<&Server> {
        self.servers.get(&self.primary?)
    }

    pub fn primary_address(&self) -> Option<&Address> {
        self.primary()?.contact.address.as_ref()
    }

    pub fn primary_member(&self) -> Option<&str> {
        self.primary()?.contact.member.as_deref()
    }

    fn replicas(&self) -> impl Iterator<Item = (Key, &Server)> {
        self.servers.iter().map(|(&key, server)| (key, server)).filter(|&(key, _)| Some(key) != self.primary)
    }

    fn server_mut(&mut self, key: Key) -> &mut Server {
        self.servers.get_mut(&key).expect("a server's key is dropped with it")
    }

    fn peer_mut(&mut self, key: Key) -> &mut Peer {
        self.peers.get_mut(&key).expect("a peer's key is dropped with it")
    }

    fn voters(&self) -> usize {
        self.peers.len() + 1
    }

    fn majority(&self) -> usize {
        self.voters() / 2 + 1
    }

    pub fn quorum(&self) -> usize {
        self.settings.quorum.unwrap_or(self.majority())
    }

    fn parallel_syncs(&self) -> usize {
        // A primary under `durability sync` lets no replica finish before a majority has come.
        if self
            .servers
            .values()
            .filter_map(Server::report)
            .any(|report| report.says(|status| status.in_group))
        {
            return self.servers.len();
        }
        self.settings.parallel_syncs.unwrap_or(if self.managed { self.servers.len() } else { 1 })
    }

    fn has_redis_peers(&self) -> bool {
        self.peers.values().any(|peer| peer.contact.speaks(Dialect::Redis))
    }

    /// How often instances are asked. A lease is renewed in two of these, and lasts at least four.
    fn heartbeat(&self, cx: &Context) -> Duration {
        cx.timing.ping_period.min(self.settings.down_after / 4).max(Duration::from_millis(1))
    }

    /// Makes `key` the primary of configuration `epoch`, whoever decided that.
    fn switch(&mut self, cx: &mut Context, epoch: Epoch, key: Key, change: Change) {
        let to = self.servers[&key].contact.announced(cx);
        let from = self.primary().map_or_else(|| to.clone(), |old| old.contact.announced(cx));
        let replaced = self.primary != Some(key);
        let led = self.conclude_failover(cx, epoch, key);

        cx.observe_epoch(epoch);
        cx.unsaved = true;
        (self.config_epoch, self.change, self.primary) = (epoch, change, Some(key));
        self.note_old_leases(cx);
        self.objectively_down = false;
        (self.no_candidacy_before, self.fruitless_votes) = (Duration::ZERO, 0);
        (self.eligible_since, self.outdated_since, self.waiting_for) = (None, None, None);
        for server in self.servers.values_mut() {
            server.poll();
            server.contact.sent.hello = None;
            (server.astray_since, server.ordered_at) = (None, None);
        }
        for peer in self.peers.values_mut() {
            peer.contact.sent.hello = None;
            peer.suspects_at = None;
        }
        // What it said as a replica must not be held against it as the primary.
        self.server_mut(key).role_since = cx.now;
        self.server_mut(key).contact.link.hurry();

        let ends = [from.host, from.port.to_string(), to.host, to.port.to_string()];
        if replaced || self.managed {
            self.emit(cx, Severity::Warning, "+switch-master", format!("{} {}", self.name, ends.join(" ")));
        }
        if let Some(script) = self.settings.reconfig_script.as_ref().filter(|_| replaced) {
            let start = [self.name.as_str(), if led { "leader" } else { "observer" }, "start"];
            cx.scripts.schedule(script, start.map(str::to_owned).into_iter().chain(ends));
        }
    }

    /// Reports an event, and gives a warning to the notification script.
    pub fn emit(&self, cx: &mut Context, severity: Severity, channel: &'static str, message: String) {
        if let Some(script) =
            self.settings.notification_script.as_ref().filter(|_| severity == Severity::Warning)
        {
            cx.scripts.schedule(script, [channel.to_owned(), message.clone()]);
        }
        cx.event(severity, channel, message);
    }

    /// Reports an event about the server or peer `key`.
    fn emit_about(&self, cx: &mut Context, severity: Severity, channel: &'static str, key: Key) {
        self.emit(cx, severity, channel, self.subject(cx, key));
    }

    /// Reports a warning about the primary, with `detail` after the usual words.
    pub fn warn(&self, cx: &mut Context, channel: &'static str, detail: &str) {
        let message = format!("{} {detail}", self.primary_subject(cx));
        self.emit(cx, Severity::Warning, channel, message.trim_end().to_owned());
    }
}
