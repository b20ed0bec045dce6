//! `durability sync` under random faults: whatever happens, what the clients saw is linearizable.
//!
//! A seed runs in one of three worlds. In two, the real Sentinels or the real cluster choose the primary. In the
//! third an adversary does, which promotes and redirects nodes at will, and so reaches in a few steps the states
//! that the others reach only after several unlucky faults.

mod adversary;
mod client;
mod history;

use std::thread;

pub use client::Clients;
use redoubt_replication::Flaw;

use crate::{cluster, for_each_seed, sentinel};

#[track_caller]
fn assert_linearizable(outcome: Result<(), String>) {
    outcome.unwrap_or_else(|violation| panic!("the history is not linearizable: {violation}"));
}

#[test]
fn histories_are_linearizable_whoever_is_promoted() {
    for_each_seed(400, |seed| assert_linearizable(adversary::run(seed, None)));
}

#[test]
fn histories_are_linearizable_under_sentinels() {
    for_each_seed(20, |seed| assert_linearizable(sentinel::run_synchronous(seed)));
}

#[test]
fn histories_are_linearizable_in_a_cluster_that_moves_slots() {
    for_each_seed(20, |seed| assert_linearizable(cluster::run_synchronous(seed)));
}

#[test]
fn a_loss_that_is_accepted_as_the_copies_return_does_not_stall_the_shard() {
    assert_linearizable(adversary::run(96_985, None));
}

#[test]
#[ignore = "takes minutes, even optimized"]
fn the_long_run_is_clean() {
    let threads = thread::available_parallelism().map_or(1, |count| count.get() as u64);
    let run_share = |share| {
        for_each_seed(100_000, |seed| {
            if seed % 5000 == 0 && share == 0 {
                eprintln!("at seed {seed}");
            }
            if seed / 100 % threads == share {
                assert_linearizable(match seed % 100 {
                    0 | 1 => cluster::run_synchronous(seed),
                    2 => sentinel::run_synchronous(seed),
                    _ => adversary::run(seed, None),
                });
            }
        })
    };
    thread::scope(|scope| {
        for share in 0..threads {
            let named = thread::Builder::new().name("the_long_run -- --ignored".into());
            named.spawn_scoped(scope, move || run_share(share)).expect("a thread starts");
        }
    });
}

#[track_caller]
fn assert_caught(flaw: Flaw) {
    assert!((0..400).any(|seed| adversary::run(seed, Some(flaw)).is_err()), "no seed notices {flaw:?}");
}

#[test]
fn without_the_election_restriction_the_check_fails() {
    assert_caught(Flaw::AnyLogWins);
}

#[test]
fn without_the_fence_the_check_fails() {
    assert_caught(Flaw::NoFence);
}

#[test]
fn without_the_rule_for_wiped_nodes_the_check_fails() {
    assert_caught(Flaw::WipedCopiesCount);
}
