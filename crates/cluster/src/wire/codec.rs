//! Frames, and the layout of Redis's messages.

use super::bytes::{DecodeError, Reader, Result, Writer};
use super::{Body, Extensions, Gossip, Header, Message, NodeFlags, Packet, Publication, ours};
use crate::{Address, Epoch, NodeId, ShardId};

const MESSAGE: &[u8; 4] = b"RCmb";
const CHALLENGE: &[u8; 4] = b"RDch";
const PROOF: &[u8; 4] = b"RDpf";
/// A signature and a length.
const PREFIX: usize = 8;
const VERSION: u16 = 1;
const IP_WIDTH: usize = 46;
/// Where a message counts its extensions.
const EXTENSION_COUNT_AT: usize = 2214;

const PAUSED: u8 = 1;
const FORCED: u8 = 1 << 1;
const SPEAKS_EXTENSIONS: u8 = 1 << 2;

const HOSTNAME: u16 = 0;
const NODENAME: u16 = 1;
const FORGOTTEN: u16 = 2;
const SHARD: u16 = 3;
const STATUS: u16 = 0x5244;

impl Packet {
    /// Reads the packet at the start of `input`, and tells how long it is. `None` means that more must arrive.
    /// A packet longer than `limit` is refused as soon as its length is known.
    pub fn decode(input: &[u8], limit: usize) -> Result<Option<(Self, usize)>> {
        if input.len() < PREFIX {
            return Ok(None);
        }
        let mut prefix = Reader(input);
        let (signature, length) = (prefix.array()?, prefix.u32()? as usize);
        if ![MESSAGE, CHALLENGE, PROOF].contains(&signature) {
            return Err(DecodeError::Signature);
        }
        if !(PREFIX..=limit).contains(&length) {
            return Err(DecodeError::Length(length));
        }
        let Some(frame) = input.get(PREFIX..length) else { return Ok(None) };
        let mut reader = Reader(frame);
        let packet = match signature {
            CHALLENGE => Self::Challenge(*reader.array()?),
            PROOF => Self::Proof(reader.list(|reader| reader.array().copied())?),
            _ => Self::Message(Box::new(read_message(&mut reader)?)),
        };
        Ok(Some((packet, length)))
    }

    /// Appends the packet to `out`.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.zeros(PREFIX);
        let signature = match self {
            Self::Challenge(nonce) => {
                out.extend_from_slice(nonce);
                CHALLENGE
            }
            Self::Proof(proofs) => {
                out.list(proofs, |out, proof| out.extend_from_slice(proof));
                PROOF
            }
            Self::Message(message) => {
                write_header(out, &message.header, &message.body);
                write_body(out, &message.body);
                let count = write_extensions(out, &message.extensions);
                out[start + EXTENSION_COUNT_AT..][..2].copy_from_slice(&count.to_be_bytes());
                MESSAGE
            }
        };
        let length = (out.len() - start) as u32;
        out[start..][..4].copy_from_slice(signature);
        out[start + 4..][..4].copy_from_slice(&length.to_be_bytes());
    }
}

impl Body {
    /// The number of this type on the wire.
    pub fn code(&self) -> u16 {
        match self {
            Self::Ping(_) => 0,
            Self::Pong(_) => 1,
            Self::Meet(_) => 2,
            Self::Fail(_) => 3,
            Self::Publish(Publication { sharded: false, .. }) => 4,
            Self::VoteRequest => 5,
            Self::Vote => 6,
            Self::Update { .. } => 7,
            Self::PauseRequest => 8,
            Self::Publish(Publication { sharded: true, .. }) => 10,
            Self::EpochSpent => ours::EPOCH_SPENT,
            Self::Handover => ours::HANDOVER,
            Self::Voters(..) => ours::VOTERS,
            Self::Transfer(..) => ours::TRANSFER,
            Self::Unknown(code) => *code,
        }
    }
}

fn write_header(out: &mut Vec<u8>, header: &Header, body: &Body) {
    out.u16(VERSION);
    out.u16(header.address.port);
    out.u16(body.code());
    out.u16(body.gossip().map_or(0, |gossip| gossip.len() as u16));
    out.u64(header.current_epoch.0);
    out.u64(header.config_epoch.0);
    out.u64(header.offset);
    out.extend(header.sender.to_hex());
    header.slots.write_bitmap(out);
    out.extend(header.primary.map_or([0; 40], NodeId::to_hex));
    out.text(&header.address.ip, IP_WIDTH);
    out.zeros(2 + 30 + 2); // The extension count, reserved space, and the port of the other transport.
    out.u16(header.address.bus_port);
    out.u16(header.flags.bits());
    out.push(u8::from(!header.cluster_ok));
    out.extend([
        u8::from(header.paused) * PAUSED + u8::from(header.forced) * FORCED + SPEAKS_EXTENSIONS,
        0,
        0,
    ]);
}

fn read_message(reader: &mut Reader) -> Result<Message> {
    let version = reader.u16()?;
    if version != VERSION {
        return Err(DecodeError::Version(version));
    }
    let (port, code, gossip_count) = (reader.u16()?, reader.u16()?, reader.u16()?);
    let (current_epoch, config_epoch, offset) = (Epoch(reader.u64()?), Epoch(reader.u64()?), reader.u64()?);
    let (sender, slots, primary) = (reader.node_id()?, reader.slots()?, NodeId::parse(reader.take(40)?));
    let (ip, extension_count) = (reader.host(IP_WIDTH)?, reader.u16()?);
    reader.take(30 + 2)?;
    let (bus_port, flags) = (reader.u16()?, NodeFlags::from_bits_truncate(reader.u16()?));
    let &[state, message_flags, ..] = reader.array::<4>()?;
    let header = Header {
        sender,
        address: Address { ip, port, bus_port },
        primary,
        current_epoch,
        config_epoch,
        offset,
        slots,
        flags,
        cluster_ok: state == 0,
        paused: message_flags & PAUSED != 0,
        forced: message_flags & FORCED != 0,
    };
    let body = read_body(reader, code, gossip_count)?;
    let extensions = match body {
        Body::Unknown(_) => Extensions::default(),
        _ => read_extensions(reader, extension_count)?,
    };
    Ok(Message { header, body, extensions })
}

fn write_body(out: &mut Vec<u8>, body: &Body) {
    match body {
        Body::Ping(gossip) | Body::Pong(gossip) | Body::Meet(gossip) => {
            gossip.iter().for_each(|entry| write_gossip(out, entry));
        }
        Body::Fail(id) => out.extend(id.to_hex()),
        Body::Publish(Publication { channel, payload, .. }) => {
            out.u32(channel.len() as u32);
            out.u32(payload.len() as u32);
            out.extend_from_slice(channel);
            out.extend_from_slice(payload);
        }
        Body::Update { owner, epoch, slots } => {
            out.u64(epoch.0);
            out.extend(owner.to_hex());
            slots.write_bitmap(out);
        }
        Body::Voters(version, step) => ours::write_voter_step(out, *version, step),
        Body::Transfer(job, step) => ours::write_transfer_step(out, *job, *step),
        Body::VoteRequest
        | Body::Vote
        | Body::PauseRequest
        | Body::EpochSpent
        | Body::Handover
        | Body::Unknown(_) => {}
    }
}

fn read_body(reader: &mut Reader, code: u16, gossip_count: u16) -> Result<Body> {
    let mut gossip = || (0..gossip_count).map(|_| read_gossip(reader)).collect::<Result<Vec<_>>>();
    Ok(match code {
        0 => Body::Ping(gossip()?),
        1 => Body::Pong(gossip()?),
        2 => Body::Meet(gossip()?),
        3 => Body::Fail(reader.node_id()?),
        4 | 10 => {
            let (channel, payload) = (reader.u32()? as usize, reader.u32()? as usize);
            let (channel, payload) = (reader.take(channel)?.into(), reader.take(payload)?.into());
            Body::Publish(Publication { channel, payload, sharded: code == 10 })
        }
        5 => Body::VoteRequest,
        6 => Body::Vote,
        7 => Body::Update { epoch: Epoch(reader.u64()?), owner: reader.node_id()?, slots: reader.slots()? },
        8 => Body::PauseRequest,
        ours::EPOCH_SPENT => Body::EpochSpent,
        ours::HANDOVER => Body::Handover,
        ours::VOTERS => ours::read_voter_step(reader)?,
        ours::TRANSFER => ours::read_transfer_step(reader)?,
        _ => Body::Unknown(code),
    })
}

fn write_gossip(out: &mut Vec<u8>, entry: &Gossip) {
    out.extend(entry.id.to_hex());
    out.u32(entry.ping_sent);
    out.u32(entry.pong_received);
    out.text(&entry.address.ip, IP_WIDTH);
    out.u16(entry.address.port);
    out.u16(entry.address.bus_port);
    out.u16(entry.flags.bits());
    out.zeros(4);
}

fn read_gossip(reader: &mut Reader) -> Result<Gossip> {
    let (id, ping_sent, pong_received) = (reader.node_id()?, reader.u32()?, reader.u32()?);
    let address = Address { ip: reader.host(IP_WIDTH)?, port: reader.u16()?, bus_port: reader.u16()? };
    let flags = NodeFlags::from_bits_truncate(reader.u16()?);
    reader.take(4)?;
    Ok(Gossip { id, address, flags, ping_sent, pong_received })
}

/// Returns how many it wrote.
fn write_extensions(out: &mut Vec<u8>, extensions: &Extensions) -> u16 {
    let mut count = 0;
    let mut extension = |code: u16, content: &dyn Fn(&mut Vec<u8>)| {
        let start = out.len();
        out.u32(0);
        out.u16(code);
        out.u16(0);
        content(out);
        let length = (out.len() - start).next_multiple_of(8);
        out.resize(start + length, 0);
        out[start..][..4].copy_from_slice(&(length as u32).to_be_bytes());
        count += 1;
    };
    for (code, name) in [(HOSTNAME, &extensions.hostname), (NODENAME, &extensions.nodename)] {
        if !name.is_empty() {
            extension(code, &|out| out.text(name, name.len() + 1));
        }
    }
    for &(id, seconds) in &extensions.forgotten {
        extension(FORGOTTEN, &|out| {
            out.extend(id.to_hex());
            out.u64(seconds);
        });
    }
    if let Some(shard) = extensions.shard {
        extension(SHARD, &|out| out.extend(shard.to_hex()));
    }
    if let Some(status) = &extensions.status {
        extension(STATUS, &|out| ours::write_status(out, status));
    }
    count
}

fn read_extensions(reader: &mut Reader, count: u16) -> Result<Extensions> {
    let mut extensions = Extensions::default();
    for _ in 0..count {
        let (length, code, _) = (reader.u32()? as usize, reader.u16()?, reader.u16()?);
        if length < 8 || length % 8 != 0 {
            return Err(DecodeError::Invalid("extension length"));
        }
        let mut content = Reader(reader.take(length - 8)?);
        match code {
            HOSTNAME => extensions.hostname = content.host(length - 8)?,
            NODENAME => extensions.nodename = content.text(length - 8)?,
            FORGOTTEN => extensions.forgotten.push((content.node_id()?, content.u64()?)),
            SHARD => extensions.shard = ShardId::parse(content.take(40)?),
            STATUS => extensions.status = Some(ours::read_status(&mut content)?),
            _ => {}
        }
    }
    Ok(extensions)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{
        Ballot, Condition, Ledger, Part, Proposal, Status, Transfer, TransferStep, VoterSet, VoterStep,
    };
    use crate::{JobId, SlotSet};

    const ID: NodeId = NodeId([0xab; 20]);

    fn address() -> Address {
        Address { ip: "::1".into(), port: 7000, bus_port: 17000 }
    }

    fn slots() -> SlotSet {
        SlotSet::parse("0 9 16000-16383", ' ').unwrap()
    }

    fn encode(body: Body, extensions: Extensions) -> (Packet, Vec<u8>) {
        let header = Header {
            sender: ID,
            address: address(),
            primary: Some(NodeId([1; 20])),
            current_epoch: Epoch(9),
            config_epoch: Epoch(7),
            offset: 1234,
            slots: slots(),
            flags: NodeFlags::REPLICA | NodeFlags::REDOUBT,
            cluster_ok: true,
            paused: true,
            forced: false,
        };
        let packet = Packet::Message(Box::new(Message { header, body, extensions }));
        let mut bytes = Vec::new();
        packet.encode(&mut bytes);
        (packet, bytes)
    }

    /// Each body, with its length after the header where Redis defines one.
    fn bodies() -> Vec<(Body, Option<usize>)> {
        let gossip =
            Gossip { id: ID, address: address(), flags: NodeFlags::FAILED, ping_sent: 1, pong_received: 2 };
        let publication =
            Publication { channel: b"news"[..].into(), payload: b"hi"[..].into(), sharded: true };
        let ballot = Ballot { round: 3, proposer: ID };
        let proposal = Proposal { ballot, members: vec![ID] };
        vec![
            (Body::Ping(vec![gossip.clone(), gossip]), Some(208)),
            (Body::Fail(ID), Some(40)),
            (Body::Publish(publication), Some(14)),
            (Body::VoteRequest, Some(0)),
            (Body::Update { owner: ID, epoch: Epoch(5), slots: slots() }, Some(2096)),
            (Body::Handover, None),
            (Body::Voters(2, VoterStep::Promise(ballot, Some(proposal.clone()))), None),
            (Body::Voters(2, VoterStep::Accept(proposal)), None),
            (Body::Transfer(JobId([2; 20]), TransferStep::Clear), None),
        ]
    }

    fn extensions() -> Extensions {
        let transfer = Transfer { job: JobId([2; 20]), part: Part::Staged, peer: ID.into(), slots: slots() };
        let status = Status {
            boot: 1,
            sequence: 2,
            condition: Condition::COPY | Condition::STOPPING,
            member_name: "cache-0-1".into(),
            failure_domain: "zone a".into(),
            voters: VoterSet { version: 3, members: vec![ID] },
            lease: 4,
            node_timeout: 15_000,
            paused_for: 5,
            ledger: Ledger { version: 6, offset: 5, transfers: vec![transfer], copies: slots() },
        };
        Extensions {
            hostname: "eight.ch".into(),
            nodename: "n".into(),
            shard: Some(ID.into()),
            forgotten: vec![(ID, 60)],
            status: Some(status),
        }
    }

    #[test]
    fn stock_messages_have_the_lengths_that_redis_checks() {
        for (body, length) in bodies() {
            let (_, bytes) = encode(body, Extensions::default());
            assert!(length.is_none_or(|length| bytes.len() == 2256 + length), "{length:?}: {}", bytes.len());
            assert_eq!(bytes[80..82], [1, 2], "slots 0 and 9");
        }
    }

    #[test]
    fn every_message_survives_a_round_trip() {
        for (body, _) in bodies() {
            let (packet, bytes) = encode(body, extensions());
            assert_eq!(Packet::decode(&bytes, usize::MAX), Ok(Some((packet, bytes.len()))));
            assert_eq!(Packet::decode(&bytes[..bytes.len() - 1], usize::MAX), Ok(None));
        }
    }

    #[test]
    fn a_frame_shorter_than_its_contents_is_refused() {
        for (body, _) in bodies() {
            let (_, mut bytes) = encode(body, extensions());
            for length in (0..bytes.len() as u32).step_by(7) {
                bytes[4..8].copy_from_slice(&length.to_be_bytes());
                assert!(Packet::decode(&bytes, usize::MAX).is_err(), "{length}");
            }
        }
    }

    #[test]
    fn foreign_and_oversized_frames_are_refused_at_once() {
        assert_eq!(Packet::decode(b"GET / HTTP/1.1", 4096), Err(DecodeError::Signature));
        assert_eq!(Packet::decode(b"RCmb\x7f\0\0\0", 4096), Err(DecodeError::Length(0x7f00_0000)));
    }
}
