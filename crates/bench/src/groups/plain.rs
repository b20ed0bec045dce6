//! GET and SET without pipelining, where system calls are most of the cost.

use super::{Group, Trial};
use crate::figure::{Figure, Goal, Unit};
use crate::lab::Lab;
use crate::load::Load;

pub const GROUP: Group = Group {
    name: "plain",
    title: "No pipelining: 50 connections, 2 million keys, 32-byte values",
    mean: Some((Unit::PerSecond, Goal::RatioAtLeast(1.15))),
    trials: &[Trial { name: "strings", run: strings }],
};

fn strings(lab: &Lab) -> Vec<Figure> {
    let (server, keys) = (lab.server().start(), lab.count(2_000_000));
    Load::set(keys, 32).fill(server.address());
    let figures = [("GET", Load::get(keys, 32)), ("SET", Load::set(keys, 32))].map(|(name, load)| {
        let (rate, stats) = lab.throughput(name, &server, &load.read_in_turn());
        [rate, Figure::duration(format!("{name}, p99"), stats.p99()).goal(Goal::RatioAtMost(1.0))]
    });
    figures.concat()
}
