//! `nodes.conf`: what a node must remember across a restart.
//!
//! The format is Redis's, so either server can start from the other's file. Our additions are pairs on the `vars`
//! line, where Redis skips names that it does not know.

mod line;
mod vars;

use std::fmt;

pub(crate) use line::{Liveness, escape, write_line};

use crate::ledger::Ledger;
use crate::voters::Register;
use crate::{Epoch, Node, Topology};

/// The contents of `nodes.conf`.
#[derive(Clone, Debug)]
pub struct NodesConf {
    pub(crate) topology: Topology,
    pub(crate) vars: Vars,
}

/// What is saved besides the map.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Vars {
    pub current_epoch: Epoch,
    pub last_vote_epoch: Epoch,
    pub voters: Register,
    pub copy: Lineage,
    pub promotion: Option<Promotion>,
    pub ledger: Ledger,
    /// Set by a primary that stopped in good order: the offset beyond which no replica can hold anything.
    pub final_offset: Option<u64>,
}

/// Where a node's data came from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Lineage {
    /// It has not finished a sync with this shard.
    #[default]
    None,
    /// From an earlier primary of this shard.
    Stale,
    /// From the shard's present primary, which may be this node.
    Current,
}

/// How this node became the primary of its shard.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Promotion {
    /// Planned or not.
    pub kind: PromotionKind,
    /// Tells this promotion from all others of the shard.
    pub epoch: Epoch,
    /// The member name, or else the id, of the primary that it replaced.
    pub from: String,
}

/// The ways to become a primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PromotionKind {
    /// The primary failed, or restarted with less.
    Failover,
    /// The primary paused and handed over, losing nothing.
    Handover,
    /// A person ordered it without the primary's consent.
    Takeover,
    /// No member of the shard had any data left.
    Empty,
}

impl PromotionKind {
    /// The word for it in `nodes.conf` and `CLUSTER INFO`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Failover => "failover",
            Self::Handover => "handover",
            Self::Takeover => "takeover",
            Self::Empty => "empty",
        }
    }
}

/// Why a `nodes.conf` cannot be used.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    /// A line is malformed.
    #[error("line {line} has an invalid {what}")]
    Invalid {
        /// Counted from 1.
        line: usize,
        /// The part that is wrong.
        what: &'static str,
    },
    /// No line describes the node itself.
    #[error("no line has the flag `myself`")]
    NoMyself,
}

impl NodesConf {
    /// Reads a file that this server, Redis or Valkey wrote.
    pub fn parse(text: &str) -> Result<Self, ParseError> {
        let at = |index: usize| move |what| ParseError::Invalid { line: index + 1, what };
        let lines = text.lines().enumerate().filter(|(_, line)| !line.trim().is_empty());
        let (var_lines, node_lines): (Vec<_>, Vec<_>) =
            lines.partition(|(_, line)| line.starts_with("vars "));

        let mut parsed = Vec::new();
        for (index, text) in node_lines {
            parsed.push((index, line::parse(text).map_err(at(index))?));
        }
        let myself = parsed.iter().position(|(_, line)| line.myself).ok_or(ParseError::NoMyself)?;
        parsed.swap(0, myself);
        let mut topology = Topology::new(parsed[0].1.node.clone());
        for (position, (index, line)) in
            parsed.into_iter().enumerate().filter(|(_, (_, line))| !line.handshake)
        {
            let id = line.node.id;
            if position == 0 {
                (topology.migrating, topology.importing) = (line.migrating, line.importing);
            } else if topology.get(id).is_some() || line.myself {
                return Err(at(index)("repetition of an earlier node"));
            } else {
                topology.insert(line.node);
            }
            topology.assign(&line.slots, id);
        }
        repair_references(&mut topology);

        let mut vars = Vars::default();
        for (index, text) in var_lines {
            vars::parse(text, &mut vars, &mut topology).map_err(at(index))?;
        }
        let highest = topology.nodes().map(|node| node.config_epoch).max().unwrap_or_default();
        vars.current_epoch = vars.current_epoch.max(highest);
        Ok(Self { topology, vars })
    }
}

/// Drops references to nodes that the file does not list, and puts each replica in its primary's shard.
fn repair_references(topology: &mut Topology) {
    let known: Vec<_> = topology.nodes().map(|node| node.id).collect();
    topology.migrating.retain(|_, id| known.contains(id));
    topology.importing.retain(|_, id| known.contains(id));
    for id in known {
        if let Some(primary) = topology.node(id).primary().and_then(|primary| topology.get_mut(primary)) {
            primary.wants_replica = true;
            let shard = primary.shard;
            topology.node_mut(id).shard = shard;
        }
    }
}

/// The text of `nodes.conf`.
pub(crate) struct Text<'a>(pub &'a Topology, pub &'a Vars);

impl fmt::Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(topology, vars) = self;
        topology.nodes().try_for_each(|node: &Node| write_line(f, topology, node, None))?;
        vars::write(f, vars, topology)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ledger::{Part, Transfer};
    use crate::node::Kind;
    use crate::voters::{Ballot, Proposal, VoterSet};
    use crate::{JobId, NodeId, Slot, SlotSet};

    const A: NodeId = NodeId([0xaa; 20]);
    const B: NodeId = NodeId([0xbb; 20]);

    fn stock() -> String {
        format!(
            "{B} ::1:7001@17001,host.example,tls-port=0,shard-id={A} slave,fail {A} 0 1700000000000 3 disconnected\n\
             {A} 127.0.0.1:7000@17000 myself,master - 0 0 3 connected 0-99 200 [5->-{B}]\n\
             vars currentEpoch 4 lastVoteEpoch 2\n"
        )
    }

    #[test]
    fn a_stock_file_is_read() {
        let NodesConf { topology, vars } = NodesConf::parse(&stock()).unwrap();
        assert_eq!((topology.my_id(), vars.current_epoch, vars.last_vote_epoch), (A, Epoch(4), Epoch(2)));
        assert_eq!(topology.myself().slots.join(" "), "0-99 200-200");
        assert_eq!(topology.migrating[&Slot::of_hash(5)], B);
        let replica = topology.node(B);
        assert_eq!(
            (&*replica.address.ip, &*replica.hostname, replica.primary()),
            ("::1", "host.example", Some(A))
        );
    }

    #[test]
    fn our_additions_survive_a_round_trip() {
        let NodesConf { mut topology, mut vars } = NodesConf::parse(&stock()).unwrap();
        let (ballot, slots) = (Ballot { round: 2, proposer: B }, SlotSet::parse("1-2 7", ' ').unwrap());
        vars.voters = Register {
            set: VoterSet { version: 3, members: vec![A, B] },
            departed: vec![B],
            promised: Some(ballot),
            accepted: Some(Proposal { ballot, members: vec![A] }),
        };
        vars.copy = Lineage::Stale;
        vars.final_offset = Some(77);
        vars.promotion =
            Some(Promotion { kind: PromotionKind::Handover, epoch: Epoch(3), from: "a, \"b\"".into() });
        let transfer =
            Transfer { job: JobId([1; 20]), part: Part::Staged, peer: B.into(), slots: slots.clone() };
        vars.ledger = Ledger { version: 5, offset: 9, transfers: vec![transfer], copies: slots };
        let node = topology.node_mut(B);
        (node.kind, node.member_name, node.failure_domain) = (Kind::Redoubt, "pod 1".into(), "zone/ä".into());

        let text = Text(&topology, &vars).to_string();
        let read = NodesConf::parse(&text).unwrap();
        assert_eq!(read.vars, vars);
        assert_eq!(&*read.topology.node(B).failure_domain, "zone/ä");
        assert_eq!(Text(&read.topology, &read.vars).to_string(), text);
    }

    #[test]
    fn an_announced_address_reads_back_though_it_holds_the_separator() {
        let NodesConf { mut topology, vars } = NodesConf::parse(&stock()).unwrap();
        topology.myself_mut().address.ip = "node@host".into();
        let read = NodesConf::parse(&Text(&topology, &vars).to_string()).unwrap();
        assert_eq!(read.topology.myself().address, topology.myself().address);
    }

    #[test]
    fn a_damaged_file_is_refused_with_its_line() {
        for (from, to, error) in [
            ("0-99", "0-99999", "line 2 has an invalid slot"),
            (":7000@", ":x@", "line 2 has an invalid address"),
            ("Epoch 2", "Epoch", "line 3 has an invalid variable"),
            ("myself,", "", "no line has the flag `myself`"),
        ] {
            assert_eq!(NodesConf::parse(&stock().replace(from, to)).unwrap_err().to_string(), error);
        }
    }
}
