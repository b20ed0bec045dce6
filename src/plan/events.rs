//! The events that follow from a change of status.
//!
//! They are derived from what the servers remember, not from what the operator did or saw, so a failover is
//! reported even if the operator was away for it.

use super::{Order, Step};
use crate::api::{ShardStatus, Status};
use crate::desired::Desired;
use crate::names::{Group, digest};
use crate::observe::{Cause, Observed, Promotion};
use crate::secrets::Data;

#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    pub severity: Severity,
    pub reason: &'static str,
    pub message: String,
    /// Tells this occurrence from others with the same message. The same occurrence is recorded only once.
    pub occasion: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Severity {
    Normal,
    Warning,
}

/// What has happened between the last status and `status`.
pub fn since_last_status(want: &Desired, seen: &Observed, status: &Status) -> Vec<Event> {
    let earlier = &seen.status;
    let event = |severity, reason, message| Event {
        severity,
        reason,
        message,
        occasion: want.generation.to_string(),
    };
    let mut events = Vec::from_iter(super::bootstrap::event(seen, status));
    if earlier.observed_generation != want.generation
        && want.size(Group::Shard(0)) == 1
        && want.storage.is_none()
    {
        let message = "the data has one copy, in memory: it is lost whenever its pod is drained or restarted";
        events.push(event(Severity::Warning, "SingleCopy", message.into()));
    }
    if status.bootstrapped && !earlier.bootstrapped {
        events.push(event(Severity::Normal, "Created", "all pods are joined and in sync".into()));
    }
    for shard in &status.shards {
        let before = earlier.shards.iter().find(|it| it.shard == shard.shard);
        events.extend(before.and_then(|before| change_of_primary(seen, before, shard)));
        let (number, had) = (shard.shard, before.and_then(|it| it.slots).unwrap_or(0));
        if let Some(has) = shard.slots.filter(|&has| has != had && earlier.bootstrapped) {
            if had == 0 {
                events.push(event(
                    Severity::Normal,
                    "ShardAdded",
                    format!("shard {number} has begun to serve"),
                ));
            }
            if has > had {
                let message = format!("{} slots moved to shard {number}, which now owns {has}", has - had);
                events.push(event(Severity::Normal, "SlotsMoved", message));
            }
        }
    }
    let removed =
        earlier.shards.iter().filter(|it| status.shards.iter().all(|shard| shard.shard != it.shard));
    events.extend(
        removed.map(|it| event(Severity::Normal, "ShardRemoved", format!("shard {} is removed", it.shard))),
    );
    events
}

/// What to record once `step` has been carried out.
pub fn after(want: &Desired, seen: &Observed, step: &Step) -> Option<Event> {
    let (severity, reason, message, seat) = match step {
        Step::Evict(seat) => {
            (Severity::Normal, "PodUpdated", format!("replaced {}", want.names.pod(*seat)), seat)
        }
        Step::Resize(seat) => {
            (Severity::Normal, "PodUpdated", format!("resized {}", want.names.pod(*seat)), seat)
        }
        Step::Tell(orders) => match orders.first()? {
            (seat, Order::Configure(values)) => {
                let settings = Vec::from_iter(values.iter().map(|(name, value)| format!("{name} {value:?}")));
                (
                    Severity::Normal,
                    "ConfigApplied",
                    format!("set {} with no restart", settings.join(", ")),
                    seat,
                )
            }
            (seat, Order::AcceptLoss) => {
                let occasion = want.accepted_loss.as_ref()?;
                let message =
                    format!("{} goes on without a majority ({occasion}), so writes may be lost", seat.group);
                (Severity::Warning, "LossAccepted", message, seat)
            }
            (seat, Order::Take(_)) if seen.status.bootstrapped => {
                let shards = Vec::from_iter(orders.iter().map(|(seat, _)| seat.group.to_string())).join(", ");
                (
                    Severity::Warning,
                    "DataLost",
                    format!("{shards}: every copy was lost, so it restarts empty"),
                    seat,
                )
            }
            _ => return None,
        },
        _ => return None,
    };
    Some(Event {
        severity,
        reason,
        message,
        occasion: format!("{} {}", want.generation, seen.pods.get(seat)?.uid),
    })
}

/// The generated Secret and its copy were both lost, and `internal` is what replaces the copy.
pub fn password_replaced(secret: &str, internal: &Data) -> Event {
    Event {
        severity: Severity::Warning,
        reason: "PasswordReplaced",
        message: format!(
            "Secret {secret} and its copy were both deleted while the operator was away, so it has a new password; \
             put the old one in its key previousPassword, or restart the clients"
        ),
        occasion: digest(&format!("{internal:?}")),
    }
}

/// How a shard's serving primary became that, and an id for the occasion.
pub(super) fn promotion(seen: &Observed, shard: Group) -> Option<(String, &Promotion)> {
    let primary = seen.primary(shard)?;
    let promotion = match primary.cluster_node() {
        Some(node) => node.promotion.as_ref(),
        None => seen.sentinels().filter_map(|(_, it)| it.promotion.as_ref()).max_by_key(|it| it.epoch),
    };
    let promotion = promotion.filter(|promotion| promotion.to == primary.name)?;
    // A group that starts afresh counts its epochs afresh.
    let origin = if promotion.cause == Cause::Bootstrap { &primary.uid } else { &primary.name };
    Some((format!("{origin}@{}", promotion.epoch), promotion))
}

fn change_of_primary(seen: &Observed, before: &ShardStatus, after: &ShardStatus) -> Option<Event> {
    let shard = Group::Shard(after.shard);
    let (id, Promotion { cause, from, to, .. }) =
        promotion(seen, shard).filter(|_| before.last_promotion != after.last_promotion)?;
    let (severity, reason, message) = match cause {
        Cause::Failover => {
            (Severity::Warning, "Failover", format!("{shard}: {from} failed, and {to} took over"))
        }
        Cause::Handover => (Severity::Normal, "Handover", format!("{shard}: {from} handed over to {to}")),
        Cause::Empty | Cause::Bootstrap if seen.status.bootstrapped => {
            (Severity::Warning, "DataLost", format!("{shard}: every copy was lost, so {to} serves it empty"))
        }
        Cause::Empty | Cause::Bootstrap | Cause::Other => return None,
    };
    Some(Event { severity, reason, message, occasion: format!("{id} {}", seen.primary(shard)?.uid) })
}
