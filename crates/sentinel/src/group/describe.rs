//! How a group and its members are shown: in events, in `SENTINEL` replies and in INFO.

use std::time::Duration;

use redoubt_replication::Address;
use redoubt_resp::Frame;

use super::Group;
use super::failover::Stage;
use super::instance::{Contact, Server};
use super::repair::Progress;
use crate::context::Context;
use crate::link::{Key, Question};
use crate::wire::{Fields, Report};

impl Group {
    /// `master NAME IP PORT`, which begins an event about the primary.
    pub(super) fn primary_subject(&self, cx: &Context) -> String {
        format!("master {}", self.place(cx))
    }

    fn place(&self, cx: &Context) -> String {
        match self.primary_address().map(|address| cx.announced(address)) {
            Some(Address { host, port }) => format!("{} {host} {port}", self.name),
            None => format!("{} - 0", self.name),
        }
    }

    /// The words that begin an event about instance `key`.
    pub(super) fn subject(&self, cx: &Context, key: Key) -> String {
        if Some(key) == self.primary {
            return self.primary_subject(cx);
        }
        let Address { host, port } = self.contact(key).announced(cx);
        let host = if host.is_empty() { "-" } else { &host };
        format!("{} {} {host} {port} @ {}", self.kind_of(key), self.name_of(cx, key), self.place(cx))
    }

    fn kind_of(&self, key: Key) -> &'static str {
        match self.servers.contains_key(&key) {
            true if Some(key) == self.primary => "master",
            true => "slave",
            false => "sentinel",
        }
    }

    fn name_of(&self, cx: &Context, key: Key) -> String {
        let contact = self.contact(key);
        match self.peers.get(&key) {
            Some(peer) => peer.id.clone().unwrap_or_else(|| contact.label()),
            None if contact.address.is_some() => contact.announced(cx).to_string(),
            None => contact.label(),
        }
    }

    fn flags(&self, key: Key) -> String {
        let (contact, is_primary) = (self.contact(key), Some(key) == self.primary);
        let progress = match self.failover.as_ref().map(|failover| &failover.stage) {
            Some(Stage::Reconfiguration { progress, .. }) => progress.get(&key).copied(),
            _ => None,
        };
        let flags = [
            ("s_down", contact.is_down()),
            ("o_down", is_primary && self.objectively_down),
            (self.kind_of(key), true),
            (
                "disconnected",
                !contact.link.is_open() || self.servers.get(&key).is_some_and(|s| !s.subscribed),
            ),
            ("master_down", self.peers.get(&key).is_some_and(|peer| peer.suspects_at.is_some())),
            ("failover_in_progress", is_primary && self.failover.is_some()),
            ("promoted", self.failover.as_ref().and_then(|failover| failover.target()) == Some(key)),
            ("reconf_sent", matches!(progress, Some(Progress::Sent(_)))),
            ("reconf_inprog", progress == Some(Progress::Syncing)),
            ("reconf_done", progress == Some(Progress::Done)),
        ];
        flags.into_iter().filter_map(|(flag, is_set)| is_set.then_some(flag)).collect::<Vec<_>>().join(",")
    }

    /// The fields that every kind of instance has, in Redis's order.
    fn common_fields(&self, cx: &Context, key: Key, name: &str, run_id: Option<&str>) -> Fields {
        let contact = self.contact(key);
        let address = contact.announced(cx);
        let mut fields = Fields::default();
        fields.put("name", name);
        fields.put("ip", address.host);
        fields.put("port", address.port);
        fields.put("runid", run_id.unwrap_or_default());
        fields.put("flags", self.flags(key));
        fields.put("link-pending-commands", contact.link.pending());
        fields.put("link-refcount", 1);
        if Some(key) == self.primary {
            fields.put_some("failover-state", self.failover.as_ref().map(|failover| failover.state_name()));
        }
        fields
            .put_duration("last-ping-sent", cx.since(contact.link.awaits(Question::Ping).unwrap_or(cx.now)));
        fields.put_duration("last-ok-ping-reply", cx.since(contact.answered_at));
        fields.put_duration("last-ping-reply", cx.since(contact.replied_at));
        fields.put_duration("s-down-time", contact.down_since.map(|since| cx.since(since)));
        fields.put_duration("down-after-milliseconds", self.settings.down_after);
        fields
    }

    fn server_fields(&self, cx: &Context, key: Key, name: &str) -> Fields {
        let server = &self.servers[&key];
        let mut fields =
            self.common_fields(cx, key, name, server.last_report().map(|report| report.run_id.as_str()));
        let refreshed = server.observed.as_ref().map_or(cx.now, |observed| observed.received_at);
        let is_primary = server.last_report().map_or(Some(key) == self.primary, Report::is_primary);
        fields.put_duration("info-refresh", cx.since(refreshed));
        fields.put("role-reported", if is_primary { "master" } else { "slave" });
        fields.put_duration("role-reported-time", cx.since(server.role_since));
        fields
    }

    /// The reply to `SENTINEL MASTER`.
    pub fn describe_primary(&self, cx: &Context) -> Frame {
        let mut fields =
            self.primary.map(|key| self.server_fields(cx, key, &self.name)).unwrap_or_else(|| {
                let mut fields = Fields::default();
                let absent =
                    [("ip", ""), ("port", "0"), ("runid", ""), ("flags", "s_down,master,disconnected")];
                fields.put("name", &self.name);
                absent.into_iter().for_each(|(name, value)| fields.put(name, value));
                fields.put_duration("down-after-milliseconds", self.settings.down_after);
                fields
            });
        fields.put("config-epoch", self.config_epoch);
        fields.put("num-slaves", self.replicas().count());
        fields.put("num-other-sentinels", self.peers.len());
        fields.put("quorum", self.quorum());
        fields.put_duration("failover-timeout", self.settings.failover_timeout);
        fields.put("parallel-syncs", self.parallel_syncs());
        fields.put_some("notification-script", self.settings.notification_script.as_ref());
        fields.put_some("client-reconfig-script", self.settings.reconfig_script.as_ref());
        fields.put("primary-member", self.primary_member().unwrap_or_default());
        fields.put("previous-member", self.change.previous.as_deref().unwrap_or_default());
        fields.put("change-reason", self.change.reason.map_or("", |reason| reason.name()));
        fields.put("primary-state", self.primary_state());
        fields.put("waiting-for", self.waiting_for().join(","));
        fields.put("admitted", u8::from(self.is_admitted()));
        fields.into_map()
    }

    pub fn waiting_for(&self) -> &[String] {
        self.waiting_for.as_deref().unwrap_or_default()
    }

    fn primary_state(&self) -> &'static str {
        let Some(primary) = self.primary() else { return "none" };
        match primary.report() {
            Some(report) if report.says(|status| status.closed) => "closed",
            _ if primary.contact.is_down() => "down",
            Some(report) if report.says(|status| status.stopping) => "stopping",
            _ => "ok",
        }
    }

    /// The reply to `SENTINEL REPLICAS`.
    pub fn describe_replicas(&self, cx: &Context) -> Frame {
        let is_shown = |server: &Server| {
            server.contact.address.is_some() && server.last_report().is_none_or(|report| report.announced)
        };
        let describe = |(key, server): (Key, &Server)| {
            let mut fields = self.server_fields(cx, key, &self.name_of(cx, key));
            let report = server.last_report();
            let upstream = report.and_then(|report| report.upstream.as_ref());
            fields
                .put_duration("master-link-down-time", upstream.and_then(|u| u.down_for).unwrap_or_default());
            fields
                .put("master-link-status", if report.is_some_and(Report::is_linked) { "ok" } else { "err" });
            fields.put("master-host", upstream.map_or("?", |upstream| &upstream.address.host));
            fields.put("master-port", upstream.map_or(0, |upstream| upstream.address.port));
            fields.put("slave-priority", report.map_or(Report::DEFAULT_PRIORITY, |report| report.priority));
            fields.put("slave-repl-offset", report.map_or(0, |report| report.offset));
            fields.put("replica-announced", u8::from(is_shown(server)));
            fields.into_map()
        };
        Frame::Array(self.replicas().filter(|(_, server)| is_shown(server)).map(describe).collect())
    }

    /// The reply to `SENTINEL SENTINELS`.
    pub fn describe_peers(&self, cx: &Context) -> Frame {
        let addressed = self.peers.iter().filter(|(_, peer)| peer.contact.address.is_some());
        let described = addressed.map(|(&key, peer)| {
            let mut fields = self.common_fields(cx, key, &self.name_of(cx, key), peer.id.as_deref());
            let vote = peer.vote.as_ref().filter(|vote| vote.leader != "*");
            fields.put_duration("last-hello-message", cx.since(peer.heard_at.unwrap_or(self.created_at)));
            fields.put("voted-leader", vote.map_or("?", |vote| &vote.leader));
            fields.put("voted-leader-epoch", vote.map_or(0, |vote| vote.epoch));
            fields.into_map()
        });
        Frame::Array(described.collect())
    }

    /// The reply to `SENTINEL MEMBERS`.
    pub fn describe_members(&self, cx: &Context) -> Frame {
        let member =
            |name: &str, address: Address, role: &str, is_reachable: bool, is_ready: bool, offset: u64| {
                let mut fields = Fields::default();
                fields.put("name", name);
                fields.put("kind", if role == "sentinel" { role } else { "server" });
                fields.put("ip", address.host);
                fields.put("port", address.port);
                fields.put("role", role);
                fields.put("reachable", u8::from(is_reachable));
                fields.put("ready", u8::from(is_reachable && is_ready));
                fields.put("offset", offset);
                fields.into_map()
            };
        let is_reachable = |contact: &Contact| {
            contact.is_verified() && !contact.is_unreachable(cx, self.settings.down_after)
        };
        let servers = self.servers.iter().map(|(&key, Server { contact, .. })| {
            let report = self.servers[&key].report();
            let role = if Some(key) == self.primary { "primary" } else { "replica" };
            let is_ready = report
                .is_some_and(|r| r.status.as_ref().map_or(r.is_primary() || r.is_linked(), |s| s.ready));
            let offset = report.map_or(0, |report| report.offset);
            member(&contact.label(), contact.announced(cx), role, is_reachable(contact), is_ready, offset)
        });
        let peers = self.peers.values().map(|peer| {
            let contact = &peer.contact;
            let is_ready =
                peer.live_view().is_none_or(|view| view.admitted && view.primary_address.is_some());
            member(&contact.label(), contact.announced(cx), "sentinel", is_reachable(contact), is_ready, 0)
        });
        let local_ip = self.instances().into_iter().find_map(|key| self.contact(key).link.local_ip());
        let own_address =
            Address::new(local_ip.map(|ip| ip.to_string()).unwrap_or_default(), cx.options.port);
        let own = member(cx.own_name(), own_address, "sentinel", true, self.readiness().is_ok(), 0);
        Frame::Array(servers.chain(peers).chain([own]).collect())
    }

    /// Whether this Sentinel can be relied on for the group, and if not, why.
    pub fn readiness(&self) -> Result<(), String> {
        let name = &self.name;
        match () {
            () if self.servers.is_empty() => Err(format!("no roster has been given for {name}")),
            () if !self.is_admitted() => Err(format!("waiting to hear from the other Sentinels of {name}")),
            () if self.primary.is_none() => Err(format!("{name} has not elected a primary yet")),
            () => Ok(()),
        }
    }

    /// The group's entry in the reply to `SENTINEL INFO-CACHE`: the primary's INFO, then each replica's.
    pub fn describe_info_cache(&self, cx: &Context) -> Frame {
        let age =
            |time: Duration| Frame::Integer(i64::try_from(cx.since(time).as_millis()).unwrap_or(i64::MAX));
        let entry = |server: &Server| match &server.info {
            Some((text, at)) => Frame::Array(vec![age(*at), Frame::Bulk(text.clone().into())]),
            None => Frame::Array(vec![Frame::Integer(0), Frame::Null]),
        };
        Frame::Array(
            self.primary().into_iter().chain(self.replicas().map(|(_, server)| server)).map(entry).collect(),
        )
    }

    /// The group's line in INFO, after `masterN:`.
    pub fn describe_briefly(&self, cx: &Context) -> String {
        let status = match self.primary() {
            _ if self.objectively_down => "odown",
            Some(primary) if !primary.contact.is_down() => "ok",
            _ => "sdown",
        };
        let Address { host, port } =
            self.primary().map_or(Address::new("", 0), |primary| primary.contact.announced(cx));
        let (name, replicas, sentinels) = (&self.name, self.replicas().count(), self.voters());
        format!("name={name},status={status},address={host}:{port},slaves={replicas},sentinels={sentinels}")
    }
}
