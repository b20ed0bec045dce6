//! What replies alone do not show: effects and waiting.

use crate::testing::Bench;
use crate::{ClientKind, Peer};

#[test]
fn an_append_is_replicated_with_its_id_and_the_length_it_left() {
    let mut bench = Bench::new();
    bench.engine.config.stream_node_max_entries = 2;
    bench.expect(&[
        ("XADD s 1-* a b", "1-0"),
        ("XADD s 1-* a b", "1-1"),
        ("XADD s MAXLEN ~ 2 1-* a b", "1-2"),
    ]);
    bench.effects();
    let id = bench.run("XADD s MAXLEN ~ 1 LIMIT 9 * a b");
    bench.expect(&[("XTRIM s MINID ~ 2", "0"), ("XTRIM s MINID 2", "1")]);
    assert_eq!(bench.effects(), format!("[XADD s MAXLEN 2 {id} a b] [XTRIM s MAXLEN 1]"));
}

#[test]
fn replaying_the_effects_rebuilds_groups_exactly() {
    let (mut primary, mut replica) = (Bench::new(), Bench::new());
    // Only a primary's delivery times stand when they are ahead of this engine's own clock.
    replica.client = replica.engine.connect(ClientKind::Primary, Peer::Internal);
    let appends = (1..=6).map(|id| format!("XADD s {id} a b"));
    let lines = [
        "XGROUP CREATE s g 0",
        "XGROUP CREATE s capped $ ENTRIESREAD 99",
        "XREADGROUP GROUP g ann COUNT 4 STREAMS s >",
        "XREADGROUP GROUP g bob COUNT 1 NOACK STREAMS s >",
        "XDEL s 2 4",
        "XREADGROUP GROUP g ann STREAMS s 0",
        "XCLAIM s g cy 0 1 2 IDLE 5000000",
        "XCLAIM s g di 0 6 FORCE LASTID 6",
        "XAUTOCLAIM s g ed 1000000 0",
        "XAUTOCLAIM s g idle 99999999 0",
    ];
    for line in appends.chain(lines.map(String::from)) {
        assert!(!primary.run(&line).starts_with('-'), "{line}");
        let effects = primary.effects();
        effects
            .split(['[', ']'])
            .filter(|line| !line.trim().is_empty())
            .for_each(|line| _ = replica.run(line));
        // When a consumer was last seen is each server's own knowledge.
        let [ours, theirs] = [&mut primary, &mut replica].map(|bench| {
            let full = bench.run("XINFO STREAM s FULL");
            let words = Vec::from_iter(full.split(' '));
            let shared = words.windows(2).filter(|pair| !pair[0].ends_with("-time"));
            Vec::from_iter(shared.map(|pair| pair[1].to_owned()))
        });
        assert_eq!(ours, theirs, "after {line}");
    }
    assert_eq!(replica.run("XPENDING s g"), "[3 1-0 6-0 [[ann 1] [di 1] [ed 1]]]");
}

#[test]
fn waiting_consumers_are_served_in_turn_and_plain_readers_all_at_once() {
    let mut bench = Bench::new();
    let [first, second, reader] = [(); 3].map(|()| bench.connect());
    bench.run("XGROUP CREATE s g $ MKSTREAM");
    bench.run_as(first, "XREADGROUP GROUP g first BLOCK 0 STREAMS s >");
    bench.run_as(second, "XREADGROUP GROUP g second BLOCK 0 STREAMS s >");
    bench.run_as(reader, "XREAD BLOCK 0 STREAMS other s $ $");
    bench.run("XADD s 1 a b");
    let served = "[[s [[1-0 [a b]]]]]";
    assert_eq!([first, second, reader].map(|client| bench.output(client)), [served, "", served]);
    bench.run("DEL s");
    assert!(bench.output(second).starts_with("-NOGROUP"));
}
