//! The committed set of voters, and which set a cluster should have.

use std::collections::BTreeMap;

use crate::NodeId;

/// More voters would cost traffic and add little: five outlive any two.
const MAX_VOTERS: usize = 5;

/// The nodes that vote. Version 0 is no set at all: the primaries vote.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct VoterSet {
    /// Rises by one with each change.
    pub version: u64,
    /// In ascending order.
    pub members: Vec<NodeId>,
}

/// Orders the proposals for one version of the set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ballot {
    /// Rises with each attempt.
    pub round: u64,
    /// Breaks ties.
    pub proposer: NodeId,
}

/// The members proposed under a ballot.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Proposal {
    /// The attempt.
    pub ballot: Ballot,
    /// The next set.
    pub members: Vec<NodeId>,
}

/// What a node saves about the voters.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Register {
    pub set: VoterSet,
    /// Members that were forgotten, and so will not vote again.
    pub departed: Vec<NodeId>,
    /// For the next version: no lower ballot is accepted.
    pub promised: Option<Ballot>,
    /// For the next version: the proposal last accepted.
    pub accepted: Option<Proposal>,
}

/// The best set among `candidates`, given as (node, failure domain).
///
/// It is the largest odd set that keeps its majority when any one domain is lost, or failing that the largest odd
/// set. Current members stay where they can. Two candidates both vote: neither can outvote the other's silence, but
/// no single voter could either.
pub(crate) fn choose(candidates: &[(NodeId, &str)], current: &[NodeId]) -> Vec<NodeId> {
    let mut by_preference = candidates.to_vec();
    by_preference.sort_by_key(|(id, _)| (!current.contains(id), *id));
    let mut seen = BTreeMap::new();
    let mut ranked: Vec<(usize, NodeId)> = by_preference
        .into_iter()
        .map(|(id, domain)| (*seen.entry(domain).and_modify(|count| *count += 1).or_insert(1), id))
        .collect();
    ranked.sort_by_key(|&(nth_in_domain, _)| nth_in_domain);

    let mut sizes =
        (1..=ranked.len().min(MAX_VOTERS)).rev().filter(|size| size % 2 == 1 || ranked.len() == 2);
    let largest = sizes.clone().next().unwrap_or(0);
    let size = sizes.find(|&size| 2 * ranked[size - 1].0 < size).unwrap_or(largest);
    let mut members: Vec<_> = ranked[..size].iter().map(|&(_, id)| id).collect();
    members.sort();
    members
}

/// The set after one step from `current` toward `wanted`, or `None` on arrival.
///
/// Sets that differ by one member have overlapping majorities, so an election that straddles a change still has one
/// winner. Members that cannot vote leave first, and working ones only after their replacements have joined.
pub(crate) fn step(
    current: &[NodeId],
    wanted: &[NodeId],
    can_vote: impl Fn(NodeId) -> bool,
) -> Option<Vec<NodeId>> {
    let mut leaving = current.iter().copied().filter(|id| !wanted.contains(id));
    let without = |gone| current.iter().copied().filter(|&id| id != gone).collect();
    if let Some(gone) = leaving.clone().find(|&id| !can_vote(id)).filter(|_| current.len() > 1) {
        return Some(without(gone));
    }
    if let Some(&new) = wanted.iter().find(|id| !current.contains(id)) {
        let mut members = [current, &[new]].concat();
        members.sort();
        return Some(members);
    }
    leaving.next().map(without)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(number: usize) -> NodeId {
        NodeId([number as u8; 20])
    }

    fn placed(domains: &str) -> Vec<(NodeId, &str)> {
        (0..domains.len()).map(|index| (id(index), &domains[index..=index])).collect()
    }

    #[test]
    fn the_set_outlives_any_one_of_three_domains() {
        for (domains, size) in
            [("abc", 3), ("aabc", 3), ("aabbcc", 5), ("aaabbc", 5), ("aaaabc", 3), ("aaaabbbccc", 5)]
        {
            let nodes = placed(domains);
            let members = choose(&nodes, &[]);
            assert_eq!(members.len(), size, "{domains}");
            for lost in ["a", "b", "c"] {
                let left =
                    nodes.iter().filter(|(id, domain)| members.contains(id) && *domain != lost).count();
                assert!(2 * left > size, "{domains} without {lost}");
            }
        }
    }

    #[test]
    fn too_few_domains_still_give_a_set() {
        for (domains, size) in [("", 0), ("a", 1), ("ab", 2), ("aaaa", 3), ("aaabbb", 5)] {
            assert_eq!(choose(&placed(domains), &[]).len(), size, "{domains}");
        }
    }

    #[test]
    fn a_good_set_is_left_alone() {
        let current = [id(1), id(2), id(3), id(4), id(5)];
        assert_eq!(choose(&placed("aabbcc"), &current), current);
    }

    #[test]
    fn a_dead_member_leaves_before_its_replacement_joins_and_a_live_one_after() {
        let (current, wanted) = ([id(0), id(1), id(2)], [id(1), id(2), id(3)]);
        assert_eq!(step(&current, &wanted, |node| node != id(0)), Some(vec![id(1), id(2)]));
        assert_eq!(step(&current, &wanted, |_| true), Some(vec![id(0), id(1), id(2), id(3)]));
        assert_eq!(step(&wanted, &wanted, |_| true), None);
    }
}
