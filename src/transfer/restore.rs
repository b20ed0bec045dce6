//! Fills a resource from a backup, or from a single RDB file.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use ring::digest::{Context, SHA256};

use super::bucket::optional;
use super::filling::{Filling, Sink};
use super::manifest::Manifest;
use super::{Bucket, Failure, Progress, Result, Shard, Shared};
use crate::slots::Slots;

const FILES_AT_ONCE: usize = 4;

struct Input {
    object: Bucket,
    slots: Slots,
    bytes: u64,
    sha256: Option<String>,
}

/// `place` is a backup's folder, a folder of backups, of which the newest is taken, or an RDB file.
pub async fn restore(place: &Bucket, targets: &[Shard], progress: &Shared<Progress>) -> Result {
    let inputs = find(place).await?;
    progress.update(|it| it.total = Some(inputs.iter().map(|input| input.bytes).sum()));
    let (mut filling, is_over) = (Filling::begin(targets).await?, Shared::default());
    let copies = Vec::from_iter(inputs.iter().map(|input| copy(input, targets, progress)));
    let copy_all = async {
        stream::iter(copies).buffer_unordered(FILES_AT_ONCE).try_collect::<()>().await?;
        is_over.update(|it| *it = true);
        Ok(())
    };
    let watch = async {
        while !is_over.get() {
            filling.check().await?;
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
        Ok(())
    };
    futures::try_join!(copy_all, watch)?;
    filling.finish().await
}

async fn find(place: &Bucket) -> Result<Vec<Input>> {
    if place.url().ends_with(".rdb") {
        // Unlike a look at its head, a refused download says why.
        let (bytes, _) = place.download().await?;
        return Ok(vec![Input { object: place.clone(), slots: Slots::all(), bytes, sha256: None }]);
    }
    let (folder, manifest) = match Manifest::read(place).await? {
        Some(manifest) => (place.clone(), manifest),
        None => newest(place).await?,
    };
    let mut inputs = Vec::new();
    for file in manifest.files {
        let object = folder.child(&file.name);
        match optional(object.size().await)? {
            Some(size) if size == file.bytes => {}
            Some(size) => {
                return Err(damaged(
                    &object,
                    &format!("it has {size} bytes, and should have {}", file.bytes),
                ));
            }
            None => return Err(damaged(&object, "it is missing")),
        }
        inputs.push(Input { object, slots: file.slots, bytes: file.bytes, sha256: Some(file.sha256) });
    }
    Ok(inputs)
}

async fn newest(parent: &Bucket) -> Result<(Bucket, Manifest)> {
    let mut backups = Vec::new();
    for folder in parent.folders().await? {
        backups.extend(Manifest::read(&folder).await?.map(|manifest| (folder, manifest)));
    }
    backups.into_iter().max_by_key(|(_, manifest)| manifest.origin.started_at.0).ok_or_else(|| {
        let message = format!("{} holds no complete backup, and does not end in .rdb", parent.url());
        Failure::new("BackupNotFound", message)
    })
}

async fn copy(input: &Input, targets: &[Shard], progress: &Shared<Progress>) -> Result {
    let mut sink = Sink::open(targets, &input.slots).await?;
    let ((_, mut download), mut digest, mut taken) =
        (input.object.download().await?, Context::new(&SHA256), Ok(()));
    while let Some(piece) = download.piece().await? {
        digest.update(&piece);
        if taken.is_ok() {
            taken = sink.snapshot(&piece).await;
            progress.update(|it| it.copied += piece.len() as u64);
        }
        // Damage can look like an unknown type or database, so then the digest has the last word.
        if taken.as_ref().is_err_and(|it: &Failure| {
            input.sha256.is_none() || ["ServerError", "DataWouldNotFit"].contains(&it.reason)
        }) {
            return taken.map_err(|failure| about(&input.object, failure));
        }
    }
    if input.sha256.as_ref().is_some_and(|expected| *expected != hex::encode(digest.finish())) {
        return Err(damaged(&input.object, "its SHA-256 is not the one in the manifest"));
    }
    if taken.is_ok() {
        taken = sink.end_snapshot().await;
    }
    taken.map_err(|failure| about(&input.object, failure))
}

fn about(object: &Bucket, failure: Failure) -> Failure {
    Failure::new(failure.reason, format!("{}: {}", object.url(), failure.message))
}

fn damaged(object: &Bucket, cause: &str) -> Failure {
    Failure::new("DamagedData", format!("{} is damaged: {cause}; restore another backup", object.url()))
}
