//! The append-only file: a base, increments of commands, and a manifest that names them.

mod annotation;
mod appender;
mod folder;
mod load;
mod manifest;
mod record;
mod recorder;
mod scanner;

pub(crate) use annotation::write_timestamp;
pub(crate) use folder::{Folder, Layout};
pub(crate) use load::load;
pub use load::{LoadError, Piece, read_manifest, starts_with_rdb};
pub use manifest::{Manifest, ManifestError, Part};
pub use record::Batch;
pub use recorder::Recorder;
pub(crate) use recorder::write_base;
pub use scanner::{Ending, Scan, Scanner};
