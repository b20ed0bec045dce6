//! Streams each shard's snapshot into a folder, and prunes old folders.
//!
//! Invariant: a backup has every write that was acknowledged before it began, and each slot exactly once. A replica
//! first catches up with its primary, and the primary confirms its slots once the snapshot's moment is fixed.

use futures::future::join_all;
use object_store::MultipartUpload;
use ring::digest::{Context, SHA256};
use tokio::sync::Semaphore;

use super::feed::{Extent, Feed};
use super::filling::await_position;
use super::manifest::{File, Manifest, covers_each_slot_once};
use super::{Bucket, Failure, Origin, Result, Shard, Shared, source};

/// Some stores want all parts but the last to be of one size, and S3 takes 10,000 of them.
const PART: usize = 16 << 20;
/// Each upload holds a part in memory, so the operator runs only a few, over all resources.
static UPLOADS: Semaphore = Semaphore::const_new(4);

/// Takes a backup, unless the folder already holds one, and gives its size.
pub async fn take(folder: &Bucket, shards: &[Shard], origin: Origin) -> Result<u64> {
    // Some servers would create a missing bucket on the first write.
    folder.objects().await?;
    if let Some(earlier) = Manifest::read(folder).await? {
        return Ok(earlier.bytes());
    }
    if !covers_each_slot_once(shards.iter().map(|shard| &shard.slots)) {
        return Err(Failure::new("SlotsMoved", "the shards do not own every slot exactly once"));
    }
    let has_failed = Shared::default();
    let uploads = shards.iter().enumerate().map(|(number, shard)| save(folder, number, shard, &has_failed));
    let written = async {
        let files = join_all(Vec::from_iter(uploads)).await.into_iter().flatten().collect::<Result<_>>()?;
        let manifest = Manifest::new(origin, files);
        manifest.write(folder).await.map(|()| manifest.bytes())
    };
    let outcome = written.await;
    if outcome.is_err() {
        // What stays behind has no manifest, and so never counts.
        _ = Manifest::delete(folder).await;
    }
    outcome
}

/// Nothing is begun once another upload has failed. One that is under way is not dropped, so that it cleans up.
async fn save(
    folder: &Bucket,
    number: usize,
    shard: &Shard,
    has_failed: &Shared<bool>,
) -> Option<Result<File>> {
    let _turn = UPLOADS.acquire().await;
    if has_failed.get() {
        return None;
    }
    let name = format!("shard-{number}.rdb");
    let (object, mut upload) = (folder.child(&name), None);
    let outcome = async { stream(snapshot(shard).await?, &object, &mut upload).await }.await;
    if outcome.is_err() {
        has_failed.update(|it| *it = true);
        if let Some(mut upload) = upload {
            _ = object.attempt("abort", upload.abort()).await;
        }
    }
    Some(outcome.map(|(bytes, sha256)| File { name, slots: shard.slots.clone(), bytes, sha256 }))
}

async fn snapshot(shard: &Shard) -> Result<Feed> {
    let mut primary = shard.primary.connect().await?;
    if let Some(replica) = shard.replicas.first() {
        await_position(replica, &primary.position().await?.0).await?;
    }
    let feed = Feed::start(shard.replicas.first().unwrap_or(&shard.primary), Extent::SnapshotOnly).await?;
    if source::own_slots(&mut primary).await?.as_ref() != Some(&shard.slots) {
        let message = format!("{} gained or lost slots as the backup began", shard.primary.name);
        return Err(Failure::new("SlotsMoved", message));
    }
    Ok(feed)
}

/// Gives the object's size and digest. `upload` is left for the caller to abort.
async fn stream(
    mut feed: Feed,
    object: &Bucket,
    upload: &mut Option<Box<dyn MultipartUpload>>,
) -> Result<(u64, String)> {
    let (mut part, mut bytes, mut digest) = (Vec::new(), 0, Context::new(&SHA256));
    while let Some(piece) = feed.snapshot_piece().await? {
        digest.update(&piece);
        bytes += piece.len() as u64;
        let mut rest = &piece[..];
        while part.len() + rest.len() > PART {
            let (end, next) = rest.split_at(PART - part.len());
            part.reserve_exact(end.len());
            part.extend_from_slice(end);
            let upload = match upload {
                Some(upload) => upload,
                None => upload.insert(object.begin_upload().await?),
            };
            object.attempt("write", upload.put_part(std::mem::take(&mut part).into())).await?;
            (part, rest) = (Vec::with_capacity(PART), next);
        }
        part.extend_from_slice(rest);
    }
    match upload {
        Some(upload) => {
            object.attempt("write", upload.put_part(part.into())).await?;
            object.attempt("write", upload.complete()).await?;
        }
        None => object.write(part).await?,
    }
    match object.size().await? {
        stored if stored == bytes => Ok((bytes, hex::encode(digest.finish()))),
        stored => {
            Err(Failure::new("StorageError", format!("{} kept {stored} of {bytes} bytes", object.url())))
        }
    }
}

/// Deletes all but the newest `keep` of a resource's scheduled backups, in the folder that has them all.
/// Those of an earlier resource of the same name stay: the present one may have started empty by mistake.
pub async fn prune(parent: &Bucket, uid: &str, keep: usize) -> Result {
    let mut own = Vec::new();
    for folder in parent.folders().await? {
        match Manifest::read(&folder).await {
            Ok(Some(Manifest { origin, .. })) if origin.scheduled && origin.uid == uid => {
                own.push((origin.started_at, folder))
            }
            Err(failure) if !["DamagedData", "UnsupportedData"].contains(&failure.reason) => {
                return Err(failure);
            }
            _ => {}
        }
    }
    own.sort_by_key(|(time, folder)| (time.0, folder.url()));
    own.truncate(own.len().saturating_sub(keep));
    for (_, folder) in own {
        Manifest::delete(&folder).await?;
    }
    Ok(())
}
