//! What a replica hears from its primary, and the record that a copy keeps in its AOF.

use std::time::Duration;

use redoubt_replication::{Address, Disk, Durability, Inbound, PromotionKind, Replication, Settings};

use crate::{Target, lines, owned};

pub const LINK: Target = Target {
    name: "primary-link",
    check: link,
    seeds: || {
        let (id, mark) = ("a".repeat(40), "e".repeat(40));
        let greeting = "+PONG\r\n+OK\r\n-ERR no\r\n+OK redoubt member=a node=b\r\n";
        owned([
            format!("{greeting}+FULLRESYNC {id} 90\r\n\n$3\r\nrdbstream"),
            format!(
                "{greeting}+FENCE 2.f\r\n+FULLRESYNC {id} 7 {MARKER}\r\n$EOF:{mark}\r\nrdb{mark}redoubt-term:{MARKER}"
            ),
            format!("{greeting}-ERR unknown\r\n$1\r\nrstream"),
        ])
    },
};

pub const RECORD: Target = Target {
    name: "copy-record",
    check: record,
    seeds: || owned([format!("1,3.ab,0,{MARKER}"), "7,1.0,1,0.0".into()]),
};

const MARKER: &str = "2.f/c/1/=1:a/=2:b/-3:c/+4:c";
const NOW: Duration = Duration::from_secs(1);

fn start() -> Replication {
    Replication::new(Settings { durability: Durability::Sync, ..Settings::default() }, 1)
}

/// A node must be able to stand as primary, and its record must read back.
fn assert_sound(mut node: Replication) {
    node.promote(NOW, PromotionKind::Failover);
    for now in [NOW, 100 * NOW] {
        node.advance_durability(now, Disk::Absent);
        node.tick(now);
    }
    let mut restarted = start();
    restarted.restore_record(node.record());
    assert_eq!(restarted.record(), node.record());
}

/// No bytes from a primary leave its replica unsound. Each line of the stream is offered as a marker.
fn link(mut input: &[u8]) -> bool {
    let mut replica = start();
    replica.follow(NOW, Address::new("127.0.0.1", 6379));
    replica.link_connected(NOW);
    loop {
        replica.advance_durability(NOW, Disk::Absent);
        let taken = match replica.receive(NOW, input) {
            Inbound::Blocked => break,
            Inbound::Consumed(len) | Inbound::Snapshot(len) => len,
            Inbound::SnapshotEnd { consumed, .. } => {
                replica.snapshot_loaded(NOW);
                consumed
            }
            Inbound::Stream => {
                lines(input).for_each(|line| _ = replica.take_marker(&[b"PING", line]));
                replica.applied(NOW, input);
                input.len()
            }
        };
        input = &input[taken..];
    }
    let is_linked = replica.is_linked();
    assert_sound(replica);
    is_linked
}

/// Nor does any record.
fn record(input: &[u8]) -> bool {
    let (mut node, text) = (start(), String::from_utf8_lossy(input));
    node.restore_record(&text);
    let is_taken = node.record() == text;
    assert_sound(node);
    is_taken
}
