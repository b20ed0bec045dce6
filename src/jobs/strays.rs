//! Reports on the RedisBackups whose source does not exist. All others are their source's business.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use kube::api::DynamicObject;
use kube::runtime::controller::{Action, Controller};
use kube::runtime::watcher;
use kube::{Api, Client, ResourceExt};
use tracing::warn;

use super::record;
use crate::api::{BackupPhase, RedisBackup};
use crate::error::Error;

const RECHECK: Duration = Duration::from_secs(30);

pub async fn control(client: Client, backups: Api<RedisBackup>) {
    let retry = |_, error: &Error, _| {
        warn!("{error}");
        Action::requeue(RECHECK)
    };
    Controller::new(backups, watcher::Config::default()).run(check, retry, Arc::new(client)).count().await;
}

async fn check(backup: Arc<RedisBackup>, client: Arc<Client>) -> Result<Action, Error> {
    if backup.is_finished() {
        return Ok(Action::await_change());
    }
    let (namespace, source) = (backup.namespace().unwrap_or_default(), &backup.spec.source);
    let resource = source.kind.resource();
    let sources = Api::<DynamicObject>::namespaced_with(Client::clone(&client), &namespace, &resource);
    if sources
        .get_metadata_opt(&source.name)
        .await
        .map_err(Error::kubernetes("read a backup's source"))?
        .is_none()
    {
        // One that has not begun waits, since both may be in one `kubectl apply`.
        let phase =
            if backup.phase() == BackupPhase::Running { BackupPhase::Failed } else { BackupPhase::Pending };
        let message = format!("{} {} does not exist", resource.kind, source.name);
        let api = Api::namespaced(Client::clone(&client), &namespace);
        record::write(
            &api,
            &mut RedisBackup::clone(&backup),
            record::status(phase, "SourceNotFound", message),
        )
        .await?;
    }
    Ok(Action::requeue(RECHECK))
}
