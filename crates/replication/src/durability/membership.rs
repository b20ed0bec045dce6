//! Founding a group, and keeping its members the copies that are there.
//!
//! Invariant: a leader begins a change only once its last marker is committed, and a group never has fewer than
//! three members. A copy that lost its data comes back under a new id, so it counts only after a change that a
//! majority has committed without it.

use std::time::Duration;

use log::info;

use super::Role;
use super::group::{CopyId, FEWEST, Group, MOST, Member, Seat};
use crate::{Replica, Replication};

/// A replica acknowledges every second, so one that is silent for this long is not there.
const SILENCE: Duration = Duration::from_secs(3);
/// A group with members to spare goes on without one that has been away for this long.
const RETIREMENT: Duration = Duration::from_secs(10);
/// A copy joins only when it is this close, since replies may have to wait for it.
const CAUGHT_UP: u64 = 4 << 20;

/// How often a leader looks for a change to make, unless it has just committed one.
const REVIEW_PERIOD: Duration = Duration::from_millis(20);

impl Replication {
    /// The replicas that can be copies and are following now.
    fn present_copies(&self, now: Duration) -> impl Iterator<Item = (CopyId, &Replica)> {
        let is_present =
            move |it: &&Replica| it.is_online() && now.saturating_sub(it.last_activity) < SILENCE;
        self.replicas().filter(is_present).filter_map(|replica| Some((replica.voter.id?, replica)))
    }

    pub(super) fn is_present(&self, now: Duration, id: CopyId) -> bool {
        id == self.quorum.record.id || self.present_copies(now).any(|(present, _)| present == id)
    }

    pub(super) fn hears_majority(&self, now: Duration) -> bool {
        self.quorum.group().is_some_and(|group| group.has_majority(|id| self.is_present(now, id)))
    }

    /// The copies that are fit to join, this one first.
    fn recruits(&self, now: Duration, seat: Seat) -> impl Iterator<Item = Member> {
        let is_outside = |id| self.quorum.group().is_none_or(|group| !group.includes(id));
        let own = is_outside(self.quorum.record.id).then(|| {
            let (host, port) = (self.settings.announced_host.as_deref(), self.settings.announced_port);
            let name = self.settings.member.clone().unwrap_or(format!("{}:{port}", host.unwrap_or_default()));
            Member::new(self.quorum.record.id, &name, seat)
        });
        let is_fit = move |(id, replica): &(CopyId, &Replica)| {
            let is_close = replica.has_acknowledged && self.offset - replica.acknowledged <= CAUGHT_UP;
            is_outside(*id) && is_close && !replica.stopping && (replica.voter.held > 0 || !self.has_group())
        };
        own.into_iter().chain(self.present_copies(now).filter(is_fit).map(move |(id, replica)| {
            Member::new(id, &replica.member.clone().unwrap_or_else(|| replica.address.to_string()), seat)
        }))
    }

    pub(super) fn found_group(&mut self, now: Duration) {
        if !matches!(self.quorum.role, Role::Founder { .. }) || self.is_paused() {
            return;
        }
        let mut members: Vec<_> = self.recruits(now, Seat::Kept).take(MOST).collect();
        // A replica that has reconnected may be listed twice.
        members.sort_by_key(|member| member.id);
        members.dedup_by_key(|member| member.id);
        if members.len() >= FEWEST {
            let group = Group { lineage: self.rng.u64(..), is_established: false, members };
            info!("Founding a group of {} copies, whose majority commits each write", group.members.len());
            self.lead(now, group);
        }
    }

    pub(super) fn review_members(&mut self, now: Duration) {
        let is_paused = self.is_paused();
        let Role::Leader(leadership) = &mut self.quorum.role else { return };
        if now < leadership.next_review || leadership.committed < leadership.marked || is_paused {
            return;
        }
        leadership.next_review = now + REVIEW_PERIOD;
        let marked = leadership.marked;
        let Some(group) = self.quorum.group() else { return };
        let holds_marker = |member: &Member| {
            let holds = |(id, replica): (_, &Replica)| id == member.id && replica.voter.held >= marked;
            match member.id == self.quorum.record.id {
                true => self.quorum.held >= Some(marked),
                false => self.present_copies(now).any(holds),
            }
        };
        let next = if group.is_changing() {
            Some(group.after_change())
        } else if !group.is_established && group.members.iter().all(holds_marker) {
            Some(Group { is_established: true, ..group.clone() })
        } else {
            self.admission(now, group).or_else(|| self.retirement(now))
        };
        if let Some(group) = next {
            info!("The shard's copies are now {group}");
            self.mark(now, Some(group));
        }
    }

    /// The change that takes in a new copy: in the place of one that is away, its namesake for choice.
    fn admission(&self, now: Duration, group: &Group) -> Option<Group> {
        // After a power cut the old copy seems present for a moment. Beside it, the new one would raise the majority.
        let is_taken =
            |name: &str| group.members.iter().any(|it| it.name == name && self.is_present(now, it.id));
        let recruit = self.recruits(now, Seat::Joining).find(|recruit| !is_taken(&recruit.name))?;
        let mut next = group.clone();
        let absent = next.members.iter_mut().filter(|member| !self.is_present(now, member.id));
        match absent.max_by_key(|member| member.name == recruit.name) {
            Some(member) => member.seat = Seat::Leaving,
            None if group.members.len() >= MOST => return None,
            None => {}
        }
        next.members.push(recruit);
        Some(next)
    }

    /// The change that lets go of a member that is stopping or long gone, if the group can spare it.
    fn retirement(&mut self, now: Duration) -> Option<Group> {
        let group = self.quorum.group().filter(|group| group.members.len() > FEWEST)?;
        let absent: Vec<_> =
            group.members.iter().map(|it| it.id).filter(|&id| !self.is_present(now, id)).collect();
        let stopping = self.present_copies(now).find(|(id, it)| it.stopping && group.includes(*id));
        let stopping = stopping.map(|(id, _)| id);
        let Role::Leader(leadership) = &mut self.quorum.role else { return None };
        leadership.absent_since.retain(|id, _| absent.contains(id));
        let mut is_long_gone =
            |&id: &CopyId| now >= *leadership.absent_since.entry(id).or_insert(now) + RETIREMENT;
        let leaving = absent.into_iter().filter(&mut is_long_gone).max().or(stopping)?;
        let mut next = self.quorum.group()?.clone();
        next.members.iter_mut().filter(|it| it.id == leaving).for_each(|it| it.seat = Seat::Leaving);
        Some(next)
    }
}
