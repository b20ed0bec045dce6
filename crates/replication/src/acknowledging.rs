//! What a replica tells its primary once the link is up.

use std::time::Duration;

use redoubt_resp::command_bytes;

use crate::{Effect, LinkState, Offset, Replication};

impl Replication {
    /// Tells the primary our offset, as `REPLCONF GETACK` asks.
    pub fn acknowledge(&mut self, now: Duration) {
        self.asked_at = self.offset;
        self.send_ack(now);
    }

    /// Reports the highest offset that is synced to the AOF, which acknowledgements then carry.
    pub fn set_synced_to_disk(&mut self, now: Duration, offset: Option<Offset>) {
        let before = std::mem::replace(&mut self.synced_to_disk, offset);
        // The last request for an acknowledgement may have come from a WAITAOF, which waits for this.
        if before < Some(self.asked_at) && offset >= Some(self.asked_at) {
            self.send_ack(now);
        }
    }

    pub(crate) fn send_ack(&mut self, now: Duration) {
        let held = self.report_held().map(|offset| offset.to_string());
        let Some(link) = self.link.as_mut().filter(|link| link.state() == LinkState::Up && !link.shuns_acks)
        else {
            return;
        };
        link.last_spoke = now;
        let (offset, on_disk) =
            (self.offset.to_string(), self.synced_to_disk.map(|offset| offset.to_string()));
        let mut words = vec![b"REPLCONF", &b"ACK"[..], offset.as_bytes()];
        words.extend(on_disk.iter().flat_map(|offset| [b"FACK", offset.as_bytes()]));
        words.extend(held.iter().flat_map(|offset| [b"HELD", offset.as_bytes()]));
        self.effects.push_back(Effect::SendToPrimary(command_bytes(&words)));
    }

    /// Tells one of our own primaries whether it may hand over to this node.
    pub(crate) fn report_standing(&mut self) {
        if self.link.as_ref().is_some_and(|link| link.state() == LinkState::Up && link.identity.is_redoubt) {
            let priority = format!("priority={}", self.settings.priority);
            let stopping = format!("stopping={}", u8::from(self.is_stopping()));
            let [copy, _] = self.copy_words();
            let words = ["REPLCONF", "capa", &priority, "capa", &stopping, "capa", &copy];
            self.effects.push_back(Effect::SendToPrimary(command_bytes(&words)));
        }
    }
}
