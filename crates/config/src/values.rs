//! The types of those directives whose values are more than a number or a string.

use std::fmt::{self, Display};

use crate::kinds::{Syntax, WRONG_COUNT, items, not_one_of, one, parse_memory};

/// An enum whose variants are spelt as words in a configuration.
pub trait Named: Copy + 'static {
    /// Every variant.
    const ALL: &'static [Self];

    /// How the variant is spelt.
    fn name(self) -> &'static str;
}

macro_rules! choices {
    ($($(#[$doc:meta])* $type:ident { $first:ident = $first_name:literal $(, $variant:ident = $name:literal)* $(,)? })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub enum $type {
            #[default]
            #[doc = concat!("`", $first_name, "`")]
            $first,
            $(#[doc = concat!("`", $name, "`")] $variant,)*
        }

        impl Named for $type {
            const ALL: &'static [Self] = &[Self::$first $(, Self::$variant)*];

            fn name(self) -> &'static str {
                match self {
                    Self::$first => $first_name,
                    $(Self::$variant => $name,)*
                }
            }
        }

        impl Display for $type {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.write_str(self.name())
            }
        }
    )*};
}

choices! {
    /// What to evict at `maxmemory`.
    MaxmemoryPolicy {
        NoEviction = "noeviction",
        VolatileLru = "volatile-lru",
        VolatileLfu = "volatile-lfu",
        VolatileRandom = "volatile-random",
        VolatileTtl = "volatile-ttl",
        AllKeysLru = "allkeys-lru",
        AllKeysLfu = "allkeys-lfu",
        AllKeysRandom = "allkeys-random",
    }
    /// Whether Redoubt's Sentinels supervise a server: once they reach it, from its start, or never.
    SentinelSupervised { Auto = "auto", Yes = "yes", No = "no" }
    /// When a write is acknowledged: once the primary has it, or once a majority of the shard's copies do.
    Durability { Async = "async", Sync = "sync" }
    /// The least important messages that are logged.
    LogLevel { Notice = "notice", Debug = "debug", Verbose = "verbose", Warning = "warning", Nothing = "nothing" }
    /// How lines of the log are written: as Redis writes them, or for a machine to read.
    LogFormat { Legacy = "legacy", Json = "json", Logfmt = "logfmt" }
    /// When the append-only file is synced to disk.
    AppendFsync { EverySec = "everysec", Always = "always", No = "no" }
    /// Who may use a dangerous feature: nobody, anybody, or clients on this machine.
    Gate { No = "no", Yes = "yes", Local = "local" }
    /// How `oom-score-adj-values` applies: not at all, on top of the inherited score (`yes` too), or in its place.
    OomScoreMode { No = "no", Yes = "yes", Relative = "relative", Absolute = "absolute" }
    /// Whether a TLS client has to show a certificate. With `optional`, one that it shows must be valid.
    TlsClientAuth { Yes = "yes", No = "no", Optional = "optional" }
    /// The channels that a new user may use.
    ChannelsDefault { ResetChannels = "resetchannels", AllChannels = "allchannels" }
    /// Whose snapshot format holds hashes with field expiry.
    FieldExpiryFormat { Redis = "redis", Valkey = "valkey" }
    /// Who votes in a cluster's elections: a committed set of nodes, or the primaries, as in Redis.
    ClusterVoters { Committed = "committed", Primaries = "primaries" }
    /// Only `swapdb` has a replica serve its old data while it loads a full sync.
    DisklessLoad {
        SwapDb = "swapdb",
        Disabled = "disabled",
        OnEmptyDb = "on-empty-db",
        FlushDb = "flushdb",
        FlushBeforeLoad = "flush-before-load",
    }
    /// Whether INGEST may fill the node, and so what clients may do meanwhile: nothing, or read.
    IngestMode { Off = "off", Restore = "restore", Follow = "follow" }
    /// How redirects name a cluster node.
    EndpointType { Ip = "ip", Hostname = "hostname", Unknown = "unknown-endpoint" }
}

impl Gate {
    /// Whether a client passes, given whether it connected over loopback or a Unix socket.
    pub fn admits(self, client_is_local: bool) -> bool {
        self == Self::Yes || (self == Self::Local && client_is_local)
    }
}

/// A host name or address, and a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
}

/// Save once `seconds` have passed and there have been at least `changes` changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavePoint {
    pub seconds: u64,
    pub changes: u64,
}

impl Display for SavePoint {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} {}", self.seconds, self.changes)
    }
}

bitflags::bitflags! {
    /// The keyspace notifications to publish.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct KeyspaceEvents: u16 {
        /// Publish on `__keyspace@<db>__:<key>`.
        const KEYSPACE = 1;
        /// Publish on `__keyevent@<db>__:<event>`.
        const KEYEVENT = 1 << 1;
        const GENERIC = 1 << 2;
        const STRING = 1 << 3;
        const LIST = 1 << 4;
        const SET = 1 << 5;
        const HASH = 1 << 6;
        const SORTED_SET = 1 << 7;
        const EXPIRED = 1 << 8;
        const EVICTED = 1 << 9;
        const STREAM = 1 << 10;
        const MODULE = 1 << 11;
        const KEY_MISS = 1 << 12;
        const NEW = 1 << 13;
        /// What `A` stands for: the classes from `GENERIC` to `MODULE`.
        const ALL = 0b1111_1111_1100;
    }
}

/// `A` comes first, so that it is shown in place of the letters it stands for.
const EVENT_LETTERS: [(u8, KeyspaceEvents); 15] = [
    (b'A', KeyspaceEvents::ALL),
    (b'g', KeyspaceEvents::GENERIC),
    (b'$', KeyspaceEvents::STRING),
    (b'l', KeyspaceEvents::LIST),
    (b's', KeyspaceEvents::SET),
    (b'h', KeyspaceEvents::HASH),
    (b'z', KeyspaceEvents::SORTED_SET),
    (b'x', KeyspaceEvents::EXPIRED),
    (b'e', KeyspaceEvents::EVICTED),
    (b't', KeyspaceEvents::STREAM),
    (b'd', KeyspaceEvents::MODULE),
    (b'n', KeyspaceEvents::NEW),
    (b'K', KeyspaceEvents::KEYSPACE),
    (b'E', KeyspaceEvents::KEYEVENT),
    (b'm', KeyspaceEvents::KEY_MISS),
];

impl Syntax for KeyspaceEvents {
    fn updated(&self, words: &[Vec<u8>]) -> Result<Self, String> {
        let class =
            |letter: &u8| EVENT_LETTERS.iter().find(|(known, _)| known == letter).map(|&(_, class)| class);
        let events: Option<Self> = one(words)?.iter().map(class).collect();
        events.ok_or_else(|| "Invalid event class character. Use 'Ag$lshzxeKEtmdn'.".into())
    }
}

impl Display for KeyspaceEvents {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut left = *self;
        for (letter, class) in EVENT_LETTERS {
            if left.contains(class) {
                left.remove(class);
                write!(formatter, "{}", char::from(letter))?;
            }
        }
        Ok(())
    }
}

bitflags::bitflags! {
    /// The options of the `SHUTDOWN` that a signal stands for.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ShutdownFlags: u8 {
        const SAVE = 1;
        const NOSAVE = 1 << 1;
        const NOW = 1 << 2;
        const FORCE = 1 << 3;
    }
}

impl Syntax for ShutdownFlags {
    fn updated(&self, words: &[Vec<u8>]) -> Result<Self, String> {
        let flag = |word: &str| match word.to_ascii_uppercase().as_str() {
            "DEFAULT" => Some(Self::empty()),
            name => Self::from_name(name),
        };
        let flags: Option<Self> = items(words)?.into_iter().map(flag).collect();
        match flags.filter(|_| !words.is_empty()) {
            Some(flags) if flags.contains(Self::SAVE | Self::NOSAVE) => {
                Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into())
            }
            Some(flags) => Ok(flags),
            None => Err(not_one_of(["default", "save", "nosave", "now", "force"])),
        }
    }
}

impl Display for ShutdownFlags {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.iter_names().map(|(name, _)| name.to_ascii_lowercase()).collect();
        if names.is_empty() { formatter.write_str("default") } else { formatter.write_str(&names.join(" ")) }
    }
}

/// The OOM killer's scores for a primary, a replica and a forked child. The last has no effect, as nothing forks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OomScores(pub [i32; 3]);

impl Syntax for OomScores {
    fn updated(&self, words: &[Vec<u8>]) -> Result<Self, String> {
        let score = |item: &str| item.parse().ok().filter(|score: &i32| (-2000..=2000).contains(score));
        let scores: Option<Vec<_>> = items(words)?.into_iter().map(score).collect();
        let scores =
            scores.ok_or("Invalid oom-score-adj-values, elements must be between -2000 and 2000.")?;
        scores.try_into().map(Self).map_err(|_| WRONG_COUNT.into())
    }
}

impl Display for OomScores {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self([primary, replica, child]) = self;
        write!(formatter, "{primary} {replica} {child}")
    }
}

/// The limit on the memory of all clients together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientsMemory {
    /// A size; 0 is no limit.
    Bytes(u64),
    /// A share of `maxmemory`.
    Percent(u8),
}

impl ClientsMemory {
    /// The limit in bytes; 0 is no limit.
    pub fn bytes(self, maxmemory: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => (u128::from(maxmemory) * u128::from(percent) / 100) as u64,
        }
    }
}

impl Default for ClientsMemory {
    fn default() -> Self {
        Self::Bytes(0)
    }
}

impl Syntax for ClientsMemory {
    fn updated(&self, words: &[Vec<u8>]) -> Result<Self, String> {
        let word = one(words)?;
        let limit = match word.strip_suffix(b"%").map(redoubt_resp::parse_i64) {
            Some(Some(percent @ 0..=100)) => Some(Self::Percent(percent as u8)),
            Some(Some(101..)) => return Err("percentage argument must be less or equal to 100".into()),
            Some(_) => None,
            None => parse_memory(word).map(Self::Bytes),
        };
        limit.ok_or_else(|| "argument must be a memory or percent value".into())
    }
}

impl Display for ClientsMemory {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bytes(bytes) => write!(formatter, "{bytes}"),
            Self::Percent(percent) => write!(formatter, "{percent}%"),
        }
    }
}

/// A client is closed above `hard` bytes of output, or after `soft_seconds` above `soft`. 0 is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputBufferLimit {
    pub hard: u64,
    pub soft: u64,
    pub soft_seconds: u64,
}

impl Display for OutputBufferLimit {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} {} {}", self.hard, self.soft, self.soft_seconds)
    }
}

/// The output limit of each class of client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputBufferLimits {
    pub normal: OutputBufferLimit,
    pub replica: OutputBufferLimit,
    pub pubsub: OutputBufferLimit,
}

impl Syntax for OutputBufferLimits {
    fn updated(&self, words: &[Vec<u8>]) -> Result<Self, String> {
        let items = items(words)?;
        let (groups @ [_, ..], []) = items.as_chunks::<4>() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        let mut limits = *self;
        for [class, hard, soft, seconds] in groups {
            let limit = match class.to_ascii_lowercase().as_str() {
                "normal" => &mut limits.normal,
                "replica" | "slave" => &mut limits.replica,
                "pubsub" => &mut limits.pubsub,
                _ => return Err("Invalid client class specified in buffer limit configuration.".into()),
            };
            let parsed =
                (parse_memory(hard.as_bytes()), parse_memory(soft.as_bytes()), seconds.parse::<u32>());
            let (Some(hard), Some(soft), Ok(seconds)) = parsed else {
                return Err(
                    "Error in hard, soft or soft_seconds setting in buffer limit configuration.".into()
                );
            };
            *limit = OutputBufferLimit { hard, soft, soft_seconds: seconds.into() };
        }
        Ok(limits)
    }

    fn lines(&self) -> Vec<String> {
        let Self { normal, replica, pubsub } = self;
        vec![format!("normal {normal}"), format!("replica {replica}"), format!("pubsub {pubsub}")]
    }
}

impl Display for OutputBufferLimits {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "normal {} slave {} pubsub {}", self.normal, self.replica, self.pubsub)
    }
}
