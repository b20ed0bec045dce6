//! The `vars` line: pairs of a name and a value, whose fields are separated by `/`.

use std::fmt;

use super::line::{escape, unescape};
use super::{Lineage, Promotion, PromotionKind, Vars};
use crate::ledger::{Part, Transfer};
use crate::node::Kind;
use crate::voters::{Ballot, Proposal, VoterSet};
use crate::{Epoch, JobId, NodeId, ShardId, SlotSet, Topology};

const LINEAGES: [(Lineage, &str); 3] =
    [(Lineage::None, "none"), (Lineage::Stale, "stale"), (Lineage::Current, "current")];
const PARTS: [(Part, &str); 3] =
    [(Part::Sealed, "sealed"), (Part::Staged, "staged"), (Part::Committed, "committed")];
const KINDS: [(Kind, &str); 4] = [
    (Kind::Unheard, "unheard"),
    (Kind::Stock, "stock"),
    (Kind::StockWithShards, "stock-with-shards"),
    (Kind::Redoubt, "redoubt"),
];

pub(super) fn write(out: &mut impl fmt::Write, vars: &Vars, topology: &Topology) -> fmt::Result {
    let Vars { current_epoch, last_vote_epoch, voters, copy, promotion, ledger, final_offset } = vars;
    write!(out, "vars currentEpoch {current_epoch} lastVoteEpoch {last_vote_epoch}")?;
    write!(out, " redoubt-copy {}", name_of(&LINEAGES, copy))?;
    write!(
        out,
        " redoubt-voters {}/{}/{}",
        voters.set.version,
        join(&voters.set.members),
        join(&voters.departed)
    )?;
    if let Some(Ballot { round, proposer }) = voters.promised {
        write!(out, " redoubt-promised {round}/{proposer}")?;
    }
    if let Some(Proposal { ballot: Ballot { round, proposer }, members }) = &voters.accepted {
        write!(out, " redoubt-accepted {round}/{proposer}/{}", join(members))?;
    }
    if let Some(Promotion { kind, epoch, from }) = promotion {
        write!(out, " redoubt-promotion {}/{epoch}/{}", kind.name(), escape(from))?;
    }
    if let Some(offset) = final_offset {
        write!(out, " redoubt-final-offset {offset}")?;
    }
    write!(out, " redoubt-ledger {}/{}/{}", ledger.version, ledger.offset, ledger.copies.join(","))?;
    for Transfer { job, part, peer, slots } in &ledger.transfers {
        write!(out, " redoubt-transfer {job}/{}/{peer}/{}", name_of(&PARTS, part), slots.join(","))?;
    }
    for node in topology.nodes() {
        let (kind, name, domain) =
            (name_of(&KINDS, &node.kind), escape(&node.member_name), escape(&node.failure_domain));
        write!(
            out,
            " redoubt-node {}/{kind}/{}/{name}/{domain}/{}",
            node.id,
            node.shard,
            node.disclaimed.join(",")
        )?;
    }
    writeln!(out)
}

pub(super) fn parse(line: &str, vars: &mut Vars, topology: &mut Topology) -> Result<(), &'static str> {
    let mut words = line.split_whitespace().skip(1);
    while let Some(name) = words.next() {
        let fields: Vec<_> = words.next().ok_or("variable")?.split('/').collect();
        parse_pair(name, &fields, vars, topology).ok_or("variable")?;
    }
    Ok(())
}

/// Names that a later version adds, and fields that it appends, are skipped.
fn parse_pair(name: &str, fields: &[&str], vars: &mut Vars, topology: &mut Topology) -> Option<()> {
    let field = |index: usize| fields.get(index).copied();
    let number = |index| field(index)?.parse::<u64>().ok();
    let slots = |index| SlotSet::parse(field(index)?, ',');
    let ids = |index| field(index)?.split_terminator(',').map(NodeId::parse).collect::<Option<Vec<_>>>();
    let ballot = || Some(Ballot { round: number(0)?, proposer: NodeId::parse(field(1)?)? });
    match name {
        "currentEpoch" => vars.current_epoch = Epoch(number(0)?),
        "lastVoteEpoch" => vars.last_vote_epoch = Epoch(number(0)?),
        "redoubt-copy" => vars.copy = named(&LINEAGES, field(0)?)?,
        "redoubt-voters" => {
            vars.voters.set = VoterSet { version: number(0)?, members: ids(1)? };
            vars.voters.departed = ids(2)?;
        }
        "redoubt-promised" => vars.voters.promised = Some(ballot()?),
        "redoubt-accepted" => vars.voters.accepted = Some(Proposal { ballot: ballot()?, members: ids(2)? }),
        "redoubt-promotion" => {
            use PromotionKind::{Empty, Failover, Handover, Takeover};
            let kind =
                named(&[Failover, Handover, Takeover, Empty].map(|kind| (kind, kind.name())), field(0)?)?;
            vars.promotion = Some(Promotion { kind, epoch: Epoch(number(1)?), from: unescape(field(2)?)? });
        }
        "redoubt-final-offset" => vars.final_offset = Some(number(0)?),
        "redoubt-ledger" => {
            (vars.ledger.version, vars.ledger.offset, vars.ledger.copies) =
                (number(0)?, number(1)?, slots(2)?);
        }
        "redoubt-transfer" => vars.ledger.transfers.push(Transfer {
            job: JobId::parse(field(0)?)?,
            part: named(&PARTS, field(1)?)?,
            peer: ShardId::parse(field(2)?)?,
            slots: slots(3)?,
        }),
        "redoubt-node" => {
            // A person may have deleted the node's own line.
            if let Some(node) = topology.get_mut(NodeId::parse(field(0)?)?) {
                node.kind = named(&KINDS, field(1)?)?;
                node.shard = ShardId::parse(field(2)?)?;
                node.member_name = unescape(field(3)?)?.into();
                node.failure_domain = unescape(field(4)?)?.into();
                node.disclaimed = &slots(5)? & &node.slots;
            }
        }
        _ => {}
    }
    Some(())
}

fn join(ids: &[NodeId]) -> String {
    ids.iter().map(NodeId::to_string).collect::<Vec<_>>().join(",")
}

fn name_of<T: PartialEq>(names: &[(T, &'static str)], value: &T) -> &'static str {
    names.iter().find(|(each, _)| each == value).expect("every value has a name").1
}

fn named<T: Copy>(names: &[(T, &str)], name: &str) -> Option<T> {
    names.iter().find(|(_, each)| *each == name).map(|&(value, _)| value)
}
