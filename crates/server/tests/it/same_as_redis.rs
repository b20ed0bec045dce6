//! Long runs on one key beside Redis 8, for states that short mixed sequences never reach.

use fastrand::Rng;
use redoubt_testkit::{Client, Frame, Program, Server};

struct Pair {
    clients: [Client; 2],
    _servers: [Server; 2],
}

impl Pair {
    fn start() -> Self {
        let servers = [Program::Redoubt, Program::Redis8]
            .map(|program| Server::builder(program).set("stream-node-max-entries", 4).start());
        Self { clients: servers.each_ref().map(Server::client), _servers: servers }
    }

    #[track_caller]
    fn run(&mut self, line: &str) -> Frame {
        let [ours, theirs] = self.clients.each_mut().map(|client| client.run(line));
        assert_eq!(ours, theirs, "in reply to {line}");
        ours
    }
}

#[test]
fn a_hyperloglog_has_the_same_bytes_from_sparse_to_dense() {
    let (mut pair, mut rng) = (Pair::start(), Rng::with_seed(1));
    for _ in 0..400 {
        let (key, batch) = (rng.u8(..3), rng.usize(..60));
        let elements = String::from_iter((0..batch).map(|_| format!(" {:x}", rng.u128(..) >> rng.u8(..120))));
        pair.run(&format!("PFADD {key}{elements}"));
        pair.run(&format!("PFCOUNT {} {}", rng.u8(..3), ["", "0", "1 2"][rng.usize(..3)]));
        pair.run(&format!("GET {key}"));
        if rng.u8(..8) == 0 {
            for line in ["DEL union", &format!("PFMERGE union {key} {}", rng.u8(..3)), "GET union"] {
                pair.run(line);
            }
        }
    }
    assert_eq!(pair.run("PFDEBUG ENCODING 0").as_str(), Some("dense"));
}

#[test]
fn searches_all_over_the_map_find_the_same_places_in_the_same_order() {
    let (mut pair, mut rng) = (Pair::start(), Rng::with_seed(2));
    // Crowded towards the date line and the poles, where cells wrap and narrow.
    let point = |rng: &mut Rng| {
        let [longitude, latitude] = [180.0, 85.05].map(|edge| edge * (rng.f64() * 7.0).sin());
        format!("{longitude} {latitude}")
    };
    for member in 0..600 {
        pair.run(&format!("GEOADD map {} {member}", point(&mut rng)));
    }
    let mut found = 0;
    for _ in 0..600 {
        let [a, b] = [(); 2].map(|()| 40_000_f64.powf(rng.f64().sqrt()));
        let shape = if rng.bool() { format!("BYRADIUS {a} km") } else { format!("BYBOX {a} {b} mi") };
        let options =
            ["", "COUNT 3 ANY", "COUNT 5 WITHDIST", "COUNT 4 DESC WITHCOORD WITHHASH"][rng.usize(..4)];
        let places = pair.run(&format!("GEOSEARCH map FROMLONLAT {} {shape} {options}", point(&mut rng)));
        found += places.as_array().unwrap().len();
    }
    assert!(found > 1000, "only {found} places were found");
}

#[test]
fn a_group_lags_by_the_same_count_through_trims_and_deletions() {
    let (mut pair, mut rng) = (Pair::start(), Rng::with_seed(3));
    for _ in 0..60 {
        pair.run("DEL s");
        pair.run("XGROUP CREATE s g 0 MKSTREAM");
        for step in 1..40 {
            let (id, count, consumer) = (rng.u8(..=step), rng.u8(1..4), rng.u8(..2));
            pair.run(&match rng.u8(..16) {
                0..7 => format!("XADD s {step}-* a b"),
                7..10 => format!("XREADGROUP GROUP g {consumer} COUNT {count} STREAMS s >"),
                10 => format!("XDEL s {id}"),
                11 => format!("XTRIM s MINID {id}"),
                12 => format!("XGROUP SETID s g {id}"),
                13 => format!("XAUTOCLAIM s g {consumer} 0 {id} COUNT {count}"),
                14 => format!("XREADGROUP GROUP g {consumer} STREAMS s {id}"),
                _ => format!("XTRIM s MAXLEN ~ {count}"),
            });
            pair.run("XINFO GROUPS s");
            pair.run("XPENDING s g");
        }
    }
}
