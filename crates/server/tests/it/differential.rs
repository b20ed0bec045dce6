//! Random commands, valid and invalid, must have the same replies, events and outcome as on Redis 8.
//!
//! `SEEDS=500..900` runs other seeds, and `SEEDS=7..8` replays one.

use std::collections::BTreeSet;
use std::ops::Range;

use redoubt_testkit::{Program, RandomCommands, Server, compare_servers};

const STEPS: usize = 1000;

const NOT_GENERATED: [&[&str]; 3] = [
    // Only Valkey has this.
    &["delifeq"],
    // These run inside a script, or before each seed.
    &["dump", "restore", "flushall"],
    // These concern other servers, or one server's internals.
    &["migrate", "restore-asking", "pfdebug", "memory", "object", "lolwut"],
];

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("SEEDS") else { return 0..40 };
    let parsed = text.split_once("..").and_then(|(start, end)| Some(start.parse().ok()?..end.parse().ok()?));
    parsed.expect("SEEDS is a range, such as 0..100")
}

#[test]
fn random_commands_agree_with_redis_8() {
    let [ours, redis] = [Program::Redoubt, Program::Redis8].map(Server::start);
    let differences =
        Vec::from_iter(seeds().filter_map(|seed| compare_servers([&ours, &redis], seed, STEPS).err()));
    assert!(differences.is_empty(), "Redoubt against Redis 8:\n{}", differences.join("\n"));
}

#[test]
fn random_commands_include_every_command_that_reads_or_writes() {
    let generated: BTreeSet<_> = (0..40)
        .flat_map(|seed| RandomCommands::new(seed).take(STEPS).flatten())
        .map(|call| String::from_utf8_lossy(&call.words[0]).to_lowercase())
        .collect();
    let server = Server::start(Program::Redoubt);
    let mut missing =
        ["read", "write"].map(|category| server.client().texts(format!("ACL CAT {category}"))).concat();
    missing.retain(|name| {
        let name = name.split_once('|').map_or(name.as_str(), |(container, _)| container);
        !generated.contains(name) && !NOT_GENERATED.concat().contains(&name)
    });
    assert_eq!(missing, [""; 0]);
}
