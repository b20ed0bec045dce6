//! RDB files, and the payloads of RESTORE.

use crc_fast::CrcAlgorithm;
use redoubt_persistence::rdb::{self, Dialect, ReadOptions};
use redoubt_persistence::{Format, Header, Position, Progress, WriteOptions, dump};
use redoubt_store::{Keyspace, Partition};

use crate::Target;
use crate::engine::Session;

pub const FILE: Target = Target { name: "rdb", check: file, seeds: files };

/// An input is a payload without its checksum, which no fuzzer could guess.
pub const RESTORE: Target = Target { name: "restore", check: restore, seeds: payloads };

const SAMPLES: &[&str] = &[
    "SET text aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa PXAT 9000000000000",
    "SET number 70000",
    "PFADD sketch a b c",
    "RPUSH list a 1 -5000 70000000000",
    "SADD integers 1 2 70000",
    "SADD set a b",
    "ZADD ranking 1 a -inf b 0.5 c",
    "HSET hash a 1 b two",
    "HSET timed a 1 b two",
    "HPEXPIREAT timed 9000000000000 FIELDS 1 a",
    "XADD stream 1-1 a 1",
    "XADD stream 2-1 a 2",
    "XADD stream 3-1 b 3 c 4",
    "XGROUP CREATE stream g 0",
    "XREADGROUP GROUP g c COUNT 2 STREAMS stream >",
    "XDEL stream 1-1",
];

/// For each type, commands that read and change all parts of a value.
const USES: &[(&str, &str)] = &[
    ("string", "PFCOUNT k; PFADD k x; PFMERGE other k; INCR k; APPEND k x; BITCOUNT k"),
    ("list", "LRANGE k 0 -1; LINSERT k BEFORE a b; LSET k -1 x; LREM k 0 1; SORT k ALPHA; RPOP k 3"),
    ("set", "SMEMBERS k; SADD k 5; SADD k x; SRANDMEMBER k -3; SINTER k k; SREM k a 1; SSCAN k 0"),
    ("zset", "ZRANGE k 0 -1 WITHSCORES; ZINCRBY k 1 a; ZRANK k b; GEOPOS k a; ZUNION 2 k k; ZPOPMIN k 2"),
    ("hash", "HGETALL k; HTTL k FIELDS 1 a; HINCRBY k a 1; HRANDFIELD k -3; HPERSIST k FIELDS 1 a; HDEL k b"),
    (
        "stream",
        "XINFO STREAM k FULL; XINFO GROUPS k; XINFO CONSUMERS k g; XREVRANGE k + -; XPENDING k g; \
         XPENDING k g - + 9; XREADGROUP GROUP g c STREAMS k 0; XADD k * a 1; XREADGROUP GROUP g d STREAMS k >; \
         XCLAIM k g d 0 2-1; XAUTOCLAIM k g e 0 0; XACK k g 2-1; XDEL k 3-1; XGROUP DELCONSUMER k g c; \
         XTRIM k MAXLEN 1; XINFO STREAM k FULL",
    ),
];

/// The forms that only other servers write, each after its type's number.
fn foreign_values() -> Vec<Vec<u8>> {
    let ziplist = b"\x14\x14\0\0\0\x0f\0\0\0\x02\0\0\x03one\x05\xc0\x10\x27\xff";
    let listpack = b"\x0c\x0c\0\0\0\x02\0\x81a\x02\x07\x01\xff";
    let timed_listpack = b"\0\0\0\0\0\x08\0\0\x0e\x0e\0\0\0\x03\0\x81a\x02\x07\x01\0\x01\xff";
    let forms: [(&[u8], &[u8]); 12] = [
        (b"\x03", b"\x01\x01a\x031.5"),
        (b"\x09", b"\x07\x01\x01a\x01\0b\xff"),
        (b"\x0a", ziplist),
        (b"\x0b", b"\x0c\x02\0\0\0\x02\0\0\0\x01\0\x02\0"),
        (b"\x0c", ziplist),
        (b"\x0d", ziplist),
        (b"\x0e\x01", ziplist),
        (b"\x10", listpack),
        (b"\x11", listpack),
        (b"\x12\x01\x02", listpack),
        (b"\x14", listpack),
        (b"\x19", timed_listpack),
    ];
    forms.map(|(kind, body)| [kind, body].concat()).into()
}

fn with_samples(write: impl Fn(&Keyspace, WriteOptions) -> Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    Session::with(|session| {
        SAMPLES.iter().for_each(|line| assert_eq!(session.run(line).as_error(), None, "{line}"));
        let options = |dialect| WriteOptions { dialect, checksum: false, ..WriteOptions::default() };
        [Dialect::Redis, Dialect::Valkey]
            .map(|dialect| write(&session.engine.keyspace, options(dialect)))
            .concat()
    })
}

fn files() -> Vec<Vec<u8>> {
    let mut files = with_samples(|keyspace, options| {
        let position = Some(Position { id: "7".repeat(40), offset: 900, db: 3, extra: "epoch=9".into() });
        vec![save(
            keyspace,
            &Header { functions: vec![b"code".into()], position, options, ..Header::default() },
        )]
    });
    let file = |value: Vec<u8>| {
        [b"REDIS0012\xf8\x05", &value[..1], b"\x01k", &value[1..], b"\xff", &[0; 8]].concat()
    };
    files.extend(foreign_values().into_iter().map(file));
    files
}

fn payloads() -> Vec<Vec<u8>> {
    let mut payloads = with_samples(|keyspace, options| {
        let whole = keyspace.db(0).entries().map(|entry| dump::serialize(entry, &options));
        whole.map(|payload| payload[..payload.len() - 8].into()).collect()
    });
    payloads.extend(foreign_values().into_iter().map(|value| [value, vec![12, 0]].concat()));
    payloads.sort();
    payloads
}

fn save(keyspace: &Keyspace, header: &Header) -> Vec<u8> {
    Format::Rdb.write_keyspace(Vec::new(), header, keyspace).expect("memory takes any write")
}

fn load(bytes: &[u8]) -> Result<Keyspace, rdb::Error> {
    let mut keyspace = Keyspace::new(4, Partition::Whole);
    let options = ReadOptions { checksum: false, ..ReadOptions::default() };
    rdb::load(bytes, &mut keyspace, &options, &Progress::default()).map(|_| keyspace)
}

/// What loads can be saved in both formats, and loads again.
fn file(input: &[u8]) -> bool {
    let Ok(keyspace) = load(input) else { return false };
    assert_eq!(load(&save(&keyspace, &Header::default())).expect("our own file loads").len(), keyspace.len());
    Format::Commands
        .write_keyspace(Vec::new(), &Header::default(), &keyspace)
        .expect("memory takes any write");
    true
}

/// A value that is restored can be used, and can be dumped and restored before and after that.
fn restore(input: &[u8]) -> bool {
    let payload = [input, &crc_fast::checksum(CrcAlgorithm::Crc64Redis, input).to_le_bytes()].concat();
    _ = dump::deserialize_functions(&payload);
    Session::with(|session| {
        if session.call(&[b"RESTORE", b"k", b"0", &payload]).as_error().is_some() {
            return false;
        }
        assert_restorable(session);
        let kind = session.run("TYPE k");
        for (_, lines) in USES.iter().filter(|(name, _)| kind.as_str() == Some(name)) {
            lines.split(';').for_each(|line| _ = session.run(line));
        }
        assert_restorable(session);
        true
    })
}

fn assert_restorable(session: &mut Session) {
    if let Some(payload) = session.run("DUMP k").as_bytes() {
        dump::deserialize(payload, b"k", &ReadOptions::default()).expect("our own payload is valid");
    }
}
