//! Random data of every type, and a plain description of it to compare.

use std::collections::BTreeMap;
use std::fmt::Write;

use fastrand::Rng;
use redoubt_persistence::Progress;
use redoubt_persistence::rdb::{self, ReadOptions};
use redoubt_store::stream::{Group, StreamId};
use redoubt_store::{Collection, Db, End, Entry, Field, Hash, Keyspace, Limits, List, Partition};
use redoubt_store::{Set, SortedSet, Stream, ValueRef};

pub const DATABASES: usize = 16;

pub type Description = BTreeMap<(usize, Vec<u8>), String>;

pub fn empty() -> Keyspace {
    Keyspace::new(DATABASES, Partition::Whole)
}

pub fn load(bytes: &[u8]) -> Result<(Keyspace, rdb::Loaded), rdb::Error> {
    let mut keyspace = empty();
    rdb::load(bytes, &mut keyspace, &ReadOptions::default(), &Progress::default())
        .map(|loaded| (keyspace, loaded))
}

pub fn describe(keyspace: &Keyspace) -> Description {
    let databases = keyspace.dbs().iter().enumerate();
    databases
        .flat_map(|(number, db)| {
            db.entries().map(move |entry| ((number, entry.key().to_vec()), describe_entry(entry)))
        })
        .collect()
}

pub fn describe_entry(entry: &Entry) -> String {
    let text = |bytes: &[u8]| bytes.escape_ascii().to_string();
    let sorted = |mut parts: Vec<String>| {
        parts.sort_unstable();
        parts
    };
    let parts = match entry.value() {
        ValueRef::String(bytes) => vec![text(bytes)],
        ValueRef::List(list) => list.iter().map(text).collect(),
        ValueRef::Set(set) => sorted(set.iter().map(|member| text(&member)).collect()),
        ValueRef::SortedSet(set) => {
            set.iter().map(|(member, score)| format!("{} {score}", text(member))).collect()
        }
        ValueRef::Hash(hash) => sorted(
            hash.iter()
                .map(|field| format!("{} {} {:?}", text(field.name), text(field.value), field.expiry))
                .collect(),
        ),
        ValueRef::Stream(stream) => vec![describe_stream(stream)],
    };
    format!("{} {:?} {}", entry.value().type_name(), entry.expiry(), parts.join("\n"))
}

fn describe_stream(stream: &Stream) -> String {
    let mut out = format!("{:?}", stream.log().history());
    for entry in stream.log().iter() {
        write!(out, "\n{} {:?}", entry.id, entry.fields.collect::<Vec<_>>()).unwrap();
    }
    for (name, group) in stream.groups() {
        let pending: Vec<_> = group.pending(StreamId::MIN).collect();
        write!(out, "\n{name:?} {} {:?} {pending:?}", group.last_delivered, group.entries_read).unwrap();
        for one in group.consumers() {
            write!(out, "\n{:?} {} {:?}", one.name(), one.seen_at, one.active_at).unwrap();
        }
    }
    out
}

/// Makes random changes. A key's first letter fixes its type, and each type has one key that grows large.
pub struct Writer {
    pub rng: Rng,
    pub field_expiry: bool,
    limits: Limits,
}

impl Writer {
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), field_expiry: seed.is_multiple_of(2), limits: Limits::default() }
    }

    pub fn filled(&mut self, writes: usize) -> Keyspace {
        let mut keyspace = empty();
        (0..writes).for_each(|_| self.write(&mut keyspace));
        keyspace
    }

    pub fn write(&mut self, keyspace: &mut Keyspace) {
        let db = keyspace.db_mut(usize::from(self.rng.u8(..6) == 0));
        let kind = *self.rng.choice(b"sssssslehzx").unwrap();
        let number = if kind != b's' && self.rng.bool() { 0 } else { self.rng.u32(1..4000) };
        let key = format!("{}{number}", char::from(kind)).into_bytes();
        match (self.rng.u8(..10), db.find(&key)) {
            (0, Some(place)) if number > 0 => drop(db.take(place)),
            (1, Some(place)) if number > 0 => db.set_expiry(place, self.expiry()),
            _ if kind == b's' => drop(db.insert(Entry::string(&key, &self.word(), self.expiry()))),
            _ => (0..if number == 0 { 8 } else { 1 }).for_each(|_| self.change_collection(db, kind, &key)),
        }
    }

    fn change_collection(&mut self, db: &mut Db, kind: u8, key: &[u8]) {
        let (word, other, limits) = (self.word(), self.word(), self.limits);
        let expiry = self.expiry().filter(|_| self.field_expiry);
        match kind {
            b'l' => change(db, key, |list: &mut List| {
                list.push(if self.rng.bool() { End::Head } else { End::Tail }, &word, &limits);
                list.set(self.rng.usize(..list.len()), &other, &limits);
            }),
            b'e' => change(db, key, |set: &mut Set| {
                set.remove(&other);
                set.insert(&word, &limits);
            }),
            b'h' => change(db, key, |hash: &mut Hash| {
                hash.remove(&other);
                hash.insert(Field { name: &word, value: &other, expiry }, &limits);
            }),
            b'z' => change(db, key, |set: &mut SortedSet| {
                let score = [1.0, -0.1, 1e300, f64::INFINITY, self.rng.i16(..).into()][self.rng.usize(..5)];
                set.remove(&other);
                set.insert(&word, score, &limits);
            }),
            _ => change(db, key, |stream| self.change_stream(stream, &word)),
        }
    }

    fn change_stream(&mut self, stream: &mut Stream, word: &[u8]) {
        let last = stream.log().history().last_id;
        let id = StreamId::new(last.ms + self.rng.u64(1..100_000), self.rng.u64(..3) * (u64::MAX / 2));
        let fields = [(&b"name"[..], word), (word, &b"17"[..])];
        stream
            .log_mut()
            .append(id, fields[..self.rng.usize(1..=2)].iter().copied(), Default::default())
            .unwrap();
        let (group, consumer) = ([self.rng.u8(..2)], [self.rng.u8(..3)]);
        match self.rng.u8(..6) {
            0 => drop(stream.log_mut().remove(last)),
            1 => drop(stream.create_group(&group, Group::new(last, self.rng.bool().then_some(1)))),
            2 | 3 => {
                if let Some((group, _)) = stream.group_mut(&group) {
                    group.create_consumer(&consumer, self.rng.u64(..1 << 42), self.expiry());
                    group.assign(id, &consumer, self.rng.u64(..1 << 42), self.rng.u64(..9));
                }
            }
            _ => {}
        }
    }

    fn word(&mut self) -> Vec<u8> {
        match self.rng.u16(..1000) {
            0 => b"long ".repeat(self.rng.usize(..9000)),
            1..300 => (self.rng.i64(..) >> self.rng.u8(..64)).to_string().into_bytes(),
            300..400 => vec![self.rng.u8(..); self.rng.usize(..90)],
            _ => format!("w{}", self.rng.u32(..3000)).into_bytes(),
        }
    }

    fn expiry(&mut self) -> Option<u64> {
        (self.rng.u8(..4) == 0).then(|| self.rng.u64(1..1 << 42))
    }
}

fn change<T: Collection>(db: &mut Db, key: &[u8], change: impl FnOnce(&mut T)) {
    let place = db.find(key).unwrap_or_else(|| db.add(db.spot(key), Entry::new(key, T::default(), None)));
    change(db.modify(place).collection().unwrap());
    db.reschedule(place);
}
