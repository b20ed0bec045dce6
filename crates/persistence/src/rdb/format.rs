//! The numbers of the RDB format: versions, opcodes and value types.

/// The family of servers that a file is for. They store the expiry of hash fields differently.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Dialect {
    /// Redis 7.4 and later.
    #[default]
    Redis,
    /// Valkey 9 and later.
    Valkey,
}

/// A version of the format. Redis numbers its versions below 80, and Valkey its own from there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub(crate) u16);

impl Version {
    /// The newest version that every supported peer loads.
    pub const COMMON: Self = Self(10);
    const FIRST_OF_VALKEY: Self = Self(80);

    /// The oldest version that holds data with, or without, field expiry.
    pub(crate) fn holding(field_expiry: bool, dialect: Dialect) -> Self {
        match (field_expiry, dialect) {
            (false, _) => Self::COMMON,
            (true, Dialect::Redis) => Self(12),
            (true, Dialect::Valkey) => Self::FIRST_OF_VALKEY,
        }
    }

    /// Its number.
    pub fn number(self) -> u16 {
        self.0
    }

    /// Whose table of types and opcodes applies.
    pub(crate) fn dialect(self) -> Dialect {
        if self < Self::FIRST_OF_VALKEY { Dialect::Redis } else { Dialect::Valkey }
    }

    pub(crate) fn has_checksum(self) -> bool {
        self.0 >= 5
    }

    /// The nine bytes that a file starts with.
    pub(crate) fn magic(self) -> String {
        match self.dialect() {
            Dialect::Redis => format!("REDIS{:04}", self.0),
            Dialect::Valkey => format!("VALKEY{:03}", self.0),
        }
    }

    pub(crate) fn from_magic(magic: &[u8]) -> Option<Self> {
        let digits = magic.strip_prefix(b"REDIS").or(magic.strip_prefix(b"VALKEY"))?;
        let version = Self(str::from_utf8(digits).ok()?.parse().ok()?);
        (version.0 > 0 && version.magic().as_bytes() == magic).then_some(version)
    }
}

/// Whether a file that starts with `start` is an RDB rather than a log of commands.
pub(crate) fn has_magic(start: &[u8]) -> bool {
    start.starts_with(b"REDIS") || start.starts_with(b"VALKEY")
}

/// Records other than keys.
pub(crate) mod opcode {
    /// Redis: modules' metadata for the next key. Valkey: a slot import in progress.
    pub const DIALECT_SPECIFIC: u8 = 243;
    pub const SLOT_SIZES: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const PRERELEASE_FUNCTION: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const DATABASE_SIZE: u8 = 251;
    pub const EXPIRY_MS: u8 = 252;
    pub const EXPIRY_SECONDS: u8 = 253;
    pub const SELECT: u8 = 254;
    pub const END: u8 = 255;
}

/// The types of values. Up to 21 both dialects agree.
pub(crate) mod kind {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const SORTED_SET_TEXT: u8 = 3;
    pub const HASH: u8 = 4;
    pub const SORTED_SET: u8 = 5;
    pub const PRERELEASE_MODULE: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const SORTED_SET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_OF_ZIPLISTS: u8 = 14;
    pub const STREAM: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const SORTED_SET_LISTPACK: u8 = 17;
    pub const LIST_OF_LISTPACKS: u8 = 18;
    pub const STREAM_WITH_HISTORY: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_WITH_ACTIVITY: u8 = 21;
    pub const VALKEY_EXPIRING_HASH: u8 = 22;
    pub const REDIS_EXPIRING_HASH: u8 = 24;
    pub const REDIS_EXPIRING_HASH_LISTPACK: u8 = 25;
    pub const REDIS_STREAM_WITH_PRODUCERS: u8 = 26;
    pub const REDIS_STREAM_WITH_RELEASED: u8 = 27;
}

/// The first byte of a length holds its form in the top two bits; these are the longer forms.
pub(crate) mod prefix {
    pub const LENGTH_14: u8 = 0x40;
    pub const LENGTH_32: u8 = 0x80;
    pub const LENGTH_64: u8 = 0x81;
    pub const INTEGER_8: u8 = 0xc0;
    pub const INTEGER_16: u8 = 0xc1;
    pub const INTEGER_32: u8 = 0xc2;
    pub const LZF: u8 = 0xc3;
}

/// The names of the AUX fields that we read.
pub(crate) mod aux {
    pub const REPLICATION_ID: &str = "repl-id";
    pub const REPLICATION_OFFSET: &str = "repl-offset";
    pub const REPLICATION_DB: &str = "repl-stream-db";
    pub const REPLICATION_EXTRA: &str = "redoubt-repl";
    /// When each consumer of the next stream was last active, which version 10 has no place for.
    pub const CONSUMER_ACTIVITY: &str = "redoubt-consumer-activity";
}
