//! The file that makes a folder of snapshots a backup.
//!
//! Invariant: it is written last and deleted first, so a folder that has one is whole.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use serde::{Deserialize, Serialize};

use super::bucket::optional;
use super::{Bucket, Failure, Result};
use crate::slots::{SLOT_COUNT, Slots};

const NAME: &str = "manifest.json";
const VERSION: u64 = 1;
/// Far more than a thousand shards need.
const LARGEST: u64 = 4 << 20;

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Manifest {
    version: u64,
    #[serde(flatten)]
    pub origin: Origin,
    pub files: Vec<File>,
}

/// What a backup is of, and why it was taken.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Origin {
    pub kind: String,
    /// The uid of the resource.
    pub uid: String,
    pub scheduled: bool,
    pub started_at: Time,
}

/// One shard's RDB file.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct File {
    pub name: String,
    /// Those whose keys count. A shard that has just given slots away may still hold others.
    pub slots: Slots,
    pub bytes: u64,
    pub sha256: String,
}

impl Manifest {
    pub fn new(origin: Origin, files: Vec<File>) -> Manifest {
        Manifest { version: VERSION, origin, files }
    }

    pub fn bytes(&self) -> u64 {
        self.files.iter().fold(0, |sum, file| sum.saturating_add(file.bytes))
    }

    /// The manifest in a folder, if there is one.
    pub async fn read(folder: &Bucket) -> Result<Option<Manifest>> {
        let object = folder.child(NAME);
        let Some((size, mut download)) = optional(object.download().await)? else { return Ok(None) };
        let damaged =
            |cause: String| Failure::new("DamagedData", format!("{} is damaged: {cause}", object.url()));
        if size > LARGEST {
            return Err(damaged("it is too large".into()));
        }
        let mut text = Vec::new();
        while let Some(piece) = download.piece().await? {
            text.extend_from_slice(&piece);
        }
        let json: serde_json::Value =
            serde_json::from_slice(&text).map_err(|error| damaged(error.to_string()))?;
        if let Some(version) = json["version"].as_u64().filter(|&version| version != VERSION) {
            let message = format!("{} is of version {version}; upgrade the operator", object.url());
            return Err(Failure::new("UnsupportedData", message));
        }
        let manifest: Manifest = serde_json::from_value(json).map_err(|error| damaged(error.to_string()))?;
        match covers_each_slot_once(manifest.files.iter().map(|file| &file.slots)) {
            true => Ok(Some(manifest)),
            false => Err(damaged("its files do not cover every slot exactly once".into())),
        }
    }

    pub async fn write(&self, folder: &Bucket) -> Result {
        folder.child(NAME).write(serde_json::to_vec_pretty(self).expect("it is plain data")).await
    }

    /// Deletes a backup, whole or not.
    pub async fn delete(folder: &Bucket) -> Result {
        folder.child(NAME).delete().await?;
        for object in folder.objects().await? {
            object.delete().await?;
        }
        Ok(())
    }
}

pub fn covers_each_slot_once<'a>(sets: impl Iterator<Item = &'a Slots> + Clone) -> bool {
    sets.clone().map(Slots::len).sum::<usize>() == SLOT_COUNT && Slots::outside(sets).is_empty()
}
