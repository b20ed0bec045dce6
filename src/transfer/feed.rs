//! What a server sends to a replica: a snapshot, and then the stream of its writes.

use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::time::timeout;

use super::connection::{Connection, Position, SILENCE};
use super::{Failure, Result, Server};

const ACKNOWLEDGE_EVERY: Duration = Duration::from_secs(1);

pub struct Feed {
    connection: Connection,
    /// The state that the snapshot, and the stream given so far, amount to.
    pub position: Position,
    snapshot: Snapshot,
}

enum Snapshot {
    Awaited,
    /// This many bytes are left.
    Sized(u64),
    /// It ends with this mark. Nothing follows that until it has been acknowledged.
    Marked(String),
}

pub enum Extent {
    SnapshotOnly,
    WithStream,
}

impl Feed {
    /// Returns once the server has fixed the moment of its snapshot.
    pub async fn start(server: &Server, extent: Extent) -> Result<Feed> {
        let mut connection = introduce(server).await?;
        match extent {
            Extent::SnapshotOnly => connection.call(&["REPLCONF", "rdb-only", "1"]).await?,
            // Valkey keeps hash field expiry from older replicas. Redis answers with an error, and goes on.
            Extent::WithStream => connection.exchange(&["REPLCONF", "version", "9.0.0"]).await?,
        };
        connection.send(&["PSYNC", "?", "-1"]).await?;
        let answer = connection.line().await?;
        let position = answer.strip_prefix("+FULLRESYNC ").and_then(|rest| {
            let mut words = rest.split(' ');
            Some(Position { id: words.next()?.into(), offset: words.next()?.parse().ok()? })
        });
        let position = position.ok_or_else(|| server.refused("PSYNC", answer.trim_start_matches('-')))?;
        Ok(Feed { connection, position, snapshot: Snapshot::Awaited })
    }

    /// The next piece of the snapshot, which is never empty.
    pub async fn snapshot_piece(&mut self) -> Result<Option<Bytes>> {
        loop {
            let input = &mut self.connection.input;
            let ready = match &mut self.snapshot {
                Snapshot::Awaited => {
                    let header = self.connection.line().await?;
                    self.snapshot = Snapshot::parse(&header).ok_or_else(|| self.connection.garbled())?;
                    continue;
                }
                Snapshot::Sized(0) => return Ok(None),
                Snapshot::Sized(left) => {
                    let ready = (*left).min(input.len() as u64);
                    *left -= ready;
                    ready as usize
                }
                Snapshot::Marked(mark) if input.ends_with(mark.as_bytes()) => {
                    input.truncate(input.len() - mark.len());
                    self.snapshot = Snapshot::Sized(input.len() as u64);
                    continue;
                }
                Snapshot::Marked(mark) => input.len().saturating_sub(mark.len()),
            };
            if ready > 0 {
                return Ok(Some(input.split_to(ready).freeze()));
            }
            self.connection.fill().await?;
        }
    }

    /// Acknowledges all that came before, and gives the next piece of the stream.
    pub async fn stream_piece(&mut self) -> Result<Bytes> {
        let start = Instant::now();
        while self.connection.input.is_empty() {
            if start.elapsed() > SILENCE {
                return Err(self.connection.server.unreachable("it has gone silent"));
            }
            self.connection.send(&["REPLCONF", "ACK", &self.position.offset.to_string()]).await?;
            timeout(ACKNOWLEDGE_EVERY, self.connection.fill()).await.unwrap_or(Ok(()))?;
        }
        self.position.offset += self.connection.input.len() as u64;
        Ok(self.connection.input.split().freeze())
    }

    /// Takes the stream up again, on a new connection, at the very byte where it broke off.
    pub async fn resume(&mut self) -> Result {
        let mut connection = introduce(&self.connection.server).await?;
        connection.send(&["PSYNC", &self.position.id, &(self.position.offset + 1).to_string()]).await?;
        let answer = connection.line().await?;
        match answer.strip_prefix("+CONTINUE").map(str::trim) {
            Some("") => {}
            Some(id) => self.position.id = id.into(),
            None => {
                let message = format!("{} no longer has the writes that were missed", connection.server.name);
                return Err(Failure::new("SourceChanged", message));
            }
        }
        self.connection = connection;
        Ok(())
    }
}

async fn introduce(server: &Server) -> Result<Connection> {
    let mut connection = server.connect().await?;
    connection.call(&["REPLCONF", "capa", "eof", "capa", "psync2"]).await?;
    Ok(connection)
}

impl Snapshot {
    fn parse(header: &str) -> Option<Snapshot> {
        match header.strip_prefix("$EOF:") {
            Some(mark) => (mark.len() == 40).then(|| Snapshot::Marked(mark.into())),
            None => header.strip_prefix('$')?.parse().ok().map(Snapshot::Sized),
        }
    }
}
