//! What a snapshot costs while the data is being overwritten, and how fast it loads.

use std::time::{Duration, Instant};

use redoubt_testkit::{DEADLINE, Server};

use super::{Group, Trial};
use crate::figure::{Figure, Goal, Unit};
use crate::lab::Lab;
use crate::load::{Expect, KEY, Load, Request, Stats};
use crate::usage;

pub const GROUP: Group = Group {
    name: "persistence",
    title: "Snapshots",
    mean: None,
    trials: &[Trial { name: "strings", run: strings }, Trial { name: "sorted-set", run: sorted_set }],
};

const POLL: Duration = Duration::from_millis(20);
const LONGEST_WAIT: Goal = Goal::AtMost(20.0);

fn strings(lab: &Lab) -> Vec<Figure> {
    let keys = lab.count(3_000_000);
    let (mut server, load) = (lab.server().start(), overwriting(Load::set(keys, 100)));
    let growth = fill_and_weigh_a_save(lab, &server, &load);
    let stats = save_under(&load, &server, || ());
    vec![
        Figure::new("Peak over steady memory in BGSAVE, 3 million values", growth, Unit::Times)
            .goal(Goal::AtMost(1.1)),
        Figure::duration("Longest wait in that BGSAVE", stats.longest_wait()).goal(LONGEST_WAIT),
        Figure::duration("Time of that BGSAVE", stats.elapsed),
        Figure::duration("Start with that file", restart(&mut server, keys)).goal(Goal::RatioAtMost(0.5)),
    ]
}

fn sorted_set(lab: &Lab) -> Vec<Figure> {
    let request = Request::new(&format!("ZADD all @@@@@@@@ {KEY}"), Expect::Integer);
    let (server, load) = (lab.server().start(), overwriting(Load::new(lab.count(5_000_000), [request])));
    let growth = fill_and_weigh_a_save(lab, &server, &load);
    let wait = save_under(&load, &server, || ()).longest_wait();
    vec![
        Figure::new("Peak over steady memory in BGSAVE, a sorted set of 5 million", growth, Unit::Times),
        Figure::duration("Longest wait in the sorted set's BGSAVE", wait).goal(LONGEST_WAIT),
    ]
}

/// Enough to keep a server busy, but so little in flight that a wait is not just a place in the queue.
fn overwriting(load: Load) -> Load {
    load.connections(8).pipeline(32)
}

/// Writes every key, overwrites for a while, and gives the factor by which a save then raises memory.
/// Reading a child's memory can hold the server up, so waits are measured in another save.
fn fill_and_weigh_a_save(lab: &Lab, server: &Server, load: &Load) -> f64 {
    load.fill(server.address());
    load.run_for(server.address(), lab.time(Duration::from_secs(2)));
    let (steady, mut peak) = (usage::resident(server), 0.0_f64);
    usage::forget_peak(server);
    save_under(load, server, || peak = peak.max(usage::resident_with_children(server)));
    peak.max(usage::peak_resident(server)) / steady
}

/// Runs `load` from just before a BGSAVE until it has succeeded, calling `sample` now and then.
fn save_under(load: &Load, server: &Server, mut sample: impl FnMut() + Send) -> Stats {
    let mut client = server.client();
    std::thread::scope(|threads| {
        let saver = threads.spawn(move || {
            std::thread::sleep(POLL);
            client.text("BGSAVE");
            while client.field_of("INFO persistence", "rdb_bgsave_in_progress").as_deref() == Some("1") {
                sample();
                std::thread::sleep(POLL);
            }
            assert_eq!(client.info("rdb_last_bgsave_status").as_deref(), Some("ok"));
        });
        load.run_while(server.address(), |_| !saver.is_finished())
    })
}

/// The time from starting a new process until it serves all `keys`.
fn restart(server: &mut Server, keys: u32) -> Duration {
    server.kill();
    let started = Instant::now();
    server.launch();
    let count = |server: &Server| server.try_client().ok()?.try_run("DBSIZE").ok()?.as_integer();
    while count(server) != Some(keys.into()) {
        assert!(started.elapsed() < DEADLINE, "the file did not load in {DEADLINE:?}");
        std::thread::sleep(Duration::from_millis(5));
    }
    started.elapsed()
}
