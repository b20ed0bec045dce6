//! Snapshots, from the keyspace to bytes and back.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use proptest::prelude::*;
use redoubt_persistence::rdb::{Cause, ReadOptions};
use redoubt_persistence::{Chunk, Format, Header, Loader, SnapshotStream, Wake};
use redoubt_store::{Entry, Keyspace, Scope};

use crate::data::{self, Writer, describe};

/// A waker, and the means to wait for it.
pub fn alarm() -> (Wake, Receiver<()>) {
    let (ring, rung) = channel();
    (Arc::new(move || _ = ring.send(())), rung)
}

fn await_wake(rung: &Receiver<()>) {
    rung.recv_timeout(Duration::from_secs(60)).expect("the loop is woken whenever it can go on");
}

fn start(keyspace: &mut Keyspace, wake: Wake) -> SnapshotStream {
    SnapshotStream::start(keyspace, &Scope::All, Format::Rdb, Header::default(), std::env::temp_dir(), wake)
        .unwrap()
}

fn finish(mut stream: SnapshotStream, keyspace: &mut Keyspace, rung: &Receiver<()>) -> Vec<u8> {
    let mut bytes = Vec::new();
    loop {
        let has_more = stream.pump(keyspace, Duration::ZERO);
        match stream.next_chunk().unwrap() {
            Chunk::Data(chunk) => bytes.extend(chunk),
            Chunk::Pending if has_more => {}
            Chunk::Pending => await_wake(rung),
            Chunk::End => return bytes,
        }
    }
}

/// Removes some of what has expired by `now`, keys and fields, as the server's sweeps do.
fn expire(keyspace: &mut Keyspace, now: u64) {
    let (db, mut due) = (keyspace.db_mut(0), Vec::new());
    db.sweep(now, |entry| due.push(entry.key().to_vec()));
    for key in due {
        let place = db.find(&key).unwrap();
        let fields_left = db.modify(place).collection::<redoubt_store::Hash>().map(|hash| {
            hash.remove_expired(now, 50);
            hash.len()
        });
        if fields_left.is_some_and(|count| count > 0) { db.reschedule(place) } else { drop(db.take(place)) }
    }
}

fn disturb(writer: &mut Writer, keyspace: &mut Keyspace) {
    match writer.rng.u8(..14) {
        0 => keyspace.swap(0, 1),
        1 if writer.rng.bool() => (0..data::DATABASES).for_each(|db| keyspace.flush(db)),
        2 | 3 => expire(keyspace, writer.rng.u64(..1 << 42)),
        4 | 5 => {
            for _ in 0..1500 {
                keyspace.db_mut(0).insert(Entry::string(&writer.rng.u64(..).to_le_bytes(), b"growth", None));
            }
        }
        _ => (0..150).for_each(|_| writer.write(keyspace)),
    }
    keyspace.take_garbage();
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(12))]

    #[test]
    fn a_snapshot_equals_the_data_at_its_start_whatever_happens_meanwhile(seed: u64) {
        let mut writer = Writer::new(seed);
        let mut keyspace = writer.filled(5000);
        let (wake, rung) = alarm();
        let mut running = Vec::new();
        for _ in 0..2 {
            running.push((describe(&keyspace), start(&mut keyspace, wake.clone())));
            for _ in 0..12 {
                disturb(&mut writer, &mut keyspace);
                let (_, stream) = writer.rng.choice(&mut running).unwrap();
                if writer.rng.bool() {
                    stream.pump(&mut keyspace, Duration::ZERO);
                }
            }
        }
        for (expected, stream) in running {
            let (loaded, _) = data::load(&finish(stream, &mut keyspace, &rung)).unwrap();
            prop_assert!(describe(&loaded) == expected);
        }
    }
}

/// 24 MB that do not compress.
fn bulky() -> Keyspace {
    let (mut keyspace, mut value) = (data::empty(), vec![0; 8000]);
    fastrand::fill(&mut value);
    for number in 0..3000_u32 {
        keyspace.db_mut(0).insert(Entry::string(&number.to_le_bytes(), &value, None));
    }
    keyspace
}

#[test]
fn old_values_go_to_disk_when_the_reader_stalls() {
    let (mut keyspace, (wake, rung)) = (bulky(), alarm());
    let mut stream = start(&mut keyspace, wake);
    for number in 0..3000_u32 {
        keyspace.db_mut(0).insert(Entry::string(&number.to_le_bytes(), b"new", None));
    }
    assert!(stream.is_overwhelmed(&keyspace));
    while stream.is_overwhelmed(&keyspace) {
        if !stream.pump(&mut keyspace, Duration::ZERO) {
            await_wake(&rung);
        }
    }
    let (loaded, _) = data::load(&finish(stream, &mut keyspace, &rung)).unwrap();
    assert_eq!(loaded.db(0).entries().filter(|entry| entry.as_string().unwrap().len() == 8000).count(), 3000);
}

#[test]
fn a_measured_stream_states_its_length_before_its_first_byte() {
    let (mut keyspace, (wake, rung)) = (bulky(), alarm());
    let mut stream = start(&mut keyspace, wake);
    stream.measure_first();
    let length = loop {
        let has_more = stream.pump(&mut keyspace, Duration::ZERO);
        match stream.length() {
            Some(length) => break length,
            None if has_more => {}
            None => await_wake(&rung),
        }
    };
    assert_eq!(finish(stream, &mut keyspace, &rung).len() as u64, length);
}

#[test]
fn a_loader_takes_bytes_in_any_pieces_and_reports_a_transfer_that_is_cut_short() {
    let keyspace = Writer::new(2).filled(500);
    let bytes = Format::Rdb.write_keyspace(Vec::new(), &Header::default(), &keyspace).unwrap();
    let transfer = |bytes: &[u8]| {
        let (wake, rung) = alarm();
        let mut loader = Loader::start(data::empty(), ReadOptions::default(), wake).unwrap();
        bytes.chunks(7).for_each(|piece| loader.push(piece));
        assert!(loader.poll().is_none(), "the transfer is not over");
        loader.end();
        await_wake(&rung);
        loader.poll().unwrap().map(|(loaded, _)| describe(&loaded))
    };
    assert!(transfer(&bytes).unwrap() == describe(&keyspace));
    assert!(matches!(transfer(&bytes[..bytes.len() - 1]).unwrap_err().cause, Cause::Truncated));
}
