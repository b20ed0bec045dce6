//! The keyspace against a plain model, under random operations.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use fastrand::Rng;
use proptest::prelude::*;
use redoubt_resp::key_slot;

use super::*;
use crate::Entry;

type Contents = BTreeMap<(usize, Vec<u8>), (Vec<u8>, Option<u64>)>;

struct Subject {
    keyspace: Keyspace,
    model: Contents,
    rng: Rng,
}

fn record(contents: &mut Contents, db: usize, entry: &Entry) {
    let value = (entry.as_string().unwrap().to_vec(), entry.expiry());
    assert_eq!(contents.insert((db, entry.key().to_vec()), value), None, "{entry:?} was seen twice");
}

impl Subject {
    fn new(seed: u64) -> Self {
        let partition = if seed.is_multiple_of(2) { Partition::Whole } else { Partition::BySlot };
        Self { keyspace: Keyspace::new(2, partition), model: Contents::new(), rng: Rng::with_seed(seed) }
    }

    /// One random write, which adds a key with `growth` per cent probability. Two tags make slots split too.
    fn write(&mut self, growth: u8) {
        let number = usize::from(self.rng.u8(..8) == 0);
        let key = format!("{{{}}}{}", self.rng.u8(..2), self.rng.u32(..3000)).into_bytes();
        let value = vec![self.rng.u8(..); self.rng.usize(..3)];
        let expiry = self.rng.bool().then(|| self.rng.u64(..1000));
        let (db, name) = (self.keyspace.db_mut(number), (number, key.clone()));
        match (db.find(&key), self.rng.u8(..100) < growth, self.rng.u8(..4)) {
            (_, false, _) => assert_eq!(db.remove(&key).is_some(), self.model.remove(&name).is_some()),
            (Some(place), _, 0) => {
                db.set_expiry(place, expiry);
                self.model.get_mut(&name).unwrap().1 = expiry;
            }
            (Some(place), _, 1) => {
                db.modify(place).string().unwrap().extend(&value);
                self.model.get_mut(&name).unwrap().0.extend(&value);
            }
            (Some(place), _, 2) => {
                db.set_string(place, &value, expiry);
                self.model.insert(name, (value, expiry));
            }
            _ => {
                let old = db.insert(Entry::string(&key, &value, expiry));
                assert_eq!(old.is_some(), self.model.insert(name, (value, expiry)).is_some());
            }
        }
    }

    fn writes(&mut self, count: usize, growth: u8) {
        (0..count).for_each(|_| self.write(growth));
    }

    fn upheaval(&mut self) {
        match (self.rng.u8(..3), self.keyspace.db(0).partition()) {
            (0, _) => {
                let number = self.rng.usize(..2);
                self.keyspace.flush(number);
                self.model.retain(|(db, _), _| *db != number);
            }
            (_, Partition::Whole) => {
                self.keyspace.swap(0, 1);
                self.model =
                    self.model.iter().map(|((db, key), v)| ((1 - db, key.clone()), v.clone())).collect();
            }
            (_, Partition::BySlot) => {
                let slot = key_slot(if self.rng.bool() { b"0" } else { b"1" });
                self.keyspace.flush_slot(slot);
                self.model.retain(|(db, key), _| *db != 0 || key_slot(key) != slot);
            }
        }
        self.keyspace.take_garbage();
    }

    fn assert_matches_model(&self) {
        let mut seen = Contents::new();
        for (number, db) in self.keyspace.dbs().iter().enumerate() {
            db.entries().for_each(|entry| record(&mut seen, number, entry));
            assert!(db.entries().all(|entry| db.find(entry.key()).is_some()));
            assert_eq!(db.len(), db.entries().count());
            assert_eq!(db.expiring(), db.entries().filter_map(Entry::expiry).count());
            assert_eq!(db.timed(), db.expiring());
        }
        assert!(seen == self.model);
    }
}

struct Running {
    id: SnapshotId,
    expected: Contents,
    saved: Contents,
}

impl Running {
    fn start(subject: &mut Subject) -> Self {
        let mut expected = subject.model.clone();
        let mut scope = Scope::All;
        if subject.keyspace.db(0).partition() == Partition::BySlot && subject.rng.bool() {
            scope = Scope::Slots([key_slot(b"1")].into());
            expected.retain(|(db, key), _| *db == 0 && key.starts_with(b"{1}"));
        }
        Self { id: subject.keyspace.start_snapshot(&scope).unwrap(), expected, saved: Contents::new() }
    }

    fn advance(&mut self, subject: &mut Subject) -> Progress {
        subject.keyspace.advance_snapshot(self.id, |db, entry| {
            record(&mut self.saved, db, entry);
            if subject.rng.u8(..200) == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(12))]

    #[test]
    fn a_database_follows_its_model_as_it_grows_and_shrinks(seed: u64) {
        let mut subject = Subject::new(seed);
        for (count, growth) in [(9000, 95), (30_000, 1), (3000, 70)] {
            subject.writes(count, growth);
            if subject.rng.u8(..3) == 0 {
                subject.keyspace.db_mut(0).reserve(subject.rng.usize(..20_000));
            }
            subject.assert_matches_model();
        }
    }

    #[test]
    fn a_snapshot_equals_the_data_at_its_start(seed: u64) {
        let mut subject = Subject::new(seed);
        subject.writes(4000, 100);
        let mut running = [Running::start(&mut subject), Running::start(&mut subject)];
        prop_assert!(subject.keyspace.start_snapshot(&Scope::All).is_none());
        let mut finished = 0;
        while finished < 8 {
            subject.writes(150, if finished % 4 == 3 { 10 } else { 90 });
            let snapshot = &mut running[subject.rng.usize(..2)];
            match subject.rng.u8(..70) {
                0 => subject.upheaval(),
                2 => {
                    let (db, mut cursor) = (subject.keyspace.db_mut(0), 0);
                    while let next @ 1.. = db.reallocate(cursor) {
                        cursor = next;
                    }
                }
                1 => {
                    subject.keyspace.cancel_snapshot(snapshot.id);
                    *snapshot = Running::start(&mut subject);
                }
                _ if snapshot.advance(&mut subject) == Progress::Finished => {
                    prop_assert!(snapshot.saved == snapshot.expected);
                    *snapshot = Running::start(&mut subject);
                    finished += 1;
                }
                _ => {}
            }
        }
        subject.assert_matches_model();
    }

    #[test]
    fn a_scan_sees_every_key_that_stays(seed: u64, growth in prop_oneof![Just(0_u8), Just(100)]) {
        let mut subject = Subject::new(seed);
        subject.writes(if growth == 0 { 9000 } else { 500 }, 100);
        let mut unseen: BTreeSet<_> = (0..50).map(|n| format!("{{{}}}stays{n}", n % 2).into_bytes()).collect();
        for key in &unseen {
            subject.keyspace.db_mut(0).insert(Entry::string(key, b"", None));
        }
        let mut cursor = 0;
        loop {
            cursor = subject.keyspace.db(0).scan(cursor, None, |entry| _ = unseen.remove(entry.key()));
            if cursor == 0 {
                break;
            }
            prop_assert!(cursor < 1 << 53);
            subject.writes(100, growth);
        }
        prop_assert_eq!(unseen, BTreeSet::new());
    }

    #[test]
    fn a_sweep_finds_exactly_what_is_due_and_a_sample_only_candidates(seed: u64) {
        let mut subject = Subject::new(seed);
        for now in [10, 500] {
            subject.writes(3000, 90);
            let db = subject.keyspace.db_mut(0);
            let mut due = BTreeSet::new();
            while !db.sweep(now, |entry| _ = due.insert(entry.key().to_vec())).wrapped {}
            let expected = subject.model.iter().filter(|((db, _), (_, at))| *db == 0 && at.is_some_and(|at| at < now));
            prop_assert_eq!(due, expected.map(|((_, key), _)| key.clone()).collect());

            let mut sampled = Vec::new();
            db.sample(Candidates::Expiring, 20, |entry| sampled.push(entry.expiry()));
            prop_assert!(sampled.len() >= 20 && sampled.iter().all(Option::is_some));
        }
    }
}

#[test]
fn field_expiry_is_counted_apart_from_key_expiry() {
    let (mut keyspace, limits) = (Keyspace::new(1, Partition::Whole), crate::Limits::default());
    let mut hash = crate::Hash::default();
    hash.insert(crate::Field::new(b"field", b"value"), &limits);
    keyspace.db_mut(0).insert(Entry::new(b"key", hash, Some(5)));
    assert!(!keyspace.has_field_expiry());

    let db = keyspace.db_mut(0);
    let place = db.find(b"key").unwrap();
    for expiry in [Some(9), None, Some(7)] {
        db.modify(place).collection::<crate::Hash>().unwrap().set_expiry(b"field", expiry, &limits);
        db.reschedule(place);
        db.set_expiry(place, expiry.xor(Some(5)));
        assert_eq!(db.with_field_expiry(), usize::from(expiry.is_some()));
    }
    db.take(place);
    assert!(!keyspace.has_field_expiry());
}
