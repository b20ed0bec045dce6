//! The power fails at every step that changes the disk, and whatever was not synced may be gone.

use redoubt_config::Config;
use redoubt_persistence::Task;
use redoubt_persistence::disk::{Disk, SimulatedDisk, replace_file};

use crate::node::{Node, config};

/// How many of the disks that each power cut could leave are tried.
const OUTCOMES: u64 = 6;

/// Runs `scenario` once for each step at which the power can fail. It returns how many writes it was
/// promised, and a restart must find at least those. Gives the number of steps.
fn at_every_step(
    config: &Config,
    prepare: impl Fn(&SimulatedDisk),
    scenario: impl Fn(&SimulatedDisk) -> u64,
) -> u64 {
    for step in 0.. {
        let disk = SimulatedDisk::default();
        prepare(&disk);
        disk.cut_power_after(step);
        let promised = scenario(&disk);
        for outcome in 0..OUTCOMES {
            let seed = outcome * (step + 1);
            check_restart(
                &disk.after_power_cut(seed),
                config,
                promised,
                &format!("step {step}, seed {seed}"),
            );
        }
        if !disk.has_lost_power() {
            return step;
        }
    }
    unreachable!("a scenario has finitely many steps")
}

fn check_restart(disk: &SimulatedDisk, config: &Config, promised: u64, case: &str) {
    let mut node = Node::start(disk, config).unwrap_or_else(|error| panic!("{case}: {error}"));
    assert!(node.written >= promised, "{case}: {} of {promised} writes survived", node.written);
    assert!(node.recovered_offset.is_none_or(|offset| offset == node.written), "{case}: a false position");
    if config.appendonly {
        node.write();
        node.run_until(Node::is_settled);
        let again =
            Node::start(&disk.after_power_cut(0), config).unwrap_or_else(|error| panic!("{case}: {error}"));
        assert_eq!((again.written, again.recovered_offset), (node.written, Some(node.written)), "{case}");
    }
}

/// Writes in two groups, and waits for that and for any job, as long as there is power.
fn write_and_wait(node: &mut Node, disk: &SimulatedDisk) {
    node.write();
    node.turn();
    node.write();
    node.write();
    node.run_until(|node| node.is_settled() || disk.has_lost_power());
}

#[test]
fn no_acknowledged_write_is_lost_in_appends_rewrites_and_saves() {
    for preamble in ["yes", "no"] {
        let config = config(&[("aof-use-rdb-preamble", preamble)]);
        let steps = at_every_step(
            &config,
            |_| {},
            |disk| {
                let Ok(mut node) = Node::start(disk, &config) else { return 0 };
                write_and_wait(&mut node, disk);
                for task in [Task::Rewrite, Task::Save] {
                    node.begin(task);
                    write_and_wait(&mut node, disk);
                }
                // As after a full resync, with the rewrite that follows interrupted by a shutdown.
                node.persister.aof.restart(&mut node.keyspace);
                write_and_wait(&mut node, disk);
                node.persister.aof.restart(&mut node.keyspace);
                node.write();
                let is_settled = node.at_this_moment(|persister, moment| persister.settle(moment)).is_ok();
                assert!(disk.has_lost_power() || (is_settled && node.acknowledged() == 13));
                if is_settled { node.written } else { node.acknowledged() }
            },
        );
        assert!(steps > 80, "{steps}");
    }
}

#[test]
fn a_save_leaves_the_old_file_or_the_new() {
    let config = config(&[("appendonly", "no")]);
    let steps = at_every_step(
        &config,
        |_| {},
        |disk| {
            let mut node = Node::start(disk, &config).unwrap();
            node.write();
            let _ = node.at_this_moment(|persister, moment| persister.rdb.save(moment));
            node.write();
            node.begin(Task::Save);
            node.write();
            node.run_until(|node| node.persister.running().is_none());
            node.written - node.persister.rdb.unsaved(node.written)
        },
    );
    assert!(steps >= 12, "{steps}");
}

#[test]
fn starting_from_an_rdb_a_single_file_or_a_torn_tail_survives_a_second_crash() {
    let with_rdb = |disk: &SimulatedDisk| {
        let mut node = Node::start(disk, &config(&[("appendonly", "no")])).unwrap();
        node.write();
        node.at_this_moment(|persister, moment| persister.rdb.save(moment)).unwrap();
    };
    let with_single_file = |disk: &SimulatedDisk| {
        let commands =
            [redoubt_resp::command_bytes(&["APPEND", "log", "1,"]), b"*3\r\n$6\r\nAPP".into()].concat();
        replace_file(disk, "/data/appendonly.aof".as_ref(), &commands).unwrap();
    };
    let config = config(&[]);
    for prepare in [&with_rdb as &dyn Fn(&SimulatedDisk), &with_single_file] {
        at_every_step(&config, prepare, |disk| {
            let Ok(mut node) = Node::start(disk, &config) else { return 1 };
            write_and_wait(&mut node, disk);
            assert!(
                disk.has_lost_power()
                    || disk.exists("/data/appendonlydir/appendonly.aof.manifest".as_ref()).unwrap()
            );
            node.acknowledged()
        });
    }
}
