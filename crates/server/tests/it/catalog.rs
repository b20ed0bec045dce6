//! What clients and exporters read about the server itself, beside Redis 8.

use std::collections::BTreeMap;

use redoubt_resp::glob_match;
use redoubt_testkit::{Frame, Program, Server};

/// Patterns for the commands that came after Redis 7.4, and those that manage modules.
const LEFT_OUT: &str = "ar* hotkeys* increx trimslots xackdel xcfgset xdelex xidmprecord xnack \
    cluster|migration cluster|syncslots module|load module|loadex module|unload";

/// Parts of the names of INFO's fields that came after Redis 8.2.
const NEWER: &str = "active_clients _shared _unshared slot_migration_ consecutive_failures keys_active \
    processing_events avg_pipeline slowlog_commands tls_cert";

/// Parts of the names of INFO's fields about what we do not have: a C toolchain, jemalloc, `fork`, modules,
/// I/O threads, and the details of Redis's own loops and buffers.
const INTERNALS: &str = "redis_git redis_build gcc atomicvar monotonic_clock listener allocator_ rss_overhead \
    defrag _cow_ module io_thread eventloop_ reply_buffer rehashing full_sync_buffer peak_time on_nokey \
    stale_perc sanitizations";

/// For each command and subcommand: its arity, flags, key positions, ACL categories and keys' access.
fn catalog(program: Program) -> BTreeMap<String, String> {
    let server = Server::start(program);
    let mut commands = server.client().run("COMMAND").as_array().unwrap().to_vec();
    let mut catalog = BTreeMap::new();
    while let Some(command) = commands.pop() {
        let [name, arity, flags, first, last, step, categories, _tips, specs, subcommands] =
            command.as_array().unwrap()
        else {
            panic!("{command:?} does not describe a command");
        };
        let numbers = [arity, first, last, step].map(|number| number.as_integer().unwrap());
        let access = specs.as_array().unwrap().iter().map(|spec| labels(spec.field("flags").unwrap()));
        let name = name.as_str().unwrap();
        // More of CLUSTER answers during a load here, so that a node can be observed.
        let flags =
            labels(flags).replace("loading,", if name.starts_with("cluster|") { "" } else { "loading," });
        // As in 7.4, a server that is full still takes subscribers.
        let flags = if flags.contains("pubsub") { flags.replace("denyoom,", "") } else { flags };
        let facts = format!("{numbers:?} {flags} {} {:?}", labels(categories), Vec::from_iter(access));
        catalog.insert(name.into(), facts);
        commands.extend_from_slice(subcommands.as_array().unwrap());
    }
    catalog
}

fn labels(list: &Frame) -> String {
    let mut labels = Vec::from_iter(list.as_array().unwrap().iter().filter_map(Frame::as_str));
    labels.sort_unstable();
    labels.join(",")
}

#[test]
fn every_command_of_redis_is_declared_as_redis_declares_it() {
    let (ours, theirs) = (catalog(Program::Redoubt), catalog(Program::Redis8));
    let is_left_out =
        |name: &str| LEFT_OUT.split(' ').any(|pattern| glob_match(pattern.as_bytes(), name.as_bytes()));
    let built_in = theirs.iter().filter(|(name, facts)| !is_left_out(name) && !facts.contains("module"));
    let differences = built_in.filter(|&(name, facts)| ours.get(name) != Some(facts)).map(|(name, facts)| {
        format!(
            "{name}\n  Redis   {facts}\n  Redoubt {}\n",
            ours.get(name).map_or("lacks it", String::as_str)
        )
    });
    let differences = String::from_iter(differences);
    assert!(differences.is_empty(), "{differences}");
}

#[test]
fn info_has_the_fields_of_redis() {
    let [ours, theirs] = [Program::Redoubt, Program::Redis8].map(|program| {
        let info = Server::start(program).client().text("INFO default");
        Vec::from_iter(info.lines().filter_map(|line| Some(line.split_once(':')?.0.to_owned())))
    });
    let is_left_out =
        |field: &str| INTERNALS.split(' ').chain(NEWER.split(' ')).any(|part| field.contains(part));
    let missing = Vec::from_iter(theirs.iter().filter(|field| !ours.contains(field) && !is_left_out(field)));
    assert!(missing.is_empty(), "{missing:?}");
}
