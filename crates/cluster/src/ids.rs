//! The names and counters of the protocol.

use std::fmt;

macro_rules! hex_name {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub(crate) [u8; 20]);

        impl $name {
            /// Draws a new name.
            pub fn random(rng: &mut fastrand::Rng) -> Self {
                let mut bytes = [0; 20];
                rng.fill(&mut bytes);
                Self(bytes)
            }

            /// Reads 40 hexadecimal digits.
            pub fn parse(text: impl AsRef<[u8]>) -> Option<Self> {
                let mut bytes = [0; 20];
                hex::decode_to_slice(text, &mut bytes).ok().map(|()| Self(bytes))
            }

            /// The name as 40 hexadecimal digits.
            pub fn to_hex(self) -> [u8; 40] {
                let mut digits = [0; 40];
                hex::encode_to_slice(self.0, &mut digits).expect("20 bytes make 40 digits");
                digits
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&String::from_utf8_lossy(&self.to_hex()))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&String::from_utf8_lossy(&self.to_hex()[..8]))
            }
        }
    };
}

hex_name! {
    /// One incarnation of a node. It lasts as long as the node's `nodes.conf`.
    NodeId
}
hex_name! {
    /// A primary and its replicas. It outlasts failovers.
    ShardId
}
hex_name! {
    /// One atomic slot migration.
    JobId
}

impl From<NodeId> for ShardId {
    /// The shard of a node that names none, as Redis 7.0 does not.
    fn from(id: NodeId) -> Self {
        Self(id.0)
    }
}

/// The cluster's logical clock. Of two claims to a slot, the one with the higher epoch wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(pub u64);

impl Epoch {
    pub(crate) fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One bus connection. Never reused within a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub(crate) u64);

/// One write of `nodes.conf`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SaveId(pub(crate) u64);
