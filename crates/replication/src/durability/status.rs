//! Whether the promise of `durability sync` is in force, and if not, what stands in its way.

use std::time::Duration;

use super::Role;
use crate::Replication;

/// What a node can promise at present.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DurabilityState {
    Async,
    /// It is set to `sync`, and is not yet one of an established group.
    Forming,
    Sync,
    /// A primary that has just lost its majority, or has yet to gather one. Commands wait.
    Electing,
    /// A primary that has been without a majority for `durability-timeout`. Commands are refused.
    Waiting,
}

impl DurabilityState {
    /// The word that INFO shows.
    pub fn name(self) -> &'static str {
        match self {
            Self::Async => "async",
            Self::Forming => "forming",
            Self::Sync => "sync",
            Self::Electing => "electing",
            Self::Waiting => "waiting",
        }
    }
}

impl Replication {
    pub fn durability_state(&self, now: Duration) -> DurabilityState {
        let is_established = self.quorum.group().is_some_and(|group| group.is_established);
        match self.quorum.role {
            _ if !self.is_synchronous() => DurabilityState::Async,
            _ if self.quorum.wait_id.is_some() && self.is_waiting(now) => DurabilityState::Waiting,
            Role::Founder { .. } | Role::Asynchronous => DurabilityState::Forming,
            _ if self.is_electing() || self.quorum.blocked_since.is_some() => DurabilityState::Electing,
            _ if is_established => DurabilityState::Sync,
            _ => DurabilityState::Forming,
        }
    }

    /// Tells one wait for a majority from every other.
    pub fn wait_id(&self) -> Option<u32> {
        self.quorum.wait_id
    }

    /// How many copies the group has.
    pub fn group_size(&self) -> usize {
        self.quorum.group().map_or(0, |group| group.after_change().members.len())
    }

    /// The members that a primary does not hear, or that have come back without their data. It is empty if no
    /// copy in reach remembers the group.
    pub fn missing_copies(&self, now: Duration) -> Vec<String> {
        let own = self.own_vote();
        let votes = || self.votes().map(|(_, vote)| vote).chain([&own]);
        let group = votes().max_by_key(|vote| vote.rank()).and_then(|vote| vote.group());
        let is_there = |id| match self.is_leading() {
            true if self.quorum.gate.is_stalled() => id == own.record.id,
            true => self.is_present(now, id),
            false => votes().any(|vote| vote.record.id == id),
        };
        let members = group.filter(|_| self.is_primary()).into_iter().flat_map(|group| &group.members);
        let mut names: Vec<_> = members.filter(|it| !is_there(it.id)).map(|it| it.name.clone()).collect();
        names.sort();
        names.dedup();
        names
    }
}
