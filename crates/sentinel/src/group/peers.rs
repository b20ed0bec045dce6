//! Swapping views with Redoubt's Sentinels, and opinions with Redis's.

use redoubt_replication::Address;
use redoubt_resp::Frame;

use super::Group;
use super::instance::{Acquaintance, Dialect};
use super::links::Verdict;
use crate::context::Context;
use crate::link::{Key, Question};
use crate::wire::{Change, Fields, Stamp, View, Vote, is_word};
use crate::{Epoch, Severity};

impl Group {
    pub fn view(&self, cx: &Context) -> View {
        let reachable = self.peers.values().filter(|peer| !peer.contact.is_down());
        View {
            id: cx.id.clone(),
            identity: cx.options.identity.clone(),
            current_epoch: cx.current_epoch,
            config_epoch: self.config_epoch,
            primary_member: self.primary_member().map(str::to_owned),
            primary_address: self.primary_address().map(|address| cx.announced(address)),
            change: self.change.clone(),
            primary_is_down: self.suspects_primary(cx),
            campaign: self.campaign(),
            vote: self.saved_vote(),
            admitted: self.is_admitted(),
            hears: reachable.filter_map(|peer| peer.id.clone()).collect(),
        }
    }

    /// Whether this Sentinel tells others that the primary is down.
    pub fn suspects_primary(&self, cx: &Context) -> bool {
        !self.is_tilted(cx) && self.primary().is_some_and(|primary| primary.contact.is_down())
    }

    pub(super) fn talk_to_peers(&mut self, cx: &mut Context) {
        let (view, heartbeat) = (self.view(cx), self.heartbeat(cx));
        let question = self.question_for_redis(cx, &view);
        for peer in self.peers.values_mut() {
            let contact = &mut peer.contact;
            if contact.is_verified() && contact.speaks(Dialect::Redis) {
                if let Some(words) = &question
                    && contact.link.may_ask(Question::IsPrimaryDown)
                    && (peer.told.as_ref() != Some(&view)
                        || cx.is_due_again(contact.sent.query, cx.timing.ask_period))
                {
                    (peer.told, contact.sent.query) = (Some(view.clone()), Some(cx.now));
                    contact.link.ask(cx, Question::IsPrimaryDown, words);
                }
            } else if contact.link.may_ask(Question::View)
                && (peer.told.as_ref() != Some(&view) || cx.is_due_again(contact.sent.own, heartbeat))
            {
                (peer.told, contact.sent.own) = (Some(view.clone()), Some(cx.now));
                let command = ["SENTINEL", "PEER", &self.name].map(str::to_owned);
                let words: Vec<_> =
                    command.into_iter().chain(view.to_fields(cx.stamp()).into_words()).collect();
                contact.link.ask(cx, Question::View, &words);
            }
        }
    }

    /// What to ask Redis's Sentinels, if anything: whether the primary is down, and for a vote if one is sought.
    fn question_for_redis(&self, cx: &Context, view: &View) -> Option<[String; 6]> {
        let (epoch, candidate) = match view.campaign.filter(|_| !self.is_leading()) {
            Some(epoch) => (epoch, cx.id.as_str()),
            // Even a mere question raises their epoch, which would spoil another's candidacy.
            None if view.primary_is_down => (0, "*"),
            None => return None,
        };
        let Address { host, port } = view.primary_address.as_ref()?;
        let words =
            ["SENTINEL", "is-master-down-by-addr", host, &port.to_string(), &epoch.to_string(), candidate];
        Some(words.map(str::to_owned))
    }

    pub(super) fn on_opinion(&mut self, cx: &mut Context, key: Key, frame: &Frame) {
        let Some([Frame::Integer(down), leader, Frame::Integer(epoch)]) = frame.as_array() else { return };
        let peer = self.peer_mut(key);
        peer.suspects_at = (*down == 1).then_some(cx.now);
        let leader = leader.as_str().filter(|leader| *leader != "*" && is_word(leader));
        if let (Some(leader), Ok(epoch)) = (leader, Epoch::try_from(*epoch)) {
            peer.vote = Some(Vote { leader: leader.to_owned(), epoch });
            cx.observe_epoch(epoch);
        }
    }

    pub(super) fn on_view_reply(&mut self, cx: &mut Context, key: Key, frame: &Frame) {
        let Ok((view, stamp)) = View::from_fields(&Fields::from_frame(frame)) else {
            self.peer_mut(key).view = None;
            return self.on_rebuff(cx, key, frame.as_error().map_or(Verdict::Redis, Verdict::of));
        };
        let is_another_peer =
            self.peers.iter().any(|(&other, peer)| other != key && peer.id.as_ref() == Some(&view.id));
        // Counting one process under two entries would count its vote twice.
        if view.id == cx.id
            || (is_another_peer && !self.managed)
            || !view.identity.answers_to(&self.wanted(cx, key))
        {
            return self.on_rebuff(cx, key, Verdict::Foreign);
        }
        let contact = self.contact_mut(key);
        contact.dialect = Some(Dialect::Redoubt);
        contact.acquaintance = Acquaintance::Verified;
        self.learn_name(cx, key, view.identity.member.clone());
        self.on_view(cx, key, view, stamp);
    }

    /// Takes in a view that its sender pushed. A stranger's is ignored.
    pub fn on_view_request(&mut self, cx: &mut Context, view: View, stamp: Stamp) {
        let sender = self.peers.iter().find(|(_, peer)| match self.managed {
            true => peer.contact.member == view.identity.member,
            false => peer.id.as_ref() == Some(&view.id),
        });
        if let Some((&key, _)) = sender {
            self.contact_mut(key).link.hurry();
            self.on_view(cx, key, view, stamp);
        }
    }

    fn on_view(&mut self, cx: &mut Context, key: Key, view: View, stamp: Stamp) {
        if self.peers[&key].view.as_ref().is_some_and(|(_, latest)| stamp.precedes(*latest)) {
            return;
        }
        cx.observe_epoch(view.current_epoch);
        if view.config_epoch > self.config_epoch {
            let primary = match (self.managed, &view.primary_member, &view.primary_address) {
                (true, Some(member), _) => self.server_named(member),
                (false, _, Some(address)) => self.server_at_or_new(cx, address),
                _ => None,
            };
            if let Some(primary) = primary {
                self.adopt(cx, key, view.config_epoch, primary, view.change.clone());
            }
        }
        self.learn_change(cx, view.config_epoch, &view.change);
        let suspects = view.primary_is_down && view.config_epoch == self.config_epoch;
        let managed = self.managed;
        let peer = self.peer_mut(key);
        cx.unsaved |= !managed && peer.id.as_ref() != Some(&view.id);
        peer.id = Some(view.id.clone());
        peer.heard_at = Some(cx.now);
        peer.suspects_at = suspects.then_some(cx.now);
        peer.vote = view.vote.clone();
        peer.view = Some((view, stamp));
    }

    /// Completes a configuration that came in a hello, which does not say how it came about.
    pub(super) fn learn_change(&mut self, cx: &Context, epoch: Epoch, change: &Change) {
        if epoch == self.config_epoch && self.change.reason.is_none() && change.reason.is_some() {
            self.change = change.clone();
            self.note_old_leases(cx);
        }
    }

    /// Takes the newer configuration that peer `from` holds.
    pub(super) fn adopt(&mut self, cx: &mut Context, from: Key, epoch: Epoch, primary: Key, change: Change) {
        if self.primary != Some(primary) {
            self.emit_about(cx, Severity::Warning, "+config-update-from", from);
        }
        self.switch(cx, epoch, primary, change);
    }
}
