//! Why an RDB cannot be loaded.

use std::fmt;

/// A [`Cause`], and where in the input it was met.
#[derive(Debug)]
pub struct Error {
    /// What is wrong.
    pub cause: Cause,
    /// How many bytes had been read.
    pub at: u64,
    /// The key being read, if any.
    pub key: Option<Vec<u8>>,
}

/// What is wrong with an RDB.
#[derive(Debug, thiserror::Error)]
pub enum Cause {
    /// The source failed.
    #[error("{0}")]
    Io(#[from] std::io::Error),
    /// The input ends early.
    #[error("unexpected end of the RDB: it was cut short")]
    Truncated,
    /// The first bytes are not an RDB's.
    #[error("not an RDB: it does not start with REDIS or VALKEY and a version")]
    Magic,
    /// The checksum does not match.
    #[error("RDB CRC error: the data sums to {computed:016x}, but the file says {stated:016x}")]
    Checksum {
        /// The checksum of what was read.
        computed: u64,
        /// The one at the end of the file.
        stated: u64,
    },
    /// A structure is malformed.
    #[error("corrupt RDB: {0}")]
    Corrupt(&'static str),
    /// The data belongs to a module.
    #[error("the RDB holds data of the module type `{0}`, and Redoubt loads no modules")]
    Module(String),
    /// The data uses a feature that we lack.
    #[error("the RDB holds {0}, which Redoubt does not support")]
    Unsupported(&'static str),
    /// A value's type is not one that we know.
    #[error(
        "unknown value type {kind} in RDB version {version}: the data is corrupt or needs a newer server"
    )]
    UnknownType {
        /// The type's number.
        kind: u8,
        /// The version of the input.
        version: u16,
    },
    /// A key is in a database that this server does not have.
    #[error("the RDB uses database {db}, but this server has {databases}; raise `databases`")]
    Database {
        /// The database's number.
        db: u64,
        /// How many there are.
        databases: usize,
    },
    /// The load was called off.
    #[error("the load was cancelled")]
    Cancelled,
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} (at byte {}", self.cause, self.at)?;
        if let Some(key) = &self.key {
            write!(out, ", key {}", redoubt_resp::quote(&key[..key.len().min(128)]))?;
        }
        out.write_str(")")
    }
}

impl std::error::Error for Error {}
