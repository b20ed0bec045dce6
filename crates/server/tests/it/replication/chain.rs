//! Random writes and faults along a chain: a primary, its replica, and that one's replica.

use super::*;

const ROUNDS: usize = 16;

/// Pops that really wait, each with the write that wakes it.
const BLOCKED: &[(&str, &str)] = &[
    ("BLPOP waited:list 0", "RPUSH waited:list a"),
    ("BLMOVE waited:source moved LEFT RIGHT 0", "RPUSH waited:source a"),
    ("BZPOPMIN waited:zset 0", "ZADD waited:zset 1 a"),
    ("XREADGROUP GROUP group reader BLOCK 0 STREAMS waited:stream >", "XADD waited:stream * a 1"),
];

fn wake_a_blocked_client(primary: &Server, rng: &mut fastrand::Rng) {
    let (mut waiter, mut waker) = (primary.client(), primary.client());
    let (wait, wake) = BLOCKED[rng.usize(..BLOCKED.len())];
    waker.run("XGROUP CREATE waited:stream group $ MKSTREAM");
    waiter.send(wait);
    primary.wait_for_info("blocked_clients", "1");
    waker.run(wake);
    assert!(!waiter.read().is_null());
}

fn disturb(server: &mut Server, rng: &mut fastrand::Rng) {
    match rng.u8(..6) {
        0 => _ = server.client().integer("CLIENT KILL TYPE replica"),
        1 => _ = server.client().integer("CLIENT KILL TYPE master"),
        2 => _ = server.client().run("BGREWRITEAOF"),
        3 => {
            server.client().send("SHUTDOWN NOW FORCE");
            server.wait_for_exit();
            server.restart();
        }
        _ => server.restart(),
    }
}

fn run(seed: u64) {
    println!("seed {seed}; replay it with REDOUBT_SEED={seed}");
    let mut rng = fastrand::Rng::with_seed(seed);
    // A small backlog turns some of the resyncs into full ones.
    let node = ours().set("appendonly", "yes").set("repl-backlog-size", "64kb");
    let primary = node.clone().start();
    let middle = start_replica(node.clone(), &primary);
    let last = start_replica(node, &middle);
    let mut servers = [primary, middle, last];

    let mut commands = RandomCommands::new(seed);
    for round in 0..ROUNDS {
        write_randomly(&mut servers[0].client(), &mut commands, rng.usize(..1000), |_| false);
        wake_a_blocked_client(&servers[0], &mut rng);
        disturb(&mut servers[rng.usize(..3)], &mut rng);
        // A later full sync would hide a divergence.
        if round % 4 == 3 {
            servers.windows(2).for_each(|pair| assert_copies(&pair[0], &pair[1]));
        }
    }

    let expected = redoubt_testkit::Dump::of(&mut servers[0].client());
    assert!(!expected.is_empty());
    for server in &mut servers {
        assert!(!server.log().contains("is stopped"), "a replicated command failed");
        wait_until("the AOF to be whole", || info(server, "aof_rewrite_in_progress") == "0");
    }
    for server in servers.iter_mut().rev() {
        assert!(server.stop().success());
    }
    // With its primary down, each has only its own AOF to go by.
    for server in servers.iter_mut().rev() {
        server.restart();
        expected.assert_same(&redoubt_testkit::Dump::of(&mut server.client()));
    }
}

#[test]
fn all_copies_end_identical_through_dropped_links_restarts_and_aof_reloads() {
    match std::env::var("REDOUBT_SEED") {
        Ok(seed) => run(seed.parse().expect("REDOUBT_SEED is a number")),
        Err(_) => (0..3).for_each(run),
    }
}
