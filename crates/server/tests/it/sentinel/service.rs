//! What a Sentinel offers besides failover: its commands, scripts and host names.

use std::fs::{self, Permissions};
use std::iter::repeat_n;
use std::os::unix::fs::PermissionsExt;

use redoubt_testkit::{Program, SentinelGroup, Server, wait_until};

use super::{FOREVER, wait_for_failover};

#[test]
fn a_sentinel_has_its_own_commands_and_no_data() {
    let (first, second) = (Server::start(Program::Redoubt), Server::start(Program::Redoubt));
    let mut sentinel = Server::builder(Program::Redoubt).sentinel().start();
    let mut client = sentinel.client();
    assert!(client.error("GET key").starts_with("ERR unknown command"));
    assert!(client.error("PUBLISH news hello").starts_with("ERR Only HELLO messages"));
    assert!(first.client().error("SENTINEL MASTERS").starts_with("ERR unknown command"));
    assert_eq!(client.info("redis_mode").as_deref(), Some("sentinel"));
    client.ok(format!("SENTINEL MONITOR first {} 1", first.host_and_port()));
    client.ok(format!("SENTINEL MONITOR second {} 1", second.host_and_port()));
    let id = client.text("SENTINEL MYID");

    sentinel.restart();
    let mut client = sentinel.client();
    assert_eq!(client.text("SENTINEL MYID"), id);
    let role = client.run("ROLE");
    assert_eq!(role.as_array().unwrap()[1].as_array().unwrap().len(), 2);
    assert_eq!(client.texts("SENTINEL GET-MASTER-ADDR-BY-NAME second").join(" "), second.host_and_port());

    let supervision = || second.client().info("supervision").unwrap();
    wait_until("the Sentinel to reach the server", || supervision() == "primary");
    wait_until("the Sentinel to know it", || {
        client.run("SENTINEL MASTER second").field("runid").unwrap().as_str() != Some("")
    });
    client.ok("SENTINEL REMOVE second");
    wait_until("the server to be released", || supervision() == "none");
}

#[test]
fn a_sentinel_that_cannot_start_names_the_line() {
    let mut sentinel =
        Server::builder(Program::Redoubt).sentinel().set("sentinel auth-pass other", "hunter2").build();
    sentinel.launch();
    assert!(!sentinel.wait_for_exit().success());
    let log = sentinel.log();
    assert!(log.contains("line 4") && log.contains("No such master") && !log.contains("hunter2"), "{log}");
}

#[test]
fn scripts_hear_of_a_failover() {
    let sentinel = Server::builder(Program::Redoubt).set("sentinel deny-scripts-reconfig", "no");
    let mut group = SentinelGroup::start(repeat_n(Server::builder(Program::Redoubt), 2), [sentinel], FOREVER);
    let (script, heard) = (group.sentinels[0].dir().join("script"), group.sentinels[0].dir().join("heard"));
    fs::write(&script, format!("#!/bin/sh\necho \"$@\" >> {heard:?}\n")).unwrap();
    fs::set_permissions(&script, Permissions::from_mode(0o755)).unwrap();
    let options = format!("notification-script {script:?} client-reconfig-script {script:?}");
    group.sentinels[0].client().ok(format!("SENTINEL SET mymaster {options}"));

    group.servers[0].kill();
    let ends = [0, 1].map(|index| group.servers[index].host_and_port()).join(" ");
    wait_until("both scripts to run", || {
        let heard = fs::read_to_string(&heard).unwrap_or_default();
        [format!("+switch-master mymaster {ends}"), format!("mymaster leader start {ends}")]
            .iter()
            .all(|line| heard.contains(line))
    });
}

#[test]
fn servers_that_announce_host_names_are_failed_over_and_announced_by_name() {
    let server = Server::builder(Program::Redoubt).set("replica-announce-ip", "localhost");
    let sentinel = Server::builder(Program::Redoubt)
        .set("sentinel resolve-hostnames", "yes")
        .set("sentinel announce-hostnames", "yes");
    let mut group = SentinelGroup::start(repeat_n(server, 2), [sentinel], FOREVER);
    group.servers[0].kill();
    wait_for_failover(&group, 0);
    assert_eq!(SentinelGroup::field(&group.sentinels[0], "ip"), "localhost");
    group.servers[0].restart();
    assert_eq!(group.settle(), 1);
}
