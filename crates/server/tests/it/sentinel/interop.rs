//! Our Sentinels and servers among those of Redis and Valkey.

use std::iter::repeat_n;
use std::time::Duration;

use redoubt_testkit::{Program, SentinelGroup, Server};

use super::wait_for_failover;

const TIMEOUT: Duration = Duration::from_secs(3);

fn start(servers: Program, sentinels: &[Program]) -> SentinelGroup {
    SentinelGroup::start(
        repeat_n(Server::builder(servers), 3),
        sentinels.iter().copied().map(Server::builder),
        TIMEOUT,
    )
}

/// Kills the primary, and checks that a replica with its data replaces it and that it returns as a replica.
fn fail_over(group: &mut SentinelGroup) {
    let old = group.settle();
    let mut client = group.servers[old].client();
    client.ok("SET kept 1");
    assert_eq!(client.integer("WAIT 2 0"), 2);
    group.servers[old].kill();
    wait_for_failover(group, old);
    group.servers[old].restart();
    let mut client = group.servers[group.settle()].client();
    assert_eq!(client.text("GET kept"), "1");
    client.ok("SET new 1");
}

/// Two Sentinels of each kind, so that a majority needs both. Only those of kind `leader` can find a quorum.
fn fail_over_in_a_mixed_quorum(servers: Program, peer: Program, leader: Program) {
    let kinds = [Program::Redoubt, Program::Redoubt, peer, peer];
    let mut group = start(servers, &kinds);
    for (sentinel, _) in group.sentinels.iter().zip(kinds).filter(|(_, kind)| *kind != leader) {
        sentinel.client().ok("SENTINEL SET mymaster quorum 5");
    }
    fail_over(&mut group);
    let leaders =
        group.sentinels.iter().zip(kinds).filter(|(sentinel, _)| sentinel.log().contains("+promoted-slave"));
    assert_eq!(leaders.map(|(_, kind)| kind).next_back(), Some(leader));
}

#[test]
fn our_sentinel_leads_with_the_votes_of_real_ones_and_fails_over_real_servers() {
    for peer in Program::PEERS {
        fail_over_in_a_mixed_quorum(peer, peer, Program::Redoubt);
    }
}

#[test]
fn a_real_sentinel_leads_with_the_votes_of_ours_and_fails_over_our_servers() {
    fail_over_in_a_mixed_quorum(Program::Redoubt, Program::Redis8, Program::Redis8);
}

#[test]
fn real_sentinels_fail_over_our_servers() {
    for peer in Program::PEERS {
        fail_over(&mut start(Program::Redoubt, &[peer; 3]));
    }
}

#[test]
fn our_sentinel_takes_over_the_file_of_a_real_one() {
    let mut group = start(Program::Redis7, &[Program::Redis7]);
    let theirs = &mut group.sentinels[0];
    let id = theirs.client().text("SENTINEL MYID");
    theirs.kill();
    let mut ours = Server::builder(Program::Redoubt).sentinel().build();
    let file = std::fs::read_to_string(theirs.config_path()).unwrap();
    std::fs::write(ours.config_path(), format!("{file}\nport {}\n", ours.port())).unwrap();
    ours.restart();
    assert_eq!(ours.client().text("SENTINEL MYID"), id);
    group.sentinels.push(ours);
    let _keeps_its_folder = group.sentinels.remove(0);
    fail_over(&mut group);
}
