//! Passwords stay out of what is shown, and a line break in a name stays part of that name.

use redoubt_testkit::{Program, Server, ServerBuilder};

use super::{application, pod};

/// Every password in these tests ends so.
const SECRET: &str = "secret";

fn talkative(builder: ServerBuilder) -> ServerBuilder {
    builder.set("loglevel", "debug").set("slowlog-log-slower-than", 0)
}

/// A reply of any shape, as it is on the wire.
fn reply_to(server: &Server, line: &str) -> String {
    let mut reply = redoubt_resp::Reply::default();
    reply.frame(&server.client().run(line));
    String::from_utf8_lossy(reply.bytes()).into_owned()
}

#[track_caller]
fn assert_discreet(place: &str, text: &str) {
    assert!(!text.contains(SECRET), "{place} shows a password:\n{text}");
}

#[test]
fn no_password_reaches_the_log_monitor_or_slowlog_even_from_a_command_that_fails() {
    let server = talkative(pod("server")).start();
    let (mut monitor, mut client) = (application(&server), server.client());
    monitor.ok("MONITOR");
    let migrate = format!("MIGRATE {} absent 0 1", server.host_and_port());
    for line in [
        "AUTH wrong-secret",
        "AUTH user wrong-secret too-many-secret",
        "HELLO 2 AUTH default wrong-secret",
        "HELLO 9 AUTH default a-secret",
        "HELLO 2 SETNAME 'a b' AUTH default a-secret",
        "HELLO 2 AUTH a-secret",
        "CONFIG SET masterauth a-secret tls-key-file-pass a-secret",
        "CONFIG SET masterauht a-secret",
        "CONFIG SET timeout requirepass a-secret",
        "ACL SETUSER worker on >a-secret",
        "ACL SETUSER worker <other-secret",
        &format!("{migrate} AUTH first-secret AUTH2 user second-secret"),
        &format!("{migrate} AUTH a-secret NONSENSE"),
        "MULTI",
        "AUTH queued-secret",
        "EXEC",
        "AUTH default application-secret",
        "ECHO last",
    ] {
        client.run(line);
    }
    client.send_bytes(b"AUTH \"unbalanced-secret\r\n");
    server.wait_for_log("Protocol error");

    let mut shown = String::new();
    while !shown.contains("last") {
        shown += monitor.read().as_str().unwrap();
    }
    assert!(shown.contains("MIGRATE") && shown.contains("HELLO"), "{shown}");
    assert_discreet("MONITOR", &shown);
    assert!(reply_to(&server, "SLOWLOG GET -1").contains("masterauht"));
    for line in ["SLOWLOG GET -1", "ACL LOG", "ACL LIST", "INFO everything", "CLIENT LIST"] {
        assert_discreet(line, &reply_to(&server, line));
    }
    assert_discreet("the log", &server.log());
}

#[test]
fn a_replica_does_not_log_the_password_that_its_primary_quotes_back() {
    let primary = Server::builder(Program::Redis7).set("rename-command", "AUTH \"\"").start();
    let replica = talkative(Server::builder(Program::Redoubt)).set("masterauth", "a-secret");
    let replica = replica.set("replicaof", primary.host_and_port()).start();
    replica.wait_for_log("Unable to AUTH");
    assert_discreet("the log", &replica.log());
    assert_discreet("INFO", &replica.client().text("INFO everything"));
}

#[test]
fn a_sentinel_keeps_passwords_out_of_its_log_and_events() {
    let primary = Server::start(Program::Redoubt);
    let sentinel = talkative(Server::builder(Program::Redoubt)).sentinel();
    let sentinel = sentinel.set("sentinel monitor", format!("queue {} 1", primary.host_and_port())).start();
    let mut client = sentinel.client();
    client.ok("SENTINEL SET queue auth-pass a-secret");
    client.ok("SENTINEL CONFIG SET sentinel-pass a-secret");
    sentinel.wait_for_log("+set");
    assert_discreet("SENTINEL MASTERS", &reply_to(&sentinel, "SENTINEL MASTERS"));
    assert_discreet("the log", &sentinel.log());
}

#[test]
fn a_bad_line_is_reported_without_its_password() {
    for line in [
        "requirepass two secret",
        "requirepass=secret",
        "masterauth \"open-secret",
        "user a on >a-secret +nonsense",
        "user a on <a-secret",
        "sentinel auth-pass absent a-secret",
        "sentinel sentinel-pass two secret",
    ] {
        let builder = Server::builder(Program::Redoubt).set(line, "");
        let mut server = if line.starts_with("sentinel") { builder.sentinel() } else { builder }.build();
        server.launch();
        assert!(!server.wait_for_exit().success(), "{line}");
        assert_discreet("the log", &server.log());
    }
}

#[test]
fn a_line_break_forges_nothing_in_replies_reports_files_or_the_log() {
    const FORGERY: &str = "x\r\nforged:1\r\n";
    let builder = Server::builder(Program::Redoubt).cluster().set("loglevel", "debug");
    let mut server = builder.start();
    let (mut monitor, mut client) = (server.client(), server.client());
    monitor.ok("MONITOR");
    for line in [
        "?",
        "CLIENT ?",
        "CLIENT SETNAME ?",
        "CLIENT SETINFO LIB-NAME ?",
        "HELLO 2 SETNAME ?",
        "AUTH ? wrong",
        "ACL SETUSER ? on",
        "CONFIG SET ? 1",
        "CONFIG SET failure-domain ?",
        "CONFIG SET masteruser ?",
        "CONFIG SET replica-announce-ip ?",
        "CONFIG SET cluster-announce-hostname ?",
        "CONFIG SET cluster-announce-human-nodename ?",
        "CONFIG SET cluster-announce-ip ?",
        "CLUSTER FORGET ?",
        "EVAL 'return redis.error_reply(ARGV[1])' 0 ?",
        "EVAL 'return redis.status_reply(ARGV[1])' 0 ?",
        "EVAL 'redis.log(redis.LOG_WARNING, ARGV[1]) error(ARGV[1])' 0 ?",
    ] {
        let mut words = redoubt_resp::split_args(line.as_bytes()).unwrap();
        words.iter_mut().filter(|word| *word == b"?").for_each(|word| *word = FORGERY.into());
        client.call(&words);
        assert_eq!(client.text("ECHO next"), "next", "after {line}");
    }
    client.run("ECHO last");
    while !monitor.read().as_str().unwrap().contains("last") {}
    client.ok("CONFIG REWRITE");
    client.ok("CLUSTER SAVECONFIG");

    let reports = ["INFO everything", "CLIENT LIST", "CLUSTER NODES", "CLUSTER INFO", "CLUSTER MEMBERS"];
    let files = [server.config_path(), server.dir().join("nodes.conf")];
    let files = files.map(|path| std::fs::read_to_string(path).unwrap());
    for text in reports.map(|line| client.text(line)).into_iter().chain(files).chain([server.log()]) {
        assert!(!text.split(['\r', '\n']).any(|line| line.starts_with("forged")), "{text}");
    }
    server.restart();
    assert_eq!(server.client().texts("CONFIG GET masteruser")[1], FORGERY);
}
