//! The fields and the status of scheduled backups, restores and imports.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::security::SECRET_NAME;

/// A folder or a file in object storage.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Location {
    /// `s3://BUCKET/PATH`, `gs://BUCKET/PATH` or `az://CONTAINER/PATH`.
    #[schemars(length(max = 1024), extend("x-kubernetes-validations" = [
        {"rule": "self.matches('^(s3|gs|az)://[-_.a-zA-Z0-9]+(/.*)?$')", "message": "set url to s3://BUCKET/PATH, gs://BUCKET/PATH or az://CONTAINER/PATH"},
    ]))]
    pub url: String,

    /// The address of a server other than the provider's own, such as `https://minio.storage.svc:9000`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1024), extend("x-kubernetes-validations" = [
        {"rule": "self.matches('^https?://')", "message": "start endpoint with https:// or http://"},
    ]))]
    pub endpoint: Option<String>,

    /// The region of an S3 bucket. The default is `us-east-1`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub region: Option<String>,

    /// A Secret with `AWS_ACCESS_KEY_ID` and `AWS_SECRET_ACCESS_KEY`; or `GOOGLE_SERVICE_ACCOUNT_KEY`; or
    /// `AZURE_STORAGE_ACCOUNT_NAME` and `AZURE_STORAGE_ACCOUNT_KEY`. A `ca.crt` replaces the public authorities.
    #[schemars(length(max = 253), pattern(SECRET_NAME))]
    pub secret_name: String,
}

/// Where backups go, and when.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Backup {
    /// A cron expression in UTC, such as `0 3 * * *` or `@hourly`. The first backup is taken at once.
    /// Without it, only a RedisBackup takes one.
    #[schemars(length(max = 128))]
    pub schedule: Option<String>,

    /// Each backup gets a folder under `URL/NAMESPACE/NAME`.
    pub destination: Location,

    /// How many scheduled backups stay. Older ones are deleted after a new one has succeeded.
    #[serde(default = "super::common::number::<7>")]
    #[schemars(extend("x-kubernetes-validations" = [{"rule": "self >= 1", "message": "set keep to 1 or more"}]))]
    pub keep: i32,
}

/// Where the first data comes from.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct Bootstrap {
    /// Restores a backup's folder, the newest backup in a folder of them, or a file whose name ends in `.rdb`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<Location>,

    /// Copies a running Redis or Valkey, and keeps up with it. Clients can only read until this field is
    /// removed, which cuts over once the copy has caught up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub follow: Option<Follow>,
}

/// A server to import.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Follow {
    /// The primary, or any node of a cluster. The operator connects to it, so give a Service's namespace too.
    #[schemars(length(min = 1, max = 253))]
    pub host: String,

    /// Its port.
    #[serde(default = "default_port")]
    #[schemars(with = "i32", range(min = 1, max = 65535))]
    pub port: u16,

    /// A Secret with any of `password`, `username`, `ca.crt`, and a client's `tls.crt` and `tls.key`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(SECRET_NAME))]
    pub secret_name: Option<String>,

    /// Whether it speaks TLS. Its certificate must come from `ca.crt`, or else from a public authority and bear its name.
    #[serde(default)]
    pub tls: bool,
}

fn default_port() -> u16 {
    6379
}

/// The resource's backups.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BackupsStatus {
    /// The last time of the schedule for which a RedisBackup was created.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_schedule_time: Option<Time>,

    /// When the last good backup was completed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_success_time: Option<Time>,

    /// Its folder.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_success_url: Option<String>,
}

/// How far the restore or the import is.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BootstrapStatus {
    /// After `Complete`, `Skipped` (there was data already) or `Abandoned`, nothing is ever copied again.
    pub phase: Phase,

    /// What `spec.bootstrap` last said. A copy goes on to its end when the field is removed.
    #[schemars(schema_with = "super::common::any_object")]
    pub source: Bootstrap,

    /// The bytes of snapshots that the present attempt has copied.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i64>")]
    pub copied_bytes: Option<u64>,

    /// The size of the backup that is being restored.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i64>")]
    pub total_bytes: Option<u64>,

    /// The bytes of writes that the imported server has, and this resource has not. Absent until its snapshots are copied.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i64>")]
    pub lag_bytes: Option<u64>,
}

/// A stage of a restore or an import.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
pub enum Phase {
    #[default]
    Pending,
    Copying,
    Complete,
    Skipped,
    Abandoned,
}

impl Phase {
    /// Whether the data belongs to the clients now.
    pub fn is_over(self) -> bool {
        !matches!(self, Phase::Pending | Phase::Copying)
    }
}
