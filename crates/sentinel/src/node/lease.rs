//! The lease under which a supervised primary takes writes.
//!
//! Invariant: two primaries never hold one at once. It comes from a majority of the Sentinels, each of which
//! grants to one server at a time, or from every replica that could be promoted, each of which would wait it
//! out before taking writes itself.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use redoubt_replication::{Replica, Replication};

use crate::wire::Terms;

/// More Sentinels than this are not listened to.
const MAX_VOTERS: usize = 256;

#[derive(Default)]
pub(super) struct Lease {
    /// The Sentinels last heard from. If all fall silent, their terms stand.
    voters: BTreeMap<String, Voter>,
    /// Replicas that have attached since the last heartbeat, and so may be missing from the terms.
    newcomers: BTreeSet<String>,
    /// When this node last became an open primary. Grants from before are void.
    opened_at: Duration,
    not_before: Duration,
    until: Duration,
    /// A primary that the Sentinels did not promote goes without, until they have once granted it a lease.
    binding: bool,
}

struct Voter {
    heard_at: Duration,
    terms: Terms,
    granted_until: Duration,
}

impl Lease {
    pub fn on_heartbeat(&mut self, now: Duration, terms: Terms) {
        self.voters.retain(|_, voter| now < voter.heard_at + voter.terms.failure_timeout);
        self.newcomers.clear();
        // The timeout can have been shortened, and with it what is left of the lease.
        let limit = now + terms.failure_timeout;
        self.until = self.until.min(limit);
        let earlier = self.voters.remove(&terms.voter).map(|voter| voter.granted_until.min(limit));
        // Clock readings travel in whole milliseconds.
        let is_valid =
            |from: &Duration| (self.opened_at.as_millis()..=now.as_millis()).contains(&from.as_millis());
        let granted = terms.grant.filter(is_valid).map(|from| from + terms.failure_timeout);
        if self.voters.len() < MAX_VOTERS {
            let granted_until = granted.max(earlier).unwrap_or_default();
            self.voters.insert(terms.voter.clone(), Voter { heard_at: now, terms, granted_until });
        }
    }

    /// Forgets a Sentinel, and says whether it was the last.
    pub fn release(&mut self, voter: &str) -> bool {
        self.voters.remove(voter).is_some() && self.voters.is_empty()
    }

    fn terms(&self) -> impl Iterator<Item = &Terms> {
        self.voters.values().map(|voter| &voter.terms)
    }

    pub fn hears_a_sentinel(&self, now: Duration) -> bool {
        self.voters.values().any(|voter| now < voter.heard_at + voter.terms.failure_timeout)
    }

    pub fn has_rivals(&self) -> bool {
        self.terms().any(|terms| !terms.rivals.is_empty())
    }

    pub fn shortest_timeout(&self) -> Option<Duration> {
        self.terms().map(|terms| terms.failure_timeout).min()
    }

    pub fn longest_timeout(&self) -> Duration {
        self.terms().map(|terms| terms.failure_timeout).max().unwrap_or_default()
    }

    /// The node has just become an open primary, and holds no lease.
    pub fn reset(&mut self, now: Duration) {
        (self.opened_at, self.not_before, self.until) = (now, Duration::ZERO, Duration::ZERO);
        self.voters.values_mut().for_each(|voter| voter.granted_until = Duration::ZERO);
        self.binding = false;
    }

    /// Makes writes depend on the lease, which is of no use before `not_before`.
    pub fn bind(&mut self, not_before: Duration) {
        self.binding = true;
        self.not_before = self.not_before.max(not_before);
    }

    /// Extends the lease of an open primary by what has been granted.
    pub fn renew(&mut self, now: Duration, replication: &Replication) {
        self.newcomers.extend(replication.replicas().filter(|replica| replica.is_promotable()).map(label));
        let from_sentinels = self.granted_by_sentinels();
        self.binding |= from_sentinels.is_some_and(|until| until > now);
        self.until = self
            .until
            .max(from_sentinels.max(self.granted_by_replicas(now, replication)).unwrap_or_default());
    }

    fn granted_by_sentinels(&self) -> Option<Duration> {
        let mut grants: Vec<Duration> = self.voters.values().map(|voter| voter.granted_until).collect();
        grants.sort_unstable();
        let voters = self.terms().map(|terms| terms.voters).max()?;
        grants.into_iter().nth_back(voters / 2)
    }

    fn granted_by_replicas(&self, now: Duration, replication: &Replication) -> Option<Duration> {
        let confirmed_at = |rival: &String| {
            replication
                .replicas()
                .filter(|replica| label(replica) == *rival)
                .filter_map(|r| r.confirmed_at)
                .max()
        };
        let mut rivals = self.terms().flat_map(|terms| &terms.rivals).chain(&self.newcomers);
        let oldest = rivals.try_fold(now, |oldest, rival| Some(oldest.min(confirmed_at(rival)?)))?;
        Some(oldest + self.shortest_timeout()?)
    }

    /// When writes must stop, as of `now`. `None` if they do not depend on the lease.
    pub fn expiry(&self, now: Duration) -> Option<Duration> {
        let applies =
            self.binding && !self.voters.is_empty() && self.terms().all(|terms| terms.lease_required);
        applies.then_some(if now < self.not_before { Duration::ZERO } else { self.until })
    }
}

/// The name by which Sentinels know a replica.
fn label(replica: &Replica) -> String {
    replica.member.clone().unwrap_or_else(|| replica.address.to_string())
}
