//! A Sentinel's share of the primary's lease.
//!
//! Invariant: a Sentinel's grants to two different servers never overlap. A lease needs a majority, so two
//! primaries never hold one from the Sentinels at once, however elections interleave.
//!
//! A grant hands back a reading of the primary's own clock, and runs from that reading. The Sentinel counts
//! from when the reading arrived, which is later. A delayed grant is thus worth less, never more.

use std::time::Duration;

use super::Group;
use crate::context::Context;
use crate::link::Key;

/// The grant that may still be running.
pub(super) struct Grant {
    holder: Key,
    until: Duration,
}

impl Group {
    /// Whether the primary may be granted a lease now.
    pub(super) fn may_grant(&self, cx: &mut Context) -> bool {
        // What it granted before it started is not known, and may have gone to an earlier primary.
        let is_clear = cx.is_due(self.old_leases_end.min(self.created_at + self.settings.down_after));
        self.is_admitted()
            && is_clear
            && self.grant.as_ref().is_none_or(|grant| {
                Some(grant.holder) == self.primary || self.is_void(cx, grant) || cx.is_due(grant.until)
            })
    }

    fn is_void(&self, cx: &Context, grant: &Grant) -> bool {
        let was_previous = |key| self.change.previous == Some(self.servers[&key].contact.label());
        self.servers.contains_key(&grant.holder)
            && (self.has_stepped_down(cx, grant.holder) || (self.change.fenced && was_previous(grant.holder)))
    }

    /// Whether server `key` is known not to be taking writes.
    pub(super) fn has_stepped_down(&self, cx: &Context, key: Key) -> bool {
        let server = &self.servers[&key];
        server.contact.is_proven_gone(cx) || server.report().is_some_and(|report| !report.is_open_primary())
    }

    /// Promises the primary a lease, and gives the reading of its clock from which that runs.
    pub(super) fn grant_lease(&mut self) -> Option<Duration> {
        let observed = self.primary()?.live()?;
        let clock = observed.report.status.as_ref()?.clock;
        let holder = self.primary?;
        // A longer grant runs on until the primary has heard that the timeout was shortened.
        let may_be_unaware = observed.asked_at <= self.settings_changed_at;
        let earlier = self.grant.as_ref().filter(|grant| may_be_unaware && grant.holder == holder);
        let earlier = earlier.map(|grant| grant.until);
        let until = (observed.received_at + self.settings.down_after).max(earlier.unwrap_or_default());
        self.grant = Some(Grant { holder, until });
        Some(clock)
    }

    /// Grants are not saved, so a Sentinel that has started assumes that it made one just before.
    pub(super) fn assume_grant(&mut self) {
        let until = self.created_at + self.settings.down_after;
        self.grant = self.primary.map(|holder| Grant { holder, until });
    }

    /// Call it when the configuration is new to this Sentinel.
    pub(super) fn note_old_leases(&mut self, cx: &Context) {
        let may_be_running = self.config_epoch > 0 && !self.change.fenced;
        self.old_leases_end = if may_be_running { cx.now + self.settings.down_after } else { Duration::ZERO };
    }

    /// Whether no server but the primary can still hold a lease.
    pub(super) fn are_old_leases_over(&self, cx: &Context) -> bool {
        cx.now >= self.old_leases_end && self.outdated_since.is_none()
    }
}
