//! How much unsent stream one replica may keep in memory.
//!
//! A replica that passes the buffer limit is dropped, and needs a full sync. If the writes during that
//! sync pass the limit again, it never ends. So while a replica is syncing and getting on with it, the
//! writers yield instead: past half the limit, they are admitted at a rate that falls with time, such
//! that the other half is never used up.

use std::time::Duration;

use log::warn;

use crate::{BufferLimit, Offset, Replica, ReplicaState, Replication, Settings};

/// Writers do not wait for a replica that has made no progress for this long.
const STALL: Duration = Duration::from_secs(3);
/// After this long, paced writers have been given half of the room that was left.
const HALF_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, Default)]
pub(crate) struct Allowance {
    over_soft_limit_since: Option<Duration>,
    /// The end and the size of the largest single write that the replica has yet to be sent.
    largest_write: (Offset, u64),
    /// From the start of a full sync until the replica has caught up, when it last made progress.
    sync_progressed_at: Option<Duration>,
    paced_since: Option<Duration>,
}

impl Allowance {
    pub fn for_full_sync(now: Duration) -> Self {
        Self { sync_progressed_at: Some(now), ..Self::default() }
    }

    pub fn note_progress(&mut self, now: Duration) {
        self.sync_progressed_at = self.sync_progressed_at.and(Some(now));
    }
}

impl Replica {
    /// What remains to be sent of the largest single write.
    fn largest_unsent_write(&self) -> u64 {
        let (end, size) = self.allowance.largest_write;
        size.min(end.saturating_sub(self.sent))
    }

    fn deserves_patience(&self, now: Duration) -> bool {
        let progressed_at = self.allowance.sync_progressed_at;
        // While its snapshot is being prepared, the delay is ours.
        progressed_at.is_some_and(|at| self.state == ReplicaState::Preparing || now < at + STALL)
    }

    /// Whether the `unsent` stream is more than the limit allows.
    ///
    /// The largest single write is not counted. No replica could take one that is bigger than the
    /// limit in time, so each such write would cost a full sync. Nor is a limit below the backlog's
    /// size applied, since that much is kept anyway.
    fn overruns(&mut self, now: Duration, unsent: u64, settings: &Settings) -> bool {
        let BufferLimit { hard, soft, soft_period } = settings.buffer_limit;
        let counted = unsent - self.largest_unsent_write();
        let exceeds = |limit: u64| limit > 0 && counted > limit.max(settings.backlog_size);
        let since = &mut self.allowance.over_soft_limit_since;
        *since = exceeds(soft).then(|| since.unwrap_or(now));
        exceeds(hard) || since.is_some_and(|since| now - since > soft_period)
    }
}

impl Replication {
    /// Notes that one write of `size` bytes took the stream to its present end.
    pub(crate) fn note_write(&mut self, size: u64) {
        for replica in self.downstream.replicas.values_mut().filter(|replica| replica.holds_stream()) {
            if size > replica.largest_unsent_write() {
                replica.allowance.largest_write = (self.offset, size);
            }
        }
    }

    /// Half of the buffer limit, if writers are to be paced.
    fn pacing_threshold(&self) -> Option<u64> {
        let BufferLimit { hard, soft, .. } = self.settings.buffer_limit;
        let limit = if hard > 0 { hard } else { soft };
        (self.settings.pacing && limit > 0 && self.is_primary())
            .then(|| limit.max(self.settings.backlog_size) / 2)
    }

    pub(crate) fn enforce_buffer_limits(&mut self, now: Duration) {
        let threshold = self.pacing_threshold();
        let mut overrun = Vec::new();
        for replica in self.downstream.replicas.values_mut().filter(|replica| replica.holds_stream()) {
            let unsent = self.offset - replica.sent;
            if let Some(threshold) = threshold.filter(|_| replica.deserves_patience(now)) {
                if unsent > threshold && replica.allowance.paced_since.is_none() {
                    warn!(
                        "Slowing writes until replica {} has caught up; raise client-output-buffer-limit to avoid this",
                        replica.address
                    );
                    replica.allowance.paced_since = Some(now);
                }
            } else if replica.overruns(now, unsent, &self.settings) {
                warn!(
                    "Replica {} scheduled to be closed ASAP for overcoming of output buffer limits.",
                    replica.address
                );
                overrun.push(replica.id);
            }
        }
        for id in overrun {
            self.statistics.buffer_overruns += 1;
            self.drop_replica(id);
        }
    }

    /// Whether writers must wait for a replica that is syncing.
    pub(crate) fn outpaces_a_replica(&self, now: Duration) -> bool {
        let Some(threshold) = self.pacing_threshold() else { return false };
        self.replicas().filter(|replica| replica.deserves_patience(now)).any(|replica| {
            let Some(since) = replica.allowance.paced_since else { return false };
            let elapsed = now.saturating_sub(since);
            let released = elapsed.div_duration_f64(elapsed + HALF_TIME);
            self.offset - replica.sent - replica.largest_unsent_write()
                > threshold + (threshold as f64 * released) as u64
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Admission, ReplicaId, SyncRequest};

    const LIMIT: u64 = 1 << 20;
    const REPLICA: ReplicaId = ReplicaId(1);

    fn syncing_primary(pacing: bool) -> Replication {
        let buffer_limit = BufferLimit { hard: LIMIT, soft: 0, soft_period: Duration::ZERO };
        let mut primary =
            Replication::new(Settings { buffer_limit, backlog_size: 1, pacing, ..Settings::default() }, 1);
        primary.sync(Duration::ZERO, REPLICA, "replica", SyncRequest::Legacy).unwrap();
        primary.snapshot_started(Duration::ZERO, &[REPLICA]);
        primary.snapshot_progressed(Duration::ZERO, REPLICA);
        primary
    }

    /// Offers twice the limit in writes, and returns how many bytes were admitted.
    fn write_heavily(primary: &mut Replication, now: Duration) -> u64 {
        let before = primary.offset();
        while primary.offset() - before < 2 * LIMIT && primary.admit_write(now) == Admission::Accept {
            primary.feed(now, &[0; 256]);
        }
        primary.offset() - before
    }

    #[test]
    fn writers_slow_down_for_a_sync_but_never_stop_or_overrun_it() {
        let mut primary = syncing_primary(true);
        for now in (0..60).map(Duration::from_secs) {
            primary.snapshot_progressed(now, REPLICA);
            assert!(write_heavily(&mut primary, now) > 0, "at {now:?}");
            assert!((1..LIMIT).contains(&primary.unsent_length(REPLICA)), "at {now:?}");
        }
    }

    #[test]
    fn a_sync_is_dropped_at_the_limit_if_it_stalls_or_pacing_is_off() {
        for (pacing, now) in [(true, STALL), (false, Duration::ZERO)] {
            let mut primary = syncing_primary(pacing);
            assert_eq!(write_heavily(&mut primary, now), 2 * LIMIT);
            assert!(primary.replica(REPLICA).is_none());
        }
    }

    #[test]
    fn one_write_larger_than_the_limit_neither_drops_a_replica_nor_stops_writers() {
        for mut primary in [false, true].map(syncing_primary) {
            primary.feed(Duration::ZERO, &vec![0; 3 * LIMIT as usize]);
            primary.feed(Duration::ZERO, &[0; 256]);
            assert!(primary.replica(REPLICA).is_some());
            assert_eq!(primary.admit_write(Duration::ZERO), Admission::Accept);
        }
    }

    #[test]
    fn a_peer_that_has_not_asked_for_data_is_charged_for_no_write() {
        let mut primary = syncing_primary(false);
        let late = ReplicaId(2);
        primary.replconf(Duration::ZERO, late, "late", &[b"listening-port", b"1"]);
        primary.feed(Duration::ZERO, &[0; 256]);
        // The offset goes back, as it also may when a replica gets a full sync.
        primary.forget_history(Duration::ZERO);
        primary.sync(Duration::ZERO, late, "late", SyncRequest::Legacy).unwrap();
        primary.snapshot_started(Duration::ZERO, &[late]);
        primary.feed(Duration::ZERO, &[0; 16]);
        assert_eq!(primary.unsent_length(late), 16);
    }
}
