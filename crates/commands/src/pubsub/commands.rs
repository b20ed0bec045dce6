//! SUBSCRIBE, PUBLISH and their kin.

use redoubt_resp::glob_match;

use super::Topic::{self, Channel, Pattern, ShardChannel};
use super::confirm;
use crate::Targets;
use crate::prelude::*;

const LISTENS: &[Flags] = &[PUBSUB, NOSCRIPT, LOADING, STALE, SUBSCRIBED];
const PUBLISHES: &[Flags] = &[PUBSUB, LOADING, STALE, FAST, MAY_REPLICATE];
const ASKS: &[Flags] = &[PUBSUB, LOADING, STALE];
const SHARD_CHANNELS: &[KeySpec] = &[KeySpec::from(1, Access::NOT_KEY)];

pub const COMMANDS: &[Command] = &[
    Command::new("subscribe", AtLeast(2), |cx, args, reply| subscribe(cx, args, reply, Channel))
        .flags(LISTENS)
        .flags(&[SENTINEL])
        .doc("channel [channel ...]", "Listens to channels."),
    Command::new("psubscribe", AtLeast(2), |cx, args, reply| subscribe(cx, args, reply, Pattern))
        .flags(LISTENS)
        .flags(&[SENTINEL])
        .doc("pattern [pattern ...]", "Listens to the channels that match patterns."),
    Command::new("ssubscribe", AtLeast(2), |cx, args, reply| subscribe(cx, args, reply, ShardChannel))
        .flags(LISTENS)
        .keys(SHARD_CHANNELS)
        .doc("shardchannel [shardchannel ...]", "Listens to shard channels."),
    Command::new("unsubscribe", AtLeast(1), |cx, args, reply| unsubscribe(cx, args, reply, Channel))
        .flags(LISTENS)
        .flags(&[SENTINEL])
        .doc("[channel [channel ...]]", "Stops listening to some channels, or to all."),
    Command::new("punsubscribe", AtLeast(1), |cx, args, reply| unsubscribe(cx, args, reply, Pattern))
        .flags(LISTENS)
        .flags(&[SENTINEL])
        .doc("[pattern [pattern ...]]", "Stops listening to some patterns, or to all."),
    Command::new("sunsubscribe", AtLeast(1), |cx, args, reply| unsubscribe(cx, args, reply, ShardChannel))
        .flags(LISTENS)
        .keys(SHARD_CHANNELS)
        .doc("[shardchannel [shardchannel ...]]", "Stops listening to some shard channels, or to all."),
    Command::new("publish", Exactly(3), |cx, args, reply| publish(cx, args, reply, Channel))
        .flags(PUBLISHES)
        .doc("channel message", "Sends a message to a channel's listeners."),
    Command::new("spublish", Exactly(3), |cx, args, reply| publish(cx, args, reply, ShardChannel))
        .flags(PUBLISHES)
        .keys(&[KeySpec::at(1, Access::NOT_KEY)])
        .doc("shardchannel message", "Sends a message to a shard channel's listeners."),
    Command::container(
        "pubsub",
        &[
            Command::new("channels", AtLeast(2), |cx, args, reply| channels(cx, args, reply, Channel))
                .flags(ASKS)
                .doc("[pattern]", "Lists the channels that have listeners."),
            Command::new("shardchannels", AtLeast(2), |cx, args, reply| {
                channels(cx, args, reply, ShardChannel)
            })
            .flags(ASKS)
            .doc("[pattern]", "Lists the shard channels that have listeners."),
            Command::new("numsub", AtLeast(2), |cx, args, reply| numsub(cx, args, reply, Channel))
                .flags(ASKS)
                .doc("[channel [channel ...]]", "Counts the listeners of channels."),
            Command::new("shardnumsub", AtLeast(2), |cx, args, reply| numsub(cx, args, reply, ShardChannel))
                .flags(ASKS)
                .doc("[shardchannel [shardchannel ...]]", "Counts the listeners of shard channels."),
            Command::new("numpat", Exactly(2), numpat)
                .flags(ASKS)
                .doc("", "Counts the patterns that have listeners."),
        ],
    )
    .doc("", "Shows who listens to what."),
];

fn subscribe(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, topic: Topic) -> Result {
    if topic == Topic::Pattern {
        args[1..].iter().try_for_each(|pattern| parse::glob(pattern).map(drop))?;
    }
    let word = topic.word("subscribe");
    for name in &args[1..] {
        confirm(reply, &word, Some(name), cx.engine.subscribe(cx.id(), topic, name));
    }
    Ok(())
}

fn unsubscribe(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, topic: Topic) -> Result {
    let own = &cx.client().subscriptions;
    let names: Vec<Box<[u8]>> = match &args[1..] {
        [] => own.of(topic).iter().cloned().collect(),
        names => names.iter().map(|&name| name.into()).collect(),
    };
    let word = topic.word("unsubscribe");
    if names.is_empty() {
        confirm(reply, &word, None, own.count(topic));
    }
    for name in names {
        confirm(reply, &word, Some(&name), cx.engine.unsubscribe(cx.id(), topic, &name));
    }
    Ok(())
}

fn publish(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, topic: Topic) -> Result {
    reply.count(cx.engine.publish(topic, args[1], args[2]));
    if cx.engine.config.cluster_enabled {
        cx.host.published(cx.engine, topic, args[1], args[2]);
    } else if !cx.engine.status.is_frozen {
        cx.propagate_to(Targets::REPLICAS, args);
    }
    Ok(())
}

fn channels(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, topic: Topic) -> Result {
    if args.len() > 3 {
        return Err(Error::subcommand_syntax(args));
    }
    let pattern = args.get(2).map(|word| parse::glob(word)).transpose()?;
    let names = cx.engine.subscribers.of(topic).keys();
    reply.bulks(
        names.filter(|name| pattern.is_none_or(|pattern| glob_match(pattern, name))).collect::<Vec<_>>(),
    );
    Ok(())
}

fn numsub(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, topic: Topic) -> Result {
    reply.array(2 * args[2..].len());
    for &name in &args[2..] {
        reply.bulk(name);
        reply.count(cx.engine.subscribers.of(topic).get(name).map_or(0, |listeners| listeners.len()));
    }
    Ok(())
}

fn numpat(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    reply.count(cx.engine.subscribers.of(Pattern).len());
    Ok(())
}
