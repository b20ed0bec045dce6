//! What it costs to have every write on two of three copies before it is acknowledged.

use std::iter::repeat_n;

use redoubt_testkit::{Program, Server, wait_until};

use super::{Group, Trial};
use crate::figure::{Figure, Goal, Unit};
use crate::lab::Lab;
use crate::load::{Expect, KEY, Load, Request, value};

const KEYS: u32 = 100_000;
const DEPTH: usize = 32;

pub const GROUP: Group = Group {
    name: "durability",
    title: "Three copies on one core, 50 connections, pipelines of 32: `durability sync`, or the peers' WAIT",
    mean: None,
    trials: &[Trial { name: "memory", run: in_memory }, Trial { name: "aof", run: with_aof }],
};

fn in_memory(lab: &Lab) -> Vec<Figure> {
    let mut figures = measure(lab, "in memory", "no", "WAIT 1 0", Expect::Integer);
    for figure in &mut figures {
        figure.goal = match figure.unit {
            Unit::Percent => Some(Goal::AtMost(30.0)),
            _ => figure.name.contains("each").then_some(Goal::RatioAtLeast(1.0)),
        };
    }
    figures
}

/// The peers sync their files before they acknowledge, as `sync` does.
fn with_aof(lab: &Lab) -> Vec<Figure> {
    measure(lab, "with AOF", "yes", "WAITAOF 1 1 0", Expect::Array(2))
}

fn measure(lab: &Lab, place: &str, appendonly: &str, wait: &str, waited: Expect) -> Vec<Figure> {
    let builder = lab.server().set("appendonly", appendonly);
    let mut servers = vec![builder.clone().start()];
    let replica = builder.set("replicaof", servers[0].host_and_port());
    servers.extend(repeat_n(replica, 2).map(|replica| replica.start()));
    let (primary, keys) = (&servers[0], lab.count(KEYS));
    await_all(&servers[1..], "master_link_status", "up");
    let plain = Load::set(keys, 32).pipeline(DEPTH);
    plain.fill(primary.address());
    let rate = |load: &Load| lab.throughput("", primary, load).0.value;
    let figure = |name: &str, value| Figure::new(format!("{name}, {place}"), value, Unit::PerSecond);
    let unconfirmed = rate(&plain);

    let (each, batched, cost) = if lab.program == Program::Redoubt {
        servers.iter().for_each(|server| server.client().ok("CONFIG SET durability sync"));
        await_all(&servers, "durability_state", "sync");
        let confirmed = rate(&plain);
        (confirmed, confirmed, Some(100.0 * (1.0 - confirmed / unconfirmed)))
    } else {
        servers.iter().for_each(|server| server.client().ok("CONFIG SET appendfsync always"));
        let set = |key: &str| Request::new(&format!("SET {key} {}", value(32)), Expect::ok());
        let wait = Request::new(wait, waited);
        let each = Load::new(keys, [set(KEY), wait.clone()]).pipeline(DEPTH);
        let batch = Vec::from_iter(repeat_n(set("key:0000@@@@@@@@"), DEPTH).chain([wait]));
        // Only the writes count.
        (rate(&each) / 2.0, rate(&Load::new(keys, batch)) * DEPTH as f64 / (DEPTH + 1) as f64, None)
    };
    let rates = [
        figure("SET, asynchronous", unconfirmed),
        figure("SET, each confirmed", each),
        figure("SET, confirmed once a pipeline", batched),
    ];
    let cost = cost.map(|cost| Figure::new(format!("Throughput given up, {place}"), cost, Unit::Percent));
    rates.into_iter().chain(cost).collect()
}

fn await_all(servers: &[Server], field: &str, value: &str) {
    let has = |server: &Server| server.client().info(field).as_deref() == Some(value);
    wait_until(&format!("{field} to be {value}"), || servers.iter().all(has));
}
