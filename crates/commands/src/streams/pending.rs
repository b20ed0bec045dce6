//! The entries that a group has delivered: listing them, and acknowledging them.

use std::ops::RangeInclusive;

use redoubt_store::stream::{Delivery, Group, Stream, StreamId};

use super::{ids, no_key_or_group, reply_each, reply_id};
use crate::prelude::*;

pub const XACK: Command = Command::new("xack", AtLeast(4), xack)
    .flags(&[WRITE, FAST])
    .keys(&[KeySpec::at(1, Access::UPDATES)])
    .doc("key group id [id ...]", "Marks delivered entries as done.");

pub const XPENDING: Command = Command::new("xpending", AtLeast(3), xpending)
    .flags(&[READONLY])
    .keys(&[KeySpec::at(1, Access::READS)])
    .tips(ANY_OUTPUT)
    .doc(
        "key group [[IDLE min-idle-time] start end count [consumer]]",
        "Sums up or lists the entries that are delivered but not done.",
    );

fn xack(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let done = match cx.write::<Stream>(args[1])?.and_then(|stream| stream.group_mut(args[2])) {
        Some((group, _)) => {
            ids::parse_all(&args[3..])?.into_iter().filter(|&id| group.acknowledge(id)).count()
        }
        None => 0,
    };
    if done > 0 {
        cx.count_changes(done);
    }
    reply.count(done);
    Ok(())
}

/// Which pending entries to list.
struct Filter<'a> {
    min_idle: u64,
    ids: RangeInclusive<StreamId>,
    count: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> Filter<'a> {
    fn parse(words: &[&'a [u8]]) -> Result<Self> {
        if !(3..=6).contains(&words.len()) {
            return Err(Error::SYNTAX);
        }
        let (min_idle, rest) =
            if parse::is(words[0], "IDLE") { (parse::integer(words[1])?, &words[2..]) } else { (0, words) };
        let [start, end, count, rest @ ..] = rest else { return Err(Error::SYNTAX) };
        let count = parse::integer(count)?.max(0) as usize;
        let ids = ids::parse_start(start)?..=ids::parse_end(end)?;
        Ok(Self { min_idle: min_idle.max(0) as u64, ids, count, consumer: rest.first().copied() })
    }

    fn reply<'g>(
        &self,
        pending: impl Iterator<Item = (StreamId, &'g Delivery)>,
        now: u64,
        reply: &mut Reply,
    ) {
        let idle = |delivery: &Delivery| now.saturating_sub(delivery.delivered_at);
        let in_range = pending.take_while(|(id, _)| id <= self.ids.end());
        let chosen = in_range.filter(|(_, delivery)| idle(delivery) >= self.min_idle).take(self.count);
        reply_each(reply, chosen, |reply, (id, delivery)| {
            reply.array(4);
            reply_id(reply, id);
            reply.bulk(&delivery.consumer);
            reply.unsigned(idle(delivery));
            reply.unsigned(delivery.count);
        });
    }
}

fn xpending(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (filter, now) = ((args.len() > 3).then(|| Filter::parse(&args[3..])).transpose()?, cx.now());
    let group = cx.read::<Stream>(args[1])?.and_then(|stream| stream.group(args[2]));
    let group = group.ok_or_else(|| no_key_or_group(args[1], args[2]))?;
    match filter {
        None => reply_summary(reply, group),
        Some(filter) => match filter.consumer {
            None => filter.reply(group.pending(*filter.ids.start()), now, reply),
            Some(name) => filter.reply(held_by(group, name, *filter.ids.start()), now, reply),
        },
    }
    Ok(())
}

/// What the consumer of this name holds, from `start` on.
pub fn held_by<'a>(
    group: &'a Group,
    name: &[u8],
    start: StreamId,
) -> impl Iterator<Item = (StreamId, &'a Delivery)> {
    let ids = group.consumer(name).into_iter().flat_map(move |consumer| consumer.pending(start));
    ids.filter_map(|id| Some((id, group.delivery(id)?)))
}

fn reply_summary(reply: &mut Reply, group: &Group) {
    reply.array(4);
    reply.count(group.pending_count());
    let pending = group.pending(StreamId::MIN);
    let Some(((first, _), (last, _))) = pending.clone().next().zip(pending.clone().next_back()) else {
        reply.null();
        reply.null();
        return reply.null_array();
    };
    reply_id(reply, first);
    reply_id(reply, last);
    reply_each(
        reply,
        group.consumers().filter(|consumer| consumer.pending_count() > 0),
        |reply, consumer| {
            reply.array(2);
            reply.bulk(consumer.name());
            reply.bulk_integer(consumer.pending_count());
        },
    );
}
