//! The keyspace, its data types and its snapshots.

mod entry;
mod hash;
mod hashing;
mod keyspace;
mod limits;
mod list;
pub mod memory;
mod parts;
mod set;
mod sorted_set;
pub mod stream;
mod table;
mod usage;
mod value;

pub use entry::{Entry, SharedString};
pub use hash::{Field, Hash, HashLoader, HashWalk};
pub use hashing::hash_bytes;
pub use keyspace::{
    Candidates, Db, Garbage, Keyspace, Partition, Place, Progress, Scope, SnapshotId, Spot, Sweep,
};
pub use limits::{Limits, PackLimit};
pub use list::{End, List, ListLoader, ListWalk};
pub use parts::Probe;
pub use set::{Member, Set, SetLoader, SetWalk};
pub use sorted_set::{SortedSet, SortedSetLoader, SortedSetWalk};
pub use stream::Stream;
pub use usage::{FrequencyRules, UsageClock};
pub use value::{Collection, ValueMut, ValueRef};
