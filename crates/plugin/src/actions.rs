//! The commands that change something. Each asks the operator through the API server, and waits for its report.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::os::unix::process::CommandExt;
use std::time::{Duration, Instant};

use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::ResourceExt;
use kube::api::{Patch, PatchParams, PostParams};
use redoubt_operator::api::{BackupPhase, Kind, RedisBackup, RedisBackupSpec, ShardStatus, Source};
use redoubt_operator::names::{CONTAINER, PROMOTE, SENTINEL_PORT};
use serde_json::json;

use crate::Result;
use crate::session::{Resource, Session};

const POLL: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, clap::Args)]
pub struct Waiting {
    /// Whether to wait until it is done.
    #[arg(long, default_value = "true", default_missing_value = "true", num_args = 0..=1, require_equals = true, action = clap::ArgAction::Set)]
    wait: bool,
    /// How long to wait, such as 90s or 1h.
    #[arg(long, default_value = "30m")]
    timeout: SignedDuration,
}

/// How something that is waited for stands, in a line for the user.
enum Stage {
    UnderWay(String),
    Done(String),
}

impl Waiting {
    async fn until(self, mut probe: impl AsyncFnMut() -> Result<Stage>) -> Result {
        let (start, mut last) = (Instant::now(), String::new());
        if !self.wait {
            return Ok(());
        }
        loop {
            match probe().await? {
                Stage::Done(line) => return say(&line),
                Stage::UnderWay(line) if start.elapsed() > self.timeout.unsigned_abs() => {
                    return Err(format!("timed out: {line}").into());
                }
                Stage::UnderWay(line) if line != last => {
                    say(&line)?;
                    last = line;
                }
                Stage::UnderWay(_) => {}
            }
            tokio::time::sleep(POLL).await;
        }
    }
}

fn say(line: &str) -> Result {
    Ok(writeln!(io::stdout(), "{line}")?)
}

/// Becomes `kubectl exec`. The pod has the password and the certificates, so they never leave it.
pub fn cli(session: &Session, resource: &Resource, pod: Option<String>, arguments: Vec<OsString>) -> Result {
    let primary = resource.status.shards.iter().find_map(|shard| shard.primary.clone());
    let pod = pod
        .or(primary)
        .ok_or_else(|| format!("{} has no primary; name a pod with --pod", resource.title()))?;
    let mut kubectl = session.kubectl();
    kubectl.args(["exec", "--stdin", "--container", CONTAINER, &pod]);
    kubectl.args((io::stdin().is_terminal() && io::stdout().is_terminal()).then_some("--tty"));
    kubectl.args(["--", "redoubt-cli"]).args((resource.kind == Kind::Cluster).then_some("-c"));
    // A command that fails sets the exit status, but does not end a prompt.
    kubectl.args((!arguments.is_empty()).then_some("-e"));
    if pod.starts_with(&format!("{}-sentinel-", resource.name)) {
        kubectl.args(["-p", &SENTINEL_PORT.to_string()]);
    }
    Err(format!("cannot run kubectl: {}", kubectl.args(arguments).exec()).into())
}

pub async fn switchover(
    session: &Session,
    resource: &Resource,
    to: Option<String>,
    shard: Option<u32>,
    waiting: Waiting,
) -> Result {
    refuse_if_paused(resource)?;
    let heir = choose_heir(&resource.status.shards, to, shard)?;
    let pods = session.api::<Pod>();
    let annotate = async |value: Option<&str>| {
        let patch = Patch::Merge(json!({"metadata": {"annotations": {PROMOTE: value}}}));
        pods.patch_metadata(&heir, &PatchParams::default(), &patch).await
    };
    annotate(Some("true")).await?;
    say(&format!("pod/{heir} nominated"))?;
    let outcome = waiting.until(async || {
        let now = session.reread(resource).await?;
        Ok(match now.status.shards.iter().any(|shard| shard.primary.as_ref() == Some(&heir)) {
            true => Stage::Done(format!("pod/{heir} is the primary")),
            false => Stage::UnderWay(format!("waiting for {heir} to take over")),
        })
    });
    let outcome = outcome.await;
    if outcome.is_err() {
        // It must not happen at some later time, when no one expects it.
        annotate(None).await?;
    }
    outcome
}

fn choose_heir(shards: &[ShardStatus], to: Option<String>, number: Option<u32>) -> Result<String> {
    let shard = match (to, number, shards) {
        (Some(pod), ..)
            if shards.iter().any(|it| it.replicas.contains(&pod) || it.primary.as_ref() == Some(&pod)) =>
        {
            return Ok(pod);
        }
        (Some(pod), ..) => {
            return Err(format!("{pod} is not one of the resource's replicas that are in sync").into());
        }
        (None, Some(number), _) => {
            shards.iter().find(|it| it.shard == number).ok_or(format!("there is no shard {number}"))?
        }
        (None, None, [only]) => only,
        (None, None, _) => return Err("say which shard with --shard, or which pod with --to".into()),
    };
    Ok(shard.replicas.first().ok_or(format!("shard {} has no replica that is in sync", shard.shard))?.clone())
}

/// The same annotation as `kubectl rollout restart` sets.
pub async fn restart(session: &Session, resource: &Resource, waiting: Waiting) -> Result {
    refuse_if_paused(resource)?;
    let annotations = json!({"kubectl.kubernetes.io/restartedAt": Timestamp::now().to_string()});
    let patch = Patch::Merge(json!({"spec": {"podTemplate": {"metadata": {"annotations": annotations}}}}));
    session.resources(resource.kind).patch(&resource.name, &PatchParams::default(), &patch).await?;
    say(&format!("{} restarting", resource.title()))?;
    let probe = async || {
        Ok(match session.reread(resource).await?.condition("Ready") {
            Some(ready) if ready.status == "True" => Stage::Done(format!("{} restarted", resource.title())),
            Some(ready) if ["UpdateWouldLoseData", "InvalidSpec"].contains(&&*ready.reason) => {
                return Err(ready.message.clone().into());
            }
            Some(ready) => Stage::UnderWay(ready.message.clone()),
            None => Stage::UnderWay("waiting for the operator".into()),
        })
    };
    waiting.until(probe).await
}

pub async fn backup(
    session: &Session,
    resource: &Resource,
    name: Option<String>,
    waiting: Waiting,
) -> Result {
    if resource.spec["backup"].is_null() {
        return Err(format!(
            "{} has no backup.destination; set it, or apply a RedisBackup that has one",
            resource.title()
        )
        .into());
    }
    let source = Source { kind: resource.kind, name: resource.name.clone() };
    let mut backup = RedisBackup::new("", RedisBackupSpec { source, destination: None });
    (backup.metadata.name, backup.metadata.generate_name) = (name, Some(format!("{}-", resource.name)));
    let api = session.api::<RedisBackup>();
    let name = api.create(&PostParams::default(), &backup).await?.name_any();
    say(&format!("redisbackup.redoubt.dev/{name} created"))?;
    let probe = async || {
        let status = api.get(&name).await?.status.unwrap_or_default();
        let message = status.conditions.first().map_or("waiting for the operator", |it| &it.message);
        match status.phase {
            BackupPhase::Completed => Ok(Stage::Done(format!("completed: {message}"))),
            BackupPhase::Failed => Err(message.into()),
            BackupPhase::Pending | BackupPhase::Running => Ok(Stage::UnderWay(message.into())),
        }
    };
    waiting.until(probe).await
}

fn refuse_if_paused(resource: &Resource) -> Result {
    if resource.spec["paused"] == true {
        Err(format!("{} is paused", resource.title()).into())
    } else {
        Ok(())
    }
}
