//! Replication IDs, which say whose stream an offset counts.

use std::fmt;

/// Bytes into the replication stream.
pub type Offset = u64;

/// The name of one stream of writes: 40 hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ReplicationId([u8; 40]);

impl ReplicationId {
    /// What INFO shows in place of an absent ID.
    pub const ZERO: Self = Self([b'0'; 40]);

    pub fn random(rng: &mut fastrand::Rng) -> Self {
        Self(std::array::from_fn(|_| b"0123456789abcdef"[rng.usize(..16)]))
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let digits: [u8; 40] = text.try_into().ok()?;
        digits.iter().all(u8::is_ascii_hexdigit).then(|| Self(digits.map(|d| d.to_ascii_lowercase())))
    }

    pub fn as_bytes(&self) -> &[u8; 40] {
        &self.0
    }
}

impl fmt::Display for ReplicationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.0))
    }
}

impl fmt::Debug for ReplicationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// One state of the data: the stream `id`, applied up to `offset`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub id: ReplicationId,
    pub offset: Offset,
}

/// The stream that a node is on, and the one that it branched from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct History {
    pub id: ReplicationId,
    /// An earlier stream, and the offset up to which the two are the same bytes.
    pub previous: Option<(ReplicationId, Offset)>,
}

impl History {
    /// A history that shares nothing with any other.
    pub fn new(id: ReplicationId) -> Self {
        Self { id, previous: None }
    }

    /// Goes on under a new `id` from offset `at`.
    pub(crate) fn branch(&mut self, id: ReplicationId, at: Offset) {
        *self = Self { id, previous: Some((self.id, at)) };
    }

    /// Whether a node with this history, now at `offset`, has passed through `position`.
    ///
    /// After a branch at 900, a sibling at 900 of the old stream is in our past. One at 950 is not,
    /// however far we have come: its last 50 bytes are writes that we never had.
    pub fn includes(&self, offset: Offset, position: Position) -> bool {
        let on_this_stream = position.id == self.id && position.offset <= offset;
        on_this_stream || self.previous.is_some_and(|(id, end)| position.id == id && position.offset <= end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_branch_shares_the_old_stream_only_up_to_the_branch_point() {
        let mut rng = fastrand::Rng::with_seed(1);
        let [old, new, other] = [(); 3].map(|()| ReplicationId::random(&mut rng));
        let mut history = History::new(old);
        history.branch(new, 900);
        for (id, offset, included) in
            [(old, 900, true), (old, 901, false), (new, 1000, true), (new, 1001, false), (other, 0, false)]
        {
            assert_eq!(history.includes(1000, Position { id, offset }), included, "{id} at {offset}");
        }
    }

    #[test]
    fn an_id_is_exactly_forty_hexadecimal_digits() {
        assert_eq!(ReplicationId::parse(&[b'A'; 40]), ReplicationId::parse(&[b'a'; 40]));
        assert!(ReplicationId::parse(&[b'a'; 40]).is_some());
        assert!(ReplicationId::parse(&[b'a'; 39]).is_none());
        assert!(ReplicationId::parse(&[b'g'; 40]).is_none());
    }
}
