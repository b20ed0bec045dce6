//! The groups of rows. Each module declares one, and [`GROUPS`] lists them.

mod cluster;
mod commands;
mod durability;
mod footprint;
mod full_sync;
mod memory;
mod persistence;
mod pipeline;
mod plain;
mod pod;
mod sentinel;
mod stalls;

use crate::figure::{Figure, Goal, Unit};
use crate::lab::Lab;

/// Every group, in the order of the report.
pub static GROUPS: &[Group] = &[
    plain::GROUP,
    pipeline::GROUP,
    pod::GROUP,
    commands::GROUP,
    memory::GROUP,
    footprint::GROUP,
    stalls::GROUP,
    sentinel::GROUP,
    persistence::GROUP,
    cluster::GROUP,
    full_sync::GROUP,
    durability::GROUP,
];

/// Trials whose figures share a table.
pub struct Group {
    /// Selects it on the command line.
    pub name: &'static str,
    pub title: &'static str,
    /// A goal for the geometric mean of the ratios of its rows in this unit.
    pub mean: Option<(Unit, Goal)>,
    pub trials: &'static [Trial],
}

/// Measures one program once. It panics if a server misbehaves, and may leave out a figure that the
/// program cannot give.
pub struct Trial {
    pub name: &'static str,
    pub run: fn(&Lab) -> Vec<Figure>,
}
