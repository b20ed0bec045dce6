//! The `RedisBackup` resource.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Kind, Location};

/// What to back up, and where to. It cannot be changed.
#[derive(CustomResource, Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[kube(
    group = "redoubt.dev",
    version = "v1",
    kind = "RedisBackup",
    shortname = "rdb",
    category = "redoubt",
    doc = "One backup, taken as soon as it is created. Deleting the resource leaves the backup in its bucket.",
    namespaced,
    status = "BackupStatus",
    printcolumn(name = "Source", type_ = "string", json_path = ".spec.source.name"),
    printcolumn(name = "State", type_ = "string", json_path = ".status.conditions[0].reason"),
    printcolumn(name = "Bytes", type_ = "integer", json_path = ".status.bytes"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "Message", type_ = "string", json_path = ".status.conditions[0].message")
)]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "self == oldSelf", "message": "a RedisBackup cannot be changed; create another"},
]))]
pub struct RedisBackupSpec {
    /// The resource to back up, in the same namespace.
    pub source: Source,

    /// The backup gets a folder under `URL/NAMESPACE/NAME`. The default is the source's `backup.destination`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub destination: Option<Location>,
}

/// A RedisCluster or a RedisSentinel.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct Source {
    /// Its kind.
    pub kind: Kind,

    /// Its name.
    #[schemars(length(max = 63), pattern("^[a-z][-a-z0-9]*$"))]
    pub name: String,
}

/// What has become of the backup.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct BackupStatus {
    /// `Completed` and `Failed` are final.
    pub phase: BackupPhase,

    /// `Complete`: the backup is whole. Otherwise its reason says why not.
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,

    /// Its folder, for `bootstrap.backup.url`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,

    /// The size of its RDB files.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i64>")]
    pub bytes: Option<u64>,

    /// When it was completed, or failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub finished_at: Option<Time>,
}

/// A stage of a backup.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
pub enum BackupPhase {
    #[default]
    Pending,
    Running,
    Completed,
    Failed,
}

impl RedisBackup {
    /// Its stage.
    pub fn phase(&self) -> BackupPhase {
        self.status.as_ref().map(|status| status.phase).unwrap_or_default()
    }

    /// Whether nothing more will happen to it.
    pub fn is_finished(&self) -> bool {
        matches!(self.phase(), BackupPhase::Completed | BackupPhase::Failed)
    }
}
