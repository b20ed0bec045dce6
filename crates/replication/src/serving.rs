//! The primary's side: attaching replicas, by a partial or a full sync.
//!
//! A replica serves replicas of its own in the same way, passing on its primary's bytes unchanged.

use std::time::Duration;

use log::{info, warn};

use crate::allowance::Allowance;
use crate::handshake::{deployment_conflict, identity_words};
use crate::{
    Effect, Event, Framing, LinkState, Offset, Position, PromotionKind, Replica, ReplicaId, ReplicaState,
    Replication, ReplicationId, SnapshotContent, SnapshotRequest, number, printable,
};

const NOT_AN_INTEGER: &str = "ERR value is not an integer or out of range";

/// A replica's request for data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncRequest {
    /// `SYNC`.
    Legacy,
    /// `PSYNC id next [FAILOVER]`. `id` is None for `?`, and `next` is the replica's offset plus one.
    Psync { id: Option<ReplicationId>, next: i64, failover: bool },
}

impl SyncRequest {
    /// Reads PSYNC's arguments. None if `next` is not a number.
    pub fn psync(id: &[u8], next: &[u8], options: &[&[u8]]) -> Option<Self> {
        let failover = options.first().is_some_and(|option| option.eq_ignore_ascii_case(b"failover"));
        Some(Self::Psync { id: ReplicationId::parse(id), next: number(next)?, failover })
    }
}

/// Why a replica is turned away. It displays as the error that goes on the wire.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SyncError {
    #[error("NOMASTERLINK Can't SYNC while not connected with my master")]
    LinkDown,
    #[error("NOMASTERLINK Can't SYNC while failing over")]
    HandingOver,
    #[error("NOMASTERLINK Can't SYNC until peers confirm that none holds more than this restarted primary")]
    Closed,
    #[error("NOMASTERLINK Can't SYNC until a majority of the shard's copies have voted for this primary")]
    Electing,
    #[error("NOMASTERLINK This node belongs to deployment '{ours}', not '{theirs}'")]
    OtherDeployment { ours: String, theirs: String },
    #[error("NOMASTERLINK This replica is too old: {0}")]
    TooOld(&'static str),
    #[error("ERR PSYNC FAILOVER can't be sent to a master.")]
    AlreadyPrimary,
    #[error("ERR PSYNC FAILOVER replid must match my replid.")]
    OtherHistory,
    #[error("ERR PSYNC FAILOVER can't be sent to a replica that is stopping.")]
    Stopping,
}

/// How to answer a REPLCONF.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ReplconfReply {
    Silent,
    Status(String),
    Error(String),
}

impl Replication {
    /// Handles `REPLCONF option value ...` from connection `id`, whose peer is at `host`.
    pub fn replconf(&mut self, now: Duration, id: ReplicaId, host: &str, words: &[&[u8]]) -> ReplconfReply {
        let (pairs, []) = words.as_chunks::<2>() else {
            return ReplconfReply::Error("ERR syntax error".into());
        };
        match pairs {
            [[option, offset], rest @ ..] if option.eq_ignore_ascii_case(b"ack") => {
                let named = |name: &[u8]| {
                    number(rest.iter().find(|[option, _]| option.eq_ignore_ascii_case(name))?[1])
                };
                if let Some(offset) = number(offset) {
                    self.replica_acknowledged(now, id, offset, named(b"fack"), named(b"held"));
                }
                return ReplconfReply::Silent;
            }
            [[b"vote", vote]] if self.replica(id).is_some() => {
                self.replica_voted(id, vote);
                return ReplconfReply::Silent;
            }
            [[option, _], ..] if option.eq_ignore_ascii_case(b"getack") => {
                self.acknowledge(now);
                return ReplconfReply::Silent;
            }
            _ => {}
        }
        let replica = self.downstream.replicas.entry(id).or_insert_with(|| Replica::new(id, host));
        let outcome = pairs.iter().try_for_each(|[option, value]| set_option(replica, option, value));
        if replica.is_attached() {
            // A reply would land in the middle of its stream.
            self.advance_handover(now);
            return ReplconfReply::Silent;
        }
        ReplconfReply::Status(match outcome {
            Err(error) => return ReplconfReply::Error(error),
            Ok(()) if replica.is_redoubt => {
                let node = self.node_id.as_ref().map(|id| format!(" node={id}")).unwrap_or_default();
                format!("OK {}{node}", identity_words(&self.settings).join(" "))
            }
            Ok(()) => "OK".to_owned(),
        })
    }

    /// Handles SYNC or PSYNC. On success the connection is a replica's, and effects carry the answer.
    pub fn sync(
        &mut self,
        now: Duration,
        id: ReplicaId,
        host: &str,
        request: SyncRequest,
    ) -> Result<(), SyncError> {
        let known = self.downstream.replicas.get(&id);
        if known.is_some_and(Replica::is_attached) {
            return Ok(());
        }
        let deployment = known.and_then(|replica| replica.deployment.as_deref());
        if let Some((ours, theirs)) = deployment_conflict(&self.settings, deployment) {
            return Err(SyncError::OtherDeployment { ours, theirs });
        }
        if let Some(replica) = known
            && let Some(objection) = self.objection_to(replica)
        {
            warn!("Cannot synchronize replica {}: {objection}", replica.address);
            return Err(SyncError::TooOld(objection));
        }
        if let SyncRequest::Psync { id: stream, failover: true, .. } = request {
            self.accept_promotion(now, stream)?;
        }
        self.check_can_serve(self.downstream.replicas.get(&id))?;

        let replica = self.downstream.replicas.remove(&id).unwrap_or_else(|| Replica::new(id, host));
        info!("Replica {} asks for synchronization", replica.address);
        if self.must_vote(&replica) {
            self.await_vote(now, replica, request);
        } else {
            self.attach(now, replica, request);
        }
        Ok(())
    }

    /// Answers a request for data with the stream, or with the promise of a snapshot.
    pub(crate) fn attach(&mut self, now: Duration, mut replica: Replica, request: SyncRequest) {
        let id = replica.id;
        replica.legacy = request == SyncRequest::Legacy;
        match self.resume_point(request).filter(|_| !replica.snapshot_only) {
            Some(offset) => {
                info!(
                    "Partial resynchronization request from {} accepted. Sending {} bytes of backlog starting from offset {}.",
                    replica.address,
                    self.offset - offset,
                    offset + 1
                );
                self.statistics.partial_syncs += 1;
                let new_id =
                    if replica.learns_new_ids { format!(" {}", self.history.id) } else { String::new() };
                self.effects
                    .push_back(Effect::SendToReplica(id, format!("+CONTINUE{new_id}\r\n").into_bytes()));
                replica.sent = offset;
                replica.enter(now, ReplicaState::Online);
                self.emit(Event::ReplicaOnline);
            }
            None => {
                self.statistics.full_syncs += 1;
                self.statistics.partial_syncs_refused +=
                    u64::from(matches!(request, SyncRequest::Psync { id: Some(_), .. }));
                replica.enter(now, ReplicaState::WaitingForSnapshot);
                self.start_backlog();
            }
        }
        self.id_is_private = false;
        self.downstream.replicas.insert(id, replica);
    }

    fn objection_to(&self, replica: &Replica) -> Option<&'static str> {
        replica.objection_to_field_expiry(&self.settings).filter(|_| self.downstream.has_field_expiry)
    }

    /// Reports whether any hash field has an expiry. Call it before sending the stream that set one.
    pub fn set_field_expiry(&mut self, present: bool) {
        if std::mem::replace(&mut self.downstream.has_field_expiry, present) == present {
            return;
        }
        let too_old = self.replicas().filter_map(|replica| Some((replica.id, self.objection_to(replica)?)));
        for (id, objection) in too_old.collect::<Vec<_>>() {
            self.refuse_replica(id, objection);
        }
    }

    fn check_can_serve(&self, replica: Option<&Replica>) -> Result<(), SyncError> {
        match self.primary_link() {
            Some(_) if replica.is_some_and(|replica| self.has_voted_for(replica)) => Ok(()),
            Some(_) if self.handover.is_some() => Err(SyncError::HandingOver),
            Some(link) if link.state() != LinkState::Up => Err(SyncError::LinkDown),
            None if self.is_closed() => Err(SyncError::Closed),
            None if self.is_electing()
                && self.is_synchronous()
                && !replica.is_some_and(|replica| self.must_vote(replica)) =>
            {
                Err(SyncError::Electing)
            }
            _ => Ok(()),
        }
    }

    /// Obeys `PSYNC ... FAILOVER`, by which our primary, on stream `stream`, hands over to us.
    fn accept_promotion(&mut self, now: Duration, stream: Option<ReplicationId>) -> Result<(), SyncError> {
        if self.is_primary() {
            // The order is repeated if our answer was lost.
            let obeyed = self.promotion.is_some() && self.history.previous.map(|(id, _)| id) == stream;
            return if obeyed { Ok(()) } else { Err(SyncError::AlreadyPrimary) };
        }
        if stream != Some(self.history.id) {
            return Err(SyncError::OtherHistory);
        }
        if self.is_stopping() {
            return Err(SyncError::Stopping);
        }
        info!("MASTER MODE enabled (failover request from the primary)");
        self.promote(now, PromotionKind::Handover);
        Ok(())
    }

    /// The offset from which the backlog can serve `request`.
    fn resume_point(&self, request: SyncRequest) -> Option<Offset> {
        let SyncRequest::Psync { id: Some(id), next, .. } = request else { return None };
        let offset = Offset::try_from(next).ok()?.checked_sub(1)?;
        if !self.history.includes(self.offset, Position { id, offset }) {
            info!(
                "Partial resynchronization not accepted: Replication ID mismatch, or {id}:{next} is ahead of us"
            );
            return None;
        }
        if !self.backlog.as_ref()?.reaches(offset) {
            info!(
                "Unable to partial resync for lack of backlog (the request was for {next}); see repl-backlog-size"
            );
            return None;
        }
        Some(offset)
    }

    /// The snapshot that the driver should start now, if any, and the replicas that wait for it.
    pub fn snapshot_wanted(&self, now: Duration) -> Option<(SnapshotRequest, Vec<ReplicaId>)> {
        let waiting = || self.replicas().filter(|replica| replica.state == ReplicaState::WaitingForSnapshot);
        let first = waiting().min_by_key(|replica| replica.last_activity)?;
        let request = first.snapshot_request(self.settings.diskless);
        let alike = waiting().filter(|replica| replica.snapshot_request(self.settings.diskless) == request);
        let batch: Vec<_> = alike.map(|replica| replica.id).collect();
        let due = request.framing == Framing::Sized
            || now >= first.last_activity + self.settings.sync_delay
            || (1..=batch.len()).contains(&self.settings.sync_batch);
        due.then_some((request, batch))
    }

    /// Reports that a snapshot of the data at the current offset has started for `replicas`.
    pub fn snapshot_started(&mut self, now: Duration, replicas: &[ReplicaId]) {
        for id in replicas {
            let marker =
                self.replica(*id).map(|replica| self.marker_word(&replica.voter)).unwrap_or_default();
            let Some(replica) = self.downstream.replicas.get_mut(id) else { continue };
            replica.sent = self.offset;
            replica.enter(now, ReplicaState::Preparing);
            replica.allowance = Allowance::for_full_sync(now);
            if !replica.legacy {
                let line = format!("+FULLRESYNC {} {}{marker}\r\n", self.history.id, self.offset);
                self.effects.push_back(Effect::SendToReplica(*id, line.into_bytes()));
            }
        }
    }

    /// Forty random digits, to end a snapshot of unknown length.
    pub fn new_mark(&mut self) -> String {
        ReplicationId::random(&mut self.rng).to_string()
    }

    /// Reports that a replica has taken the header of its snapshot, or more of it.
    pub fn snapshot_progressed(&mut self, now: Duration, id: ReplicaId) {
        if let Some(replica) = self.downstream.replicas.get_mut(&id) {
            replica.enter(now, ReplicaState::ReceivingSnapshot);
            replica.allowance.note_progress(now);
        }
    }

    /// Reports that the last byte of a replica's snapshot is on its way.
    pub fn snapshot_sent(&mut self, now: Duration, id: ReplicaId, framing: Framing) {
        let Some(replica) = self.downstream.replicas.get_mut(&id) else { return };
        if replica.snapshot_only {
            info!("Closing the connection with RDB-only replica {}", replica.address);
            self.drop_replica(id);
        } else if framing == Framing::Marked {
            info!("Streamed RDB transfer with replica {} succeeded (socket).", replica.address);
            replica.enter(now, ReplicaState::LoadingSnapshot);
        } else {
            self.put_online(now, id);
        }
    }

    pub(crate) fn put_online(&mut self, now: Duration, id: ReplicaId) {
        let Some(replica) = self.downstream.replicas.get_mut(&id) else { return };
        info!("Synchronization with replica {} succeeded", replica.address);
        replica.enter(now, ReplicaState::Online);
        self.emit(Event::ReplicaOnline);
    }

    /// Turns away a replica that cannot be given a snapshot, telling it why if it can still be told.
    pub fn refuse_replica(&mut self, id: ReplicaId, reason: &str) {
        let Some(replica) = self.downstream.replicas.get(&id) else { return };
        warn!("Cannot synchronize replica {}: {reason}", replica.address);
        if replica.awaits_data() {
            // Any other error code would make it try again with SYNC.
            self.effects
                .push_back(Effect::SendToReplica(id, format!("-NOMASTERLINK {reason}\r\n").into_bytes()));
        }
        self.drop_replica(id);
    }
}

fn set_option(replica: &mut Replica, option: &[u8], value: &[u8]) -> Result<(), String> {
    let shapes_the_sync = !replica.is_attached();
    match option.to_ascii_lowercase().as_slice() {
        b"listening-port" => replica.address.port = number(value).ok_or(NOT_AN_INTEGER)?,
        b"ip-address" if value.len() > 255 => {
            let length = value.len();
            return Err(format!(
                "ERR REPLCONF ip-address provided by replica instance is too long: {length} bytes"
            ));
        }
        b"ip-address" => replica.address.host = printable(value),
        b"capa" => replica.learn(value),
        b"version" => replica.version = value.split(|&byte| byte == b'.').next().and_then(number),
        b"rdb-only" if shapes_the_sync => {
            replica.snapshot_only = number::<u8>(value).filter(|flag| *flag <= 1).ok_or(NOT_AN_INTEGER)? == 1;
        }
        b"rdb-filter-only" if shapes_the_sync => {
            replica.content = match value.to_ascii_lowercase().as_slice() {
                b"" => SnapshotContent::Nothing,
                b"functions" => SnapshotContent::Functions,
                _ => return Err(format!("ERR Unsupported rdb-filter-only option: {}", printable(value))),
            };
        }
        _ => return Err(format!("ERR Unrecognized REPLCONF option: {}", printable(option))),
    }
    Ok(())
}
