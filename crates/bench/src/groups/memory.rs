//! Resident memory for each key or member.

use std::time::Duration;

use redoubt_testkit::Server;

use super::{Group, Trial};
use crate::figure::{Figure, Goal, Unit};
use crate::lab::Lab;
use crate::load::{Expect, KEY, Load, Request, value};
use crate::usage;

pub const GROUP: Group = Group {
    name: "memory",
    title: "Resident memory for each of 2 million keys or members",
    mean: Some((Unit::Bytes, Goal::RatioAtMost(0.8))),
    trials: &[
        Trial { name: "strings", run: strings },
        Trial { name: "expiring", run: expiring },
        Trial { name: "hashes", run: hashes },
        Trial {
            name: "sorted-set",
            run: |lab| added(lab, "Sorted set member", &format!("ZADD all @@@@@@@@ {KEY}")),
        },
        Trial { name: "set", run: |lab| added(lab, "Set member", &format!("SADD all {KEY}")) },
    ],
};

fn strings(lab: &Lab) -> Vec<Figure> {
    let request = Request::new(&format!("SET {KEY} {}", value(16)), Expect::ok());
    let [alone, in_cluster] = [lab.server().start(), Lab::one_shard_cluster(lab.server())]
        .map(|server| bytes_each(lab, &server, request.clone()));
    vec![
        row("String, 16 + 16 bytes", alone),
        Figure::new("The same in cluster mode, as a multiple", in_cluster / alone, Unit::Times)
            .goal(Goal::RatioAtMost(1.0)),
    ]
}

fn expiring(lab: &Lab) -> Vec<Figure> {
    let request = Request::new(&format!("SET {KEY} {} EX 3600", value(100)), Expect::ok());
    vec![row("String, 16 + 100 bytes, with a TTL", bytes_each(lab, &lab.server().start(), request))]
}

fn hashes(lab: &Lab) -> Vec<Figure> {
    let fields = String::from_iter((0..5).map(|field| format!(" field{field} {}", value(10))));
    added(lab, "Hash of five 6 + 10-byte fields", &format!("HSET {KEY}{fields}"))
}

fn added(lab: &Lab, name: &str, line: &str) -> Vec<Figure> {
    vec![row(name, bytes_each(lab, &lab.server().start(), Request::new(line, Expect::Integer)))]
}

fn row(name: &str, bytes: f64) -> Figure {
    Figure::new(name, bytes, Unit::Bytes).goal(Goal::RatioAtMost(1.05))
}

fn bytes_each(lab: &Lab, server: &Server, request: Request) -> f64 {
    let (count, empty) = (lab.count(2_000_000), usage::resident(server));
    Load::new(count, [request]).fill(server.address());
    (usage::settled_resident(server, lab.time(Duration::from_secs(1))) - empty) / f64::from(count)
}
