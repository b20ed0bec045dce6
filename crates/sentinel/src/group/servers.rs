//! Asking servers for their reports, taking those in, and giving them orders.

use std::time::Duration;

use redoubt_replication::Address;
use redoubt_resp::Frame;

use super::Group;
use super::instance::{Acquaintance, Dialect, Observed, Server};
use super::links::Verdict;
use crate::context::Context;
use crate::link::{Key, Question};
use crate::wire::{Fields, Hello, NUDGE, Order, Report, Request, Standing, Terms};
use crate::{Identity, Severity};

/// How often INFO is asked of Redis servers while this Sentinel leads a failover.
const INFO_WHILE_LEADING: Duration = Duration::from_millis(50);
/// How often INFO is asked of Redis servers while something is wrong.
const INFO_WHILE_FAILING: Duration = Duration::from_secs(1);

impl Group {
    pub(super) fn talk_to_servers(&mut self, cx: &mut Context) {
        for key in self.servers.keys().copied().collect::<Vec<_>>() {
            self.send_heartbeat(cx, key);
            let (server, info) = (&self.servers[&key], self.settings.command("INFO").to_owned());
            if server.contact.is_verified()
                && server.contact.link.may_ask(Question::Info)
                && cx.is_due_again(server.contact.sent.query, self.info_period(cx, server))
            {
                let contact = self.contact_mut(key);
                contact.sent.query = Some(cx.now);
                contact.link.ask(cx, Question::Info, &[info]);
            }
        }
    }

    fn info_period(&self, cx: &Context, server: &Server) -> Duration {
        let is_failing = self.primary().is_some_and(|primary| primary.contact.is_down())
            || server.astray_since.is_some()
            || server.report().is_none_or(|report| !report.is_primary() && !report.is_linked());
        cx.timing.info_period.min(match () {
            // A supervised node's INFO only fills the cache.
            () if server.is_supervised() => Duration::MAX,
            () if self.is_leading() => INFO_WHILE_LEADING,
            () if is_failing => INFO_WHILE_FAILING,
            () => Duration::MAX,
        })
    }

    /// Sends the terms when they are due or have changed. The first heartbeat on a link also finds out who is
    /// there.
    fn send_heartbeat(&mut self, cx: &mut Context, key: Key) {
        let server = &self.servers[&key];
        let contact = &server.contact;
        if !contact.link.may_ask(Question::Supervise) || (contact.is_verified() && !server.is_supervised()) {
            return;
        }
        let standing = self.standing(cx, key);
        let grants = standing == Standing::Primary && self.may_grant(cx);
        let news = Some((self.config_epoch, standing.clone(), grants));
        if server.told == news && !cx.is_due_again(contact.sent.own, self.heartbeat(cx)) {
            return;
        }
        let could_be_promoted = |other: &Server| {
            other.contact.address.is_some() && other.last_report().is_none_or(|report| report.priority != 0)
        };
        let rivals =
            self.servers.iter().filter(|&(&other, server)| other != key && could_be_promoted(server));
        let terms = Terms {
            voter: cx.own_name().to_owned(),
            // Peers that the quorum counts on exist, even if they have not been discovered yet.
            voters: self.voters().max(self.quorum()),
            config_epoch: self.config_epoch,
            standing,
            failure_timeout: self.settings.down_after,
            lease_required: !self.has_redis_peers(),
            rivals: rivals.map(|(_, rival)| rival.contact.label()).collect(),
            grant: if grants { self.grant_lease() } else { None },
        };
        self.order(cx, key, Order::Heartbeat(terms));
        let server = self.server_mut(key);
        (server.told, server.contact.sent.own) = (news, Some(cx.now));
    }

    fn standing(&self, cx: &Context, key: Key) -> Standing {
        let Some(report) = self.servers[&key].report() else { return Standing::Undecided };
        match (&report.upstream, self.reign_began()) {
            _ if Some(key) == self.primary && report.is_open_primary() => Standing::Primary,
            (Some(upstream), Some(reign_began)) if self.is_primary_at(cx, &upstream.address) => {
                Standing::Follower { primary: upstream.address.clone(), reign_began }
            }
            _ => Standing::Undecided,
        }
    }

    pub fn is_primary_at(&self, cx: &Context, address: &Address) -> bool {
        self.primary().is_some_and(|primary| primary.contact.is_at(cx, address))
    }

    /// Who instance `key` must be.
    pub(super) fn wanted(&self, cx: &Context, key: Key) -> Identity {
        let member = self.contact(key).member.clone().filter(|_| self.managed);
        Identity { deployment: cx.options.identity.deployment.clone(), member }
    }

    /// Gives an order to a supervised node.
    pub(super) fn order(&mut self, cx: &mut Context, key: Key, order: Order) {
        let request = Request { group: self.name.clone(), wanted: self.wanted(cx, key), order };
        self.contact_mut(key).link.ask(cx, Question::Supervise, &request.to_words());
    }

    /// Tells a Redis server to follow `primary`, or to be one, to remember that, and to drop its clients.
    pub(super) fn reconfigure_redis(&mut self, cx: &mut Context, key: Key, primary: Option<Address>) {
        let (host, port) = match primary {
            Some(address) => (address.host, address.port.to_string()),
            None => ("NO".to_owned(), "ONE".to_owned()),
        };
        let Some(server) = self.servers.get_mut(&key) else { return };
        let name = |command| self.settings.command(command);
        let transaction: [&[&str]; 6] = [
            &[name("MULTI")],
            &[name("SLAVEOF"), &host, &port],
            &[name("CONFIG"), "REWRITE"],
            &[name("CLIENT"), "KILL", "TYPE", "normal"],
            &[name("CLIENT"), "KILL", "TYPE", "pubsub"],
            &[name("EXEC")],
        ];
        for words in transaction {
            server.contact.link.ask(cx, Question::Other, words);
        }
        server.poll();
    }

    /// Tells supervised nodes that the group is no longer monitored, and closes every link.
    pub fn dissolve(mut self, cx: &mut Context) {
        for key in self.instances() {
            if self.servers.get(&key).is_some_and(|server| server.is_supervised()) {
                self.order(cx, key, Order::Release { voter: cx.own_name().to_owned() });
            }
            self.disconnect(cx, key);
        }
    }

    pub(super) fn on_info(&mut self, cx: &mut Context, key: Key, frame: &Frame, asked_at: Duration) {
        let Some(text) = frame.as_bytes().map(String::from_utf8_lossy) else { return };
        if !self.servers[&key].is_supervised()
            && let Some(report) = Report::from_info(&text)
        {
            self.on_report(cx, key, report, asked_at);
        }
        self.server_mut(key).info = Some((text.into_owned(), cx.now));
    }

    pub(super) fn on_status(&mut self, cx: &mut Context, key: Key, frame: &Frame, asked_at: Duration) {
        let server = self.server_mut(key);
        server.loading = frame.as_error().is_some_and(|error| error.starts_with("LOADING"));
        let Ok(report) = Report::from_fields(&Fields::from_frame(frame)) else {
            if let Some(observed) = &mut server.observed {
                observed.live = false;
            }
            return self.on_rebuff(cx, key, frame.as_error().map_or(Verdict::Redis, Verdict::of));
        };
        let Some(status) = report.status.clone() else { return };
        server.contact.dialect = Some(Dialect::Redoubt);
        server.contact.acquaintance = Acquaintance::Verified;
        self.learn_name(cx, key, status.identity.member);
        self.on_report(cx, key, report, asked_at);

        cx.observe_epoch(status.fence.max(status.epoch));
        // Only an elected leader starts a reign, so this is as good as that leader's own announcement.
        match status.reign {
            Some(reign) if reign > self.config_epoch => self.switch(cx, reign, key, status.change),
            Some(reign) => self.learn_change(cx, reign, &status.change),
            None => {}
        }
    }

    fn on_report(&mut self, cx: &mut Context, key: Key, report: Report, asked_at: Duration) {
        let (is_configured_primary, config_epoch) = (Some(key) == self.primary, self.config_epoch);
        let server = self.server_mut(key);
        let (rebooted, was_primary) = match server.last_report() {
            Some(last) => (last.run_id != report.run_id, last.is_primary()),
            None => (false, is_configured_primary),
        };
        let (is_primary, replicas) = (report.is_primary(), report.replicas.clone());
        let has_news = report.says(|status| status.epoch > config_epoch);
        let successor =
            report.upstream.as_ref().filter(|_| has_news).map(|upstream| upstream.address.clone());
        server.observed = Some(Observed { report, asked_at, received_at: cx.now, live: true });
        if rebooted {
            server.rebooted_at = Some(cx.now);
            server.contact.sent.ping = None;
            self.emit_about(cx, Severity::Notice, "+reboot", key);
        }
        if was_primary != is_primary {
            self.server_mut(key).role_since = cx.now;
            let channel = if is_primary == is_configured_primary { "+role-change" } else { "-role-change" };
            let role = if is_primary { "master" } else { "slave" };
            let message = format!("{} new reported role is {role}", self.subject(cx, key));
            self.emit(cx, Severity::Verbose, channel, message);
        }
        if is_configured_primary {
            // Started from an old file, a Sentinel finds the primary through the one that it names.
            self.discover(cx, if is_primary { replicas } else { Vec::from_iter(successor) });
        }
    }

    pub(super) fn on_subscribed(&mut self, cx: &mut Context, key: Key, frame: &Frame) {
        let server = self.server_mut(key);
        if frame.as_error().is_some() {
            return server.unsubscribe(cx);
        }
        server.subscribed = true;
        server.subscription.trust();
        // A nudge may have been missed.
        server.poll();
    }

    pub(super) fn on_published(&mut self, key: Key, frame: &Frame) -> Option<Hello> {
        let [_, _, message] = frame.as_array()? else { return None };
        let message = message.as_bytes()?;
        if message == NUDGE.as_bytes() {
            self.server_mut(key).poll();
        }
        Hello::parse(message)
    }

    /// A host name has resolved, so replicas that announce it can now be told apart.
    pub fn on_name_resolved(&mut self) {
        if let Some(key) = self.primary {
            self.server_mut(key).poll();
        }
    }
}
