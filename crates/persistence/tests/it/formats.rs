//! RDB files and DUMP payloads: what they hold, and what is refused.

use redoubt_persistence::rdb::{self, Dialect, ReadOptions};
use redoubt_persistence::{Format, Header, Position, Progress, WriteOptions, dump};
use redoubt_store::{Entry, Keyspace, UsageClock};

use crate::data::{self, Writer, describe, describe_entry};

fn save(keyspace: &Keyspace, header: &Header) -> Vec<u8> {
    Format::Rdb.write_keyspace(Vec::new(), header, keyspace).unwrap()
}

fn position() -> Position {
    Position { id: "7".repeat(40), offset: 1 << 40, db: 3, extra: "epoch=9".into() }
}

#[test]
fn a_file_has_the_oldest_version_that_holds_its_data() {
    for (field_expiry, dialect, magic) in [
        (false, Dialect::Redis, b"REDIS0010"),
        (false, Dialect::Valkey, b"REDIS0010"),
        (true, Dialect::Redis, b"REDIS0012"),
        (true, Dialect::Valkey, b"VALKEY080"),
    ] {
        let mut writer = Writer::new(5);
        writer.field_expiry = field_expiry;
        let keyspace = writer.filled(1500);
        let bytes = save(
            &keyspace,
            &Header { options: WriteOptions { dialect, ..Default::default() }, ..Default::default() },
        );
        assert_eq!(&bytes[..9], magic);
        assert!(describe(&data::load(&bytes).unwrap().0) == describe(&keyspace));
    }
}

#[test]
fn functions_position_and_idle_times_come_back() {
    let (mut keyspace, clock) = (data::empty(), UsageClock::new(1 << 40, None));
    let mut entry = Entry::string(b"key", b"value", None);
    entry.set_usage(clock.with_idle(5000));
    keyspace.db_mut(0).insert(entry);
    let options = WriteOptions { access: Some(clock), ..Default::default() };
    let header =
        Header { functions: vec![b"code".into()], position: Some(position()), options, ..Default::default() };

    let (mut restored, options) = (data::empty(), ReadOptions { clock, ..Default::default() });
    let loaded =
        rdb::load(&save(&keyspace, &header)[..], &mut restored, &options, &Progress::default()).unwrap();
    assert_eq!((loaded.functions, loaded.position), (header.functions, header.position));
    assert_eq!(clock.idle_of(restored.db(0).get(b"key").unwrap().usage()), 5000);
}

#[test]
fn expired_keys_are_dropped_unless_replicas_may_hold_them() {
    let mut keyspace = data::empty();
    keyspace.db_mut(0).insert(Entry::string(b"old", b"", Some(5)));
    for (position, kept) in [(None, 0), (Some(position()), 1)] {
        let bytes = save(&keyspace, &Header { position, ..Default::default() });
        let (mut restored, options) = (data::empty(), ReadOptions { now: Some(6), ..Default::default() });
        let loaded = rdb::load(&bytes[..], &mut restored, &options, &Progress::default()).unwrap();
        assert_eq!((loaded.expired, restored.len()), (1, kept));
    }
}

#[test]
fn a_payload_restores_its_value_and_is_refused_once_changed() {
    for entry in Writer::new(8).filled(800).db(0).entries() {
        let mut payload = dump::serialize(entry, &WriteOptions::default());
        let mut restored = dump::deserialize(&payload, entry.key(), &ReadOptions::default()).unwrap();
        restored.set_expiry(entry.expiry());
        assert_eq!(describe_entry(&restored), describe_entry(entry));
        payload[0] ^= 1;
        assert!(matches!(
            dump::deserialize(&payload, b"", &ReadOptions::default()),
            Err(dump::Error::Footer)
        ));
    }
    let libraries = [b"one".to_vec(), b"two ".repeat(50)];
    assert_eq!(dump::deserialize_functions(&dump::serialize_functions(&libraries)).unwrap(), libraries);
}

#[test]
fn a_file_that_is_cut_or_changed_anywhere_is_refused() {
    let bytes = save(&Writer::new(4).filled(25), &Header::default());
    // The version's digits are passed over: under an older one there is no checksum to fail.
    for at in (9..bytes.len()).step_by(3) {
        let error = data::load(&bytes[..at]).err().unwrap().to_string();
        assert!(error.contains("cut short"), "{error}");
        let mut changed = bytes.clone();
        changed[at] ^= 1 << (at % 8);
        assert!(data::load(&changed).is_err(), "byte {at}");
    }
}

#[test]
fn each_refusal_names_its_cause() {
    // A module's id: "ReJSON-RL" in six bits a letter, then a version.
    let module = [&b"\x07\x01k\x81"[..], &0x45e2_5238_df91_2c03_u64.to_be_bytes()].concat();
    for (body, cause) in [
        (&module[..], "module type `ReJSON-RL`"),
        (b"\x1c\x01k", "unknown value type 28"),
        (b"\xfe\x20", "uses database 32, but this server has 16"),
        (b"\x00\x01k\x00\x00\x01k\x00\xff\0\0\0\0\0\0\0\0", "a key occurs twice"),
        (b"\x02\x01k\x02\x01a\x01a", "the same member twice"),
        (b"\x01\x01k\x81\x7f\xff\xff\xff\xff\xff\xff\xff\x01a", "cut short"),
        (b"\xfb\x81\x7f\xff\xff\xff\xff\xff\xff\xff\x00\x00\x01k\x00", "cut short"),
        (b"\xff12345678", "CRC error"),
    ] {
        let error = data::load(&[b"REDIS0015", body].concat()).err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
