//! Disks that fill up, fail and stall, and files that are damaged.

use std::io::{Read, Write};
use std::path::Path;

use redoubt_persistence::Task;
use redoubt_persistence::disk::{Disk, SimulatedDisk, replace_file};

use crate::node::{Node, config};

const INCREMENT: &str = "/data/appendonlydir/appendonly.aof.1.incr.aof";

fn with_one_write(settings: &[(&str, &str)]) -> (SimulatedDisk, Node) {
    let disk = SimulatedDisk::default();
    let mut node = Node::start(&disk, &config(settings)).unwrap();
    node.write();
    node.turn();
    node.persister.aof.flush().unwrap();
    (disk, node)
}

fn surviving(disk: &SimulatedDisk, node: &Node) -> u64 {
    Node::start(&disk.after_power_cut(0), &node.config).unwrap().written
}

fn contents(disk: &SimulatedDisk) -> Vec<Vec<u8>> {
    disk.paths().iter().map(|path| read(disk, path)).collect()
}

fn read(disk: &SimulatedDisk, path: impl AsRef<Path>) -> Vec<u8> {
    let mut bytes = Vec::new();
    disk.read(path.as_ref(), 0).unwrap().read_to_end(&mut bytes).unwrap();
    bytes
}

#[test]
fn a_full_or_failing_disk_acknowledges_nothing_and_recovers_by_itself() {
    let fill = |disk: &SimulatedDisk, is_on: bool| disk.set_free_space(is_on.then_some(9));
    for fault in [fill, SimulatedDisk::set_syncs_fail] {
        let (disk, mut node) = with_one_write(&[]);
        fault(&disk, true);
        node.write();
        node.run_until(|node| node.persister.aof.failure().is_some());
        node.begin(Task::Rewrite);
        node.run_until(|node| node.persister.aof.tally().failures > 0);
        assert_eq!((node.acknowledged(), surviving(&disk, &node)), (1, 1));

        fault(&disk, false);
        node.run_until(Node::is_settled);
        assert_eq!((node.persister.aof.failure(), surviving(&disk, &node)), (None, 2));
    }
}

#[test]
fn a_failed_save_keeps_the_last_file_and_leaves_nothing_behind() {
    let (disk, mut node) = with_one_write(&[("appendonly", "no")]);
    node.at_this_moment(|persister, moment| persister.rdb.save(moment)).unwrap();
    let before = contents(&disk);
    disk.set_free_space(Some(20));
    node.write();
    node.begin(Task::Save);
    node.run_until(|node| node.persister.rdb.tally().failures == 1);
    assert_eq!((contents(&disk), node.persister.rdb.unsaved(2)), (before, 1));
}

#[test]
fn a_stalled_sync_blocks_nothing_and_what_queues_behind_it_is_committed_together() {
    let (disk, mut node) = with_one_write(&[]);
    disk.set_syncs_stall(true);
    for _ in 0..100 {
        node.write();
        node.turn();
    }
    assert_eq!(node.acknowledged(), 1);
    disk.set_syncs_stall(false);
    // Two appends and their syncs are all that the disk has left in it.
    disk.cut_power_after(4);
    node.run_until(Node::is_settled);
    assert_eq!(surviving(&disk, &node), 101);
}

#[test]
fn everysec_writes_at_once_and_syncs_later() {
    let (disk, mut node) = with_one_write(&[("appendfsync", "everysec")]);
    node.write();
    node.turn();
    assert!(read(&disk, INCREMENT).ends_with(b"2,\r\n"));
    node.run_until(|node| node.persister.aof.synced_offset() == Some(2));
    assert_eq!(surviving(&disk, &node), 2);
}

#[test]
fn growth_triggers_a_rewrite_that_deletes_the_old_files() {
    let (disk, mut node) = with_one_write(&[("auto-aof-rewrite-min-size", "1000")]);
    (0..30).for_each(|_| node.write());
    node.run_until(|node| node.is_settled() && node.persister.aof.tally().started == 1);
    let names = disk.list("/data/appendonlydir".as_ref()).unwrap();
    assert_eq!(names, ["appendonly.aof.2.base.rdb", "appendonly.aof.2.incr.aof", "appendonly.aof.manifest"]);
    assert_eq!(surviving(&disk, &node), 31);
}

#[test]
fn a_torn_tail_is_set_aside() {
    let (disk, node) = with_one_write(&[]);
    let good = read(&disk, INCREMENT);
    disk.append(INCREMENT.as_ref()).unwrap().write_all(b"*3\r\n$6\0\0\0").unwrap();
    assert_eq!(Node::start(&disk, &node.config).unwrap().written, 1);
    assert_eq!(
        (read(&disk, INCREMENT), read(&disk, format!("{INCREMENT}.torn"))),
        (good, b"*3\r\n$6\0\0\0".into())
    );
}

#[test]
fn a_failed_load_names_the_file_and_changes_nothing() {
    let manifest = "/data/appendonlydir/appendonly.aof.manifest";
    let base = "/data/appendonlydir/appendonly.aof.1.base.rdb";
    for (path, replacement, complaint) in [
        (INCREMENT, Some(&b"*1\r\n?\r\n*1\r\n$4\r\nPING\r\n"[..]), "1.incr.aof: it is damaged at byte 4"),
        (INCREMENT, None, "1.incr.aof cannot be read"),
        (base, Some(b"REDIS0010\x00"), "1.base.rdb: unexpected end of the RDB"),
        (manifest, Some(b"nonsense\n"), "(line 1) in /data/appendonlydir/appendonly.aof.manifest"),
        (manifest, None, "1.incr.aof holds commands, but the AOF's manifest is missing"),
    ] {
        let (disk, node) = with_one_write(&[]);
        match replacement {
            Some(bytes) => replace_file(&disk, path.as_ref(), bytes).unwrap(),
            None => disk.remove(path.as_ref()).unwrap(),
        }
        let before = contents(&disk);
        let error = Node::start(&disk, &node.config).err().unwrap().to_string();
        assert!(error.contains(complaint), "{error}");
        assert_eq!(contents(&disk), before);
    }
}

#[test]
fn a_start_removes_only_its_own_kind_of_leftover() {
    let disk = SimulatedDisk::default();
    let ours = format!("temp-{}-999999.rdb", std::process::id());
    for name in [&ours, "temp-backup.rdb"] {
        replace_file(&disk, &Path::new("/data").join(name), b"").unwrap();
    }
    Node::start(&disk, &config(&[("appendonly", "no")])).unwrap();
    assert_eq!(disk.list("/data".as_ref()).unwrap(), ["temp-backup.rdb"]);
}
