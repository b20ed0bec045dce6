//! The copies whose majority commits a write.

use std::fmt;

use crate::{Offset, printable};

/// With fewer copies, a majority could not do without any of them.
pub(super) const FEWEST: usize = 3;
/// Further copies follow without counting. The whole group has to fit in one annotation of the AOF.
pub(super) const MOST: usize = 7;
const LONGEST_NAME: usize = 64;

/// Names one node's data for as long as the node remembers all that it acknowledged and promised.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct CopyId(pub(super) u64);

/// A group, or the step between two of them.
///
/// While one member is joining or leaving, a majority is needed both with and without it, so that any two
/// majorities share a copy whichever side of the change they were counted on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Group {
    /// Chosen when the group is founded. Logs of different lineages have nothing in common.
    pub(super) lineage: u64,
    /// Whether every founding member has held the group's marker, so that none takes the shard for a new one.
    pub(super) is_established: bool,
    pub(super) members: Vec<Member>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Member {
    pub id: CopyId,
    /// For people, and to tell whose place a new copy takes.
    pub name: String,
    pub seat: Seat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Seat {
    Kept,
    Joining,
    Leaving,
}

impl Member {
    pub fn new(id: CopyId, name: &str, seat: Seat) -> Self {
        let name = printable(&name.as_bytes()[..name.len().min(LONGEST_NAME)]).replace('/', "_");
        Self { id, name, seat }
    }

    fn parse(text: &str) -> Option<Self> {
        let (seat, rest) = text.split_at_checked(1)?;
        let seat = match seat {
            "=" => Seat::Kept,
            "+" => Seat::Joining,
            "-" => Seat::Leaving,
            _ => return None,
        };
        let (id, name) = rest.split_once(':')?;
        Some(Self::new(CopyId::parse(id)?, name, seat))
    }
}

impl Group {
    pub(super) fn includes(&self, id: CopyId) -> bool {
        self.members.iter().any(|member| member.id == id)
    }

    pub(super) fn is_changing(&self) -> bool {
        self.members.iter().any(|member| member.seat != Seat::Kept)
    }

    /// The group that the change under way leads to.
    pub(super) fn after_change(&self) -> Self {
        let staying = self.members.iter().filter(|member| member.seat != Seat::Leaving);
        Self { members: staying.map(|it| Member { seat: Seat::Kept, ..it.clone() }).collect(), ..*self }
    }

    /// The highest offset that a majority has reached.
    pub(super) fn reach(&self, offset_of: impl Fn(CopyId) -> Offset) -> Offset {
        let without = |excluded: Seat| {
            let (mut offsets, mut count) = ([0; MOST + 1], 0);
            for member in self.members.iter().filter(|member| member.seat != excluded) {
                offsets[count] = offset_of(member.id);
                count += 1;
            }
            offsets[..count].sort_unstable();
            offsets[count.saturating_sub(1) / 2]
        };
        let before = without(Seat::Joining);
        if self.is_changing() { before.min(without(Seat::Leaving)) } else { before }
    }

    pub(super) fn has_majority(&self, counts: impl Fn(CopyId) -> bool) -> bool {
        self.reach(|id| counts(id).into()) > 0
    }

    pub(super) fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split('/');
        let lineage = u64::from_str_radix(parts.next()?, 16).ok()?;
        let is_established = parts.next()? == "1";
        let members: Vec<_> = parts.map(Member::parse).collect::<Option<_>>()?;
        (FEWEST..=MOST + 1).contains(&members.len()).then_some(Self { lineage, is_established, members })
    }
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}/{}", self.lineage, u8::from(self.is_established))?;
        self.members.iter().try_for_each(|Member { id, name, seat }| {
            write!(f, "/{}{id}:{name}", ['=', '+', '-'][*seat as usize])
        })
    }
}

impl CopyId {
    pub fn parse(text: &str) -> Option<Self> {
        u64::from_str_radix(text, 16).ok().map(Self)
    }
}

impl fmt::Display for CopyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}", self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn group(members: &str) -> Group {
        Group::parse(&format!("a/1/{members}")).unwrap()
    }

    #[test]
    fn a_change_needs_a_majority_on_both_of_its_sides() {
        let offsets = |id: CopyId| [0, 90, 10, 70, 50][id.0 as usize];
        for (members, reach) in [
            ("=1:a/=2:b/=3:c", 70),
            ("=1:a/=2:b/=3:c/=4:d", 50),
            ("=1:a/=2:b/=3:c/+4:d", 50),
            ("=1:a/=2:b/-3:c/+4:c", 50),
            ("=1:a/=2:b/+3:c/-4:c", 50),
        ] {
            assert_eq!(group(members).reach(offsets), reach, "{members}");
        }
    }

    #[test]
    fn a_group_reads_back_and_nonsense_does_not() {
        let changing = group("=1:a/=2:10.0.0.1:6379/-3:c/+4:c");
        assert_eq!(Group::parse(&changing.to_string()), Some(changing.clone()));
        assert_eq!(changing.after_change(), group("=1:a/=2:10.0.0.1:6379/=4:c"));
        let too_many = format!("a/1{}", "/=1:a".repeat(MOST + 2));
        for text in ["", "a/1", "a/1/=1:a", "a/1/=1:a/=2:b/?3:c", "a/1/=1:a/=2:b/é", &too_many] {
            assert_eq!(Group::parse(text), None, "{text}");
        }
    }
}
