//! When files are written, and what a restart makes of them.

use redoubt_testkit::{Frame, Server, assert_same_data, wait_until};

use super::{redoubt, rewrite, wait_for_info, wait_for_rewrite, with_aof};

fn crash_and_restart(server: &mut Server) {
    server.kill();
    server.restart();
}

fn counts(local: i64, replicas: i64) -> Frame {
    Frame::Array(vec![Frame::Integer(local), Frame::Integer(replicas)])
}

#[test]
fn save_points_shutdown_and_flushall_each_save() {
    let mut server = redoubt().set("save", "1 2").start();
    let mut client = server.client();
    client.ok("MSET a 1 b 2");
    wait_for_info(&mut client, "rdb_changes_since_last_save", "0");
    crash_and_restart(&mut server);

    server.client().ok("SET c 3");
    assert!(server.stop().success());
    server.restart();
    assert_eq!(server.client().integer("DBSIZE"), 3);

    server.client().ok("FLUSHALL");
    crash_and_restart(&mut server);
    assert_eq!(server.client().integer("DBSIZE"), 0);
}

#[test]
fn a_background_save_holds_the_data_of_its_command() {
    let mut server = redoubt().start();
    let mut client = server.client();
    client.pipeline([&["SET", "k", "before"][..], &["BGSAVE"], &["SET", "k", "after"]]);
    wait_for_info(&mut client, "rdb_bgsave_in_progress", "0");
    assert_eq!(client.info("rdb_changes_since_last_save").unwrap(), "1");
    crash_and_restart(&mut server);
    assert_eq!(server.client().text("GET k"), "before");
}

#[test]
fn a_rewrite_amid_pipelined_and_queued_writes_applies_each_once() {
    let mut server = with_aof().start();
    let mut client = server.client();
    client.ok("SELECT 5");
    client.pipeline([&["INCR", "n"][..], &["BGREWRITEAOF"], &["INCR", "n"]]);
    wait_for_rewrite(&mut client);
    client.pipeline([&["MULTI"][..], &["INCR", "n"], &["BGREWRITEAOF"], &["INCR", "n"], &["EXEC"]]);
    wait_for_rewrite(&mut client);
    client.integer("INCR n");
    assert!(server.stop().success());
    server.restart();
    assert_eq!(server.client().pipeline([["SELECT", "5"], ["GET", "n"]])[1].as_integer(), Some(5));
}

#[test]
fn an_aof_that_is_switched_on_between_runs_starts_from_the_rdb() {
    let mut server = redoubt().start();
    server.client().ok("SET k v");
    server.client().ok("SAVE");
    server.set("appendonly", "yes");
    crash_and_restart(&mut server);
    std::fs::remove_file(server.dir().join("dump.rdb")).unwrap();
    crash_and_restart(&mut server);
    assert_eq!(server.client().text("GET k"), "v");
}

#[test]
fn an_aof_that_is_switched_on_behind_a_save_is_completed_by_a_shutdown() {
    let mut server = redoubt().set("rdb-key-save-delay", 1_000_000_000).start();
    let mut client = server.client();
    client.ok("SET before 1");
    client.text("BGSAVE");
    client.ok("CONFIG SET appendonly yes");
    assert_eq!(client.info("aof_rewrite_scheduled").unwrap(), "1");
    client.ok("SET after 1");
    assert!(server.stop().success());
    assert_eq!(std::fs::read_dir(server.dir()).unwrap().count(), 1, "only the AOF's folder is left");
    server.set("appendonly", "yes");
    server.restart();
    assert_eq!(server.client().integer("DBSIZE"), 2);
}

#[test]
fn old_files_are_kept_while_collection_is_off() {
    let server = with_aof().set("aof-disable-auto-gc", "yes").start();
    let files = || std::fs::read_dir(server.dir().join("appendonlydir")).unwrap().count();
    rewrite(&mut server.client());
    assert_eq!(files(), 5);
    server.client().ok("CONFIG SET aof-disable-auto-gc no");
    wait_until("the old files to go", || files() == 3);
}

#[test]
fn waitaof_counts_the_copies_that_are_synced() {
    let primary = with_aof().set("appendfsync", "no").start();
    let mut client = primary.client();
    client.ok("SET k 1");
    assert_eq!(client.run("WAITAOF 1 0 0"), counts(1, 0));
    assert_eq!(client.run("WAITAOF 1 1 50"), counts(1, 0));

    let replicas =
        [with_aof(), redoubt()].map(|builder| builder.set("replicaof", primary.host_and_port()).start());
    replicas.iter().for_each(|replica| replica.wait_for_info("master_link_status", "up"));
    client.ok("SET k 2");
    assert_eq!(client.run("WAITAOF 1 1 0"), counts(1, 1));
    assert_eq!(client.run("WAITAOF 1 2 50"), counts(1, 1));
    assert!(replicas[0].client().error("WAITAOF 0 0 0").contains("cannot be used with replica"));

    client.ok("CONFIG SET appendonly no");
    assert!(client.error("WAITAOF 1 0 0").contains("appendonly is disabled"));
}

#[test]
fn both_sides_resume_replication_from_their_aof_after_a_crash() {
    let mut primary = with_aof().set("appendfsync", "always").start();
    let mut replica = with_aof().set("replicaof", primary.host_and_port()).start();
    let write_and_compare = |primary: &Server, replica: &Server| {
        let mut client = primary.client();
        client.pipeline([&["SELECT", "2"][..], &["PUBLISH", "not", "logged"], &["INCR", "n"]]);
        assert_eq!(client.run("WAITAOF 1 1 0"), counts(1, 1));
        assert_same_data(&mut client, &mut replica.client());
        ["sync_full", "sync_partial_ok"].map(|field| client.info(field).unwrap())
    };
    assert_eq!(write_and_compare(&primary, &replica), ["1", "0"]);
    crash_and_restart(&mut replica);
    assert_eq!(write_and_compare(&primary, &replica), ["1", "1"]);
    crash_and_restart(&mut primary);
    assert_eq!(write_and_compare(&primary, &replica), ["0", "1"]);
}
