//! The exchange with replication: the cluster learns the state of the data, and sets the role that goes with it.

use redoubt_replication::{self as replication, LinkState, Replication};

use super::Cluster;
use super::replicas::Upstream;
use crate::nodes_conf::Lineage;
use crate::{Address, PromotionKind, Time};

/// What the cluster must know of the keyspace.
#[derive(Clone, Copy, Debug, Default)]
pub struct Contents {
    /// Whether there is any key.
    pub has_keys: bool,
    /// Whether the files are still being loaded.
    pub loading: bool,
}

/// The state of the local data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Data {
    pub offset: u64,
    pub has_keys: bool,
    /// Whether the data has a known place in a replication history.
    pub has_history: bool,
    /// Whether a file or a full sync is being loaded.
    pub loading: bool,
    /// Whether the primary is sending its data or its stream.
    pub connected: bool,
    /// When the primary was last heard, if the link to it is up.
    pub linked: Option<Time>,
    /// Whether the pause for a handover is in force, so that `offset` is final.
    pub paused: bool,
    /// Whether the shard commits by majority, so that whichever member is promoted will catch up.
    pub in_group: bool,
    /// Whether this primary may yet find that another member holds more.
    pub electing: bool,
}

impl Cluster {
    /// Brings replication and the cluster up to date with each other. Call it before and after every other input.
    pub fn supervise(&mut self, now: Time, replication: &mut Replication, contents: Contents) {
        self.now = now;
        // In this order, so that a link to the previous primary is never taken for one to the present one.
        self.steer(replication);
        while self.observe(self.read_data(replication, contents)) {
            self.steer(replication);
        }
    }

    fn steer(&mut self, replication: &mut Replication) {
        let now = self.now;
        if std::mem::take(&mut self.has_changed_shard) {
            replication.leave_group();
        }
        if self.me().is_primary()
            && self.me().slots.is_empty()
            && self.vars.ledger.transfers.is_empty()
            && self.vars.promotion.is_none()
        {
            replication.declare_new_shard();
        }
        let ids = (self.my_id(), self.me().primary());
        if self.steered.as_ref().is_none_or(|(named, upstream)| (named, upstream) != (&ids, &self.upstream)) {
            self.steered = Some((ids, self.upstream.clone()));
            replication.set_node_ids(ids.0.to_string(), ids.1.map(|id| id.to_string()));
            let address_of = |at: &Address| replication::Address::new(&*at.ip, at.port);
            match &self.upstream {
                Upstream::None => replication.promote(now, self.replication_promotion_kind()),
                Upstream::Detached(at) => replication.stand_by(now, address_of(at)),
                Upstream::At(at) => _ = replication.follow(now, address_of(at)),
            }
        }
        match (self.is_recovering(), replication.is_closed()) {
            (true, false) => replication.close(),
            (false, true) => replication.open(now),
            _ => {}
        }
        let pause = self.pauses_writes();
        match (pause, std::mem::replace(&mut self.draining, pause)) {
            (true, false) => replication.start_draining(now),
            (false, true) => replication.stop_draining(),
            _ => {}
        }
    }

    fn replication_promotion_kind(&self) -> replication::PromotionKind {
        match self.promotion().map(|promotion| promotion.kind) {
            Some(PromotionKind::Handover) => replication::PromotionKind::Handover,
            _ => replication::PromotionKind::Failover,
        }
    }

    fn read_data(&self, replication: &Replication, contents: Contents) -> Data {
        let link = replication.link();
        let state = link.as_ref().map(|link| link.state);
        Data {
            offset: replication.offset(),
            has_keys: contents.has_keys,
            has_history: replication.position().is_some(),
            loading: contents.loading || state == Some(LinkState::Syncing),
            connected: matches!(state, Some(LinkState::Syncing | LinkState::Up)),
            linked: link.filter(|link| link.state == LinkState::Up).and_then(|link| link.last_heard),
            paused: self.draining && replication.is_committed(),
            in_group: replication.is_synchronous() && replication.has_group(),
            electing: replication.is_electing() && replication.is_synchronous(),
        }
    }

    /// Tells whether the protocols had anything to act on.
    fn observe(&mut self, data: Data) -> bool {
        let before = std::mem::replace(&mut self.data, data);
        self.topology.myself_mut().offset = data.offset;
        self.fresh_at = data.linked.or(self.fresh_at);
        // Most calls find only that writes have gone on, which matters to a replica that waits for an offset.
        let moved_on =
            Data { offset: data.offset, linked: before.linked.and(data.linked).or(before.linked), ..before };
        if data == before
            || (data == moved_on && !self.handover.is_requested() && !self.transfers.is_offered())
        {
            return false;
        }
        self.check_restored_data();
        if before.electing
            && !data.electing
            && self.me().is_primary()
            && self.vars.ledger.offset > data.offset
        {
            // Catching up has replaced a tail that was never committed, and replicas would wait for its offset.
            self.edit_ledger(|_| {});
        }
        let copy = if data.linked.is_some() {
            Lineage::Current
        } else if before.has_history && !data.has_history && !self.me().is_primary() {
            // Replication has found the data to differ from the primary's.
            Lineage::None
        } else {
            self.vars.copy
        };
        if std::mem::replace(&mut self.vars.copy, copy) != copy {
            self.changed();
        }
        self.settle();
        true
    }
}
