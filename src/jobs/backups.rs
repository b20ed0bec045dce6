//! Takes a resource's RedisBackups, one at a time and the oldest first, and creates those that its schedule asks for.
//!
//! Invariant: a backup starts only while no slot moves, and the plan moves none until it has ended.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::api::{DeleteParams, ListParams, PostParams};
use kube::runtime::reflector::Store;
use kube::{Api, ResourceExt};

use super::{Job, Secrets, record, shards};
use crate::act::Actor;
use crate::api::{BackupPhase, BackupStatus, Location, RedisBackup, RedisBackupSpec, Source};
use crate::credentials::Credentials;
use crate::desired::Desired;
use crate::error::{Error, tolerate};
use crate::links::Wake;
use crate::names::label;
use crate::observe::{self, Observed};
use crate::plan::events::{Event, Severity};
use crate::transfer::{self, Bucket, Failure, Origin, Shard, backup};

/// How many scheduled RedisBackups that failed stay to be looked at.
const FAILURES_KEPT: usize = 3;

/// The backup that is under way, by its uid.
#[derive(Default)]
pub struct Backups(Option<(String, Job<transfer::Result<Taken>>)>);

#[derive(Clone)]
struct Taken {
    url: String,
    bytes: u64,
    pruned: transfer::Result,
}

impl Backups {
    /// Whether one is under way.
    pub fn is_busy(&self) -> bool {
        self.0.is_some()
    }

    pub async fn pass(
        &mut self,
        actor: Actor<'_>,
        seen: &Observed,
        cache: &Store<RedisBackup>,
        credentials: &Credentials,
        wake: &Wake,
    ) -> Result<observe::Backups, Error> {
        let (want, names) = (actor.want, &actor.want.names);
        let api = Api::<RedisBackup>::namespaced(actor.client.clone(), &names.namespace);
        let is_own = |it: &RedisBackup| {
            it.spec.source == source(want) && it.metadata.namespace.as_ref() == Some(&names.namespace)
        };
        let mut own =
            Vec::from_iter(cache.state().iter().filter(|it| is_own(it)).map(|it| RedisBackup::clone(it)));
        // The cache may not show yet that a backup has ended.
        if self.is_busy() || !own.iter().all(RedisBackup::is_finished) {
            own =
                api.list(&ListParams::default()).await.map_err(Error::kubernetes("list RedisBackups"))?.items;
            own.retain(is_own);
        }
        own.sort_by_key(|it| {
            (it.phase() != BackupPhase::Running, it.creation_timestamp().map(|time| time.0))
        });

        let mut waiting = Vec::from_iter(own.iter_mut().filter(|it| !it.is_finished()));
        self.0.take_if(|(uid, _)| waiting.iter().all(|it| it.metadata.uid.as_ref() != Some(uid)));
        let mut last_schedule_time = seen.status.backup.as_ref().and_then(|it| it.last_schedule_time.clone());
        match (&mut self.0, waiting.first_mut()) {
            (Some((uid, job)), _) => {
                let backup = waiting.iter_mut().find(|it| it.metadata.uid.as_ref() == Some(uid));
                // The next one does not start in this pass, so that the plan gets a step in between.
                if let Some((backup, outcome)) = backup.zip(job.outcome().cloned()) {
                    finish(actor, &api, backup, outcome).await?;
                    self.0 = None;
                    clear_away(want, &api, &own).await?;
                }
            }
            (None, Some(next)) => {
                self.start(actor, &api, next, shards(want, seen, credentials), wake).await?
            }
            (None, None) => {
                let due =
                    want.schedule.as_ref().and_then(|schedule| schedule.latest(Timestamp::now())).map(Time);
                if let Some(due) =
                    due.filter(|due| seen.status.bootstrapped && Some(due) > last_schedule_time.as_ref())
                {
                    create(want, &api, due.0).await?;
                    last_schedule_time = Some(due);
                }
            }
        }
        Ok(observe::Backups { is_running: self.is_busy(), last_schedule_time, finished: finished(want, own) })
    }

    async fn start(
        &mut self,
        actor: Actor<'_>,
        api: &Api<RedisBackup>,
        backup: &mut RedisBackup,
        shards: Option<Vec<Shard>>,
        wake: &Wake,
    ) -> Result<(), Error> {
        let (want, name) = (actor.want, &actor.want.names.resource);
        let Some(location) = backup.spec.destination.clone().or(want.backup.clone().map(|it| it.destination))
        else {
            let message = format!("neither the RedisBackup nor {name} has a destination");
            return finish(actor, api, backup, Err(Failure::new("NoDestination", message))).await;
        };
        let Some(shards) = shards.filter(|_| !want.is_bootstrapping()) else {
            let message = format!("waiting until {name} serves all its data, and moves no slots");
            return record::write(api, backup, record::status(BackupPhase::Pending, "Waiting", message))
                .await;
        };
        let message = format!("writing to {}", location.url);
        record::write(api, backup, record::status(BackupPhase::Running, "Running", message)).await?;

        let scheduled = is_scheduled(backup);
        let created = backup.creation_timestamp().map_or_else(Timestamp::now, |time| time.0);
        let order = Order {
            location,
            // The same after a restart of the operator, and another for a later RedisBackup of this name.
            path: [
                want.names.namespace.clone(),
                name.clone(),
                if scheduled { backup.name_any() } else { stamped(&backup.name_any(), created) },
            ],
            origin: Origin {
                kind: want.owner.kind.clone(),
                uid: want.owner.uid.clone(),
                scheduled,
                started_at: Time(Timestamp::now()),
            },
            keep: want.backup.as_ref().filter(|_| scheduled).map(|it| it.keep.unsigned_abs() as usize),
        };
        let job = Job::spawn(order.carry_out(Secrets::of(actor.client, want), shards), wake.clone());
        self.0 = Some((backup.uid().unwrap_or_default(), job));
        Ok(())
    }
}

struct Order {
    location: Location,
    path: [String; 3],
    origin: Origin,
    keep: Option<usize>,
}

impl Order {
    async fn carry_out(self, secrets: Secrets, shards: Vec<Shard>) -> transfer::Result<Taken> {
        let [namespace, resource, name] = &self.path;
        let bucket = Bucket::open(&self.location, &secrets.read(&self.location.secret_name).await?)?;
        let parent = bucket.child(namespace).child(resource);
        let folder = parent.child(name);
        let bytes = backup::take(&folder, &shards, self.origin.clone()).await?;
        let pruned = match self.keep {
            Some(keep) => backup::prune(&parent, &self.origin.uid, keep).await,
            None => Ok(()),
        };
        Ok(Taken { url: folder.url(), bytes, pruned })
    }
}

async fn finish(
    actor: Actor<'_>,
    api: &Api<RedisBackup>,
    backup: &mut RedisBackup,
    outcome: transfer::Result<Taken>,
) -> Result<(), Error> {
    let (name, occasion) = (backup.name_any(), backup.uid().unwrap_or_default());
    let event = |severity, reason, message: &str| Event {
        severity,
        reason,
        message: format!("{name}: {message}"),
        occasion: occasion.clone(),
    };
    let status = match outcome {
        Ok(Taken { url, bytes, pruned }) => {
            actor
                .record(&event(Severity::Normal, "BackupCompleted", &format!("{bytes} bytes in {url}")))
                .await?;
            if let Err(failure) = pruned {
                actor.record(&event(Severity::Warning, "PruneFailed", &failure.message)).await?;
            }
            let status = record::status(BackupPhase::Completed, "Completed", url.clone());
            BackupStatus { url: Some(url), bytes: Some(bytes), ..status }
        }
        Err(Failure { reason, message }) => {
            actor.record(&event(Severity::Warning, "BackupFailed", &message)).await?;
            record::status(BackupPhase::Failed, reason, message)
        }
    };
    record::write(api, backup, status).await
}

/// Its name follows from the time, so a pass that is repeated does not create another.
async fn create(want: &Desired, api: &Api<RedisBackup>, due: Timestamp) -> Result<(), Error> {
    let spec = RedisBackupSpec { source: source(want), destination: None };
    let mut backup = RedisBackup::new(&stamped(&want.names.resource, due), spec);
    let labels = want.names.labels_and(&[(label::SCHEDULED, "true")]);
    backup.labels_mut().extend(labels.into_iter().map(|(key, value)| (key.into(), value)));
    backup.owner_references_mut().push(want.owner.clone());
    let created = api.create(&PostParams::default(), &backup).await;
    tolerate(&[409], created).map(drop).map_err(Error::kubernetes("create a RedisBackup"))
}

/// Deletes the scheduled RedisBackups whose folders were pruned, and old failures.
async fn clear_away(want: &Desired, api: &Api<RedisBackup>, own: &[RedisBackup]) -> Result<(), Error> {
    let keep = want.backup.as_ref().map_or(usize::MAX, |it| it.keep.unsigned_abs() as usize);
    for (phase, kept) in [(BackupPhase::Completed, keep), (BackupPhase::Failed, FAILURES_KEPT)] {
        let mut names = Vec::from_iter(
            own.iter().filter(|it| is_scheduled(it) && it.phase() == phase).map(|it| it.name_any()),
        );
        names.sort();
        names.truncate(names.len().saturating_sub(kept));
        for name in names {
            let deleted = api.delete(&name, &DeleteParams::default()).await;
            tolerate(&[404], deleted).map_err(Error::kubernetes(format!("delete RedisBackup {name}")))?;
        }
    }
    Ok(())
}

/// The statuses of those that have ended, the last at the end.
fn finished(want: &Desired, mut own: Vec<RedisBackup>) -> Vec<BackupStatus> {
    let end = |it: &RedisBackup| it.status.as_ref()?.finished_at.clone();
    // Those of an earlier resource of the same name say nothing about this one.
    own.retain(|it| end(it).is_some() && end(it) >= want.created);
    // Times are in whole seconds. Within one, the versions tell whose status was written last.
    own.sort_by_key(|it| (end(it), it.resource_version().and_then(|version| version.parse::<u128>().ok())));
    own.into_iter().filter_map(|it| it.status).collect()
}

fn source(want: &Desired) -> Source {
    Source { kind: want.names.kind, name: want.names.resource.clone() }
}

fn is_scheduled(backup: &RedisBackup) -> bool {
    backup.labels().contains_key(label::SCHEDULED)
}

fn stamped(name: &str, time: Timestamp) -> String {
    format!("{name}-{}", time.strftime("%Y%m%d-%H%M%S"))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::api::Kind;

    #[test]
    fn backups_that_end_in_the_same_second_keep_their_order() {
        let want = Desired::of(Kind::Cluster, json!({}));
        let backup = |(url, second, version): (&str, u8, &str)| {
            let status = json!({"url": url, "finishedAt": format!("2026-03-29T03:00:0{second}Z")});
            let metadata = json!({"resourceVersion": version});
            let backup = json!({"metadata": metadata, "spec": {"source": source(&want)}, "status": status});
            serde_json::from_value(backup).unwrap()
        };
        let own =
            [("third", 2, "100"), ("second", 2, "99"), ("first, and edited since", 1, "101")].map(backup);
        let order = Vec::from_iter(finished(&want, own.into()).into_iter().filter_map(|it| it.url));
        assert_eq!(order, ["first, and edited since", "second", "third"]);
    }
}
