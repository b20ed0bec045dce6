//! The formats and the file handling, through the crate's public interface.

mod crash;
mod data;
mod faults;
mod formats;
mod node;
mod samples;
mod snapshot;
