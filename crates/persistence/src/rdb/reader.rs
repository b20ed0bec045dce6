//! Reads an RDB record by record.

use std::io::Read;

use redoubt_store::stream::ChunkLimits;
use redoubt_store::{Entry, Limits, UsageClock};

use super::decode::{self, Decoder};
use super::format::{aux, opcode};
use super::input::Input;
use super::{Cause, Dialect, Error, Version};

/// How to turn stored values into entries.
#[derive(Clone, Debug)]
pub struct ReadOptions {
    /// How many databases there are.
    pub databases: usize,
    /// Up to what size collections are packed.
    pub limits: Limits,
    /// How large a stream's chunks are.
    pub stream_limits: ChunkLimits,
    /// Stamps each entry with its last use or frequency.
    pub clock: UsageClock,
    /// Keys and fields that expired before this time are left out. With `None`, all are kept. So they are in
    /// data that has a replication position: replicas hold them too, and must be told of their removal.
    pub now: Option<u64>,
    /// Whether to verify the checksum, if the input has one.
    pub checksum: bool,
}

impl Default for ReadOptions {
    fn default() -> Self {
        let (limits, stream_limits, clock) = Default::default();
        Self { databases: 16, limits, stream_limits, clock, now: None, checksum: true }
    }
}

impl ReadOptions {
    pub(super) fn has_expired(&self, expiry: Option<u64>) -> bool {
        expiry.zip(self.now).is_some_and(|(expiry, now)| expiry < now)
    }
}

/// One record of an RDB.
#[derive(Debug)]
pub enum Item {
    /// A key and its value.
    Entry {
        /// The number of its database.
        db: usize,
        /// The key, value and expiry.
        entry: Entry,
    },
    /// How many keys a database is said to have.
    Size {
        /// The number of the database.
        db: usize,
        /// The claim, which nothing has checked.
        keys: u64,
    },
    /// A named piece of metadata.
    Aux {
        /// Its name.
        name: String,
        /// Its value.
        value: Vec<u8>,
    },
    /// The source code of a function library.
    Function(Vec<u8>),
}

/// Reads the records of an RDB. Nothing that it yields is proven intact until it has yielded `None`.
pub struct Reader<R> {
    input: Input<R>,
    version: Version,
    options: ReadOptions,
    db: usize,
    key: Vec<u8>,
    is_in_value: bool,
    expired: u64,
    /// The time to count expired keys by, even if they are kept.
    now: Option<u64>,
    is_finished: bool,
}

/// What the records before a key say about it.
#[derive(Default)]
struct Attributes {
    expiry: Option<u64>,
    usage: Option<u32>,
    activity: Vec<u8>,
}

impl<R: Read> Reader<R> {
    /// Reads the first bytes, which state the version.
    pub fn new(source: R, options: ReadOptions) -> Result<Self, Error> {
        let mut input = Input::new(source, usize::MAX);
        let version = input.bytes(9).and_then(|magic| Version::from_magic(magic).ok_or(Cause::Magic));
        let version = version.map_err(|cause| Error { cause, at: 0, key: None })?;
        Ok(Self {
            input,
            version,
            now: options.now,
            options,
            db: 0,
            key: Vec::new(),
            is_in_value: false,
            expired: 0,
            is_finished: false,
        })
    }

    /// The version of the input.
    pub fn version(&self) -> Version {
        self.version
    }

    /// How many bytes have been read. At the end, this is the RDB's length.
    pub fn offset(&self) -> u64 {
        self.input.offset()
    }

    /// How many keys had expired.
    pub fn expired(&self) -> u64 {
        self.expired
    }

    /// The next record, or `None` once the end has been reached and the checksum verified.
    #[inline]
    pub fn next_item(&mut self) -> Result<Option<Item>, Error> {
        self.read_item().map_err(|cause| Error {
            cause,
            at: self.offset(),
            key: self.is_in_value.then(|| self.key.clone()),
        })
    }

    #[inline]
    fn read_item(&mut self) -> Result<Option<Item>, Cause> {
        let mut next = Attributes::default();
        while !self.is_finished {
            let (input, clock) = (&mut self.input, self.options.clock);
            match input.byte()? {
                opcode::EXPIRY_MS => next.expiry = Some(input.time()?.max(0) as u64),
                opcode::EXPIRY_SECONDS => {
                    next.expiry = Some(u64::from(u32::from_le_bytes(input.array()?)) * 1000)
                }
                opcode::IDLE => {
                    next.usage = Some(clock.with_idle(input.length()?)).filter(|_| !clock.tracks_frequency())
                }
                opcode::FREQUENCY => {
                    next.usage =
                        Some(clock.with_frequency(input.byte()?)).filter(|_| clock.tracks_frequency());
                }
                opcode::SELECT => {
                    let (db, databases) = (input.length()?, self.options.databases);
                    let known = usize::try_from(db).ok().filter(|&db| db < databases);
                    self.db = known.ok_or(Cause::Database { db, databases })?;
                }
                opcode::DATABASE_SIZE => {
                    let (keys, _expiring) = (input.length()?, input.length()?);
                    return Ok(Some(Item::Size { db: self.db, keys }));
                }
                opcode::SLOT_SIZES => self.skip_lengths(3)?,
                opcode::AUX => {
                    let name = String::from_utf8_lossy(input.string()?).into_owned();
                    let value = input.string()?.to_vec();
                    if name == aux::REPLICATION_ID {
                        self.options.now = None;
                    }
                    if name != aux::CONSUMER_ACTIVITY {
                        return Ok(Some(Item::Aux { name, value }));
                    }
                    next.activity = value;
                }
                opcode::FUNCTION => return Ok(Some(Item::Function(input.string()?.to_vec()))),
                opcode::PRERELEASE_FUNCTION => {
                    return Err(Cause::Unsupported("functions from a prerelease of Redis 7"));
                }
                opcode::MODULE_AUX => return Err(decode::module(input.length()?)),
                opcode::DIALECT_SPECIFIC if self.version.dialect() == Dialect::Valkey => {
                    let _import_name = input.string()?;
                    let slot_ranges = input.length()?;
                    self.skip_lengths(slot_ranges.saturating_mul(2))?;
                }
                opcode::DIALECT_SPECIFIC if self.version.number() >= 13 => {
                    return Err(Cause::Unsupported("a module's metadata for a key"));
                }
                opcode::END => self.finish()?,
                kind => {
                    if let Some(entry) = self.read_entry(kind, std::mem::take(&mut next))? {
                        return Ok(Some(Item::Entry { db: self.db, entry }));
                    }
                }
            }
        }
        Ok(None)
    }

    #[inline]
    fn read_entry(&mut self, kind: u8, attributes: Attributes) -> Result<Option<Entry>, Cause> {
        let Attributes { expiry, usage, activity } = attributes;
        self.input.string_into(&mut self.key)?;
        self.is_in_value = true;
        let mut decoder = Decoder { input: &mut self.input, version: self.version, options: &self.options };
        let mut entry = decoder.entry(kind, &self.key, expiry, &activity)?;
        self.is_in_value = false;
        self.expired += u64::from(expiry.zip(self.now).is_some_and(|(expiry, now)| expiry < now));
        if self.options.has_expired(expiry) {
            return Ok(None);
        }
        if let Some(entry) = &mut entry {
            entry.set_usage(usage.unwrap_or_else(|| self.options.clock.fresh()));
        }
        Ok(entry)
    }

    fn skip_lengths(&mut self, count: u64) -> Result<(), Cause> {
        (0..count).try_for_each(|_| self.input.length().map(drop))
    }

    fn finish(&mut self) -> Result<(), Cause> {
        if self.version.has_checksum() {
            let computed = self.input.checksum();
            let stated = u64::from_le_bytes(self.input.array()?);
            // Zero means that the writer had checksums turned off.
            if self.options.checksum && stated != 0 && stated != computed {
                return Err(Cause::Checksum { computed, stated });
            }
        }
        self.is_finished = true;
        Ok(())
    }
}
