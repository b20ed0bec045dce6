//! How a primary becomes the leader: it fences a majority, and copies the best log among them.
//!
//! Invariant: a candidate adds nothing to its stream, and neither does a copy that has voted for it.
//!
//! The vote is part of a replica's handshake. The primary answers `PSYNC` with `+FENCE term`, the replica saves
//! that promise and reports its log, and the real answer follows once the primary leads. A replica that has
//! promised a later term says so instead, and the primary stands again above it.

use std::time::Duration;

use log::{info, warn};

use super::group::{CopyId, Group};
use super::words::{Term, Vote};
use super::{Role, Voter};
use crate::link::Link;
use crate::{Effect, Flaw, Offset, Replica, ReplicaId, ReplicaState, Replication, SyncRequest};

/// How long a candidate waits for a silent copy that holds more, before it looks for a majority without it.
const FETCH_PATIENCE: Duration = Duration::from_secs(3);

/// A candidate's catching up.
#[derive(Clone, Copy, Debug)]
pub(super) struct Fetch {
    from: ReplicaId,
    pub goal: (Term, Offset),
}

/// What the votes so far allow.
enum Outcome {
    Wait,
    Fetch(Fetch),
    Lead(Group),
    /// Go on without a group.
    Found,
}

impl Voter {
    /// Notes what a `REPLCONF capa` word says about the copy.
    pub fn learn(&mut self, name: &str, value: &str) {
        match name {
            "copy" => self.id = CopyId::parse(value),
            "promised" => self.promised = Term::parse(value).unwrap_or_default(),
            _ => {}
        }
    }
}

impl Replication {
    /// Whether `replica` has to promise this primary's term before it is given any data.
    pub(crate) fn must_vote(&self, replica: &Replica) -> bool {
        self.is_primary() && self.is_synchronous() && replica.voter.id.is_some()
    }

    pub(crate) fn await_vote(&mut self, now: Duration, mut replica: Replica, request: SyncRequest) {
        replica.voter.request = Some(request);
        replica.enter(now, ReplicaState::Voting);
        self.downstream.replicas.insert(replica.id, replica);
    }

    /// Handles `REPLCONF vote`.
    pub(crate) fn replica_voted(&mut self, id: ReplicaId, text: &[u8]) {
        let vote = str::from_utf8(text).ok().and_then(Vote::parse);
        let replica = self.downstream.replicas.get_mut(&id).filter(|it| it.state == ReplicaState::Voting);
        if let Some((Replica { voter, .. }, vote)) = replica.zip(vote)
            && voter.id == Some(vote.record.id)
        {
            (voter.promised, voter.vote) = (vote.record.promised, Some(vote));
        }
    }

    /// Whether `replica` is the candidate that this node has voted for, and may copy its data.
    pub(crate) fn has_voted_for(&self, replica: &Replica) -> bool {
        let is_fenced =
            self.link.as_ref().is_some_and(|link| link.session.is_fenced && link.awaits_psync_reply());
        is_fenced && replica.voter.promised == self.quorum.record.promised
    }

    pub(super) fn stand(&mut self, now: Duration) {
        let blocked_since = self.quorum.blocked_since;
        self.leave_office(now);
        self.raise_term();
        self.drop_followers();
        info!("Asking the shard's copies for their votes in term {}", self.quorum.record.promised.number);
        self.quorum.role = Role::Candidate { fetch: None, accepts_loss: false };
        self.quorum.blocked_since = blocked_since;
    }

    /// Answers a later promise with a later term still, and asks every waiting replica for its vote.
    pub(super) fn outbid_rivals(&mut self, now: Duration) {
        if self.replicas().any(|replica| replica.voter.promised > self.quorum.record.promised) {
            if self.is_leading() {
                self.stand(now);
            } else {
                self.end_fetch(now);
                self.raise_term();
            }
        }
        let term = self.quorum.record.promised;
        for replica in self.downstream.replicas.values_mut().filter(|it| it.state == ReplicaState::Voting) {
            if replica.voter.asked.replace(term) != Some(term) {
                self.effects
                    .push_back(Effect::SendToReplica(replica.id, format!("+FENCE {term}\r\n").into()));
            }
        }
    }

    /// The votes for the present term of the replicas that wait for an answer.
    pub(super) fn votes(&self) -> impl Iterator<Item = (ReplicaId, &Vote)> {
        let votes = self.replicas().filter_map(|replica| Some((replica.id, replica.voter.vote.as_ref()?)));
        votes.filter(|(_, vote)| vote.record.promised == self.quorum.record.promised)
    }

    pub(super) fn own_vote(&self) -> Vote {
        Vote { offset: self.offset, record: self.quorum.record.clone() }
    }

    pub(super) fn campaign(&mut self, now: Duration) {
        if matches!(self.quorum.role, Role::Founder { serves: false }) {
            let own = (self.quorum.record.marker.term, self.offset);
            if self.votes().any(|(_, vote)| vote.group().is_some() && vote.rank() > own) {
                self.quorum.record.may_found = false;
                self.drop_followers();
                self.quorum.role = Role::Candidate { fetch: None, accepts_loss: false };
            }
        }
        self.review_fetch(now);
        let Role::Candidate { fetch: None, accepts_loss } = self.quorum.role else { return };
        if self.is_paused() || self.quorum.kept_promise != self.quorum.record.promised {
            return;
        }
        match self.tally(accepts_loss) {
            Outcome::Wait => {}
            Outcome::Fetch(fetch) => self.begin_fetch(now, fetch),
            Outcome::Lead(group) => {
                info!("Leading in term {} from offset {}", self.quorum.record.promised.number, self.offset);
                self.lead(now, group);
            }
            Outcome::Found => {
                self.quorum.role = Role::Founder { serves: accepts_loss };
                self.quorum.record.may_found = true;
                if accepts_loss {
                    self.mark(now, None);
                }
            }
        }
    }

    fn tally(&self, accepts_loss: bool) -> Outcome {
        let own = self.own_vote();
        // This node comes last, and so wins a tie.
        let votes: Vec<_> = self.votes().map(|(id, vote)| (Some(id), vote)).chain([(None, &own)]).collect();
        let best_of = |counts: &dyn Fn(&Vote) -> bool| {
            votes.iter().copied().filter(|(_, vote)| counts(vote)).max_by_key(|(_, vote)| vote.rank())
        };
        let catch_up = |(from, best): (Option<ReplicaId>, &Vote), then| match from {
            Some(from) if self.settings.flaw != Some(Flaw::AnyLogWins) => {
                Outcome::Fetch(Fetch { from, goal: best.rank() })
            }
            _ => then,
        };
        let top = best_of(&|_| true).unwrap_or((None, &own));
        // Even if there is a majority by now: some of its voters may have lost their data since they voted.
        if accepts_loss {
            return catch_up(top, Outcome::Found);
        }

        for lineage in [own.group(), top.1.group()].into_iter().flatten().map(|group| group.lineage) {
            let is_kin = |vote: &Vote| vote.group().is_some_and(|group| group.lineage == lineage);
            let Some((best, group)) = best_of(&is_kin).and_then(|best| Some((best, best.1.group()?))) else {
                continue;
            };
            // A founding member may not have received the first marker.
            let counts =
                |vote: &Vote| is_kin(vote) || (vote.group().is_none() && vote.rank() < best.1.rank());
            if group.has_majority(|id| votes.iter().any(|(_, vote)| vote.record.id == id && counts(vote))) {
                return catch_up(best, Outcome::Lead(group.clone()));
            }
        }
        let has_no_group = top.1.group().is_none() && votes.iter().any(|(_, vote)| vote.record.may_found);
        if has_no_group { catch_up(top, Outcome::Found) } else { Outcome::Wait }
    }

    fn begin_fetch(&mut self, now: Duration, fetch: Fetch) {
        let Some(address) = self.replica(fetch.from).map(|replica| replica.address.clone()) else { return };
        let Role::Candidate { fetch: slot, .. } = &mut self.quorum.role else { return };
        info!("The copy at {address} holds more, so this node catches up from it before it leads");
        *slot = Some(fetch);
        self.take_shared_id();
        self.link = Some(Link::new(address, None));
        self.dial(now);
    }

    fn review_fetch(&mut self, now: Duration) {
        let (Role::Candidate { fetch: Some(fetch), .. }, Some(link)) = (&self.quorum.role, &self.link) else {
            return;
        };
        let Fetch { from, goal } = *fetch;
        let has_arrived = self.is_linked() && (self.quorum.record.marker.term, self.offset) >= goal;
        let is_silent = now.saturating_sub(link.last_activity) > FETCH_PATIENCE;
        if has_arrived || self.replica(from).is_none() {
            self.end_fetch(now);
        } else if link.error.is_some() || is_silent {
            warn!("Cannot catch up from {}, so its vote is set aside", link.primary);
            self.end_fetch(now);
            self.drop_replica(from);
        }
    }

    pub(super) fn end_fetch(&mut self, now: Duration) {
        if let Role::Candidate { fetch: fetch @ Some(_), .. } = &mut self.quorum.role {
            *fetch = None;
            self.hang_up(now);
            self.link = None;
            self.take_private_id();
        }
    }

    /// Answers the `PSYNC` of each replica that has promised this primary's term.
    pub(super) fn admit_voters(&mut self, now: Duration) {
        if self.is_electing() {
            return;
        }
        let (term, needs_vote) = (self.quorum.record.promised, self.is_synchronous());
        let has_voted = |voter: &Voter| voter.vote.as_ref().is_some_and(|vote| vote.record.promised == term);
        let is_due = |_: &ReplicaId, replica: &mut Replica| {
            replica.state == ReplicaState::Voting && (!needs_vote || has_voted(&replica.voter))
        };
        for (_, mut replica) in self.downstream.replicas.extract_if(.., is_due).collect::<Vec<_>>() {
            replica.voter.vote = None;
            let request = replica.voter.request.take().expect("a replica votes only after its PSYNC");
            self.attach(now, replica, request);
        }
    }

    /// `DURABILITY ACCEPT-LOSS`: goes on from the best log in reach, with no group until enough copies are there.
    ///
    /// Says false, and does nothing, unless this is a primary that waits for a majority.
    pub fn accept_loss(&mut self, now: Duration) -> bool {
        if !self.is_primary() || !self.is_waiting(now) {
            return false;
        }
        warn!("Going on without a majority, as ordered: acknowledged writes may be lost");
        // Standing drops the followers, which may be long gone and must not be counted into a new group.
        if !matches!(self.quorum.role, Role::Candidate { .. }) {
            self.stand(now);
        }
        if let Role::Candidate { accepts_loss, .. } = &mut self.quorum.role {
            *accepts_loss = true;
        }
        true
    }
}
