//! The keyspace, its data types and its snapshots.

mod hash;
mod hashing;
mod limits;
mod list;
mod parts;
mod set;
mod sorted_set;
pub mod stream;

pub use hash::{Field, Hash, HashLoader, HashWalk};
pub use hashing::hash_bytes;
pub use limits::{Limits, PackLimit};
pub use list::{End, List, ListLoader, ListWalk};
pub use set::{Member, Set, SetLoader, SetWalk};
pub use sorted_set::{SortedSet, SortedSetLoader, SortedSetWalk};
pub use stream::Stream;
