//! The layout of what only Redoubt nodes exchange. A later version may append fields to the status.

use std::sync::Arc;

use super::bytes::{DecodeError, Reader, Result, Writer};
use super::{
    Ballot, Body, Condition, Ledger, Part, Proposal, Status, Transfer, TransferStep, VoterSet, VoterStep,
};
use crate::{JobId, NodeId, ShardId, SlotSet};

pub const EPOCH_SPENT: u16 = 0x5200;
pub const HANDOVER: u16 = 0x5201;
pub const VOTERS: u16 = 0x5202;
pub const TRANSFER: u16 = 0x5203;

pub fn write_status(out: &mut Vec<u8>, status: &Status) {
    out.u64(status.boot);
    out.u64(status.sequence);
    out.u32(status.condition.bits());
    write_name(out, &status.member_name);
    write_name(out, &status.failure_domain);
    out.u64(status.voters.version);
    write_members(out, &status.voters.members);
    out.u64(status.lease);
    out.u64(status.node_timeout);
    out.u64(status.paused_for);
    out.u64(status.ledger.version);
    out.u64(status.ledger.offset);
    write_slots(out, &status.ledger.copies);
    out.list(&status.ledger.transfers, |out, transfer| {
        out.extend(transfer.job.0);
        out.push(transfer.part as u8);
        out.extend(transfer.peer.0);
        write_slots(out, &transfer.slots);
    });
}

pub fn read_status(reader: &mut Reader) -> Result<Status> {
    Ok(Status {
        boot: reader.u64()?,
        sequence: reader.u64()?,
        condition: Condition::from_bits_truncate(reader.u32()?),
        member_name: read_name(reader)?,
        failure_domain: read_name(reader)?,
        voters: VoterSet { version: reader.u64()?, members: read_members(reader)? },
        lease: reader.u64()?,
        node_timeout: reader.u64()?,
        paused_for: reader.u64()?,
        ledger: Ledger {
            version: reader.u64()?,
            offset: reader.u64()?,
            copies: read_slots(reader)?,
            transfers: reader.list(read_transfer)?,
        },
    })
}

fn read_transfer(reader: &mut Reader) -> Result<Transfer> {
    Ok(Transfer {
        job: JobId(*reader.array()?),
        part: read_choice(reader, &[Part::Sealed, Part::Staged, Part::Committed])?,
        peer: ShardId(*reader.array()?),
        slots: read_slots(reader)?,
    })
}

pub fn write_voter_step(out: &mut Vec<u8>, version: u64, step: &VoterStep) {
    out.u64(version);
    match step {
        VoterStep::Prepare(ballot) => {
            out.push(0);
            write_ballot(out, ballot);
        }
        VoterStep::Promise(ballot, accepted) => {
            out.push(1);
            write_ballot(out, ballot);
            out.list(accepted.as_slice(), write_proposal);
        }
        VoterStep::Accept(proposal) => {
            out.push(2);
            write_proposal(out, proposal);
        }
        VoterStep::Accepted(ballot) => {
            out.push(3);
            write_ballot(out, ballot);
        }
    }
}

pub fn read_voter_step(reader: &mut Reader) -> Result<Body> {
    let version = reader.u64()?;
    let step = match reader.u8()? {
        0 => VoterStep::Prepare(read_ballot(reader)?),
        1 => VoterStep::Promise(read_ballot(reader)?, reader.list(read_proposal)?.pop()),
        2 => VoterStep::Accept(read_proposal(reader)?),
        3 => VoterStep::Accepted(read_ballot(reader)?),
        _ => return Err(DecodeError::Invalid("step")),
    };
    Ok(Body::Voters(version, step))
}

pub fn write_transfer_step(out: &mut Vec<u8>, job: JobId, step: TransferStep) {
    out.extend(job.0);
    out.push(step as u8);
}

pub fn read_transfer_step(reader: &mut Reader) -> Result<Body> {
    let steps = [TransferStep::Commit, TransferStep::Query, TransferStep::Clear];
    Ok(Body::Transfer(JobId(*reader.array()?), read_choice(reader, &steps)?))
}

/// One of the variants of an enum, listed in the order of their declaration.
fn read_choice<T: Copy>(reader: &mut Reader, variants: &[T]) -> Result<T> {
    variants.get(usize::from(reader.u8()?)).copied().ok_or(DecodeError::Invalid("step"))
}

fn write_name(out: &mut Vec<u8>, name: &str) {
    let width = (name.len() + 1).min(usize::from(u16::MAX));
    out.u16(width as u16);
    out.text(name, width);
}

fn read_name(reader: &mut Reader) -> Result<Arc<str>> {
    let width = reader.u16()?;
    reader.text(width.into())
}

fn write_members(out: &mut Vec<u8>, members: &[NodeId]) {
    out.list(members, |out, id| out.extend(id.0));
}

fn read_members(reader: &mut Reader) -> Result<Vec<NodeId>> {
    reader.list(|reader| Ok(NodeId(*reader.array()?)))
}

fn write_slots(out: &mut Vec<u8>, slots: &SlotSet) {
    out.push(u8::from(!slots.is_empty()));
    if !slots.is_empty() {
        slots.write_bitmap(out);
    }
}

fn read_slots(reader: &mut Reader) -> Result<SlotSet> {
    if reader.u8()? == 0 { Ok(SlotSet::default()) } else { reader.slots() }
}

fn write_ballot(out: &mut Vec<u8>, ballot: &Ballot) {
    out.u64(ballot.round);
    out.extend(ballot.proposer.0);
}

fn read_ballot(reader: &mut Reader) -> Result<Ballot> {
    Ok(Ballot { round: reader.u64()?, proposer: NodeId(*reader.array()?) })
}

fn write_proposal(out: &mut Vec<u8>, proposal: &Proposal) {
    write_ballot(out, &proposal.ballot);
    write_members(out, &proposal.members);
}

fn read_proposal(reader: &mut Reader) -> Result<Proposal> {
    Ok(Proposal { ballot: read_ballot(reader)?, members: read_members(reader)? })
}
