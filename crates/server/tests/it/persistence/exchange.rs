//! Files and payloads move between Redoubt and each real peer, both ways.

use std::fs;
use std::path::Path;

use redoubt_testkit::{Client, Dump, Program, Server, ServerBuilder};

use super::rewrite;

const YEAR_2100: u64 = 4_102_444_800_000;

/// Writes every type, small and large, under keys that start with `tag`.
fn populate(client: &mut Client, tag: &str, peer: Program) {
    let mut lines = vec![
        format!("SET {tag}:binary \"\\x00\\xff\\r\\n\""),
        format!("MSET {tag}:integer -123456 {tag}:empty \"\" {tag}:packable {}", "ab".repeat(500)),
        format!("SET {tag}:expiring v PXAT {YEAR_2100}"),
        format!("PFADD {tag}:counter a b c"),
        format!("SETBIT {tag}:bitmap 100000 1"),
        format!("GEOADD {tag}:places 13.361389 38.115556 Palermo"),
        format!("XGROUP CREATE {tag}:quiet-stream group $ MKSTREAM"),
        format!(
            "FUNCTION LOAD \"#!lua name={tag}\\nredis.register_function('{tag}', function() return 1 end)\""
        ),
        format!("SELECT {}", tag.len()),
    ];
    for size in [5, 700] {
        let key = |kind| format!("{tag}:{kind}:{size}");
        let words = |word: fn(i64) -> String| (1..=size).map(word).collect::<Vec<_>>().join(" ");
        lines.extend([
            format!("RPUSH {} {}", key("list"), words(|n| format!("item{n} {}", n.pow(5)))),
            format!("SADD {} {}", key("integers"), words(|n| (-n.pow(6)).to_string())),
            format!("SADD {} {}", key("set"), words(|n| format!("member{n}"))),
            format!("ZADD {} inf top -1e300 low {}", key("sorted"), words(|n| format!("{n}.1 member{n}"))),
            format!("HSET {} {}", key("hash"), words(|n| format!("field{n} {n}"))),
            format!("PEXPIREAT {} {YEAR_2100}", key("hash")),
        ]);
        if peer != Program::Redis7 {
            lines.push(format!("HSET {} {}", key("timed"), words(|n| format!("field{n} {n}"))));
            lines.push(format!("HPEXPIREAT {} {YEAR_2100} FIELDS 2 field1 field3", key("timed")));
            lines.push(format!("HPEXPIREAT {} {} FIELDS 1 field2", key("timed"), YEAR_2100 + 77));
        }
        for stream in [key("log"), key("stream")] {
            lines.extend(
                (1..=size).map(|n| format!("XADD {stream} {n}-{} name{} {n} same value", n % 3, n % 2)),
            );
            lines.push(format!("XDEL {stream} 4-1"));
        }
        lines.extend([
            format!("XGROUP CREATE {} group 0", key("stream")),
            format!("XREADGROUP GROUP group reader COUNT 3 STREAMS {} >", key("stream")),
            format!("XGROUP CREATECONSUMER {} group idler", key("stream")),
            format!("XACK {} group 2-2", key("stream")),
        ]);
    }
    for line in lines.iter().map(String::as_str).chain(["SELECT 0"]) {
        assert_eq!(client.run(line).as_error(), None, "{line:.80}");
    }
}

/// A server of `program` that is to exchange data with `peer`.
fn builder(program: Program, peer: Program) -> ServerBuilder {
    match (program, peer) {
        (Program::Redoubt, Program::Valkey9) => {
            Server::builder(program).set("rdb-field-expiry-format", "valkey")
        }
        _ => Server::builder(program),
    }
}

/// Calls `check` with a source, a target and the one of them that is the peer.
fn in_both_directions(check: impl Fn(Program, Program, Program)) {
    for peer in Program::PEERS {
        for (from, to) in [(peer, Program::Redoubt), (Program::Redoubt, peer)] {
            println!("from {from:?} to {to:?}");
            check(from, to, peer);
        }
    }
}

fn with_copy_of(builder: ServerBuilder, source: &Server, name: impl AsRef<Path>) -> ServerBuilder {
    builder.file(name.as_ref(), fs::read(source.dir().join(&name)).unwrap())
}

#[test]
fn rdb_files_and_dump_payloads_move_both_ways() {
    in_both_directions(|from, to, peer| {
        let source = builder(from, peer).start();
        let mut client = source.client();
        populate(&mut client, "a", peer);
        client.ok("SAVE");
        let expected = Dump::of(&mut client);
        assert!(expected.len() > 20);

        let target = with_copy_of(builder(to, peer), &source, "dump.rdb").start();
        let mut other = target.client();
        Dump::of(&mut other).assert_same(&expected);

        for db in 0..2 {
            [&mut client, &mut other].into_iter().for_each(|client| client.ok(format!("SELECT {db}")));
            other.ok("FLUSHDB");
            for key in client.texts("KEYS *") {
                let (payload, expiry) =
                    (client.call(&["DUMP", &key]), client.integer(format!("PEXPIRETIME {key}")));
                let expiry = expiry.max(0).to_string();
                let words =
                    [b"RESTORE", key.as_bytes(), expiry.as_bytes(), payload.as_bytes().unwrap(), b"ABSTTL"];
                assert_eq!(other.call(&words).as_str(), Some("OK"), "{key}");
            }
        }
        Dump::of(&mut other).assert_same(&expected);
    });
}

#[test]
fn aof_folders_move_both_ways() {
    for preamble in ["yes", "no"] {
        in_both_directions(|from, to, peer| {
            let with_aof = |program| {
                builder(program, peer).set("appendonly", "yes").set("aof-use-rdb-preamble", preamble)
            };
            let mut source = with_aof(from).start();
            let mut client = source.client();
            // With a replica, Redoubt's files also state their replication position.
            let replica = (from == Program::Redoubt)
                .then(|| builder(from, peer).set("replicaof", source.host_and_port()).start());
            if let Some(replica) = &replica {
                replica.wait_for_info("master_link_status", "up");
            }
            populate(&mut client, "base", peer);
            rewrite(&mut client);
            populate(&mut client, "increment", peer);
            let expected = Dump::of(&mut client);
            drop(replica);
            assert!(source.stop().success());

            let files = fs::read_dir(source.dir().join("appendonlydir")).unwrap();
            let names = files.map(|file| Path::new("appendonlydir").join(file.unwrap().file_name()));
            let target =
                names.fold(with_aof(to), |builder, name| with_copy_of(builder, &source, name)).start();
            Dump::of(&mut target.client()).assert_same(&expected);
        });
    }
}
