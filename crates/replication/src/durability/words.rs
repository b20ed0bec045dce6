//! What copies tell each other, and what each saves with its data. All of it is one word of printable ASCII.

use std::fmt;

use super::group::{CopyId, Group};
use crate::Offset;

/// A marker travels as the argument of a `PING`, which every replica accepts.
pub(super) const MARKER_PREFIX: &str = "redoubt-term:";

/// One attempt to lead. The random part keeps two candidates from sharing one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Term {
    pub(super) number: u64,
    pub(super) nonce: u64,
}

/// An entry of the stream that says who writes what follows it, and which copies commit that.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Marker {
    pub(super) term: Term,
    /// `None` while replication is asynchronous.
    pub(super) group: Option<Group>,
}

/// What a node knows of its own part. It is saved in step with the data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Record {
    pub(super) id: CopyId,
    /// It acknowledges no leader of an earlier term.
    pub(super) promised: Term,
    /// Whether it knows that the shard has no group. An empty node cannot tell that from having lost one.
    pub(super) may_found: bool,
    /// The last one in its data.
    pub(super) marker: Marker,
}

/// A copy's answer to a fence. Its data stands still until the candidate lets it go on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Vote {
    pub(super) offset: Offset,
    pub(super) record: Record,
}

impl Term {
    pub fn parse(text: &str) -> Option<Self> {
        let (number, nonce) = text.split_once('.')?;
        // There must be room for later terms.
        let number = number.parse().ok().filter(|&number| number < u64::MAX / 2)?;
        Some(Self { number, nonce: u64::from_str_radix(nonce, 16).ok()? })
    }
}

impl Marker {
    pub fn parse(text: &str) -> Option<Self> {
        Some(match text.split_once('/') {
            Some((term, group)) => Self { term: Term::parse(term)?, group: Some(Group::parse(group)?) },
            None => Self { term: Term::parse(text)?, group: None },
        })
    }
}

impl Record {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let mut parts = text.splitn(4, ',');
        Some(Self {
            id: CopyId::parse(parts.next()?)?,
            promised: Term::parse(parts.next()?)?,
            may_found: parts.next()? == "1",
            marker: Marker::parse(parts.next()?)?,
        })
    }
}

impl Vote {
    pub fn parse(text: &str) -> Option<Self> {
        let (offset, record) = text.split_once(',')?;
        Some(Self { offset: offset.parse().ok()?, record: Record::parse(record)? })
    }

    /// Orders the logs of one lineage: the greater holds all that was committed of the lesser.
    pub(super) fn rank(&self) -> (Term, Offset) {
        (self.record.marker.term, self.offset)
    }

    pub(super) fn group(&self) -> Option<&Group> {
        self.record.marker.group.as_ref()
    }
}

impl fmt::Display for Term {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:x}", self.number, self.nonce)
    }
}

impl fmt::Display for Marker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.term)?;
        self.group.iter().try_for_each(|group| write!(f, "/{group}"))
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{},{},{},{}", self.id, self.promised, u8::from(self.may_found), self.marker)
    }
}

impl fmt::Display for Vote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{},{}", self.offset, self.record)
    }
}

#[cfg(test)]
mod tests {
    use super::super::group::{MOST, Member, Seat};
    use super::*;

    #[test]
    fn the_longest_record_reads_back_and_fits_in_an_annotation_of_the_aof() {
        let (id, term) = (CopyId(u64::MAX), Term { number: u64::MAX / 2 - 1, nonce: u64::MAX });
        let members = vec![Member::new(id, &"a, /é".repeat(100), Seat::Kept); MOST + 1];
        let group = Some(Group { lineage: u64::MAX, is_established: true, members });
        let record = Record { id, promised: term, may_found: false, marker: Marker { term, group } };
        let text = record.to_string();
        assert!(text.len() <= 900 && text.bytes().all(|byte| byte.is_ascii_graphic()), "{text}");
        assert_eq!(Record::parse(&text), Some(record));
    }
}
