//! Syncs that go wrong.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};

use redoubt_resp::command_bytes;
use redoubt_testkit::{DEADLINE, Ports};

use super::*;

/// A primary that sends what the test tells it to.
struct ScriptedPrimary {
    listener: TcpListener,
    _port: Ports,
}

impl ScriptedPrimary {
    fn followed_by(replica: &Server) -> Self {
        let port = Ports::claim(1);
        let listener = TcpListener::bind(("127.0.0.1", port.first())).unwrap();
        replica.client().ok(format!("REPLICAOF 127.0.0.1 {}", port.first()));
        Self { listener, _port: port }
    }

    /// Accepts the replica, and announces a snapshot of `length` bytes.
    fn begin_full_sync(&self, length: usize) -> TcpStream {
        let (mut socket, _) = self.listener.accept().unwrap();
        socket.set_read_timeout(Some(DEADLINE)).unwrap();
        for line in BufReader::new(socket.try_clone().unwrap()).lines() {
            match line.unwrap().as_str() {
                "PING" | "REPLCONF" => socket.write_all(b"+OK\r\n").unwrap(),
                "PSYNC" => break,
                _ => {}
            }
        }
        write!(socket, "+FULLRESYNC {} 0\r\n${length}\r\n", "a".repeat(40)).unwrap();
        socket
    }
}

/// An RDB file with a thousand keys.
fn rdb() -> Vec<u8> {
    let source = ours().start();
    source.client().ok("DEBUG POPULATE 1000");
    source.client().ok("SAVE");
    std::fs::read(source.dir().join("dump.rdb")).unwrap()
}

#[test]
fn a_failed_full_sync_leaves_the_old_data_served_and_on_disk() {
    let whole = rdb();
    let mut corrupt = whole.clone();
    *corrupt.last_mut().unwrap() ^= 1;
    let unknown_type = 99;
    let too_new = [&b"REDIS0099"[..], &[unknown_type], &whole[10..]].concat();
    for (sent, cause) in
        [(&whole[..whole.len() / 2], "cut short"), (&corrupt, "CRC error"), (&too_new, "version")]
    {
        let mut replica = ours().set("appendonly", "yes").set("appendfsync", "always").start();
        replica.client().ok("SET old data");
        let primary = ScriptedPrimary::followed_by(&replica);
        let mut socket = primary.begin_full_sync(whole.len());
        socket.write_all(sent).unwrap();
        if sent.len() < whole.len() {
            replica.wait_for_info("master_sync_read_bytes", &sent.len().to_string());
            socket.shutdown(std::net::Shutdown::Both).unwrap();
        }
        wait_until(cause, || info(&replica, "link_error").contains(cause));
        assert_eq!(info(&replica, "complete_copy"), "0");
        assert_eq!(replica.client().texts("KEYS *"), ["old"]);
        replica.restart();
        assert_eq!(replica.client().texts("KEYS *"), ["old"]);
    }
}

#[test]
fn old_data_that_does_not_fit_beside_the_new_waits_on_disk() {
    let snapshot = rdb();
    let replica = ours().start();
    let mut client = replica.client();
    client.ok("DEBUG POPULATE 5000 old 1000");
    client.ok("CONFIG SET maxmemory 1mb");
    let (digest, memory) = (client.text("DEBUG DIGEST"), count(&replica, "used_memory"));
    let primary = ScriptedPrimary::followed_by(&replica);
    let (first_half, second_half) = snapshot.split_at(snapshot.len() / 2);
    let begin_sync = || {
        let mut socket = primary.begin_full_sync(snapshot.len());
        socket.write_all(first_half).unwrap();
        wait_until("the old data to leave memory", || count(&replica, "used_memory") < memory - 3_000_000);
        socket
    };

    drop(begin_sync());
    replica.wait_for_info("loading", "0");
    assert_eq!(client.text("DEBUG DIGEST"), digest);

    let mut socket = begin_sync();
    socket.write_all(second_half).unwrap();
    replica.wait_for_info("master_link_status", "up");
    assert_eq!(client.integer("DBSIZE"), 1000);
    assert_eq!(std::fs::read_dir(replica.dir()).unwrap().count(), 0);
}

#[test]
fn a_command_that_cannot_be_applied_stops_the_link() {
    let snapshot = rdb();
    let unknown = vec![vec!["NOVELTY", "key"]];
    let in_transaction = vec![vec!["MULTI"], vec!["LPUSH", "key:1", "x"], vec!["EXEC"]];
    for (commands, cause) in [(unknown, "NOVELTY"), (in_transaction, "WRONGTYPE")] {
        let replica = ours().start();
        let primary = ScriptedPrimary::followed_by(&replica);
        let mut socket = primary.begin_full_sync(snapshot.len());
        let stream = commands.iter().map(|words| command_bytes(words)).collect::<Vec<_>>().concat();
        socket.write_all(&[&snapshot[..], &stream, &command_bytes(&["SET", "later", "1"])].concat()).unwrap();
        wait_until(cause, || info(&replica, "link_error").contains(cause));
        assert_eq!(info(&replica, "master_link_status"), "down");
        assert_eq!(info(&replica, "slave_priority"), "0", "it must not be promoted");
        assert_eq!(replica.client().integer("EXISTS later"), 0);
    }
}

#[test]
fn a_transaction_cut_by_a_dropped_link_is_neither_applied_nor_counted() {
    let (snapshot, replica) = (rdb(), ours().start());
    let primary = ScriptedPrimary::followed_by(&replica);
    let mut socket = primary.begin_full_sync(snapshot.len());
    let [before, multi, inside] =
        [&["SET", "before", "1"][..], &["MULTI"], &["SET", "inside", "1"]].map(command_bytes);
    socket.write_all(&[&snapshot[..], &before, &multi, &inside].concat()).unwrap();
    wait_until("the stream to start", || replica.client().run("GET before").as_str() == Some("1"));
    drop(socket);
    replica.wait_for_info("master_link_status", "down");
    assert_eq!(replica.client().integer("EXISTS inside"), 0);
    assert_eq!(count(&replica, "master_repl_offset"), before.len() as u64);
}

#[test]
fn heavy_writes_during_a_full_sync_neither_restart_it_nor_pile_up() {
    const LIMIT: u64 = 2 << 20;
    let primary = ours().set("client-output-buffer-limit", format!("replica {LIMIT} 0 0")).start();
    primary.client().ok("DEBUG POPULATE 2000 key 1000");
    primary.client().ok("CONFIG SET rdb-key-save-delay 1000");
    let replica = ours().set("replicaof", primary.host_and_port()).start();
    let (mut writer, synced) = (primary.client(), AtomicBool::new(false));
    std::thread::scope(|threads| {
        threads.spawn(|| {
            let (write, started) = (format!("SET hot {}", "x".repeat(32 << 10)), std::time::Instant::now());
            while !synced.load(Ordering::Relaxed) && started.elapsed() < DEADLINE {
                writer.ok(&write);
            }
        });
        wait_until("the sync to end", || {
            assert!(count(&primary, "mem_total_replication_buffers") < 2 * LIMIT);
            info(&replica, "master_link_status") == "up"
        });
        synced.store(true, Ordering::Relaxed);
    });
    assert_copies(&primary, &replica);
    assert!(primary.log().contains("Slowing writes"), "the writes were too light to show anything");
    assert_eq!(count(&primary, "sync_full"), 1);
}

#[test]
fn a_value_larger_than_the_buffer_limit_costs_no_full_sync() {
    let primary = ours().set("client-output-buffer-limit", "replica 1mb 0 0").start();
    let replica = start_replica(ours(), &primary);
    primary.client().call(&["SET", "huge", &"x".repeat(20 << 20)]);
    primary.client().ok("SET small 1");
    await_sync(&primary, &replica);
    assert_eq!(replica.client().integer("STRLEN huge"), 20 << 20);
    assert_eq!(count(&primary, "sync_full"), 1);
}

#[test]
fn a_node_started_from_anothers_rdb_and_written_to_gets_a_full_sync() {
    let (primary, _replica) = pair();
    primary.client().ok("SET shared 1");
    primary.client().ok("SAVE");
    let clone = ours().file("dump.rdb", std::fs::read(primary.dir().join("dump.rdb")).unwrap()).start();
    // Writes of one length leave both at the same offset.
    primary.client().ok("SET side a");
    clone.client().ok("SET side b");
    clone.client().ok(format!("REPLICAOF {}", primary.host_and_port()));
    assert_copies(&primary, &clone);
    assert_eq!(count(&primary, "sync_full"), 2);
}

#[test]
fn a_replica_too_old_for_field_expiry_is_refused_by_name() {
    let primary = ours().start();
    primary.client().integer("HSET hash field value");
    primary.client().run("HEXPIRE hash 100000 FIELDS 1 field");
    let old = Server::builder(Program::Redis7).start();
    old.client().ok("SET old data");
    old.client().ok(format!("REPLICAOF {}", primary.host_and_port()));
    old.wait_for_log("hash field expiry");
    primary.wait_for_log(&format!("Cannot synchronize replica 127.0.0.1:{}", old.port()));
    assert_eq!(old.client().texts("KEYS *"), ["old"]);
}
