//! The stream on its way to attached replicas, and their acknowledgements on the way back.
//!
//! Invariant: the backlog reaches back to every replica's unsent stream. A replica that would make
//! it grow past the buffer limit is dropped.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use log::{info, warn};
use redoubt_resp::command_bytes;

use crate::allowance::Allowance;
use crate::backlog::Backlog;
use crate::{Effect, Event, History, Offset, Replica, ReplicaId, ReplicaState, Replication, ReplicationId};

const KEEP_ALIVE_PERIOD: Duration = Duration::from_secs(1);
/// An acknowledgement that trails by more heartbeats than this is too old to grant any lease.
const REMEMBERED_HEARTBEATS: usize = 64;

/// A node's replicas, and the timers that concern them all.
#[derive(Debug, Default)]
pub(crate) struct Downstream {
    pub replicas: BTreeMap<ReplicaId, Replica>,
    /// When the backlog last had a use.
    pub last_needed: Option<Duration>,
    pub has_field_expiry: bool,
    /// When each recent heartbeat was produced, and the offset just after it.
    heartbeats: VecDeque<(Duration, Offset)>,
    last_ping: Duration,
    last_keep_alive: Duration,
    /// The offsets just before and just after the last `REPLCONF GETACK`.
    last_ack_request: Option<(Offset, Offset)>,
}

impl Downstream {
    /// Forgets what was said in a stream that this node no longer writes.
    pub fn forget_heartbeats(&mut self) {
        self.heartbeats.clear();
        self.last_ack_request = None;
    }
}

impl Replication {
    /// The replicas that have asked for data, whether or not they have it yet.
    pub fn replicas(&self) -> impl Iterator<Item = &Replica> {
        self.downstream.replicas.values().filter(|replica| replica.is_attached())
    }

    pub fn replica(&self, id: ReplicaId) -> Option<&Replica> {
        self.downstream.replicas.get(&id).filter(|replica| replica.is_attached())
    }

    /// Whether `feed` has any use for this node's writes.
    pub fn wants_writes(&self) -> bool {
        self.is_primary() && self.backlog.is_some() && !self.is_electing()
    }

    /// Adds a primary's own writes, as whole commands and transactions, to the stream.
    pub fn feed(&mut self, now: Duration, bytes: &[u8]) {
        if self.feed_own(now, bytes) {
            self.note_change();
        }
    }

    /// Adds bytes that change no data, unless this node is in no position to. Says whether it did.
    fn feed_own(&mut self, now: Duration, bytes: &[u8]) -> bool {
        let is_wanted = self.wants_writes() && !bytes.is_empty();
        if is_wanted {
            self.complete = true;
            self.extend_stream(now, bytes);
        }
        is_wanted
    }

    pub(crate) fn extend_stream(&mut self, now: Duration, bytes: &[u8]) {
        let Some(backlog) = &mut self.backlog else { return };
        backlog.append(bytes);
        self.offset += bytes.len() as u64;
        self.note_write(bytes.len() as u64);
        self.enforce_buffer_limits(now);
        self.trim_backlog();
    }

    /// The stream that a replica has yet to be given, in pieces. It may be sent once the replica is online.
    pub fn unsent(&self, id: ReplicaId) -> impl Iterator<Item = &[u8]> {
        let replica = self.replica(id).filter(|replica| replica.holds_stream());
        replica
            .zip(self.backlog.as_ref())
            .into_iter()
            .flat_map(|(replica, backlog)| backlog.read(replica.sent))
    }

    /// The length of `unsent`.
    pub fn unsent_length(&self, id: ReplicaId) -> u64 {
        self.replica(id)
            .filter(|replica| replica.holds_stream())
            .map_or(0, |replica| self.offset - replica.sent)
    }

    /// Reports that the driver has taken the first `length` bytes of `unsent`.
    pub fn mark_sent(&mut self, id: ReplicaId, length: usize) {
        if let Some(replica) = self.downstream.replicas.get_mut(&id) {
            replica.sent += length as u64;
            assert!(replica.sent <= self.offset, "more was sent than the stream holds");
            if replica.sent == self.offset && replica.is_online() {
                replica.allowance = Allowance::default();
            }
        }
        self.trim_backlog();
    }

    /// Reports that a connection closed. It need not have been a replica's.
    pub fn replica_closed(&mut self, now: Duration, id: ReplicaId) {
        if self.forget_replica(id) {
            self.advance_handover(now);
        }
    }

    fn forget_replica(&mut self, id: ReplicaId) -> bool {
        let Some(replica) = self.downstream.replicas.remove(&id).filter(Replica::is_attached) else {
            return false;
        };
        info!("Connection with replica {} lost.", replica.address);
        self.emit(Event::ReplicaLost);
        self.trim_backlog();
        true
    }

    pub(crate) fn drop_replica(&mut self, id: ReplicaId) {
        self.effects.push_back(Effect::DropReplica(id));
        self.forget_replica(id);
    }

    pub(crate) fn drop_replicas(&mut self) {
        for id in self.replicas().map(|replica| replica.id).collect::<Vec<_>>() {
            self.drop_replica(id);
        }
    }

    /// Drops the replicas that have been told anything about the stream.
    pub(crate) fn drop_followers(&mut self) {
        let followers = self.replicas().filter(|replica| replica.state != ReplicaState::Voting);
        for id in followers.map(|replica| replica.id).collect::<Vec<_>>() {
            self.drop_replica(id);
        }
    }

    pub(crate) fn replica_acknowledged(
        &mut self,
        now: Duration,
        id: ReplicaId,
        offset: Offset,
        on_disk: Option<Offset>,
        held: Option<Offset>,
    ) {
        if self.replica(id).is_some_and(|replica| replica.state == ReplicaState::LoadingSnapshot) {
            self.put_online(now, id);
        }
        let Downstream { replicas, heartbeats, .. } = &mut self.downstream;
        let Some(replica) = replicas.get_mut(&id).filter(|replica| replica.is_online()) else { return };
        replica.last_activity = now;
        // It cannot hold what it was never sent, so such a claim counts toward nothing.
        if offset > replica.sent {
            return;
        }
        if offset > replica.acknowledged {
            replica.allowance.note_progress(now);
        }
        replica.has_acknowledged = true;
        replica.acknowledged = replica.acknowledged.max(offset);
        replica.synced_to_disk = replica.synced_to_disk.max(on_disk.unwrap_or(0).min(offset));
        replica.voter.held = replica.voter.held.max(held.unwrap_or(0).min(offset));
        let heard = heartbeats.iter().rev().find(|(_, end)| *end <= offset);
        replica.confirmed_at = replica.confirmed_at.max(heard.map(|(at, _)| *at));
        self.advance_handover(now);
    }

    /// How many replicas have applied the stream up to `offset`.
    pub fn replicas_at(&self, offset: Offset) -> usize {
        self.replicas().filter(|replica| replica.has_acknowledged && replica.acknowledged >= offset).count()
    }

    /// How many replicas have synced the stream up to `offset` to their AOF.
    pub fn replicas_synced_to(&self, offset: Offset) -> usize {
        self.replicas()
            .filter(|replica| replica.is_online() && replica.synced_to_disk >= offset.max(1))
            .count()
    }

    /// Whether `replica` has acknowledged every write.
    ///
    /// A stock replica answers `REPLCONF GETACK` before counting it, so that one command may be missing.
    pub fn is_caught_up(&self, replica: &Replica) -> bool {
        let needed = match self.downstream.last_ack_request {
            Some((before, after)) if after == self.offset && !replica.is_redoubt => before,
            _ => self.offset,
        };
        replica.has_acknowledged && replica.acknowledged >= needed
    }

    /// The replicas that may lack part of the stream.
    pub fn lagging_replicas(&self) -> impl Iterator<Item = &Replica> {
        self.replicas().filter(|replica| match replica.is_online() {
            // It never acknowledges, so sending is all that can be done for it.
            true if replica.legacy => replica.sent < self.offset,
            true => !self.is_caught_up(replica),
            false => self.offset > 0 && replica.state != ReplicaState::Voting,
        })
    }

    /// How many replicas count toward `min-replicas-to-write`. None while that rule is off.
    pub(crate) fn good_replicas(&self, now: Duration) -> Option<usize> {
        let max_lag = self.settings.max_lag.as_secs();
        let good = self.replicas().filter(|replica| replica.is_online() && replica.lag(now) <= max_lag);
        (self.settings.min_replicas > 0 && max_lag > 0).then(|| good.count())
    }

    /// Asks every replica to acknowledge at once, unless the offset must stand still.
    pub fn request_acks(&mut self, now: Duration) {
        let just_asked = self.downstream.last_ack_request.is_some_and(|(_, after)| after == self.offset);
        if self.wants_writes() && !self.is_frozen() && !just_asked && self.replicas().next().is_some() {
            let before = self.offset;
            self.feed_own(now, &command_bytes(&["REPLCONF", "GETACK", "*"]));
            self.downstream.last_ack_request = Some((before, self.offset));
        }
    }

    /// Starts counting writes. Earlier ones were not counted, so no earlier ID may vouch for the data.
    pub(crate) fn start_backlog(&mut self) {
        if self.backlog.is_none() {
            self.history = History::new(ReplicationId::random(&mut self.rng));
            self.backlog = Some(Backlog::starting_at(self.offset));
        }
    }

    pub(crate) fn trim_backlog(&mut self) {
        let held = self.replicas().filter(|replica| replica.holds_stream()).map(|replica| replica.sent);
        let keep_from = held.fold(self.offset.saturating_sub(self.settings.backlog_size), Offset::min);
        if let Some(backlog) = &mut self.backlog {
            backlog.trim(keep_from);
        }
    }

    /// The bytes that the backlog and all replicas' unsent stream take together.
    pub fn buffer_memory(&self) -> usize {
        self.backlog.as_ref().map_or(0, Backlog::memory_usage)
    }

    pub(crate) fn tick_downstream(&mut self, now: Duration) {
        self.drop_silent_replicas(now);
        self.enforce_buffer_limits(now);
        if self.replicas().next().is_none() {
            self.downstream.last_ping = now;
            return self.expire_backlog(now);
        }
        self.downstream.last_needed = Some(now);
        self.keep_waiting_replicas_alive(now);
        if self.is_primary() && !self.is_frozen() {
            self.ping(now);
        }
    }

    fn ping(&mut self, now: Duration) {
        let last_heartbeat = self.downstream.heartbeats.back().map(|(at, _)| *at);
        let heartbeat_due =
            self.heartbeat.is_some_and(|every| last_heartbeat.is_none_or(|at| now >= at + every));
        if heartbeat_due || now >= self.downstream.last_ping + self.settings.ping_period {
            self.downstream.last_ping = now;
            self.feed_own(now, &command_bytes(&[b"ping"]));
        }
        if heartbeat_due {
            if self.downstream.heartbeats.len() == REMEMBERED_HEARTBEATS {
                self.downstream.heartbeats.pop_front();
            }
            self.downstream.heartbeats.push_back((now, self.offset));
            self.request_acks(now);
        }
    }

    fn keep_waiting_replicas_alive(&mut self, now: Duration) {
        if now < self.downstream.last_keep_alive + KEEP_ALIVE_PERIOD {
            return;
        }
        self.downstream.last_keep_alive = now;
        for replica in self.downstream.replicas.values() {
            if replica.awaits_data() {
                self.effects.push_back(Effect::SendToReplica(replica.id, b"\n".to_vec()));
            }
        }
    }

    /// Reports that a replica sent something, as one that is busy loading its snapshot does.
    pub fn replica_showed_life(&mut self, now: Duration, id: ReplicaId) {
        let replica = self.downstream.replicas.get_mut(&id);
        if let Some(replica) = replica.filter(|replica| !replica.has_acknowledged && replica.holds_stream()) {
            replica.last_activity = now;
            replica.allowance.note_progress(now);
        }
    }

    fn drop_silent_replicas(&mut self, now: Duration) {
        let mut silent = Vec::new();
        for replica in self.replicas() {
            let stage = match replica.state {
                ReplicaState::ReceivingSnapshot | ReplicaState::LoadingSnapshot => "full sync",
                ReplicaState::Online if !replica.legacy => "streaming sync",
                _ => continue,
            };
            if now.saturating_sub(replica.last_activity) > self.settings.timeout {
                warn!("Disconnecting timedout replica ({stage}): {}", replica.address);
                silent.push(replica.id);
            }
        }
        silent.into_iter().for_each(|id| self.drop_replica(id));
    }

    /// Frees a backlog that has long had no use. A replica keeps its own, since it may be promoted.
    fn expire_backlog(&mut self, now: Duration) {
        let idle = now.saturating_sub(*self.downstream.last_needed.get_or_insert(now));
        let expired = self.settings.backlog_ttl.is_some_and(|ttl| idle > ttl);
        if expired && self.wants_writes() && self.heartbeat.is_none() && !self.has_group() {
            info!("Replication backlog freed after {} seconds without connected replicas.", idle.as_secs());
            self.backlog = None;
            self.change_id();
        }
    }
}
