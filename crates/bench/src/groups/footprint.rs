//! What a server holds on to when it has little to do.

use std::time::{Duration, Instant};

use super::{Group, Trial};
use crate::figure::{Figure, Goal, Unit};
use crate::lab::Lab;
use crate::load::{KEY, Load};
use crate::usage;

pub const GROUP: Group = Group {
    name: "footprint",
    title: "Footprint",
    mean: None,
    trials: &[Trial { name: "idle", run: idle }, Trial { name: "shrink", run: shrink }],
};

fn idle(lab: &Lab) -> Vec<Figure> {
    let server = Lab::one_shard_cluster(lab.server().set("appendonly", "yes"));
    let (start, before) = (Instant::now(), usage::cpu_time(&server));
    std::thread::sleep(lab.time(Duration::from_secs(3)));
    let share = usage::cpu_time(&server).saturating_sub(before).div_duration_f64(start.elapsed());
    let mebibytes = usage::resident(&server) / f64::from(1 << 20);
    vec![
        Figure::new("Idle cluster node, memory", mebibytes, Unit::Mebibytes).goal(Goal::AtMost(10.0)),
        Figure::new("Idle cluster node, CPU", 100.0 * share, Unit::Percent).goal(Goal::AtMost(0.5)),
    ]
}

fn shrink(lab: &Lab) -> Vec<Figure> {
    let keys = lab.count(2_000_000);
    let [shrunk, fresh] = [keys, keys / 10].map(|keys| {
        let server = lab.server().start();
        Load::set(keys, 100).fill(server.address());
        server
    });
    let mut numbers = Vec::from_iter(0..keys);
    fastrand::shuffle(&mut numbers);
    let mut client = shrunk.client();
    for doomed in numbers[keys as usize / 10..].chunks(100) {
        let names = doomed.iter().map(|number| format!(" {}{number:08}", KEY.trim_end_matches('#')));
        assert_eq!(client.integer(format!("DEL{}", String::from_iter(names))), doomed.len() as i64);
    }
    let ratio = usage::settled_resident(&shrunk, lab.time(Duration::from_secs(5))) / usage::resident(&fresh);
    let name = "Memory after deleting nine keys in ten, over what the rest needs";
    vec![Figure::new(name, ratio, Unit::Times).goal(Goal::AtMost(2.0))]
}
