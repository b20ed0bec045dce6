//! Moves data between servers and buckets: backups, restores and imports. Nothing here calls the API server.
//!
//! The bytes pass through the operator, a piece at a time, so the pods need no credentials and no route out.

pub mod backup;
mod bucket;
mod connection;
mod feed;
mod filling;
pub mod follow;
mod http;
mod manifest;
pub mod restore;
mod source;

use std::sync::{Arc, Mutex};

pub use bucket::Bucket;
pub use connection::{Access, Server, Side};
pub use manifest::Origin;

use crate::slots::Slots;

/// A primary and its replicas that are in sync. Without a cluster, it has every slot.
#[derive(Clone)]
pub struct Shard {
    pub slots: Slots,
    pub primary: Server,
    pub replicas: Vec<Server>,
}

/// Why a transfer stopped, as a condition gives it.
#[derive(Clone, Debug, PartialEq)]
pub struct Failure {
    pub reason: &'static str,
    pub message: String,
}

pub type Result<T = ()> = std::result::Result<T, Failure>;

impl Failure {
    pub fn new(reason: &'static str, message: impl Into<String>) -> Failure {
        Failure { reason, message: message.into() }
    }
}

/// How far a restore or an import is.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Progress {
    /// The bytes of snapshots that the targets have taken.
    pub copied: u64,
    /// How many there are in all, where that is known.
    pub total: Option<u64>,
    /// The bytes of the source's stream that the targets lack, once they have the snapshots.
    pub lag: Option<u64>,
    /// A fault that the transfer may yet outlast.
    pub trouble: Option<Failure>,
}

/// A value that a transfer shares with whoever watches it.
#[derive(Clone, Default)]
pub struct Shared<T>(Arc<Mutex<T>>);

impl<T: Clone> Shared<T> {
    pub fn get(&self) -> T {
        self.0.lock().expect("nothing panics under this lock").clone()
    }

    pub fn update(&self, change: impl FnOnce(&mut T)) {
        change(&mut self.0.lock().expect("nothing panics under this lock"));
    }
}
