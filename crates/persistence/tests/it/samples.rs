//! Public sample files, compared with another project's reading of them.
//!
//! They are the `cases` folder of <https://github.com/HDT3213/rdb>, looked for in `$RDB_SAMPLES` and then
//! in `../shared/rdb-samples`.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use redoubt_store::stream::{Group, StreamId};
use redoubt_store::{Entry, Stream, ValueRef};
use serde_json::{Map, Value, json};

use crate::data;

#[test]
fn the_public_samples_load_with_the_right_values() {
    let beside = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/rdb-samples");
    let folder = std::env::var_os("RDB_SAMPLES").map_or(beside, PathBuf::from);
    let Ok(files) = fs::read_dir(&folder) else {
        return eprintln!("skipped: there are no samples in {}", folder.display());
    };
    let mut compared = 0;
    for path in files.map(|file| file.unwrap().path()).filter(|path| path.extension() == Some("rdb".as_ref()))
    {
        let outcome = data::load(&fs::read(&path).unwrap());
        if path.ends_with("zipmap_big_len.rdb") {
            // Redis and Valkey refuse it too.
            assert!(outcome.err().unwrap().to_string().contains("malformed"));
            continue;
        }
        let (keyspace, loaded) = outcome.unwrap_or_else(|error| panic!("{}: {error}", path.display()));
        let Ok(reading) = fs::read(path.with_extension("json")) else { continue };
        let mut found = BTreeMap::new();
        for (number, db) in keyspace.dbs().iter().enumerate() {
            found.extend(db.entries().map(|entry| ((number as u64, text(entry.key())), entry)));
        }
        for record in serde_json::from_slice::<Vec<Value>>(&reading).unwrap() {
            let key = record["key"].as_str().unwrap();
            match record["type"].as_str().unwrap() {
                "aux" => assert_eq!(loaded.field(key), record["value"].as_str()),
                "functions" => assert_eq!(text(&loaded.functions[0]), record["functionsLua"]),
                _ => compare(found.remove(&(record["db"].as_u64().unwrap(), key.into())).unwrap(), &record),
            }
        }
        assert!(found.is_empty(), "{}: {found:?}", path.display());
        compared += 1;
    }
    assert!(compared > 30);
}

/// Go's JSON has a replacement character for each byte that is not UTF-8.
fn text(bytes: &[u8]) -> String {
    bytes
        .utf8_chunks()
        .map(|chunk| chunk.valid().to_owned() + &"\u{fffd}".repeat(chunk.invalid().len()))
        .collect()
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn compare(entry: &Entry, record: &Value) {
    let expiry = record["expiration"].as_str().map(|time| time.parse::<jiff::Timestamp>().unwrap());
    assert_eq!(entry.expiry(), expiry.map(|time| time.as_millisecond() as u64));
    assert_eq!(entry.value().type_name(), record["type"]);
    match entry.value() {
        ValueRef::String(bytes) => assert_eq!(text(bytes), record["value"]),
        ValueRef::List(list) => assert_eq!(Value::from_iter(list.iter().map(text)), record["values"]),
        ValueRef::Set(set) => {
            assert_eq!(set.len(), items(&record["members"]).count());
            assert!(
                items(&record["members"]).all(|member| set.contains(member.as_str().unwrap().as_bytes()))
            );
        }
        ValueRef::SortedSet(set) => {
            assert_eq!(set.len(), items(&record["entries"]).count());
            for item in items(&record["entries"]) {
                assert_eq!(set.score(item["member"].as_str().unwrap().as_bytes()), item["score"].as_f64());
            }
        }
        ValueRef::Hash(hash) => {
            let fields = hash.iter().map(|field| (text(field.name), text(field.value)));
            assert_eq!(Value::from_iter(fields), record["hash"]);
            for field in hash.iter() {
                assert_eq!(
                    field.expiry,
                    record["expire"][text(field.name)].as_u64().filter(|&time| time != 0)
                );
            }
        }
        ValueRef::Stream(stream) => compare_stream(stream, record),
    }
}

fn compare_stream(stream: &Stream, record: &Value) {
    let found = stream.log().iter().map(|entry| {
        let fields: Map<_, _> = entry.fields.map(|(name, value)| (text(name), text(value).into())).collect();
        json!({"id": entry.id.to_string(), "fields": fields, "deleted": false})
    });
    let messages = items(&record["entries"]).flat_map(|node| items(&node["msgs"]));
    let live = messages.filter(|message| message["deleted"] == false).cloned();
    assert_eq!(Value::from_iter(found), Value::from_iter(live));
    assert_eq!(stream.log().history().last_id.to_string(), record["lastId"]);
    assert_eq!(stream.group_count(), items(&record["groups"]).count());
    for group in items(&record["groups"]) {
        compare_group(stream.group(group["name"].as_str().unwrap().as_bytes()).unwrap(), group);
    }
}

fn compare_group(group: &Group, record: &Value) {
    assert_eq!(group.last_delivered.to_string(), record["lastId"]);
    let pending = group.pending(StreamId::MIN).map(|(id, delivery)| {
        json!({"id": id.to_string(), "deliveryTime": delivery.delivered_at, "deliveryCount": delivery.count})
    });
    assert!(pending.eq(items(&record["pending"]).cloned()));
    assert_eq!(group.consumer_count(), items(&record["consumers"]).count());
    for (consumer, record) in group.consumers().zip(items(&record["consumers"])) {
        assert_eq!(text(consumer.name()), record["name"]);
        assert_eq!(
            (consumer.seen_at, consumer.active_at),
            (record["seenTime"].as_u64().unwrap(), record["activeTime"].as_u64())
        );
        assert!(
            consumer
                .pending(StreamId::MIN)
                .map(|id| json!(id.to_string()))
                .eq(items(&record["pending"]).cloned())
        );
    }
}
