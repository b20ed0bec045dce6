//! The subcommands that describe the cluster.

use std::collections::BTreeMap;
use std::fmt::{self, Write};

use redoubt_cluster::{self as cluster, Refusal, Slot};
use redoubt_commands::prelude::*;
use redoubt_config::EndpointType;
use redoubt_resp::{key_slot, parse_i64};

use super::{DESCRIBES, node, parse_node};
use crate::cluster::audience::Audience;
use crate::cluster::slot_stats::slot_stats;
use crate::shell::Shell;

const VARIES: &[&str] = &["nondeterministic_output"];

const fn describing(
    name: &'static str,
    handler: redoubt_commands::Handler,
    summary: &'static str,
) -> Command {
    Command::new(name, Exactly(2), handler).flags(DESCRIBES).tips(VARIES).doc("", summary)
}

const REPLICAS: Command = Command::new("replicas", Exactly(3), replicas)
    .flags(&[ADMIN, STALE])
    .tips(VARIES)
    .doc("node-id", "Gives the lines of CLUSTER NODES for a primary's replicas.");

pub const SUBCOMMANDS: &[Command] = &[
    describing("info", info, "Gives the state of the cluster as this node sees it."),
    describing("nodes", nodes, "Lists the nodes, in the format of nodes.conf."),
    describing("members", members, "Lists the nodes, with their member names, failure domains and votes."),
    describing("slots", slots, "Lists the slot ranges, with the nodes that serve each."),
    describing("shards", shards, "Lists the shards, with their slots and nodes."),
    describing("links", links, "Lists the connections of the bus."),
    describing("myid", my_id, "Gives this node's id."),
    describing("myshardid", my_shard_id, "Gives the id of this node's shard."),
    REPLICAS,
    Command { name: "slaves", summary: "An old name for CLUSTER REPLICAS.", ..REPLICAS },
    Command::new("count-failure-reports", Exactly(3), count_failure_reports)
        .flags(&[ADMIN, STALE])
        .tips(VARIES)
        .doc("node-id", "Counts the voters that lately said that a node does not answer."),
    Command::new("keyslot", Exactly(3), keyslot).flags(DESCRIBES).doc("key", "Gives a key's slot."),
    Command::new("countkeysinslot", Exactly(3), count_keys)
        .flags(&[STALE])
        .doc("slot", "Counts this node's keys in a slot."),
    Command::new("getkeysinslot", Exactly(4), get_keys)
        .flags(&[STALE])
        .tips(VARIES)
        .doc("slot count", "Lists some of this node's keys in a slot."),
    Command::new("slot-stats", AtLeast(4), slot_stats)
        .flags(DESCRIBES)
        .tips(&["nondeterministic_output", "request_policy:all_shards"])
        .doc(
            "SLOTSRANGE start end|ORDERBY metric [LIMIT limit] [ASC|DESC]",
            "Gives the keys, time and traffic of this shard's slots.",
        ),
];

fn text(write: impl FnOnce(&mut String) -> fmt::Result) -> String {
    let mut text = String::new();
    write(&mut text).expect("a string takes any text");
    text
}

fn info(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    let (node, engine) = node(cx)?;
    reply.text(text(|out| {
        node.machine.write_info(engine.clock.uptime(), out)?;
        write!(out, "total_cluster_links_buffer_limit_exceeded:{}\r\n", node.bus.overflows)?;
        node.machine.write_own_info(engine.clock.uptime(), out)
    }));
    Ok(())
}

fn nodes(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    let caller = cx.id();
    let (node, engine) = node(cx)?;
    let lines = text(|out| node.machine.write_nodes(out));
    reply.text(Audience::of(engine, caller).node_lines(node.machine.topology(), lines));
    Ok(())
}

fn members(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    node(cx).map(|(node, _)| reply.text(text(|out| node.machine.write_members(out))))
}

fn my_id(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    node(cx).map(|(node, _)| reply.bulk(node.machine.topology().my_id().to_hex()))
}

fn my_shard_id(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    node(cx).map(|(node, _)| reply.bulk(node.machine.topology().myself().shard.to_hex()))
}

fn replicas(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let caller = cx.id();
    let (node, engine) = node(cx)?;
    let (machine, audience, id) = (&node.machine, Audience::of(engine, caller), parse_node(args[2])?);
    if !machine
        .topology()
        .get(id)
        .ok_or_else(|| Error::new(Refusal::UnknownNode(id.to_string())))?
        .is_primary()
    {
        return Err(Error::fixed("ERR The specified node is not a master"));
    }
    let line = |replica| {
        audience
            .node_lines(machine.topology(), text(|out| machine.write_node(replica, out)))
            .trim_end()
            .to_owned()
    };
    reply.bulks(machine.topology().replicas_of(id).map(line).collect::<Vec<_>>());
    Ok(())
}

fn count_failure_reports(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (machine, id) = (&node(cx)?.0.machine, parse_node(args[2])?);
    reply.count(machine.failure_reports(id).ok_or_else(|| Error::new(Refusal::UnknownNode(id.to_string())))?);
    Ok(())
}

fn slots(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    let caller = cx.id();
    let (node, engine) = node(cx)?;
    let topology = node.machine.topology();
    let (mut ranges, mut shards) = (Vec::new(), Vec::new());
    for primary in topology.nodes().filter(|node| !node.slots().is_empty()) {
        let (mut members, mut count) = (Reply::new(reply.protocol()), 0);
        for member in
            [primary].into_iter().chain(topology.replicas_of(primary.id).filter(|node| node.serves_reads()))
        {
            write_slot_server(Audience::of(engine, caller), member, &mut members);
            count += 1;
        }
        ranges.extend(primary.slots().ranges().map(|range| (range.into_inner(), shards.len())));
        shards.push((count, members));
    }
    ranges.sort();
    reply.array(ranges.len());
    for ((first, last), shard) in ranges {
        let (count, members) = &shards[shard];
        reply.array(2 + count);
        reply.integer(first.number().into());
        reply.integer(last.number().into());
        reply.raw(members.bytes());
    }
    Ok(())
}

fn write_slot_server(audience: Audience<'_>, node: &cluster::Node, reply: &mut Reply) {
    let (host, port) = audience.endpoint(node);
    reply.array(4);
    reply.optional_bulk(host);
    reply.integer(port.into());
    reply.bulk(node.id.to_hex());
    let preferred = audience.config.cluster_preferred_endpoint_type;
    let ip = (preferred != EndpointType::Ip).then_some(["ip", audience.ip(node)]);
    let hostname = (preferred != EndpointType::Hostname && !node.hostname.is_empty())
        .then_some(["hostname", &node.hostname]);
    reply.map(ip.iter().chain(&hostname).count());
    ip.into_iter().chain(hostname).flatten().for_each(|word| reply.bulk(word));
}

fn shards(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    let caller = cx.id();
    let (node, engine) = node(cx)?;
    let mut shards = BTreeMap::<_, Vec<_>>::new();
    node.machine.topology().nodes().for_each(|member| shards.entry(member.shard).or_default().push(member));
    reply.array(shards.len());
    for mut members in shards.into_values() {
        members.sort_by_key(|member| (member.slots().is_empty(), !member.is_primary()));
        let bounds: Vec<_> =
            members[0].slots().ranges().flat_map(|range| [*range.start(), *range.end()]).collect();
        reply.map(2);
        reply.bulk("slots");
        reply.array(bounds.len());
        bounds.into_iter().for_each(|slot| reply.integer(slot.number().into()));
        reply.bulk("nodes");
        reply.array(members.len());
        members
            .into_iter()
            .for_each(|member| write_shard_member(Audience::of(engine, caller), member, reply));
    }
    Ok(())
}

fn write_shard_member(audience: Audience<'_>, node: &cluster::Node, reply: &mut Reply) {
    let (host, port) = audience.endpoint(node);
    let pair =
        |reply: &mut Reply, name, value: &str| [name, value].into_iter().for_each(|word| reply.bulk(word));
    reply.map(7 + usize::from(!node.hostname.is_empty()));
    pair(reply, "id", &node.id.to_string());
    reply.bulk("port");
    reply.integer(port.into());
    pair(reply, "ip", audience.ip(node));
    pair(reply, "endpoint", host.unwrap_or_default());
    if !node.hostname.is_empty() {
        pair(reply, "hostname", &node.hostname);
    }
    pair(reply, "role", if node.is_primary() { "master" } else { "replica" });
    reply.bulk("replication-offset");
    reply.unsigned(node.offset);
    let working = if node.is_primary() || node.serves_reads() { "online" } else { "loading" };
    pair(reply, "health", if node.is_failed() { "fail" } else { working });
}

fn links(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    let (shell, _) = Shell::of(cx);
    let node = shell.cluster.node.as_ref().ok_or(super::DISABLED)?;
    reply.array(node.machine.links().count());
    for link in node.machine.links() {
        let unsent = node.bus.unsent(&shell.links, link.link);
        reply.map(6);
        let direction = if link.outbound { "to" } else { "from" };
        ["direction", direction, "node", &link.node.to_string(), "create-time"]
            .into_iter()
            .for_each(|word| reply.bulk(word));
        reply.unsigned(link.created);
        reply.bulk("events");
        reply.bulk(if unsent > 0 { "rw" } else { "r" });
        for name in ["send-buffer-allocated", "send-buffer-used"] {
            reply.bulk(name);
            reply.count(unsent);
        }
    }
    Ok(())
}

fn keyslot(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    node(cx).map(|_| reply.integer(key_slot(args[2]).into()))
}

fn count_keys(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (_, engine) = node(cx)?;
    let slot = Slot::new(parse::integer(args[2])?).ok_or(Error::fixed("ERR Invalid slot"))?;
    reply.count(engine.keyspace.db(0).slot_len(slot.number()));
    Ok(())
}

fn get_keys(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (_, engine) = node(cx)?;
    let (slot, count) = parse_i64(args[2]).zip(parse_i64(args[3])).ok_or(Error::NOT_AN_INTEGER)?;
    let (slot, count) = Slot::new(slot)
        .zip(usize::try_from(count).ok())
        .ok_or(Error::fixed("ERR Invalid slot or number of keys"))?;
    let keys: Vec<_> =
        engine.keyspace.db(0).slot_entries(slot.number()).take(count).map(|entry| entry.key()).collect();
    reply.bulks(keys);
    Ok(())
}
