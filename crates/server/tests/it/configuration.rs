//! Configuration files, passwords and users, across restarts.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::process::Command;

use redoubt_config::{Config, Directive};
use redoubt_resp::glob_match;
use redoubt_testkit::{Client, Ports, Process, Program, Server, peer_path, wait_for};
use tempfile::TempDir;

const STOCK_VERSIONS: [&str; 4] = ["redis6", "redis7", "redis8", "valkey8"];

fn stock_file(version: &str, name: &str) -> String {
    fs::read_to_string(peer_path("configs").join(version).join(name)).unwrap()
}

/// Starts a server from a file. Only where it listens and writes is overridden, since tests share the machine.
fn with_server_from(text: &str, options: &[&str], check: impl FnOnce(&mut Client)) {
    let (folder, ports) = (TempDir::new().unwrap(), Ports::claim(1));
    let address = SocketAddr::from(([127, 0, 0, 1], ports.first()));
    fs::write(folder.path().join("stock.conf"), text).unwrap();
    let log = folder.path().join("log");
    let output = || File::options().create(true).append(true).open(&log).unwrap();
    let mut command = Command::new(Program::Redoubt.path());
    command.current_dir(&folder).arg("stock.conf").args(options).stdout(output()).stderr(output());
    command.args(["--bind", "127.0.0.1", "--port", &address.port().to_string(), "--pidfile", "pid", "--dir"]);
    command.arg(folder.path());
    let mut process = Process::spawn(command).unwrap();
    check(&mut wait_for("the server answers", || {
        assert_eq!(process.exit_status(), None, "{}", fs::read_to_string(&log).unwrap());
        let mut client = Client::connect(address).ok()?;
        (client.run("PING").as_str() == Some("PONG")).then_some(client)
    }));
}

#[test]
fn each_stock_redis_conf_starts_a_server() {
    for version in STOCK_VERSIONS {
        let text = stock_file(version, "redis.conf");
        for text in [format!("\u{feff}{}", text.replace('\n', "\r\n")), text] {
            with_server_from(&text, &[], |client| {
                client.ok("SET key value");
                assert!(client.info("config_file").unwrap().ends_with("/stock.conf"), "{version}");
            });
        }
    }
}

#[test]
fn each_stock_sentinel_conf_starts_a_sentinel() {
    let primary = Server::start(Program::Redoubt);
    for version in STOCK_VERSIONS {
        // The file names port 6379, which is not this test's to dial.
        let text = stock_file(version, "sentinel.conf").replace("127.0.0.1 6379", &primary.host_and_port());
        with_server_from(&text, &["--sentinel"], |client| {
            let address = client.texts("SENTINEL GET-MASTER-ADDR-BY-NAME mymaster").join(" ");
            assert_eq!(address, primary.host_and_port(), "{version}");
        });
    }
}

#[test]
fn directives_without_effect_are_listed_once_in_the_log() {
    let builder = Server::builder(Program::Redoubt).set("io-threads", 4).set("activerehashing", "yes");
    let server = builder.set("IO-THREADS", 2).start();
    server.client().ok("CONFIG SET dynamic-hz no");
    server.client().ok("CONFIG SET dynamic-hz yes activerehashing no");
    server.wait_for_log("dynamic-hz is accepted but has no effect");
    let log = server.log();
    assert!(log.contains("have no effect: activerehashing, io-threads\n"), "{log}");
    assert_eq!(["io-threads", "activerehashing", "dynamic-hz"].map(|name| log.matches(name).count()), [1; 3]);
}

#[test]
fn the_manual_names_every_directive_that_is_not_as_in_redis() {
    let manual = include_str!("../../../../docs/configuration.md");
    let (with_effect, without_effect) = manual.split_once("## Directives that are refused").unwrap();
    let names = |text: &str, name: &str| {
        text.split('`').skip(1).step_by(2).any(|pattern| glob_match(pattern.as_bytes(), name.as_bytes()))
    };
    let redis = Server::start(Program::Redis8);
    let (mut redis, defaults) = (redis.client(), Config::default());
    // The test kit gives these a value of its own.
    let overridden = ["bind", "port", "dir", "save", "enable-debug-command"];
    let is_undocumented = |directive: &&Directive| {
        let name = directive.name();
        let theirs = redis.texts(format!("CONFIG GET {name}")).pop().map(String::into_bytes);
        match directive.has_effect() {
            true if names(without_effect, name) => true,
            true => {
                theirs != Some(directive.value(&defaults))
                    && !names(with_effect, name)
                    && !overridden.contains(&name)
            }
            false => !names(without_effect, name),
        }
    };
    assert_eq!(
        Directive::all().iter().filter(is_undocumented).map(Directive::name).collect::<Vec<_>>(),
        [""; 0]
    );
}

#[test]
fn a_bad_line_stops_the_start_with_its_place_and_remedy() {
    for (directive, value, expected) in [
        ("maxmemroy", "1gb", "did you mean 'maxmemory'?"),
        ("sentinel", "moniter group 127.0.0.1 1 1", "Did you mean 'monitor'?"),
        ("user", "ann on >hunter2 +gte", "the rule '+gte': Unknown command"),
    ] {
        let builder = Server::builder(Program::Redoubt).set(directive, value);
        let mut server = if directive == "sentinel" { builder.sentinel() } else { builder }.build();
        server.launch();
        assert!(!server.wait_for_exit().success());
        let (log, lines) = (server.log(), fs::read_to_string(server.config_path()).unwrap().lines().count());
        assert!(log.contains(&format!("{}, line {lines}: ", server.config_path().display())), "{log}");
        assert!(log.contains(expected) && !log.contains("hunter2"), "{log}");
    }
}

#[test]
fn a_rewrite_brings_directives_and_users_through_a_restart() {
    for state_file in ["\"\"", "state.conf"] {
        let builder = Server::builder(Program::Redoubt).set("state-file", state_file);
        let mut server = builder.set("user", "ann on >a ~* +@all").set("user", "bob on >b +ping").start();
        let mut client = server.client();
        client.ok("CONFIG SET maxmemory 1gb notify-keyspace-events KEA");
        client.ok("ACL SETUSER ann -set \"(+set ~it's:*)\"");
        assert_eq!(client.integer("ACL DELUSER bob"), 1);
        client.ok("CONFIG REWRITE");

        server.restart();
        let mut client = server.client();
        assert_eq!(client.texts("CONFIG GET maxmemory")[1], "1073741824");
        assert!(client.error("AUTH bob b").starts_with("WRONGPASS"));
        client.ok("AUTH ann a");
        client.ok("SET \"it's:mine\" 1");
        assert!(client.error("SET other 1").starts_with("NOPERM"));
    }
}

#[test]
fn a_rotated_password_file_outranks_a_saved_default_user() {
    let builder = Server::builder(Program::Redoubt).set("password-file", "now").file("now", "first\n");
    let mut server = builder.set("previous-password-file", "before").set("state-file", "state.conf").start();
    let mut client = server.client();
    assert!(client.error("GET key").starts_with("NOAUTH"));
    client.ok("AUTH first");
    client.ok("ACL SETUSER default -flushall");
    client.ok("CONFIG REWRITE");

    fs::write(server.dir().join("now"), "third").unwrap();
    fs::write(server.dir().join("before"), "second").unwrap();
    server.restart();
    let mut client = server.client();
    assert!(client.error("AUTH first").starts_with("WRONGPASS"));
    client.ok("AUTH second");
    client.ok("AUTH third");
    assert!(client.error("FLUSHALL").starts_with("NOPERM"));
}

#[test]
fn loading_the_acl_file_is_all_or_nothing_and_closes_only_deleted_users() {
    let users = "\u{feff}# staff\r\nuser ann on >a\"b +@all\r\nUSER\tbob on >b +@all\r\n";
    let builder = Server::builder(Program::Redoubt).password("admin").set("aclfile", "users.acl");
    let server = builder.file("users.acl", users).start();
    let [mut admin, mut ann, mut bob] = [(); 3].map(|()| server.client());
    assert_eq!(ann.call(&["AUTH", "ann", "a\"b"]).as_str(), Some("OK"));
    bob.ok("AUTH bob b");

    fs::write(server.dir().join("users.acl"), "user ann on +ping\nuser cy on +nonsense").unwrap();
    assert!(admin.error("ACL LOAD").contains("users.acl, line 2"));
    assert_eq!(bob.text("ECHO here"), "here");

    fs::write(server.dir().join("users.acl"), "user ann on +ping").unwrap();
    admin.ok("ACL LOAD");
    assert_eq!(ann.text("PING"), "PONG");
    assert!(ann.error("ECHO here").starts_with("NOPERM"));
    assert!(bob.try_run("PING").is_err());
    assert!(Client::connect(server.address()).unwrap().error("PING").starts_with("NOAUTH"));
}
