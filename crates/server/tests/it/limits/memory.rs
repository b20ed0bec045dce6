//! What is deleted goes back to the kernel.

use redoubt_testkit::wait_until;

use super::{MIB, Trial, capped};

const KEYS: usize = 60_000;

fn assert_released(delete: impl FnOnce(&mut Trial)) {
    let mut trial = Trial::start(capped());
    let empty = trial.count("used_memory_rss");
    trial.bystander.ok(format!("DEBUG POPULATE {KEYS} key 2000"));
    assert!(trial.count("used_memory_rss") > empty + 100 * MIB);
    delete(&mut trial);
    wait_until("resident memory to fall", || trial.count("used_memory_rss") < empty + 35 * MIB);
}

#[test]
fn after_a_flush_of_either_kind() {
    for line in ["FLUSHALL SYNC", "FLUSHALL ASYNC"] {
        assert_released(|trial| trial.bystander.ok(line));
    }
}

#[test]
fn after_deletions_that_leave_a_key_on_every_page() {
    assert_released(|trial| {
        let doomed = (0..KEYS).filter(|number| number % 10 != 0).map(|number| format!("key:{number}"));
        trial.bystander.call(&Vec::from_iter(["DEL".to_owned()].into_iter().chain(doomed)));
        assert_eq!(trial.bystander.integer("DBSIZE"), KEYS as i64 / 10);
    });
}
