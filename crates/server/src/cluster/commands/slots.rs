//! The subcommands that assign slots and move them.

use redoubt_cluster::migration::Direction;
use redoubt_cluster::{NodeId, Refusal, SetSlot, Slot, SlotSet};
use redoubt_commands::prelude::*;

use super::{CHANGES, DESCRIBES, administer, node, parse_node, parse_slot};
use crate::cluster::import::sync_slots;

pub const SUBCOMMANDS: &[Command] = &[
    Command::new("addslots", AtLeast(3), |cx, args, reply| add(cx, reply, singles(&args[2..])))
        .flags(CHANGES)
        .doc("slot [slot ...]", "Gives this node slots that have no owner."),
    Command::new("addslotsrange", AtLeast(4), |cx, args, reply| add(cx, reply, ranges("cluster|addslotsrange", &args[2..])))
        .flags(CHANGES)
        .doc("start end [start end ...]", "Gives this node ranges of slots that have no owner."),
    Command::new("delslots", AtLeast(3), |cx, args, reply| delete(cx, reply, singles(&args[2..])))
        .flags(CHANGES)
        .doc("slot [slot ...]", "Makes this node forget who owns slots."),
    Command::new("delslotsrange", AtLeast(4), |cx, args, reply| delete(cx, reply, ranges("cluster|delslotsrange", &args[2..])))
        .flags(CHANGES)
        .doc("start end [start end ...]", "Makes this node forget who owns ranges of slots."),
    Command::new("flushslots", Exactly(2), flush).flags(CHANGES).doc("", "Gives up all the slots of an empty node."),
    Command::new("setslot", AtLeast(4), set_slot)
        .flags(CHANGES)
        .doc("slot IMPORTING node-id|MIGRATING node-id|NODE node-id|STABLE", "Takes a step in moving a slot key by key."),
    Command::new("migrateslots", AtLeast(4), migrate_slots).flags(CHANGES).doc(
        "SLOTSRANGE start end [start end ...] NODE node-id [SLOTSRANGE start end [start end ...] NODE node-id ...]",
        "Starts moving slots to other shards atomically.",
    ),
    Command::new("getslotmigrations", Exactly(2), get_migrations)
        .flags(&[ADMIN])
        .flags(DESCRIBES)
        .tips(&["nondeterministic_output"])
        .doc("", "Lists the running and recent atomic migrations, newest first."),
    Command::new("cancelslotmigrations", Exactly(2), cancel_migrations)
        .flags(CHANGES)
        .doc("", "Ends the atomic migrations from this node that can still be undone."),
    Command::new("syncslots", AtLeast(3), sync_slots)
        .flags(&[ADMIN, NOSCRIPT, STALE, SKIP_SLOWLOG])
        .doc("job argument [argument ...]", "Carries an atomic migration from one node to another."),
];

fn singles(words: &[&[u8]]) -> Result<SlotSet> {
    distinct(words.iter().map(|word| parse_slot(word)).collect::<Result<Vec<_>>>()?)
}

fn ranges(command: &str, words: &[&[u8]]) -> Result<SlotSet> {
    let bounds = words.iter().map(|word| parse_slot(word)).collect::<Result<Vec<_>>>();
    if !words.len().is_multiple_of(2) || words.is_empty() {
        return Err(Error::arity(command));
    }
    let bounds = bounds?;
    let (pairs, _) = bounds.as_chunks();
    if let Some([first, last]) = pairs.iter().find(|[first, last]| first > last) {
        return Err(Error::new(format_args!(
            "start slot number {first} is greater than end slot number {last}"
        )));
    }
    distinct(pairs.iter().flat_map(|[first, last]| first.through(*last)))
}

fn distinct(slots: impl IntoIterator<Item = Slot>) -> Result<SlotSet> {
    let mut set = SlotSet::default();
    match slots.into_iter().find(|&slot| !set.insert(slot)) {
        Some(slot) => Err(Error::new(format_args!("Slot {slot} specified multiple times"))),
        None => Ok(set),
    }
}

fn add(cx: &mut Context<'_>, reply: &mut Reply, slots: Result<SlotSet>) -> Result {
    let slots = node(cx).and(slots)?;
    administer(cx, |node, now| node.machine.add_slots(now, &slots)).map(|()| reply.ok())
}

fn delete(cx: &mut Context<'_>, reply: &mut Reply, slots: Result<SlotSet>) -> Result {
    let slots = node(cx).and(slots)?;
    administer(cx, |node, now| node.machine.delete_slots(now, &slots)).map(|()| reply.ok())
}

fn flush(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    let (node, engine) = node(cx)?;
    if !engine.keyspace.is_empty() {
        return Err(Error::fixed("ERR DB must be empty to perform CLUSTER FLUSHSLOTS."));
    }
    let slots = node.machine.topology().myself().slots().clone();
    delete(cx, reply, Ok(slots))
}

fn set_slot(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    // A Valkey primary passes this on to its replicas. They learn the outcome from the bus as well.
    if cx.is_authority() {
        reply.ok();
        return Ok(());
    }
    let (_, engine) = node(cx)?;
    let slot = parse_slot(args[2])?;
    let peer =
        |word| NodeId::parse(word).ok_or_else(|| Error::new(Refusal::UnknownPeer(excerpt(word).into())));
    let change = match (Keyword::new(args[3]).as_str(), &args[4..]) {
        ("MIGRATING", &[id]) => SetSlot::Migrating(peer(id)?),
        ("IMPORTING", &[id]) => SetSlot::Importing(peer(id)?),
        ("STABLE", []) => SetSlot::Stable,
        ("NODE", &[id]) => SetSlot::Node {
            owner: parse_node(id)?,
            has_keys: engine.keyspace.db(0).slot_len(slot.number()) > 0,
        },
        _ => {
            return Err(Error::fixed(
                "ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP",
            ));
        }
    };
    administer(cx, |node, now| node.machine.set_slot(now, slot, change)).map(|()| reply.ok())
}

fn migrate_slots(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    node(cx)?;
    let (mut moves, mut rest) = (Vec::new(), &args[2..]);
    while let [keyword, words @ ..] = rest {
        let end = words
            .iter()
            .position(|word| parse::is(word, "node"))
            .filter(|_| parse::is(keyword, "slotsrange"));
        let Some((bounds, [_, target, others @ ..])) = end.map(|end| words.split_at(end)) else {
            return Err(Error::SYNTAX);
        };
        moves.push((ranges("cluster|migrateslots", bounds)?, parse_node(target)?));
        rest = others;
    }
    administer(cx, |node, now| node.migrations.export(now, &mut node.machine, moves)).map(|()| reply.ok())
}

fn cancel_migrations(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    match administer(cx, |node, now| Ok(node.migrations.cancel_exports(now, &mut node.machine)))? {
        true => reply.ok(),
        false => return Err(Error::fixed("ERR No migrations ongoing")),
    }
    Ok(())
}

fn get_migrations(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    let (node, _) = node(cx)?;
    reply.array(node.migrations.jobs().len());
    for job in node.migrations.jobs() {
        let texts = [
            ("name", job.id.to_string()),
            ("operation", (if job.direction == Direction::Export { "EXPORT" } else { "IMPORT" }).into()),
            ("slot_ranges", job.slots.join(" ")),
            ("target_node", job.target.to_string()),
            ("source_node", job.source.to_string()),
            ("state", job.phase.name().into()),
            ("message", job.message.clone()),
        ];
        let times = [("create_time", job.created), ("last_update_time", job.updated)];
        reply.map(texts.len() + times.len());
        for (name, text) in texts {
            reply.bulk(name);
            reply.bulk(text);
        }
        for (name, time) in times {
            reply.bulk(name);
            reply.unsigned(node.machine.unix_millis(time) / 1000);
        }
    }
    Ok(())
}
