//! Pointing replicas at the primary: after a failover, and whenever one has strayed.
//!
//! Following a primary can replace a server's data, so the order is only given while that primary is seen
//! to be serving.

use std::time::Duration;

use redoubt_replication::Offset;

use super::Group;
use super::failover::Stage;
use super::instance::Server;
use crate::Severity;
use crate::context::Context;
use crate::link::Key;
use crate::wire::{Order, Report};

/// How soon an order to follow may be repeated.
const REPEAT_AFTER: Duration = Duration::from_secs(1);

/// How far one replica's reconfiguration has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress {
    Sent(Duration),
    Syncing,
    Done,
}

impl Group {
    /// The offset at which the primary's reign began, provided that it is seen to be serving.
    pub(super) fn reign_began(&self) -> Option<Offset> {
        let primary = self.primary().filter(|primary| !primary.contact.is_down())?;
        match &primary.report().filter(|report| report.is_open_primary())?.status {
            Some(status) => (status.reign == Some(self.config_epoch)).then_some(status.reign_began),
            None => Some(0),
        }
    }

    fn is_primary_serving(&self) -> bool {
        self.reign_began().is_some()
    }

    fn follows_primary(&self, cx: &Context, report: &Report) -> bool {
        report.upstream.as_ref().is_some_and(|upstream| self.is_primary_at(cx, &upstream.address))
            && !report.says(|status| status.detached)
    }

    fn order_to_follow(&mut self, cx: &mut Context, key: Key) {
        let primary = self.primary_address().map(|address| cx.announced(address));
        let Some((primary, reign_began)) = primary.zip(self.reign_began()) else { return };
        self.server_mut(key).ordered_at = Some(cx.now);
        if self.servers[&key].is_supervised() {
            self.order(cx, key, Order::Follow { epoch: self.config_epoch, primary, reign_began });
        } else {
            self.reconfigure_redis(cx, key, Some(primary));
        }
    }

    /// The leader's last stage: moves the replicas, `parallel-syncs` at a time.
    pub(super) fn reconfigure(&mut self, cx: &mut Context) {
        let Some(failover) = &mut self.failover else { return };
        let Stage::Reconfiguration { old_primary, progress } = &mut failover.stage else { return };
        let (old_primary, mut progress) = (old_primary.clone(), std::mem::take(progress));
        let is_overdue = cx.since(failover.since) > self.settings.failover_timeout;

        let is_reachable = |server: &Server| {
            !server.contact.is_down() && !server.report().is_some_and(|r| r.says(|s| s.stopping))
        };
        let replicas: Vec<Key> =
            self.replicas().filter(|(_, server)| is_reachable(server)).map(|(key, _)| key).collect();
        for &key in &replicas {
            let Some(&before) = progress.get(&key) else { continue };
            let report = self.servers[&key].report().filter(|report| self.follows_primary(cx, report));
            let (after, channel) = match before {
                Progress::Sent(_) if report.is_some() => (Progress::Syncing, "+slave-reconf-inprog"),
                Progress::Sent(at) if cx.since(at) > cx.timing.reconfigure_timeout => {
                    (Progress::Done, "-slave-reconf-sent-timeout")
                }
                Progress::Syncing if report.is_some_and(Report::is_linked) => {
                    (Progress::Done, "+slave-reconf-done")
                }
                _ => continue,
            };
            progress.insert(key, after);
            self.emit_about(cx, Severity::Notice, channel, key);
            cx.wake_at = cx.now;
        }

        if is_overdue {
            self.emit(cx, Severity::Warning, "+failover-end-for-timeout", old_primary.clone());
        }
        for &key in &replicas {
            let server = &self.servers[&key];
            // One that has restarted since its order has to be told again.
            if progress.get(&key).is_some_and(|&state| state != Progress::Done) && server.ordered_at.is_none()
            {
                progress.remove(&key);
            }
            let busy =
                replicas.iter().filter(|key| progress.get(key).is_some_and(|&state| state != Progress::Done));
            let has_room = is_overdue || busy.count() < self.parallel_syncs();
            if has_room
                && !progress.contains_key(&key)
                && server.report().is_some()
                && self.is_primary_serving()
            {
                self.order_to_follow(cx, key);
                progress.insert(key, Progress::Sent(cx.now));
                let channel = if is_overdue { "+slave-reconf-sent-be" } else { "+slave-reconf-sent" };
                self.emit_about(cx, Severity::Notice, channel, key);
            }
        }

        if is_overdue || replicas.iter().all(|key| progress.get(key) == Some(&Progress::Done)) {
            self.failover = None;
            self.emit(cx, Severity::Warning, "+failover-end", old_primary);
        } else if let Some(failover) = &mut self.failover {
            failover.stage = Stage::Reconfiguration { old_primary, progress };
        }
    }

    /// Corrects servers that do not follow the primary, unless a failover could be the reason.
    pub(super) fn repair(&mut self, cx: &mut Context) {
        let Some(primary) = self.primary else { return };
        for key in self.replicas().map(|(key, _)| key).collect::<Vec<_>>() {
            let is_astray =
                self.servers[&key].report().is_some_and(|report| !self.follows_primary(cx, report));
            let server = self.server_mut(key);
            let Some(since) = server.astray_since.filter(|_| is_astray) else {
                server.astray_since = is_astray.then_some(cx.now);
                if is_astray {
                    // The primary may have handed over to it on its own.
                    self.server_mut(primary).poll();
                }
                continue;
            };
            let server = &self.servers[&key];
            let Some(report) = server.report() else { continue };
            if self.failover.is_none()
                && !self.is_peer_at_work()
                && self.is_primary_serving()
                && self.servers[&primary].has_reported_since(since)
                && !server.contact.is_down()
                && !report.says(|status| status.epoch > self.config_epoch)
                && cx.is_due(since + self.benefit_of_doubt(cx, report))
                && cx.is_due_again(server.ordered_at, REPEAT_AFTER)
            {
                let channel = if report.is_primary() { "+convert-to-slave" } else { "+fix-slave-config" };
                self.emit_about(cx, Severity::Notice, channel, key);
                self.order_to_follow(cx, key);
            }
        }
    }

    /// How long to wait for news of a failover that would explain `report`.
    fn benefit_of_doubt(&self, cx: &Context, report: &Report) -> Duration {
        let has_no_role =
            report.says(|s| s.closed || s.detached || s.reign.is_some_and(|reign| reign < self.config_epoch));
        match (report.status.is_some(), self.has_redis_peers()) {
            _ if has_no_role => Duration::ZERO,
            // It would know the epoch of such a failover, and refuse the order.
            (true, false) => Duration::ZERO,
            (_, true) if !report.is_primary() => self.settings.failover_timeout,
            _ => cx.timing.publish_period * 4,
        }
    }
}
