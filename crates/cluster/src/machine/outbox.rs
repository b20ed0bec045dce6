//! The queue of effects.
//!
//! Invariant: no packet leaves before every change committed by the step that made it is on disk. A vote forgotten in
//! a crash could be cast twice. Packets keep their order, and at most one save is under way.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::wire::{Body, Publication};
use crate::{JobId, LinkId, Packet, SaveId};

/// Something for the shell to do.
#[derive(Debug, PartialEq)]
pub enum Effect {
    /// Connect, then report `on_connected`, `on_refused` or `on_closed`.
    Dial {
        /// The name of the new link.
        link: LinkId,
        /// The peer's IP.
        ip: Arc<str>,
        /// The peer's bus port.
        port: u16,
    },
    /// Send a packet. If the link is gone, drop it.
    Send(LinkId, Packet),
    /// Close a link, without reporting back.
    Close(LinkId),
    /// Write [`crate::Cluster::nodes_conf`] as it is now, durably, then report `on_saved`.
    Save(SaveId),
    /// Hand a message to local subscribers.
    Deliver(Publication),
    /// The stop that was asked for may go ahead.
    Stop,
}

#[derive(Default)]
pub(super) struct Outbox {
    ready: VecDeque<Effect>,
    /// Packets of the step under way, which may yet commit something.
    fresh: Vec<Effect>,
    held: VecDeque<(SaveId, Effect)>,
    required: SaveId,
    started: SaveId,
    finished: SaveId,
    dirty: bool,
    allowed: bool,
    pub ended_transfers: Vec<(JobId, Result<(), &'static str>)>,
    /// Counts the statuses made.
    pub sequence: u64,
    pub sent: [u64; Body::NAMES.len()],
    pub received: [u64; Body::NAMES.len()],
    pub audience: Option<super::gossip::Audience>,
}

impl Outbox {
    pub fn push(&mut self, effect: Effect) {
        match effect {
            Effect::Send(..) | Effect::Stop => self.fresh.push(effect),
            _ => self.ready.push_back(effect),
        }
    }

    pub fn want_save(&mut self) {
        self.dirty = true;
    }

    /// Lets a save that is only wanted begin. Doing so once a tick batches the changes that gossip brings.
    pub fn allow_save(&mut self) {
        self.allowed = self.dirty;
    }

    pub fn require_save(&mut self) {
        self.required = SaveId(self.started.0 + 1);
    }

    pub fn is_durable(&self) -> bool {
        self.finished >= self.required
    }

    /// Ends a step.
    pub fn seal(&mut self) {
        let required = self.required;
        self.held.extend(self.fresh.drain(..).map(|effect| (required, effect)));
    }

    pub fn on_saved(&mut self, save: SaveId) {
        self.finished = self.finished.max(save);
    }

    pub fn next(&mut self) -> Option<Effect> {
        if let Some(effect) = self.ready.pop_front() {
            return Some(effect);
        }
        if let Some((_, effect)) = self.held.pop_front_if(|(required, _)| *required <= self.finished) {
            return Some(effect);
        }
        (self.started == self.finished && (self.required > self.started || self.allowed)).then(|| {
            (self.dirty, self.allowed) = (false, false);
            self.started.0 += 1;
            Effect::Save(self.started)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packet(number: u8) -> Effect {
        Effect::Send(LinkId(1), Packet::Challenge([number; 32]))
    }

    #[test]
    fn a_packet_waits_for_a_save_that_began_after_its_commit() {
        let mut outbox = Outbox::default();
        outbox.want_save();
        outbox.allow_save();
        assert_eq!(outbox.next(), Some(Effect::Save(SaveId(1))));

        outbox.push(packet(1));
        outbox.require_save();
        outbox.seal();
        outbox.push(packet(2));
        outbox.seal();
        assert_eq!(outbox.next(), None);

        outbox.on_saved(SaveId(1));
        assert_eq!(outbox.next(), Some(Effect::Save(SaveId(2))), "the first save lacks the commit");
        assert_eq!(outbox.next(), None);

        outbox.on_saved(SaveId(2));
        assert_eq!([outbox.next(), outbox.next(), outbox.next()], [Some(packet(1)), Some(packet(2)), None]);
    }
}
