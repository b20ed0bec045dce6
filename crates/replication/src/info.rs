//! The machine's state as INFO fields. Sentinels and the operator parse these.

use std::fmt::{Display, Write};
use std::time::Duration;

use crate::link::{Link, Phase};
use crate::transfer::Transfer;
use crate::{HandoverState, LinkState, PromotionKind, Replica, ReplicaState, Replication, ReplicationId};

fn field(out: &mut String, name: impl Display, value: impl Display) {
    // Writing to a string cannot fail.
    let _ = write!(out, "{name}:{value}\r\n");
}

impl Replication {
    /// Appends the fields of `INFO replication`.
    pub fn write_info(&self, now: Duration, out: &mut String) {
        field(out, "role", if self.is_primary() { "master" } else { "slave" });
        if let Some(link) = self.primary_link() {
            self.write_link_info(link, now, out);
        }
        field(out, "connected_slaves", self.replicas().count());
        if let Some(good) = self.good_replicas(now) {
            field(out, "min_slaves_good_slaves", good);
        }
        for (index, replica) in self.replicas().enumerate() {
            field(out, format_args!("slave{index}"), describe(replica, now));
        }
        let handover = match self.handover_state() {
            HandoverState::None => "no-failover",
            HandoverState::Waiting => "waiting-for-sync",
            HandoverState::Promoting => "failover-in-progress",
        };
        field(out, "master_failover_state", handover);

        // Redis numbers bytes from one, so the fields that name a first byte are our offsets plus one.
        let previous = self.history.previous;
        field(out, "master_replid", self.history.id);
        field(out, "master_replid2", previous.map_or(ReplicationId::ZERO, |(id, _)| id));
        field(out, "master_repl_offset", self.offset);
        field(out, "second_repl_offset", previous.map_or(-1, |(_, end)| i128::from(end) + 1));
        let start = self.backlog.as_ref().map(|backlog| backlog.start());
        field(out, "repl_backlog_active", u8::from(start.is_some()));
        field(out, "repl_backlog_size", self.settings.backlog_size);
        field(out, "repl_backlog_first_byte_offset", start.map_or(0, |start| start + 1));
        field(out, "repl_backlog_histlen", start.map_or(0, |start| self.offset - start));
    }

    fn write_link_info(&self, link: &Link, now: Duration, out: &mut String) {
        let seconds_since =
            |time: Option<Duration>| time.map_or(-1, |time| now.saturating_sub(time).as_secs() as i64);
        let (up, syncing) = (link.state() == LinkState::Up, link.state() == LinkState::Syncing);
        field(out, "master_host", &link.primary.host);
        field(out, "master_port", link.primary.port);
        field(out, "master_link_status", if up { "up" } else { "down" });
        field(out, "master_last_io_seconds_ago", seconds_since(up.then_some(link.last_activity)));
        field(out, "master_sync_in_progress", u8::from(syncing));
        field(out, "slave_repl_offset", self.offset);
        if syncing {
            let (total, left) = match link.phase {
                Phase::Receiving(_, Transfer::Sized { length, left }) => (length, left),
                _ => (0, 0),
            };
            let percent = if total == 0 { 0.0 } else { 100.0 * link.received as f64 / total as f64 };
            field(out, "master_sync_total_bytes", total);
            field(out, "master_sync_read_bytes", link.received);
            field(out, "master_sync_left_bytes", left);
            field(out, "master_sync_perc", format_args!("{percent:.2}"));
            field(out, "master_sync_last_io_seconds_ago", seconds_since(Some(link.last_activity)));
        }
        if !up {
            field(out, "master_link_down_since_seconds", seconds_since(link.down_since));
        }
        // A stock Sentinel would promote a replica that has diverged, unless its priority forbids it.
        let diverged = !self.complete && link.synced_with.is_some();
        field(out, "slave_priority", if diverged { 0 } else { self.settings.priority });
        field(out, "slave_read_only", u8::from(self.settings.read_only));
        field(out, "replica_announced", u8::from(self.settings.announced));
    }

    /// Appends replication's fields of `INFO redoubt`.
    pub fn write_own_info(&self, now: Duration, out: &mut String) {
        field(out, "stopping", u8::from(self.is_stopping()));
        field(out, "closed", u8::from(self.is_closed()));
        field(out, "complete_copy", u8::from(self.complete));
        field(out, "durability_state", self.durability_state(now).name());
        field(out, "durability_copies", self.group_size());
        field(out, "durability_missing", self.missing_copies(now).join(","));
        if let Some(id) = self.wait_id() {
            field(out, "durability_wait_id", format_args!("w{id:08x}"));
        }
        if let Some(link) = self.primary_link() {
            field(out, "primary_member", link.identity.member.as_deref().unwrap_or_default());
            field(
                out,
                "link_error",
                link.error.as_deref().unwrap_or_default().replace(char::is_control, " "),
            );
        }
        if let Some(promotion) = &self.promotion {
            let kind = match promotion.kind {
                PromotionKind::Failover => "failover",
                PromotionKind::Handover => "handover",
            };
            field(out, "last_promotion_kind", kind);
            field(out, "last_promotion_from", &promotion.from);
            field(out, "last_promotion_id", promotion.id);
        }
    }
}

fn describe(replica: &Replica, now: Duration) -> String {
    let state = match replica.state {
        ReplicaState::Introducing
        | ReplicaState::Voting
        | ReplicaState::WaitingForSnapshot
        | ReplicaState::Preparing => "wait_bgsave",
        ReplicaState::ReceivingSnapshot | ReplicaState::LoadingSnapshot => "send_bulk",
        ReplicaState::Online => "online",
    };
    let lag = if replica.is_online() { replica.lag(now) } else { 0 };
    let (host, port, offset) = (&replica.address.host, replica.address.port, replica.acknowledged);
    let member = replica.member.as_ref().map(|name| format!(",member={name}")).unwrap_or_default();
    let stopping = if replica.stopping { ",stopping=1" } else { "" };
    format!("ip={host},port={port},state={state},offset={offset},lag={lag}{member}{stopping}")
}
