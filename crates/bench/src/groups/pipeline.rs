//! Deep pipelines, where the data structures are most of the cost.

use super::{Group, Trial};
use crate::figure::{Figure, Goal, Unit};
use crate::lab::Lab;
use crate::load::{Expect, KEY, Load, Request, value};

const KEYS: u32 = 2_000_000;
const FIELDS: u32 = 200_000;

pub const GROUP: Group = Group {
    name: "pipeline",
    title: "Pipelines of 32: 50 connections, 2 million keys or 200,000 fields",
    mean: Some((Unit::PerSecond, Goal::RatioAtLeast(2.0))),
    trials: &[
        Trial { name: "get", run: get },
        Trial { name: "set", run: |lab| writes(lab, "SET", Load::set(lab.count(KEYS), 32)) },
        Trial { name: "incr", run: |lab| counted(lab, KEYS, &format!("INCR {KEY}")) },
        Trial { name: "hset", run: |lab| counted(lab, FIELDS, &format!("HSET hash {KEY} {}", value(32))) },
        Trial { name: "zadd", run: |lab| counted(lab, FIELDS, &format!("ZADD scores @@@@@@@@ {KEY}")) },
        Trial { name: "lpush", run: |lab| counted(lab, FIELDS, &format!("LPUSH list {}", value(32))) },
    ],
};

fn get(lab: &Lab) -> Vec<Figure> {
    let keys = lab.count(KEYS);
    measure(lab, "GET", &Load::set(keys, 32), Load::get(keys, 32))
}

/// A write whose reply is an integer.
fn counted(lab: &Lab, keys: u32, line: &str) -> Vec<Figure> {
    let (name, _) = line.split_once(' ').expect("the command has arguments");
    writes(lab, name, Load::new(lab.count(keys), [Request::new(line, Expect::Integer)]))
}

fn writes(lab: &Lab, name: &str, load: Load) -> Vec<Figure> {
    measure(lab, name, &load, load.clone())
}

fn measure(lab: &Lab, name: &str, data: &Load, load: Load) -> Vec<Figure> {
    let server = lab.server().start();
    data.fill(server.address());
    vec![lab.throughput(name, &server, &load.pipeline(32)).0.goal(Goal::RatioAtLeast(1.0))]
}
