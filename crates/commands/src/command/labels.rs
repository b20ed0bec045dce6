//! What a command is labelled with: flags, ACL categories and a group.

use super::Command;

bitflags::bitflags! {
    /// How a command behaves, and when it may run. COMMAND reports the names in lower case.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        /// May take more memory, so it is refused above `maxmemory`.
        const DENYOOM = 1 << 2;
        /// Also keeps it from MONITOR.
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        /// Allowed while the data is loading.
        const LOADING = 1 << 7;
        /// Allowed on a replica that must not serve stale data.
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        /// Served in an importing slot without ASKING.
        const ASKING = 1 << 11;
        const FAST = 1 << 12;
        const NO_AUTH = 1 << 13;
        const NO_MANDATORY_KEYS = 1 << 14;
        const NO_ASYNC_LOADING = 1 << 15;
        const NO_MULTI = 1 << 16;
        /// Allowed while a script is busy.
        const ALLOW_BUSY = 1 << 17;

        /// Not a write, but it may add to the replication stream, so a pause holds it.
        const MAY_REPLICATE = 1 << 24;
        /// Needs `enable-debug-command`.
        const PROTECTED = 1 << 25;
        /// A Sentinel has it too.
        const SENTINEL = 1 << 26;
        /// Runs at once inside MULTI.
        const UNQUEUED = 1 << 27;
        /// Allowed while a RESP2 client is subscribed.
        const SUBSCRIBED = 1 << 28;
    }
}

impl Flags {
    /// The flags that Redis's COMMAND has a name for.
    pub fn reported(self) -> Self {
        self & Self::from_bits_truncate(Self::MAY_REPLICATE.bits() - 1)
    }
}

bitflags::bitflags! {
    /// ACL categories. Rules spell the names in lower case.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }
}

impl Categories {
    /// The categories that a command has by its flags and its group.
    pub(super) fn implied(command: &Command) -> Self {
        let Command { flags, group, .. } = *command;
        let by_flag = [
            (Flags::WRITE, Self::WRITE),
            (Flags::READONLY, if group == Group::Scripting { Self::empty() } else { Self::READ }),
            (Flags::ADMIN, Self::ADMIN | Self::DANGEROUS),
            (Flags::PUBSUB, Self::PUBSUB),
            (Flags::BLOCKING, Self::BLOCKING),
        ];
        let speed = if flags.contains(Flags::FAST) { Self::FAST } else { Self::SLOW };
        let implied =
            by_flag.into_iter().filter(|&(flag, _)| flags.contains(flag)).map(|(_, category)| category);
        // SORT and WAIT name their own kinds, and a container leaves that to its subcommands.
        let has_kind = !(command.categories - Self::DANGEROUS).is_empty() || !command.subcommands.is_empty();
        implied.collect::<Self>() | speed | if has_kind { Self::empty() } else { group.describe().1 }
    }
}

/// The part of the manual that a command belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    Bitmap,
    Cluster,
    Connection,
    Generic,
    Geo,
    Hash,
    HyperLogLog,
    List,
    PubSub,
    Scripting,
    Sentinel,
    Server,
    Set,
    SortedSet,
    Stream,
    String,
    Transactions,
}

impl Group {
    /// The name in COMMAND DOCS.
    pub fn name(self) -> &'static str {
        self.describe().0
    }

    fn describe(self) -> (&'static str, Categories) {
        match self {
            Self::Bitmap => ("bitmap", Categories::BITMAP),
            Self::Cluster => ("cluster", Categories::empty()),
            Self::Connection => ("connection", Categories::CONNECTION),
            Self::Generic => ("generic", Categories::KEYSPACE),
            Self::Geo => ("geo", Categories::GEO),
            Self::Hash => ("hash", Categories::HASH),
            Self::HyperLogLog => ("hyperloglog", Categories::HYPERLOGLOG),
            Self::List => ("list", Categories::LIST),
            Self::PubSub => ("pubsub", Categories::empty()),
            Self::Scripting => ("scripting", Categories::SCRIPTING),
            Self::Sentinel => ("sentinel", Categories::empty()),
            Self::Server => ("server", Categories::empty()),
            Self::Set => ("set", Categories::SET),
            Self::SortedSet => ("sorted-set", Categories::SORTEDSET),
            Self::Stream => ("stream", Categories::STREAM),
            Self::String => ("string", Categories::STRING),
            Self::Transactions => ("transactions", Categories::TRANSACTION),
        }
    }
}
