//! Voting, standing for election, and counting the votes.
//!
//! Invariant: a Sentinel votes at most once in an epoch, so an epoch has at most one leader. A vote is shown
//! to no one, and not counted by its own caster, until it is on disk. A Sentinel that has lost its disk may
//! have voted in any epoch, so it votes only in epochs later than any its peers have reached.
//!
//! A refused redial tells every Sentinel at the same instant. To keep them from splitting the vote, they stand
//! in the order of their ids, and none stands while another is at work.

use std::time::Duration;

use super::Group;
use super::instance::{Dialect, Peer};
use crate::context::Context;
use crate::wire::Vote;
use crate::{Epoch, Severity};

/// How long a Sentinel waits for each one ahead of it to stand.
const STAGGER: Duration = Duration::from_millis(150);
/// How long a candidate with a rival waits for the remaining votes.
const TIE_PATIENCE: Duration = Duration::from_millis(150);
/// How long a lost election holds off the next where Redis's Sentinels vote: they do not show their progress.
const BLIND_RETRY: Duration = Duration::from_secs(3);
const MAX_DOUBLINGS: u32 = 4;
/// The leader named in an epoch that was spent without a known vote.
const NOBODY: &str = "*";

/// The last epoch in which this Sentinel can no longer vote.
pub(super) struct Ballot {
    vote: Vote,
    saved: bool,
}

/// How an election stands.
pub(super) enum Tally {
    Won,
    Open,
    Lost,
}

impl Group {
    pub fn is_admitted(&self) -> bool {
        self.ballot.is_some()
    }

    /// The epoch to save as `leader-epoch`, once admitted.
    pub fn leader_epoch(&self) -> Option<Epoch> {
        self.ballot.as_ref().map(|ballot| ballot.vote.epoch)
    }

    pub fn restore_ballot(&mut self, epoch: Epoch) {
        self.ballot = Some(Ballot { vote: Vote { leader: NOBODY.to_owned(), epoch }, saved: true });
    }

    pub fn on_saved(&mut self) {
        if let Some(ballot) = &mut self.ballot {
            ballot.saved = true;
        }
    }

    pub fn saved_vote(&self) -> Option<Vote> {
        self.ballot.as_ref().filter(|ballot| ballot.saved).map(|ballot| ballot.vote.clone())
    }

    /// Admits this Sentinel once it knows every epoch in which a vote that it has forgotten could still count.
    ///
    /// Hearing all peers settles that. Once any election that was open has timed out, a set that overlaps
    /// every majority does too, as a leader's voters know its epoch.
    pub(super) fn seek_admission(&mut self, cx: &mut Context) {
        let knows_the_voters =
            if self.managed { !self.servers.is_empty() } else { self.voters() >= self.quorum() };
        if self.is_admitted() || !knows_the_voters {
            return;
        }
        let elections_over = self.created_at + cx.timing.election_timeout;
        let heard_since = |time| self.peers.values().filter(|peer| peer.heard_at >= Some(time)).count();
        if heard_since(Duration::ZERO) == self.peers.len()
            || heard_since(elections_over) > self.voters() - self.majority()
        {
            self.restore_ballot(cx.current_epoch);
            self.assume_grant();
            cx.unsaved = true;
        }
    }

    /// Votes for `leader` if this Sentinel still can in `epoch`.
    pub(super) fn vote(&mut self, cx: &mut Context, leader: &str, epoch: Epoch) -> bool {
        cx.observe_epoch(epoch);
        let Some(ballot) = &mut self.ballot else { return false };
        if epoch <= ballot.vote.epoch.max(self.config_epoch) {
            return false;
        }
        *ballot = Ballot { vote: Vote { leader: leader.to_owned(), epoch }, saved: false };
        self.fruitless_votes = MAX_DOUBLINGS.min(self.fruitless_votes + 1);
        cx.unsaved = true;
        self.emit(cx, Severity::Warning, "+vote-for-leader", format!("{leader} {epoch}"));
        true
    }

    /// A request for a vote in Redis's form. Such a leader does not show its progress, so it is given the time
    /// that Redis gives it.
    pub fn on_vote_request(&mut self, cx: &mut Context, leader: &str, epoch: Epoch) {
        if self.vote(cx, leader, epoch) {
            self.abandon_candidacy(cx);
            self.no_candidacy_before = cx.now + self.settings.failover_timeout * 2;
        }
    }

    /// The peers that are standing or leading, and have not yet replaced our configuration.
    fn contenders(&self) -> impl Iterator<Item = (&Peer, Epoch)> {
        let campaigns = self.peers.values().filter_map(|peer| Some((peer, peer.live_view()?.campaign?)));
        campaigns.filter(|&(_, epoch)| epoch > self.config_epoch)
    }

    /// Whether any peer is standing, leading or reconfiguring.
    pub(super) fn is_peer_at_work(&self) -> bool {
        self.peers.values().filter_map(Peer::live_view).any(|view| view.campaign.is_some())
    }

    pub(super) fn has_contenders(&self) -> bool {
        self.contenders().next().is_some()
    }

    /// Votes for the latest candidate, unless the one that has our vote is still at work.
    pub(super) fn consider_candidates(&mut self, cx: &mut Context) {
        let Some(Ballot { vote, .. }) = &self.ballot else { return };
        let has_our_vote =
            |(peer, epoch): (&Peer, Epoch)| epoch == vote.epoch && peer.id.as_ref() == Some(&vote.leader);
        if self.is_changing_primary() || self.contenders().any(has_our_vote) {
            return;
        }
        // A candidate with an old configuration wants to replace a primary that has been replaced.
        let latest = self
            .contenders()
            .filter_map(|(peer, epoch)| Some((epoch, peer.live_view()?)))
            .filter(|(_, view)| view.config_epoch >= self.config_epoch)
            .map(|(epoch, view)| (epoch, view.id.clone()))
            .max();
        if latest.is_some_and(|(epoch, leader)| self.vote(cx, &leader, epoch)) {
            self.abandon_candidacy(cx);
        }
    }

    /// The Sentinels that are not down, this one included.
    pub fn usable_sentinels(&self) -> usize {
        1 + self.peers.values().filter(|peer| !peer.contact.is_down()).count()
    }

    pub fn has_usable_majority(&self) -> bool {
        self.usable_sentinels() >= self.majority()
    }

    fn votes_needed(&self) -> usize {
        self.majority().max(self.quorum())
    }

    /// Whether enough voters are in reach for a candidacy to succeed.
    pub(super) fn could_win(&self) -> bool {
        self.is_admitted()
            && 1 + self.peers.values().filter(|peer| peer.is_usable()).count() >= self.votes_needed()
    }

    /// Whether it is this Sentinel's turn to stand, given that it has cause to.
    pub(super) fn is_our_turn(&mut self, cx: &mut Context) -> bool {
        if !self.could_win() || self.has_contenders() || !cx.is_due(self.no_candidacy_before) {
            self.eligible_since = None;
            return false;
        }
        let is_ahead = |peer: &&Peer| {
            peer.is_usable() && peer.contact.speaks(Dialect::Redoubt) && peer.id.as_ref() < Some(&cx.id)
        };
        let delay = STAGGER * self.backoff() * self.peers.values().filter(is_ahead).count() as u32;
        cx.is_due(*self.eligible_since.get_or_insert(cx.now) + delay)
    }

    /// Stretches the waits after each election that changed nothing, until they exceed the network's delay.
    fn backoff(&self) -> u32 {
        1 << self.fruitless_votes
    }

    fn votes_for(&self, leader: &str, epoch: Epoch) -> usize {
        let own = self.saved_vote();
        let votes = self.peers.values().map(|peer| &peer.vote).chain([&own]).flatten();
        votes.filter(|vote| vote.epoch == epoch && vote.leader == leader).count()
    }

    /// Counts the votes for this Sentinel in an election that it opened at `since`.
    pub(super) fn tally(&self, cx: &mut Context, epoch: Epoch, since: Duration) -> Tally {
        if cx.is_due(since + cx.timing.election_timeout.min(self.settings.failover_timeout)) {
            return Tally::Lost;
        }
        if self.campaign().is_none() {
            return Tally::Open;
        }
        let votes = self.votes_for(&cx.id, epoch);
        let is_undecided =
            |peer: &&Peer| peer.is_usable() && peer.vote.as_ref().is_none_or(|vote| vote.epoch < epoch);
        if votes >= self.votes_needed() {
            Tally::Won
        } else if votes + self.peers.values().filter(is_undecided).count() < self.votes_needed()
            || (self.contenders().any(|(_, rival)| rival == epoch)
                && cx.is_due(since + TIE_PATIENCE * self.backoff()))
        {
            Tally::Lost
        } else {
            Tally::Open
        }
    }

    /// How long to wait after losing the election of `epoch`.
    pub(super) fn retry_delay(&self, cx: &mut Context, epoch: Epoch) -> Duration {
        let redis_won = self.peers.values().any(|peer| {
            peer.contact.speaks(Dialect::Redis)
                && peer.id.as_ref().is_some_and(|id| self.votes_for(id, epoch) >= self.majority())
        });
        let jitter = Duration::from_millis(cx.rng.u64(20..100));
        match (redis_won, self.has_redis_peers()) {
            (true, _) => self.settings.failover_timeout * 2,
            (false, true) => BLIND_RETRY + jitter,
            (false, false) => jitter,
        }
    }
}
