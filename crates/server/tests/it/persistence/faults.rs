//! Crashes, full disks and damaged files.

use std::fs;
use std::process::Command;
use std::time::Duration;

use redoubt_testkit::{Route, Server, Writers, wait_for, wait_until};

use super::{redoubt, rewrite, wait_for_info, with_aof};

const INCREMENT: &str = "appendonlydir/appendonly.aof.1.incr.aof";

/// Makes writes beyond `bytes` into any file fail, as on a full disk.
fn limit_file_size(server: &Server, bytes: &str) {
    let arguments = [format!("--pid={}", server.pid()), format!("--fsize={bytes}:")];
    assert!(Command::new("prlimit").args(arguments).status().unwrap().success());
}

fn incompressible(length: usize) -> String {
    std::iter::repeat_with(fastrand::alphanumeric).take(length).collect()
}

#[test]
fn kill_9_during_appends_rewrites_and_saves_loses_no_acknowledged_write() {
    let mut server = with_aof().set("appendfsync", "always").set("auto-aof-rewrite-min-size", "4kb").start();
    server.client().ok("DEBUG POPULATE 3000");
    rewrite(&mut server.client());
    let route = Route::nodes([&server]);
    let writers = Writers::start(&route, 4);
    for command in ["PING", "BGREWRITEAOF", "BGSAVE SCHEDULE"].iter().cycle().take(12) {
        writers.wait_for_progress();
        server.client().run(command);
        std::thread::sleep(Duration::from_millis(fastrand::u64(..30)));
        server.kill();
        server.restart();
    }
    writers.wait_for_progress();
    writers.stop().assert_none_lost(&route);
    assert_eq!(server.client().integer("DBSIZE"), 3004);
}

#[test]
fn a_full_disk_under_the_aof_refuses_writes_serves_reads_and_heals() {
    let mut server = with_aof().set("appendfsync", "always").start();
    let (mut writer, mut client) = (server.client(), server.client());
    client.ok("SET early 1");
    limit_file_size(&server, "100000");
    writer.send(format!("SET large {}", incompressible(200_000)));
    wait_for_info(&mut client, "aof_last_write_status", "err");
    let refusal = client.error("SET refused 1");
    assert!(refusal.starts_with("MISCONF") && refusal.contains("File too large"), "{refusal}");
    assert_eq!(client.text("GET early"), "1");

    limit_file_size(&server, "unlimited");
    assert_eq!(writer.read().as_str(), Some("OK"));
    client.ok("SET late 1");
    server.kill();
    server.restart();
    assert_eq!(server.client().integer("EXISTS early large late refused"), 3);
}

#[test]
fn a_slow_disk_holds_the_writer_and_nobody_else() {
    let server = with_aof().set("appendfsync", "always").start();
    let (mut writer, mut reader) = (server.client(), server.client());
    reader.ok("DEBUG AOF-FLUSH-SLEEP 3600000000");
    writer.send("SET k v");
    wait_until("the write to be applied", || reader.integer("EXISTS k") == 1);
    assert_eq!(reader.text("PING"), "PONG");
    writer.set_timeout(Duration::from_millis(200));
    assert!(writer.try_read().is_err(), "the write is not on disk");
}

#[test]
fn a_failed_save_keeps_the_last_file_stops_writes_and_is_retried() {
    let server = redoubt().set("save", "3600 1000").start();
    let mut client = server.client();
    client.ok("SAVE");
    let saved = fs::read(server.dir().join("dump.rdb")).unwrap();
    client.ok(format!("SET large {}", incompressible(200_000)));
    limit_file_size(&server, "100000");
    client.text("BGSAVE");
    wait_for_info(&mut client, "rdb_last_bgsave_status", "err");
    for write in ["SET k v", "EVAL \"return redis.call('set', 'k', 'v')\" 0"] {
        assert!(client.error(write).starts_with("MISCONF"));
    }
    assert_eq!(client.integer("STRLEN large"), 200_000);
    assert_eq!(fs::read(server.dir().join("dump.rdb")).unwrap(), saved);

    limit_file_size(&server, "unlimited");
    wait_until("writes to be accepted again", || client.run("SET k v").as_error().is_none());
    assert_eq!(fs::read_dir(server.dir()).unwrap().count(), 1);
}

#[test]
fn a_requested_save_replaces_the_retry_of_a_failed_one() {
    let server = redoubt().set("save", "3600 1000").start();
    let mut client = server.client();
    client.ok(format!("SET large {}", incompressible(200_000)));
    client.ok("DEBUG POPULATE 1000");
    limit_file_size(&server, "100000");
    client.text("BGSAVE");
    wait_for_info(&mut client, "rdb_last_bgsave_status", "err");

    client.ok("CONFIG SET rdb-key-save-delay 1000000");
    limit_file_size(&server, "unlimited");
    wait_for_info(&mut client, "rdb_bgsave_in_progress", "1");
    assert_eq!(client.text("BGSAVE"), "Background saving started");
    assert_eq!(client.error("BGSAVE"), "ERR Background save already in progress");
    client.ok("CONFIG SET rdb-key-save-delay 0");
    wait_for_info(&mut client, "rdb_last_bgsave_status", "ok");
}

#[test]
fn failed_rewrites_leave_a_whole_aof_and_the_next_good_one_clears_up() {
    let mut server = with_aof().start();
    let mut client = server.client();
    client.ok(format!("SET large {}", incompressible(200_000)));
    limit_file_size(&server, "100000");
    for failures in ["1", "2", "3"] {
        client.text("BGREWRITEAOF");
        wait_for_info(&mut client, "aof_rewrites_consecutive_failures", failures);
        client.integer("INCR counter");
    }
    server.wait_for_log("triggered the limit");
    assert!(server.stop().success());
    server.restart();
    assert_eq!(server.client().text("GET counter"), "3");

    rewrite(&mut server.client());
    let manifest = fs::read_to_string(server.dir().join("appendonlydir/appendonly.aof.manifest")).unwrap();
    assert_eq!(
        manifest,
        "file appendonly.aof.2.base.rdb seq 2 type b\nfile appendonly.aof.5.incr.aof seq 5 type i\n"
    );
    assert_eq!(fs::read_dir(server.dir().join("appendonlydir")).unwrap().count(), 3);
}

#[test]
fn a_torn_tail_is_set_aside_but_damage_in_the_middle_stops_the_start() {
    let mut server = with_aof().start();
    server.client().ok("SET k v");
    server.stop();
    let path = server.dir().join(INCREMENT);
    let good = fs::read(&path).unwrap();
    for tail in [&b"*3\r\n$3\r\nSE"[..], b"*1\r\n$5\r\nMULTI\r\n*2\r\n$3\r\nDEL\r\n$1\r\nk\r\n", &[0; 4096]] {
        fs::write(&path, [&good, tail].concat()).unwrap();
        server.restart();
        assert_eq!(server.client().text("GET k"), "v");
        server.stop();
        let log = server.log();
        let (_, copy) =
            log.lines().rev().find_map(|line| line.split_once("that tail was moved to ")).unwrap();
        assert_eq!(fs::read(copy).unwrap(), tail);
    }

    let damaged = [&good[..], b"junk", &good].concat();
    fs::write(&path, &damaged).unwrap();
    server.launch();
    assert!(!server.wait_for_exit().success());
    server.wait_for_log(&format!("1.incr.aof: it is damaged at byte {}", good.len()));
    assert_eq!(fs::read(&path).unwrap(), damaged);
}

#[test]
fn a_file_that_fails_to_load_is_never_overwritten() {
    let broken = b"REDIS0010\x00\x01k\x05va";
    for appendonly in ["no", "yes"] {
        let mut server =
            redoubt().set("save", "1 0").set("appendonly", appendonly).file("dump.rdb", *broken).build();
        server.launch();
        assert!(!server.wait_for_exit().success());
        server.wait_for_log("dump.rdb: unexpected end of the RDB");
        assert_eq!(fs::read(server.dir().join("dump.rdb")).unwrap(), broken);
        assert_eq!(fs::read_dir(server.dir()).unwrap().count(), 1);
    }
}

#[test]
fn a_stop_while_loading_saves_nothing_over_the_file() {
    let mut server = redoubt().set("save", "3600 1").start();
    server.client().ok("DEBUG POPULATE 5000");
    assert!(server.stop().success());
    let saved = fs::read(server.dir().join("dump.rdb")).unwrap();

    server.set("key-load-delay", 20_000);
    server.launch();
    let mut client = wait_for("the port to open", || server.try_client().ok());
    assert!(client.error("GET key:1").starts_with("LOADING"));
    wait_for_info(&mut client, "loading_total_bytes", &saved.len().to_string());
    assert!(server.stop().success());
    assert_eq!(fs::read(server.dir().join("dump.rdb")).unwrap(), saved);
}
