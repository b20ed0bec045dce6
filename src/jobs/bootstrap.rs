//! Runs the attempts at a restore or an import. `plan::bootstrap` decides when.
//!
//! Invariant: an attempt counts only for the source, the shards and the primaries that it began with.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::{Job, Secrets, shards};
use crate::act::Actor;
use crate::api::{Bootstrap, Kind, Phase};
use crate::credentials::Credentials;
use crate::desired::Desired;
use crate::links::Wake;
use crate::names::Group;
use crate::observe::{Attempt, Observed};
use crate::transfer::follow::{self, Import};
use crate::transfer::{Bucket, Progress, Result, Shard, Shared, restore};

/// Each attempt at an import costs its source a snapshot, so the pauses between them double, up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

#[derive(Default)]
pub struct Bootstrapper {
    attempt: Option<Running>,
    /// How many attempts in a row have begun, for this generation of the spec.
    streak: (i64, u32),
}

struct Running {
    job: Job<(Result, Instant)>,
    began: Instant,
    source: Bootstrap,
    shards: usize,
    /// The uid of each shard's primary.
    primaries: BTreeMap<Group, String>,
    progress: Shared<Progress>,
    cuts_over: Shared<bool>,
}

impl Bootstrapper {
    /// Says how the present attempt is doing, and cancels one that no longer counts.
    pub fn observe(&mut self, want: &Desired, seen: &Observed) -> Option<Attempt> {
        let source = want.bootstrap.as_ref().filter(|it| it.phase == Phase::Copying).map(|it| &it.source);
        self.attempt.take_if(|it| {
            let mut primaries = seen.primaries(want.names.kind);
            Some(&it.source) != source
                || it.shards != want.shards().count()
                || primaries.any(|pod| it.primaries.get(&pod.seat.group) != Some(&pod.uid))
        });
        let attempt = self.attempt.as_mut()?;
        attempt.cuts_over.update(|it| *it = want.bootstrap.as_ref().is_some_and(|it| !it.is_in_spec));
        Some(match attempt.job.outcome() {
            Some((Ok(()), _)) if seen.is_available(want.names.kind) => Attempt::Succeeded,
            Some((Err(failure), ended)) => {
                if *ended - attempt.began > LONGEST_PAUSE || self.streak.0 != want.generation {
                    self.streak.1 = 0;
                }
                let pause = Duration::from_secs((1 << self.streak.1.min(16)) * 2 - 2).min(LONGEST_PAUSE);
                Attempt::Failed { failure: failure.clone(), may_retry: ended.elapsed() >= pause }
            }
            _ => Attempt::Running(attempt.progress.get()),
        })
    }

    pub fn start(&mut self, actor: Actor<'_>, seen: &Observed, credentials: &Credentials, wake: &Wake) {
        let want = actor.want;
        let Some((bootstrap, targets)) = want.bootstrap.as_ref().zip(shards(want, seen, credentials)) else {
            return;
        };
        let work = Work {
            source: bootstrap.source.clone(),
            kind: want.names.kind,
            targets,
            secrets: Secrets::of(actor.client, want),
            progress: Shared::default(),
            cuts_over: Shared::default(),
        };
        self.streak = (want.generation, self.streak.1 + 1);
        self.attempt = Some(Running {
            began: Instant::now(),
            source: work.source.clone(),
            shards: want.shards().count(),
            primaries: seen.primaries(work.kind).map(|pod| (pod.seat.group, pod.uid.clone())).collect(),
            progress: work.progress.clone(),
            cuts_over: work.cuts_over.clone(),
            job: Job::spawn(async move { (work.run().await, Instant::now()) }, wake.clone()),
        });
    }
}

struct Work {
    source: Bootstrap,
    kind: Kind,
    targets: Vec<Shard>,
    secrets: Secrets,
    progress: Shared<Progress>,
    cuts_over: Shared<bool>,
}

impl Work {
    async fn run(&self) -> Result {
        let Work { source, kind, targets, secrets, progress, cuts_over } = self;
        if let Some(location) = &source.backup {
            let place = Bucket::open(location, &secrets.read(&location.secret_name).await?)?;
            restore::restore(&place, targets, progress).await?;
        } else if let Some(follow) = &source.follow {
            let secret = match &follow.secret_name {
                Some(name) => secrets.read(name).await?,
                None => Default::default(),
            };
            Import { seed: &follow::seed(follow, &secret)?, kind: *kind, targets, progress, cuts_over }
                .run()
                .await?;
        }
        Ok(())
    }
}
