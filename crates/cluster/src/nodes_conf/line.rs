//! The line that describes one node, in `nodes.conf` and in `CLUSTER NODES`.

use std::collections::BTreeMap;
use std::fmt;

use crate::{Address, Epoch, Health, Node, NodeId, Role, ShardId, Slot, SlotSet, Time, Topology};

/// The fields that only mean something while the node runs.
pub(crate) struct Liveness {
    /// Unix milliseconds, or 0.
    pub ping_sent: u64,
    /// Unix milliseconds, or 0.
    pub pong_received: u64,
    pub connected: bool,
}

pub(super) struct Line {
    pub node: Node,
    pub myself: bool,
    pub handshake: bool,
    pub slots: SlotSet,
    pub migrating: BTreeMap<Slot, NodeId>,
    pub importing: BTreeMap<Slot, NodeId>,
}

/// Writes the line for `node`. Without `liveness` it is the line for the file.
pub(crate) fn write_line(
    out: &mut impl fmt::Write,
    topology: &Topology,
    node: &Node,
    liveness: Option<Liveness>,
) -> fmt::Result {
    let myself = node.id == topology.my_id();
    let Address { ip, port, bus_port } = &node.address;
    write!(out, "{} {ip}:{port}@{bus_port}", node.id)?;
    if !node.hostname.is_empty() {
        write!(out, ",{}", node.hostname)?;
    }
    let flags = [
        (myself, "myself"),
        (node.is_primary(), "master"),
        (!node.is_primary(), "slave"),
        (node.health == Health::Suspected, "fail?"),
        (node.is_failed(), "fail"),
        (ip.is_empty() && !myself, "noaddr"),
        (node.no_failover, "nofailover"),
    ];
    let flags: Vec<_> = flags.into_iter().filter_map(|(set, name)| set.then_some(name)).collect();
    let primary = node.primary().map_or("-".into(), |id| id.to_string());
    // The file keeps a replica's own epoch: its primary's, read back as its own, would outrank that node's real claims.
    let epoch = if liveness.is_some() { topology.epoch_of(node) } else { node.config_epoch };
    let Liveness { ping_sent, pong_received, connected } =
        liveness.unwrap_or(Liveness { ping_sent: 0, pong_received: 0, connected: false });
    let link = if connected || myself { "connected" } else { "disconnected" };
    write!(out, " {} {primary} {ping_sent} {pong_received} {epoch} {link}", flags.join(","))?;
    for range in node.slots.ranges() {
        match range.into_inner() {
            (first, last) if first == last => write!(out, " {first}")?,
            (first, last) => write!(out, " {first}-{last}")?,
        }
    }
    if myself {
        topology.migrating.iter().try_for_each(|(slot, to)| write!(out, " [{slot}->-{to}]"))?;
        topology.importing.iter().try_for_each(|(slot, from)| write!(out, " [{slot}-<-{from}]"))?;
    }
    writeln!(out)
}

/// Fails with the name of the part that is wrong.
pub(super) fn parse(text: &str) -> Result<Line, &'static str> {
    let words: Vec<_> = text.split_whitespace().collect();
    let [id, address, flags, primary, _, _, epoch, _, slots @ ..] = &words[..] else {
        return Err("number of fields");
    };
    let mut parts = address.split(',');
    let address = parts.next().and_then(parse_address).ok_or("address")?;
    let mut node = Node::new(NodeId::parse(id).ok_or("node id")?, address);
    node.hostname = parts.next().unwrap_or_default().into();
    if let Some(shard) = parts.find_map(|part| part.strip_prefix("shard-id=")) {
        node.shard = ShardId::parse(shard).ok_or("shard id")?;
    }
    node.config_epoch = Epoch(epoch.parse().map_err(|_| "epoch")?);

    let has = |flag| flags.split(',').any(|each| each == flag);
    node.no_failover = has("nofailover");
    if has("fail") {
        node.health = Health::Failed { since: Time::ZERO };
    }
    if has("slave") {
        let primary = (*primary != "-").then(|| NodeId::parse(primary).ok_or("primary id")).transpose()?;
        node.role = Role::Replica(primary);
    }

    let (marks, ranges): (Vec<&str>, Vec<&str>) = slots.iter().partition(|word| word.starts_with('['));
    let moves = |arrow: &str| -> Result<BTreeMap<_, _>, _> {
        let pairs = marks.iter().filter_map(|mark| mark.trim_matches(['[', ']']).split_once(arrow));
        let parse = |(slot, id): (&str, &str)| Slot::new(slot.parse::<u16>().ok()?).zip(NodeId::parse(id));
        pairs.map(|pair| parse(pair).ok_or("slot")).collect()
    };
    Ok(Line {
        node,
        myself: has("myself"),
        handshake: has("handshake"),
        slots: SlotSet::parse(&ranges.join(" "), ' ').ok_or("slot")?,
        migrating: moves("->-")?,
        importing: moves("-<-")?,
    })
}

fn parse_address(text: &str) -> Option<Address> {
    let (client, bus_port) = text.rsplit_once('@')?;
    let (ip, port) = client.rsplit_once(':')?;
    Some(Address { ip: ip.into(), port: port.parse().ok()?, bus_port: bus_port.parse().ok()? })
}

/// Percent-encodes whatever could be taken for a separator.
pub(crate) fn escape(text: &str) -> String {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte);
    text.bytes()
        .map(|byte| if plain(byte) { char::from(byte).into() } else { format!("%{byte:02x}") })
        .collect()
}

pub(super) fn unescape(text: &str) -> Option<String> {
    let mut parts = text.split('%');
    let mut bytes = Vec::from(parts.next()?);
    for part in parts {
        let (code, rest) = part.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(code, 16).ok()?);
        bytes.extend(rest.bytes());
    }
    String::from_utf8(bytes).ok()
}
