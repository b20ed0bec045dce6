//! A replica's part: it promises, votes, learns of markers, and acknowledges each batch at once.
//!
//! Invariant: it acknowledges a leader only while that leader's term is the latest that it has promised. It
//! promises only during a handshake, or as a candidate, so its link to any earlier leader is gone by then.

use std::time::Duration;

use redoubt_resp::command_bytes;

use super::Role;
use super::group::{FEWEST, MOST, Seat};
use super::words::{MARKER_PREFIX, Marker, Term};
use crate::{Effect, Flaw, Offset, Replication};

impl Replication {
    /// The `REPLCONF capa` words by which this node offers itself as a copy.
    pub(crate) fn copy_words(&self) -> [String; 2] {
        let record = &self.quorum.record;
        let keeps_promises = self.settings.flaw != Some(Flaw::NoFence) || self.is_primary();
        let promised = if keeps_promises { record.promised } else { Term::default() };
        [format!("copy={}", record.id), format!("promised={promised}")]
    }

    /// Handles `+FENCE term`, if `line` is that.
    pub(crate) fn receive_fence(&mut self, line: &str) -> bool {
        let term = line.strip_prefix("+FENCE ").and_then(Term::parse).filter(|_| !self.is_primary());
        let Some((term, link)) = term.zip(self.link.as_mut()) else { return false };
        (link.session.is_fenced, link.session.owes_vote) = (true, true);
        let promised = &mut self.quorum.record.promised;
        if term > *promised || self.settings.flaw == Some(Flaw::NoFence) {
            *promised = term;
        }
        true
    }

    /// Why the data that the peer offers must not be taken, if so. `snapshot` is the offset and the marker of a
    /// full sync.
    pub(crate) fn vet_offer(&mut self, snapshot: Option<(Offset, Option<&str>)>) -> Result<(), &'static str> {
        let is_member = self.quorum.group().is_some_and(|group| group.includes(self.quorum.record.id));
        let must_be_fenced = is_member && self.is_synchronous() && !self.is_primary();
        let Some(link) = &mut self.link else { return Ok(()) };
        if must_be_fenced && !link.session.is_fenced {
            return Err("This copy is under durability sync, and its primary is not; set both alike");
        }
        let Some((offset, marker)) = snapshot else { return Ok(()) };
        let marker =
            marker.map_or(Some(Marker::default()), Marker::parse).ok_or("Bad protocol from MASTER")?;
        if let Role::Candidate { fetch: Some(fetch), .. } = self.quorum.role
            && (marker.term, offset) < fetch.goal
        {
            return Err("The copy no longer holds what it reported");
        }
        link.session.snapshot_marker = marker;
        Ok(())
    }

    /// The word that follows the offset in `+FULLRESYNC`, for a replica that can be a copy.
    pub(crate) fn marker_word(&self, voter: &super::Voter) -> String {
        let marker = &self.quorum.record.marker;
        if voter.id.is_some() && marker.term != Term::default() {
            format!(" {marker}")
        } else {
            String::new()
        }
    }

    /// The snapshot has replaced the data.
    pub(crate) fn adopt_snapshot_marker(&mut self) {
        let Some(link) = &mut self.link else { return };
        let marker = std::mem::take(&mut link.session.snapshot_marker);
        if self.has_group() && marker.group.is_none() {
            self.leave_group();
        }
        let may_found = self.quorum.record.may_found;
        self.quorum.set_marker(marker);
        self.quorum.record.may_found &= may_found;
        self.quorum.held = None;
    }

    /// A primary serves replicas only once it leads, or knows that there is no group.
    pub(crate) fn note_link_up(&mut self) {
        self.quorum.is_deposed = false;
        if self.link.as_ref().is_some_and(|link| !link.session.is_fenced) {
            self.quorum.record.may_found = !self.has_group();
        }
    }

    /// This node is about to be a replica.
    pub(crate) fn step_down(&mut self, now: Duration) {
        self.quorum.is_deposed |= self.is_primary() && self.has_group();
        self.quorum.record.may_found &= self.complete;
        self.leave_office(now);
    }

    /// Takes a command of the stream if it is a marker. Report it to `applied` next.
    #[inline]
    pub fn take_marker(&mut self, words: &[&[u8]]) -> bool {
        let [b"PING", argument] = words else { return false };
        let text = str::from_utf8(argument).ok().and_then(|text| text.strip_prefix(MARKER_PREFIX));
        text.and_then(Marker::parse).map(|marker| self.quorum.set_marker(marker)).is_some()
    }

    /// What to add to an acknowledgement.
    pub(crate) fn report_held(&mut self) -> Option<Offset> {
        let held = self.quorum.held.filter(|_| self.has_group());
        self.link.as_mut()?.session.reported = Some((self.offset, held));
        held
    }

    pub(super) fn answer_primary(&mut self, now: Duration) {
        let is_promise_kept = self.quorum.kept_promise == self.quorum.record.promised;
        let Some(link) = &mut self.link else { return };
        if link.session.owes_vote && is_promise_kept && link.awaits_psync_reply() {
            link.session.owes_vote = false;
            let vote = self.own_vote().to_string();
            self.effects.push_back(Effect::SendToPrimary(command_bytes(&["REPLCONF", "vote", &vote])));
        } else if self.quorum.group().is_some()
            && link.session.reported != Some((self.offset, self.quorum.held))
        {
            self.send_ack(now);
        }
    }

    /// Whether this node has joined the group, or need not. One that lost its data can lead before it has.
    pub(crate) fn has_place(&self) -> bool {
        self.quorum.group().is_none_or(|group| {
            let mut members = group.members.iter();
            members.len() >= MOST || members.any(|it| it.id == self.quorum.record.id && it.seat == Seat::Kept)
        })
    }

    /// Whether the shard could do without another copy, as far as this one is concerned: it counts, or need not.
    pub(crate) fn is_counted(&self) -> bool {
        self.quorum.group().is_none_or(|group| {
            let has_place = !group.is_changing() && group.includes(self.quorum.record.id);
            (has_place && self.quorum.held.is_some()) || group.members.len() >= MOST
        })
    }

    /// Whether a stopping replica should wait for the leader to commit a group without it.
    pub fn awaits_release(&self) -> bool {
        let is_spare =
            |group: &super::Group| group.members.len() > FEWEST && group.includes(self.quorum.record.id);
        !self.is_primary() && self.is_linked() && self.quorum.group().is_some_and(is_spare)
    }
}
