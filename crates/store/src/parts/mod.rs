//! The building blocks that lists, hashes, sets and sorted sets share.

mod bucket;
mod buffer;
mod packed;
mod record;
mod run;
mod table;
#[cfg(test)]
pub(crate) mod testing;
mod tree;

pub(crate) use buffer::{reserve, size_class, trim};
pub(crate) use packed::{Packed, PackedBuilder};
pub(crate) use record::Record;
pub(crate) use run::Key;
pub use table::Probe;
pub(crate) use table::{Table, TableWalk};
pub(crate) use tree::{Tree, TreeWalk};
