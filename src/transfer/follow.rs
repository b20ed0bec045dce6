//! Copies a running Redis or Valkey, as a replica would, until the cut-over.
//!
//! Invariant: it ends well only once the targets and their replicas hold every write that the source had taken when
//! the cut-over was asked for. The targets are erased only when every primary of the source has begun a snapshot, so
//! a source that has gone leaves the last copy in place.

use std::convert::Infallible;
use std::time::Duration;

use futures::future::try_join_all;
use tokio::time::sleep;

use super::connection::Position;
use super::feed::{Extent, Feed};
use super::filling::{Filling, Sink};
pub use super::source::seed;
use super::source::{Primary, survey};
use super::{Failure, Progress, Result, Server, Shard, Shared};
use crate::api::Kind;

const POLL: Duration = Duration::from_secs(1);
/// How often a broken stream is dialled before the import starts over.
const REDIALS: usize = 30;

/// How far the targets are in one primary's stream. Nothing until they have its snapshot.
type Applied = Shared<Option<Position>>;

pub struct Import<'a> {
    pub seed: &'a Server,
    pub kind: Kind,
    pub targets: &'a [Shard],
    pub progress: &'a Shared<Progress>,
    /// Set by the caller to ask for the cut-over.
    pub cuts_over: &'a Shared<bool>,
}

impl Import<'_> {
    pub async fn run(&self) -> Result {
        let primaries = survey(self.seed, self.kind).await?;
        let feeds = Vec::from_iter(primaries.iter().map(|it| Feed::start(&it.server, Extent::WithStream)));
        let feeds = try_join_all(feeds).await?;
        let mut filling = Filling::begin(self.targets).await?;
        let applied = Vec::from_iter(primaries.iter().map(|_| Applied::default()));
        let mut relays = Vec::new();
        for ((feed, primary), applied) in feeds.into_iter().zip(&primaries).zip(&applied) {
            relays.push(self.relay(feed, primary, applied));
        }
        tokio::select! {
            Err(failure) = try_join_all(relays) => return Err(failure),
            caught_up = self.await_cut_over(&primaries, &applied, &mut filling) => caught_up?,
        }
        filling.finish().await
    }

    async fn relay(&self, mut feed: Feed, primary: &Primary, applied: &Applied) -> Result<Infallible> {
        let mut sink = Sink::open(self.targets, &primary.slots).await?;
        while let Some(piece) = feed.snapshot_piece().await? {
            sink.snapshot(&piece).await?;
            self.progress.update(|it| it.copied += piece.len() as u64);
        }
        sink.end_snapshot().await?;
        loop {
            applied.update(|it| *it = Some(feed.position.clone()));
            match feed.stream_piece().await {
                Ok(piece) => sink.stream(&piece).await?,
                Err(_) => resume(&mut feed).await?,
            }
        }
    }

    /// Measures the lag, and watches for changes that the streams do not show.
    async fn await_cut_over(
        &self,
        primaries: &[Primary],
        applied: &[Applied],
        filling: &mut Filling<'_>,
    ) -> Result {
        let mut goal = None;
        loop {
            sleep(POLL).await;
            filling.check().await?;
            let cuts_over = self.cuts_over.get();
            let now = match survey(self.seed, self.kind).await {
                Err(trouble @ Failure { reason: "SourceUnreachable", .. }) => {
                    self.progress.update(|it| it.trouble = Some(trouble));
                    continue;
                }
                outcome => outcome?,
            };
            if layout(&now) != layout(primaries) {
                return Err(Failure::new("SourceChanged", "the source has failed over or moved slots"));
            }
            let ends = Vec::from_iter(now.into_iter().map(|primary| primary.position));
            let applied: Option<Vec<_>> = applied.iter().map(Applied::get).collect();
            let lag = applied.as_ref().map(|applied| {
                ends.iter().zip(applied).map(|(end, at)| end.offset.saturating_sub(at.offset)).sum()
            });
            self.progress.update(|it| (it.lag, it.trouble) = (lag, None));

            // A goal in a history that the source has left can never be reached.
            goal.take_if(|goal: &mut Vec<Position>| {
                !cuts_over || goal.iter().zip(&ends).any(|(old, new)| old.id != new.id)
            });
            if let (true, Some(applied)) = (cuts_over, applied)
                && applied.iter().zip(&*goal.get_or_insert(ends)).all(|(at, end)| at.includes(end))
            {
                return Ok(());
            }
        }
    }
}

fn layout(primaries: &[Primary]) -> Vec<impl PartialEq> {
    primaries.iter().map(|primary| (&primary.server.name, &primary.slots)).collect()
}

async fn resume(feed: &mut Feed) -> Result {
    for _ in 1..REDIALS {
        match feed.resume().await {
            Err(Failure { reason: "SourceUnreachable", .. }) => sleep(POLL).await,
            outcome => return outcome,
        }
    }
    feed.resume().await
}
