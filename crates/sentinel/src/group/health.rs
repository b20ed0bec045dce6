//! Subjective and objective down, and whether the primary has to be replaced.

use std::time::Duration;

use super::Group;
use super::instance::Server;
use crate::Severity;
use crate::context::Context;

/// How long a disagreement that a failover in progress would explain is left to settle.
const SETTLING_TIME: Duration = Duration::from_secs(1);

/// Why a group needs a new epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Trouble {
    /// A quorum finds the primary down.
    Down,
    /// There is no primary, or it says itself that it is not serving, which needs no quorum.
    Unconfirmed,
    /// The primary is stopping and waits for a handover.
    Stopping,
}

impl Group {
    pub(super) fn judge_health(&mut self, cx: &mut Context) {
        let down_after = self.settings.down_after;
        for key in self.instances() {
            let contact = self.contact(key);
            cx.is_due(contact.answered_at + down_after);
            let is_down = contact.is_unreachable(cx, down_after)
                || (Some(key) == self.primary && self.is_unfit(cx, &self.servers[&key]));
            if is_down == contact.is_down() {
                continue;
            }
            self.contact_mut(key).down_since = is_down.then_some(cx.now);
            self.emit_about(cx, Severity::Warning, if is_down { "+sdown" } else { "-sdown" }, key);
            if is_down && Some(key) == self.primary {
                self.servers.values_mut().for_each(Server::poll);
            }
        }

        let is_outdated = |server: &Server| {
            server.report().is_some_and(|report| report.says(|status| status.epoch > self.config_epoch))
        };
        self.outdated_since =
            self.servers.values().any(is_outdated).then(|| self.outdated_since.unwrap_or(cx.now));

        let lifetime = cx.timing.ask_period.max(self.heartbeat(cx)) * 5;
        let agreeing =
            self.peers.values().filter(|peer| peer.suspects_at.is_some_and(|at| cx.since(at) < lifetime));
        let (count, quorum) = (agreeing.count() + 1, self.quorum());
        let is_down = self.suspects_primary(cx) && count >= quorum;
        match (std::mem::replace(&mut self.objectively_down, is_down), is_down) {
            (false, true) => self.warn(cx, "+odown", &format!("#quorum {count}/{quorum}")),
            (true, false) => self.warn(cx, "-odown", ""),
            _ => {}
        }
    }

    /// Whether the primary answers but does not do its job.
    fn is_unfit(&self, cx: &mut Context, primary: &Server) -> bool {
        let limit = self.settings.reboot_down_after;
        let is_slow_to_load = !limit.is_zero() && primary.rebooted_at.is_some_and(|at| cx.since(at) > limit);
        let is_long_a_replica = primary.last_report().is_some_and(|report| !report.is_primary())
            && cx.since(primary.role_since) > self.settings.down_after + cx.timing.info_period * 2;
        is_slow_to_load || is_long_a_replica
    }

    pub(super) fn trouble(&self, cx: &mut Context) -> Option<Trouble> {
        let Some(primary) = self.primary() else { return Some(Trouble::Unconfirmed) };
        if is_unconfirmed(cx, primary)
            || self.outdated_since.is_some_and(|since| cx.is_due(since + SETTLING_TIME))
        {
            Some(Trouble::Unconfirmed)
        } else if self.objectively_down {
            Some(Trouble::Down)
        } else {
            let wants_handover =
                primary.report().is_some_and(|report| report.says(|status| status.wants_handover));
            (wants_handover && !primary.contact.is_down()).then_some(Trouble::Stopping)
        }
    }
}

/// Whether `primary` is a supervised node that has restarted, or has stepped down, since it was made primary.
fn is_unconfirmed(cx: &mut Context, primary: &Server) -> bool {
    if !primary.is_supervised() {
        return false;
    }
    // Its role changes with the configuration too, and an older report says nothing about the new one.
    let Some(observed) = primary.live().filter(|observed| observed.received_at >= primary.role_since) else {
        return primary.loading;
    };
    match &observed.report {
        report if report.is_primary() => !report.is_open_primary(),
        report => !report.says(|status| status.handing_over) || cx.is_due(primary.role_since + SETTLING_TIME),
    }
}
