//! The kinds of word that templates ask for. Each comes from a small range, so that commands meet.

use fastrand::Rng;

const KEY_KINDS: [&str; 9] = ["string", "counter", "list", "hash", "set", "zset", "hll", "geo", "stream"];

const SCRIPTS: [&str; 12] = [
    "return redis.call('GET', KEYS[1])",
    "return redis.pcall('INCRBY', KEYS[1], ARGV[1])",
    "redis.call('RPUSH', KEYS[1], ARGV[1]) return redis.call('LRANGE', KEYS[1], 0, -1)",
    "redis.call('ZADD', KEYS[1], #ARGV[1], ARGV[1]) return redis.call('ZPOPMAX', KEYS[1])",
    "redis.setresp(3) return redis.call('ZRANGE', KEYS[1], 0, 2, 'WITHSCORES')",
    "return {redis.call('HSET', KEYS[1], ARGV[1], 1), redis.call('HGET', KEYS[1], 'none')}",
    "return {redis.call('TYPE', KEYS[1]), redis.call('DEL', KEYS[1])}",
    "return {1, 2.7, 'three', true, false, tonumber(ARGV[1]), 7}",
    "return redis.call('BLPOP', KEYS[1], 0)",
    "return cjson.encode({KEYS[1], #ARGV[1]})",
    "return redis.error_reply('MINE ' .. #ARGV)",
    "return {redis.sha1hex(ARGV[1]), cmsgpack.pack(ARGV), bit.bxor(#ARGV[1], 5)}",
];

/// Payloads differ between servers, so this one stays inside a script.
const DUMP_AND_RESTORE: &str = "local payload = redis.call('DUMP', KEYS[1]) \
    return payload and redis.pcall('RESTORE', KEYS[2], 0, payload, unpack(ARGV))";

/// A word that is out of place almost anywhere. None is a short time or a large size that a server accepts.
pub(super) fn junk(rng: &mut Rng) -> Vec<u8> {
    let words = ["", "junk", "-1", "0", "1.5", "nan", "(", "9223372036854775807", "-9223372036854775808"];
    one_of(rng, &words).into_bytes()
}

fn one_of(rng: &mut Rng, words: &[&str]) -> String {
    words[rng.usize(..words.len())].to_owned()
}

#[derive(Debug)]
pub(super) struct Words {
    pub rng: Rng,
    /// The time part of the latest stream id.
    stream_time: u64,
}

impl Words {
    pub fn new(rng: Rng) -> Self {
        Self { rng, stream_time: 0 }
    }

    pub fn of_kind(&mut self, kind: &str) -> Vec<u8> {
        match kind {
            // The NUL comes last, because Redis's SORT reads no further.
            "value" if self.rng.u8(..12) == 0 => b"\xff\r\n\x00".to_vec(),
            _ => self.text(kind).into_bytes(),
        }
    }

    fn text(&mut self, kind: &str) -> String {
        let rng = &mut self.rng;
        match kind {
            "key" => format!("{}:{}", one_of(rng, &KEY_KINDS), rng.u8(..3)),
            _ if KEY_KINDS.contains(&kind) && rng.u8(..30) == 0 => self.text("key"),
            _ if KEY_KINDS.contains(&kind) => format!("{kind}:{}", rng.u8(..3)),
            // Ranges by member are defined only where all scores are equal, so these keys never mix.
            "lexset" => format!("lexset:{}", rng.u8(..2)),
            "member" | "value" => match rng.u8(..40) {
                0 => String::new(),
                1 => "long".repeat([13, 20, 70][rng.usize(..3)]),
                2 => one_of(rng, &["70000", "-5000000000", "9223372036854775806", "007", "2.5"]),
                3..22 => rng.i8(-3..12).to_string(),
                _ => format!("m{}", rng.u8(..12)),
            },
            "int" => rng.i8(-3..12).to_string(),
            "index" => rng.i8(-8..9).to_string(),
            "count" => rng.u8(..6).to_string(),
            "offset" => rng.u8(..70).to_string(),
            "fraction" => (f64::from(rng.i8(-12..13)) / 4.0).to_string(),
            "score" if rng.u8(..12) == 0 => one_of(rng, &["inf", "-inf", "+inf", "1e3"]),
            "score" => self.text("fraction"),
            "scorebound" => one_of(rng, &["", "", "("]) + &self.text("score"),
            "lexbound" if rng.u8(..4) == 0 => one_of(rng, &["-", "+"]),
            "lexbound" => one_of(rng, &["[", "("]) + &self.text("member"),
            "pattern" => one_of(rng, &["*", "m*", "?", "*1*", "[ls]*:[^0]"]),
            // Far apart, so that GT and LT do not depend on the clock, and never twice the same.
            "seconds" => rng.u64(1_000_000..1_000_000_000).to_string(),
            "millis" => rng.u64(1_000_000_000..1_000_000_000_000).to_string(),
            // SET takes only these: Redis stores a key whose time has passed, and expires it when it likes.
            "later" => one_of(rng, &["4000000000", "4100000000", "4200000000"]),
            "latermillis" => one_of(rng, &["4000000000000", "4100000000499", "4200000000501"]),
            "unixtime" | "unixmillis" if rng.u8(..4) == 0 => "1".to_owned(),
            "unixtime" => self.text("later"),
            "unixmillis" => self.text("latermillis"),
            "bittype" => one_of(rng, &["u1", "i5", "u8", "i16", "u63", "i64"]),
            "longitude" => format!("{:.4}", 13.0 + rng.f64()),
            "latitude" => format!("{:.4}", 38.0 + rng.f64()),
            "group" => format!("g{}", rng.u8(..2)),
            "consumer" => format!("c{}", rng.u8(..3)),
            "newid" => {
                self.stream_time += rng.u64(..2);
                format!("{}-{}", self.stream_time, one_of(rng, &["*", "*", "0", "3"]))
            }
            "id" => format!(
                "{}{}",
                self.stream_time.saturating_sub(rng.u64(..12)),
                one_of(rng, &["", "-0", "-1"])
            ),
            "idbound" => one_of(rng, &["", "("]) + &self.text("id"),
            "script" => one_of(rng, &SCRIPTS),
            "dumpandrestore" => DUMP_AND_RESTORE.to_owned(),
            "library" => format!(
                "#!lua name=library\nredis.register_function('function', function(KEYS, ARGV) {} end)",
                one_of(rng, &SCRIPTS)
            ),
            _ => panic!("a template asks for the unknown kind of word {kind:?}"),
        }
    }
}
