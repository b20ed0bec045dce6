//! `durability sync`: agreement among a shard's data nodes on what has been written.
//!
//! Invariant: whatever a client has been told is in the data of every later leader.
//!
//! Sentinels or the cluster say which node is the primary, and whom the others follow. Nothing here rests on
//! their being right, or on any clock. The node that they name is only a candidate until a majority of the
//! group has promised to acknowledge no earlier term, and it has copied the best log among those. It then
//! writes a marker in its own term, and a reply leaves once a majority holds the stream that led to it.

mod election;
mod following;
mod gate;
mod group;
mod membership;
mod status;
mod words;

use std::collections::BTreeMap;
use std::time::Duration;

use log::{info, warn};
use redoubt_resp::command_bytes;

pub use gate::{Clearance, Ticket};
pub use status::DurabilityState;
pub(crate) use words::Marker;

use crate::{Durability, Flaw, Offset, ReplicaState, Replication, Settings, SyncRequest};
use gate::Gate;
use group::{CopyId, Group};
use words::{MARKER_PREFIX, Record, Term, Vote};

/// What a restart would find of a node's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disk {
    /// Nothing that counts. The node holds what it has applied, and is a new copy after a restart.
    Absent,
    /// The node holds what is synced to its AOF.
    Present {
        synced: Option<Offset>,
        /// Whether the present [`Replication::record`] is synced too.
        has_record: bool,
    },
}

/// A node's part in the agreement.
#[derive(Debug)]
pub(crate) struct Quorum {
    record: Record,
    /// The record as text, and what that was made from.
    text: (String, Option<(Record, Durability)>),
    /// The latest promise that a restart cannot undo.
    kept_promise: Term,
    /// How much of the stream this node holds. `None` until a new copy of the data is on disk.
    held: Option<Offset>,
    role: Role,
    gate: Gate,
    /// Since when this primary has had no majority to serve with.
    blocked_since: Option<Duration>,
    /// Names the present wait for a majority, once that has outlasted the timeout.
    wait_id: Option<u32>,
    /// It was a primary, and may still have writes that were never committed.
    is_deposed: bool,
}

#[derive(Debug)]
enum Role {
    /// A replica, or a primary that has yet to be looked at.
    Idle,
    Asynchronous,
    Candidate {
        fetch: Option<election::Fetch>,
        accepts_loss: bool,
    },
    /// A primary that waits for enough copies to found a group.
    Founder {
        /// Whether it serves meanwhile, promising nothing.
        serves: bool,
    },
    Leader(Leadership),
}

#[derive(Debug, Default)]
struct Leadership {
    /// Where this leader's latest marker ends.
    marked: Offset,
    committed: Offset,
    next_review: Duration,
    absent_since: BTreeMap<CopyId, Duration>,
}

/// What a primary knows of a replica as a copy. A stock replica has no id, and so never counts.
#[derive(Clone, Debug, Default)]
pub(crate) struct Voter {
    id: Option<CopyId>,
    promised: Term,
    /// The last term that it was asked to promise.
    asked: Option<Term>,
    vote: Option<Vote>,
    /// Its PSYNC, which is answered after its vote.
    request: Option<SyncRequest>,
    pub held: Offset,
}

/// What one connection to a primary has seen of the agreement.
#[derive(Debug, Default)]
pub(crate) struct Session {
    is_fenced: bool,
    owes_vote: bool,
    /// The last marker in the snapshot that is arriving.
    snapshot_marker: Marker,
    /// The offsets last acknowledged: applied, and held.
    reported: Option<(Offset, Option<Offset>)>,
}

impl Quorum {
    pub fn new(settings: &Settings, rng: &mut fastrand::Rng) -> Self {
        let id = new_id(settings, rng);
        Self {
            record: Record { id, promised: Term::default(), may_found: false, marker: Marker::default() },
            text: (String::new(), None),
            kept_promise: Term::default(),
            held: None,
            role: Role::Idle,
            gate: Gate::default(),
            blocked_since: None,
            wait_id: None,
            is_deposed: false,
        }
    }

    fn group(&self) -> Option<&Group> {
        self.record.marker.group.as_ref()
    }

    /// Whether the link leads to a copy that this candidate catches up from, and not to a primary.
    #[inline]
    pub fn is_fetching(&self) -> bool {
        matches!(self.role, Role::Candidate { fetch: Some(_), .. })
    }

    fn set_marker(&mut self, marker: Marker) {
        self.record.promised = self.record.promised.max(marker.term);
        self.record.may_found = marker.group.is_none();
        self.record.marker = marker;
    }
}

fn new_id(settings: &Settings, rng: &mut fastrand::Rng) -> CopyId {
    match settings.member.as_ref().filter(|_| settings.flaw == Some(Flaw::WipedCopiesCount)) {
        Some(name) => CopyId(name.bytes().fold(0, |id, byte| id << 8 | u64::from(byte))),
        None => CopyId(rng.u64(..)),
    }
}

impl Replication {
    /// Whether `durability` is `sync`.
    #[inline]
    pub fn is_synchronous(&self) -> bool {
        self.settings.durability == Durability::Sync
    }

    /// Whether the data comes from a shard that commits by majority, so that any primary will be made to catch up.
    pub fn has_group(&self) -> bool {
        self.quorum.group().is_some()
    }

    /// Whether this is a primary that must not add to the stream, because another copy may hold more.
    #[inline]
    pub fn is_electing(&self) -> bool {
        match self.quorum.role {
            Role::Candidate { .. } => true,
            Role::Idle => self.is_primary() && (self.is_synchronous() || self.has_group()),
            _ => false,
        }
    }

    /// Whether replies wait for a majority.
    #[inline]
    pub fn is_leading(&self) -> bool {
        matches!(self.quorum.role, Role::Leader(_))
    }

    /// Whether peers wait for this node's disk, which should therefore be synced as soon as it is written.
    pub fn awaits_disk(&self) -> bool {
        self.has_group() || self.quorum.kept_promise != self.quorum.record.promised
    }

    /// What to save in the AOF with every position. No other file may hold it: that would vouch for writes
    /// that were acknowledged after the file was made.
    pub fn record(&mut self) -> &str {
        let (Quorum { record, text: (text, source), .. }, mode) =
            (&mut self.quorum, self.settings.durability);
        if source.as_ref().is_none_or(|(old, old_mode)| (old, *old_mode) != (&*record, mode)) {
            let has_taken_part = mode == Durability::Sync || record.promised != Term::default();
            *text = if has_taken_part { record.to_string() } else { String::new() };
            *source = Some((record.clone(), mode));
        }
        text
    }

    /// Takes back the [`Replication::record`] that the AOF held at the restored position.
    pub fn restore_record(&mut self, text: &str) {
        match Record::parse(text) {
            Some(record) => self.quorum.record = record,
            None if text.is_empty() => self.quorum.record.may_found = true,
            None => warn!("The AOF's record of this copy is damaged, so it counts as a new copy: {text}"),
        }
    }

    /// Declares that the shard has never promised anything, so that this primary may found a group.
    pub fn declare_new_shard(&mut self) {
        self.quorum.record.may_found = !self.has_group();
    }

    /// Declares that the data is no longer what this copy acknowledged, or belongs to another shard.
    pub fn leave_group(&mut self) {
        let record = &mut self.quorum.record;
        record.id = new_id(&self.settings, &mut self.rng);
        (record.marker, record.may_found, self.quorum.held) = (Marker::default(), false, None);
    }

    /// Does whatever the agreement calls for now. Call it after every batch of inputs, with all writes fed.
    pub fn advance_durability(&mut self, now: Duration, disk: Disk) {
        let (held, has_record) = match disk {
            Disk::Absent => (Some(self.offset), true),
            Disk::Present { synced, has_record } => (synced.max(self.quorum.held), has_record),
        };
        self.quorum.held = held;
        if has_record {
            self.quorum.kept_promise = self.quorum.record.promised;
        }
        if !self.is_primary() {
            self.answer_primary(now);
        } else if self.is_closed() {
            self.quorum.blocked_since = None;
        } else if self.is_synchronous() {
            self.seek_agreement(now);
        } else if !matches!(self.quorum.role, Role::Asynchronous) {
            self.become_asynchronous(now);
        }
    }

    fn seek_agreement(&mut self, now: Duration) {
        match self.quorum.role {
            Role::Idle => self.stand(now),
            Role::Asynchronous => {
                self.raise_term();
                self.quorum.role = Role::Founder { serves: true };
            }
            _ => {}
        }
        if !self.is_leading() || self.replicas().any(|replica| replica.state == ReplicaState::Voting) {
            self.outbid_rivals(now);
            self.campaign(now);
            self.found_group(now);
            self.admit_voters(now);
        }
        self.commit(now);
        self.review_members(now);
        let is_blocked = match self.quorum.role {
            Role::Founder { serves } => !serves,
            Role::Leader(_) => !self.hears_majority(now),
            Role::Candidate { .. } => true,
            // The commit has let a handover go ahead.
            Role::Idle | Role::Asynchronous => false,
        };
        self.quorum.blocked_since = is_blocked.then(|| self.quorum.blocked_since.unwrap_or(now));
        self.quorum.wait_id =
            self.is_waiting(now).then(|| self.quorum.wait_id.unwrap_or_else(|| self.rng.u32(..)));
    }

    fn become_asynchronous(&mut self, now: Duration) {
        if self.has_group() && self.is_paused() {
            return;
        }
        self.quorum.gate.release();
        self.leave_office(now);
        self.quorum.role = Role::Asynchronous;
        self.quorum.record.may_found = true;
        if self.has_group() {
            info!("Replication is asynchronous from offset {} on", self.offset);
            self.raise_term();
            self.mark(now, None);
        }
        self.admit_voters(now);
    }

    /// Stops being a candidate or a leader. The fate of what is not yet committed is unknown from here on.
    pub(crate) fn leave_office(&mut self, now: Duration) {
        self.end_fetch(now);
        self.quorum.gate.abandon();
        (self.quorum.role, self.quorum.blocked_since, self.quorum.wait_id) = (Role::Idle, None, None);
    }

    /// Takes a term above every one that this node has heard of.
    fn raise_term(&mut self) {
        let promises = self.replicas().map(|replica| replica.voter.promised);
        let highest = promises.fold(self.quorum.record.promised, Term::max);
        self.quorum.record.promised = Term { number: highest.number + 1, nonce: self.rng.u64(..) };
    }

    /// Adds a marker to the stream. Its group counts from this moment, committed or not.
    fn mark(&mut self, now: Duration, group: Option<Group>) {
        let marker = Marker { term: self.quorum.record.promised, group };
        self.start_backlog();
        self.complete = true;
        self.extend_stream(now, &command_bytes(&["PING", &format!("{MARKER_PREFIX}{marker}")]));
        self.quorum.set_marker(marker);
        if let Role::Leader(leadership) = &mut self.quorum.role {
            (leadership.marked, leadership.next_review) = (self.offset, now);
        }
    }

    /// Begins to lead `group` in the promised term.
    fn lead(&mut self, now: Duration, group: Group) {
        self.quorum.role = Role::Leader(Leadership::default());
        self.mark(now, Some(group));
        // What earlier terms left is committed only with this marker, so every reply waits for it.
        self.quorum.gate.note_write(self.offset);
    }
}
