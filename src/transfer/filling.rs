//! Fills primaries through `INGEST`.
//!
//! Invariant: a filling ends well only if each target has been its shard's primary ever since it was erased, and
//! its replicas hold all that it does. An ingest fails once its server has restarted or been a replica, so the one
//! that erased the data stays open to the end as the witness.

use std::time::{Duration, Instant};

use futures::future::try_join_all;
use redoubt_resp::Frame;
use tokio::time::sleep;

use super::connection::{Connection, Position, SILENCE};
use super::{Failure, Result, Server, Shard};
use crate::slots::Slots;

/// The most bytes in one command. It is under the least `proto-max-bulk-len` and `client-query-buffer-limit`.
const LARGEST_PIECE: usize = 512 << 10;
const POLL: Duration = Duration::from_millis(100);

pub struct Filling<'a> {
    targets: &'a [Shard],
    witnesses: Sink,
}

/// The way into every target that has some of the slots of one snapshot or stream.
pub struct Sink(Vec<Connection>);

impl<'a> Filling<'a> {
    /// Erases what an earlier attempt has left. The servers allow that only while no client can write.
    pub async fn begin(targets: &'a [Shard]) -> Result<Filling<'a>> {
        let erasures = targets.iter().map(|target| begin(&target.primary, &target.slots, Some("ERASE")));
        Ok(Filling { targets, witnesses: Sink(try_join_all(Vec::from_iter(erasures)).await?) })
    }

    /// Fails if a target has lost its place. It also keeps the witnesses from a client `timeout`.
    pub async fn check(&mut self) -> Result {
        self.witnesses.send("STREAM", b"").await
    }

    /// Waits until the replicas have everything.
    pub async fn finish(mut self) -> Result {
        try_join_all(Vec::from_iter(self.targets.iter().map(await_replicas))).await?;
        self.check().await
    }
}

impl Sink {
    /// Keys outside `slots` are left out.
    pub async fn open(targets: &[Shard], slots: &Slots) -> Result<Sink> {
        let shares = Vec::from_iter(targets.iter().map(|target| (target, target.slots.intersection(slots))));
        let mut ingests = Vec::new();
        for (target, share) in shares.iter().filter(|(_, share)| !share.is_empty()) {
            ingests.push(begin(&target.primary, share, None));
        }
        Ok(Sink(try_join_all(ingests).await?))
    }

    pub async fn snapshot(&mut self, bytes: &[u8]) -> Result {
        self.send_in_pieces("SNAPSHOT", bytes).await
    }

    pub async fn end_snapshot(&mut self) -> Result {
        self.send("SNAPSHOT", b"").await
    }

    pub async fn stream(&mut self, bytes: &[u8]) -> Result {
        self.send_in_pieces("STREAM", bytes).await
    }

    async fn send_in_pieces(&mut self, verb: &str, bytes: &[u8]) -> Result {
        for piece in bytes.chunks(LARGEST_PIECE) {
            self.send(verb, piece).await?;
        }
        Ok(())
    }

    async fn send(&mut self, verb: &str, bytes: &[u8]) -> Result {
        let words = [b"INGEST", verb.as_bytes(), bytes];
        try_join_all(Vec::from_iter(self.0.iter_mut().map(|connection| ingest(connection, &words)))).await?;
        Ok(())
    }
}

async fn begin(server: &Server, slots: &Slots, option: Option<&str>) -> Result<Connection> {
    let (mut connection, slots) = (server.connect().await?, slots.to_string());
    let words = Vec::from_iter(["INGEST", "BEGIN", &slots].into_iter().chain(option).map(str::as_bytes));
    ingest(&mut connection, &words).await?;
    Ok(connection)
}

async fn ingest(connection: &mut Connection, words: &[&[u8]]) -> Result {
    let Frame::Error(error) = connection.exchange(words).await? else { return Ok(()) };
    let (code, cause) = error.split_once(' ').unwrap_or_default();
    let (reason, remedy) = match code {
        "OOM" => ("DataWouldNotFit", "; raise the memory, or in a cluster add shards"),
        "DATABASES" => ("TooManyDatabases", "; use a RedisSentinel, with `databases` high enough"),
        "UNSUPPORTED" => ("UnsupportedData", ""),
        "DAMAGED" => ("DamagedData", ""),
        _ => return Err(connection.server.refused("INGEST", &error)),
    };
    Err(Failure::new(reason, format!("{} cannot take the data: {cause}{remedy}", connection.server.name)))
}

async fn await_replicas(shard: &Shard) -> Result {
    let (goal, _) = shard.primary.connect().await?.position().await?;
    for replica in &shard.replicas {
        await_position(replica, &goal).await?;
    }
    Ok(())
}

/// Waits until a replica has every write up to `goal`, for as long as it keeps advancing.
pub async fn await_position(replica: &Server, goal: &Position) -> Result {
    let (mut connection, mut last, mut advanced) = (replica.connect().await?, None, Instant::now());
    loop {
        let (position, info) = connection.position().await?;
        if position.includes(goal) {
            return Ok(());
        }
        let is_syncing = info.text("master_sync_in_progress") == "1";
        if is_syncing || position.id == goal.id && last.replace(position.offset) != Some(position.offset) {
            advanced = Instant::now();
        } else if advanced.elapsed() > SILENCE {
            return Err(Failure::new(
                "ServerError",
                format!("{} does not catch up with its primary", replica.name),
            ));
        }
        sleep(POLL).await;
    }
}
