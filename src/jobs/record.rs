//! Writes a RedisBackup's status.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;
use kube::api::{Patch, PatchParams};
use kube::{Api, ResourceExt};
use serde_json::json;

use crate::api::{BackupPhase, BackupStatus, RedisBackup};
use crate::error::{Error, tolerate};

pub fn status(phase: BackupPhase, reason: &str, message: String) -> BackupStatus {
    // The API server keeps whole seconds, and what is written must equal what is read back.
    let now = Time(Timestamp::from_second(Timestamp::now().as_second()).expect("it is in range"));
    let condition = Condition {
        type_: "Complete".into(),
        status: if phase == BackupPhase::Completed { "True" } else { "False" }.into(),
        reason: reason.into(),
        message,
        observed_generation: None,
        last_transition_time: now.clone(),
    };
    let finished_at = matches!(phase, BackupPhase::Completed | BackupPhase::Failed).then_some(now);
    BackupStatus { phase, conditions: vec![condition], url: None, bytes: None, finished_at }
}

/// Does nothing if the backup says the same already.
pub async fn write(
    api: &Api<RedisBackup>,
    backup: &mut RedisBackup,
    status: BackupStatus,
) -> Result<(), Error> {
    let gist = |status: &BackupStatus| (status.phase, status.conditions.first().map(|it| it.message.clone()));
    if backup.status.as_ref().map(gist) != Some(gist(&status)) {
        let (name, patch) = (backup.name_any(), json!({"metadata": {"uid": backup.uid()}, "status": status}));
        let written = api.patch_status(&name, &PatchParams::default(), &Patch::Merge(patch)).await;
        tolerate(&[404], written)
            .map_err(Error::kubernetes(format!("write the status of RedisBackup {name}")))?;
        backup.status = Some(status);
    }
    Ok(())
}
