//! A server's whole dataset, in a form that is the same for every server that holds the same data.
//!
//! It is read with ordinary commands. It leaves out what may rightly differ between two copies:
//! encodings, access times, and the clocks and read counters of consumer groups.

use std::collections::{BTreeMap, BTreeSet};

use redoubt_resp::{Frame, parse_f64, quote};

use crate::Client;

const DIFFERENCES_SHOWN: usize = 10;
const CHARACTERS_SHOWN: usize = 300;

/// Every key of every database with its type, expiry and value, and every function library.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Dump(BTreeMap<String, Vec<String>>);

/// Panics, naming the keys, unless two servers hold the same data.
#[track_caller]
pub fn assert_same_data(left: &mut Client, right: &mut Client) {
    Dump::of(left).assert_same(&Dump::of(right));
}

/// Joins the data of several shards.
impl FromIterator<Dump> for Dump {
    fn from_iter<I: IntoIterator<Item = Dump>>(shards: I) -> Self {
        Self(shards.into_iter().flat_map(|shard| shard.0).collect())
    }
}

impl Dump {
    /// Reads everything over a RESP2 connection, which is left in database 0. Writes must have stopped.
    pub fn of(client: &mut Client) -> Self {
        let mut dump = Self::default();
        // A cluster replica serves reads only after this; other servers refuse it, harmlessly.
        client.run("READONLY");
        for line in client.text("INFO keyspace").lines() {
            if let Some((db, _)) = line.strip_prefix("db").and_then(|rest| rest.split_once(':')) {
                client.ok(format!("SELECT {db}"));
                dump.read_database(client, db);
            }
        }
        client.ok("SELECT 0");
        for library in client.run("FUNCTION LIST WITHCODE").as_array().unwrap_or_default() {
            let name = format!("library {}", fields(library, &["library_name"]));
            dump.0.insert(name, vec![fields(library, &["library_code"])]);
        }
        dump
    }

    /// How many keys and libraries it holds.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether it holds nothing.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// One line for each key that differs, with the first part of it that does.
    pub fn differences(&self, other: &Self) -> Vec<String> {
        let names: BTreeSet<_> = self.0.keys().chain(other.0.keys()).collect();
        let difference = |name: &String| {
            let [left, right] = [self, other].map(|dump| dump.0.get(name).map_or(&[][..], Vec::as_slice));
            let at = (0..left.len().max(right.len())).find(|&at| left.get(at) != right.get(at))?;
            let [left, right] = [left, right].map(|parts| parts.get(at).map_or("nothing", String::as_str));
            Some(format!("{name}: {left:.CHARACTERS_SHOWN$} against {right:.CHARACTERS_SHOWN$}"))
        };
        names.into_iter().filter_map(difference).collect()
    }

    /// Panics, naming the keys, unless `other` is the same.
    #[track_caller]
    pub fn assert_same(&self, other: &Self) {
        let differences = self.differences(other);
        let shown = differences[..differences.len().min(DIFFERENCES_SHOWN)].join("\n");
        assert!(differences.is_empty(), "{} keys differ:\n{shown}", differences.len());
    }

    fn read_database(&mut self, client: &mut Client, db: &str) {
        let keys = client.run("KEYS *");
        let keys: Vec<_> = items(&keys).iter().map(bytes).collect();
        let kinds = client.pipeline(keys.iter().map(|key| [b"TYPE", *key]));
        let expiries = client.pipeline(keys.iter().map(|key| [b"PEXPIRETIME", *key]));
        let values =
            client.pipeline(keys.iter().zip(&kinds).map(|(key, kind)| read_command(bytes(kind), key)));
        for (((key, kind), expiry), value) in keys.iter().zip(&kinds).zip(&expiries).zip(&values) {
            let mut parts = vec![format!("a {} with expiry {}", show(kind), show(expiry))];
            parts.extend(match bytes(kind) {
                b"none" => continue,
                b"string" => vec![show(value)],
                b"list" => items(value).iter().map(show).collect(),
                b"set" => sorted(items(value).iter().map(show)),
                b"zset" => items(value).chunks(2).map(show_scored).collect(),
                b"hash" => hash_parts(client, key, items(value)),
                _ => stream_parts(value),
            });
            self.0.insert(format!("key {} in database {db}", quote(key)), parts);
        }
    }
}

fn read_command<'a>(kind: &[u8], key: &'a [u8]) -> Vec<&'a [u8]> {
    match kind {
        b"string" | b"none" => vec![b"GET", key],
        b"list" => vec![b"LRANGE", key, b"0", b"-1"],
        b"set" => vec![b"SMEMBERS", key],
        b"zset" => vec![b"ZRANGE", key, b"0", b"-1", b"WITHSCORES"],
        b"hash" => vec![b"HGETALL", key],
        b"stream" => vec![b"XINFO", b"STREAM", key, b"FULL", b"COUNT", b"0"],
        _ => panic!("{} has the unknown type {}", quote(key), quote(kind)),
    }
}

/// Versions spell the same score differently, and some drop the sign of zero.
fn show_scored(pair: &[Frame]) -> String {
    format!("{} scored {:e}", show(&pair[0]), parse_f64(bytes(&pair[1])).expect("a score is a number") + 0.0)
}

fn hash_parts(client: &mut Client, key: &[u8], pairs: &[Frame]) -> Vec<String> {
    let count = (pairs.len() / 2).to_string();
    let mut command = vec![b"HPEXPIRETIME", key, b"FIELDS", count.as_bytes()];
    command.extend(pairs.iter().step_by(2).map(bytes));
    let expiries = client.call(&command);
    let is_unsupported = expiries.as_error().is_some_and(|error| error.starts_with("ERR unknown command"));
    sorted(pairs.chunks(2).enumerate().map(|(index, pair)| {
        let expiry = if is_unsupported { &Frame::Integer(-1) } else { &items(&expiries)[index] };
        format!("{} = {} with expiry {}", show(&pair[0]), show(&pair[1]), show(expiry))
    }))
}

fn stream_parts(info: &Frame) -> Vec<String> {
    let mut parts =
        vec![fields(info, &["length", "last-generated-id", "max-deleted-entry-id", "entries-added"])];
    parts.extend(items(field(info, "entries")).iter().map(show));
    for group in items(field(info, "groups")) {
        parts.push(format!("group {}", fields(group, &["name", "last-delivered-id", "pel-count"])));
        parts.extend(items(field(group, "pending")).iter().map(|pending| {
            let [id, consumer, _, count] = items(pending) else { panic!("{pending:?} is no pending entry") };
            format!("{} delivered {} times to {}", show(id), show(count), show(consumer))
        }));
        let consumers = items(field(group, "consumers")).iter();
        parts.extend(
            consumers.map(|consumer| format!("consumer {}", fields(consumer, &["name", "pel-count"]))),
        );
    }
    parts
}

fn sorted(parts: impl Iterator<Item = String>) -> Vec<String> {
    let mut parts: Vec<_> = parts.collect();
    parts.sort();
    parts
}

fn fields(map: &Frame, names: &[&str]) -> String {
    Vec::from_iter(names.iter().map(|name| format!("{name} {}", show(field(map, name))))).join(", ")
}

fn field<'a>(map: &'a Frame, name: &str) -> &'a Frame {
    map.field(name).unwrap_or_else(|| panic!("{map:?} has no {name}"))
}

fn items(frame: &Frame) -> &[Frame] {
    frame.as_array().unwrap_or_else(|| panic!("{frame:?} is not an array"))
}

fn bytes(frame: &Frame) -> &[u8] {
    frame.as_bytes().unwrap_or_else(|| panic!("{frame:?} is not a string"))
}

fn show(frame: &Frame) -> String {
    match frame {
        Frame::Integer(value) => value.to_string(),
        Frame::Array(items) => format!("[{}]", Vec::from_iter(items.iter().map(show)).join(" ")),
        string => quote(bytes(string)),
    }
}
