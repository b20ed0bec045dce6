//! The fields that both kinds take.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::ResourceRequirements;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Auth, Backup, Bootstrap, ExternalAccess, Tls};

// A doc comment here would replace the description of the specs that this is flattened into.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CommonSpec {
    /// Gives each pod a claim, and turns the append-only file on. Without it, data is kept in memory only.
    /// It cannot be added or removed later.
    pub storage: Option<Storage>,

    /// With `Sync`, a write is acknowledged only once a majority of its shard's copies hold it, so no failover
    /// loses one. That needs three copies. It can be changed at any time, with no restart; the condition `Durable`
    /// says when it is in force.
    #[serde(default)]
    pub durability: Durability,

    /// How long a primary may be silent before it is failed over, such as `1500ms` or `5s`.
    /// A crashed process is noticed at once, whatever this says.
    #[serde(default = "default_failure_timeout")]
    #[schemars(length(max = 8), extend("x-kubernetes-validations" = [{
        "rule": "self.matches('^[0-9]+(ms|s|m)$') && duration(self) >= duration('500ms') && duration(self) <= duration('10m')",
        "message": "set failureTimeout between 500ms and 10m, as a whole number followed by ms, s or m",
    }]))]
    pub failure_timeout: String,

    /// Directives of `redis.conf`, for the data pods. Those that can change at run time apply with no restart;
    /// the others replace the pods one at a time. `maxmemory` defaults to 70% of the memory limit,
    /// `maxmemory-clients` to a quarter of that, `save` to `""`, and `cluster-require-full-coverage` to `no`.
    /// Those about addresses, files, passwords and membership belong to the operator.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    // The API server admits 64 bits, as a size in bytes needs, but `IntOrString` reads only 32.
    #[schemars(with = "BTreeMap<String, IntOrString>")]
    pub config: BTreeMap<String, Value>,

    /// Who may connect. Editing a Secret that is named here rotates its password, with no restart.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-validations" = [
        {"rule": "self.enabled == oldSelf.enabled", "message": "auth.enabled cannot be changed; create a new resource and copy the data"},
        {"rule": "self.enabled || !has(self.secretName) && !has(self.users)", "message": "remove auth.secretName and auth.users, or set auth.enabled to true"},
    ]))]
    pub auth: Auth,

    /// Encrypts the connections of clients, replicas, Sentinels and the cluster bus, on the usual ports.
    /// It cannot be added or removed later.
    pub tls: Option<Tls>,

    /// The pods' image. The default is the operator's own, so that upgrading the operator upgrades the pods.
    pub image: Option<String>,

    /// Requests and limits of each data pod.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "requests_and_limits")]
    pub resources: Option<ResourceRequirements>,

    /// A pod template that is merged over the one the operator builds, for Sentinels too.
    /// Lists merge as in `kubectl patch`; the container is named `server`.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    #[schemars(schema_with = "any_object")]
    pub pod_template: Map<String, Value>,

    /// Backups to object storage.
    pub backup: Option<Backup>,

    /// Fills a new resource, once. It is not `Ready` until that is complete, and data that it finds is never
    /// overwritten. It can be corrected or removed later, but not added.
    #[schemars(extend("x-kubernetes-validations" = [
        {"rule": "!has(self.backup) || !has(self.follow)", "message": "set either bootstrap.backup or bootstrap.follow"},
        {"rule": "(!has(self.backup) || has(oldSelf.backup)) && (!has(self.follow) || has(oldSelf.follow))", "message": "bootstrap fills only a new resource; create one"},
    ]))]
    pub bootstrap: Option<Bootstrap>,

    /// Gives each pod a Service. Clients that come in through those are sent on to them by redirects and by the
    /// Sentinels. Adding or removing it replaces the pods one at a time.
    pub external_access: Option<ExternalAccess>,

    /// Stops the operator from changing anything but the status and the pods' role labels.
    /// The servers still fail over, the Services still follow, and backups are still taken.
    #[serde(default)]
    pub paused: bool,
}

/// A claim for each pod.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.storageClassName) ? has(oldSelf.storageClassName) && self.storageClassName == oldSelf.storageClassName \
        : !has(oldSelf.storageClassName)",
    "message": "storageClassName cannot be changed; create a new resource and copy the data",
}]))]
pub struct Storage {
    /// The size of each data pod's claim, such as `10Gi`. It can grow if the storage class allows that.
    #[schemars(length(max = 32), extend("x-kubernetes-validations" = [
        {"rule": "isQuantity(self) && quantity(self).isGreaterThan(quantity('0'))", "message": "set size to a quantity such as 10Gi"},
        {"rule": "!isQuantity(self) || !quantity(self).isLessThan(quantity(oldSelf))", "message": "a volume cannot shrink; keep size at least as large as it was"},
    ]))]
    pub size: String,

    /// The claims' storage class. The default is the cluster's.
    #[schemars(length(max = 253))]
    pub storage_class_name: Option<String>,

    /// What becomes of the claims when this resource is deleted. After `Retain`, a new resource of the same
    /// name gets the data back. `Delete` deletes them.
    #[serde(default)]
    pub when_deleted: WhenDeleted,
}

/// When a write is acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
pub enum Durability {
    #[default]
    Async,
    Sync,
}

/// The fate of the claims of a deleted resource.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
pub enum WhenDeleted {
    #[default]
    Retain,
    Delete,
}

pub(super) fn number<const N: i32>() -> i32 {
    N
}

fn default_failure_timeout() -> String {
    "3s".into()
}

/// A pod template's full schema would make the CRDs too large for `kubectl apply`.
pub(super) fn any_object(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
    schemars::json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true})
}

fn requests_and_limits(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
    let quantities =
        serde_json::json!({"type": "object", "additionalProperties": {"x-kubernetes-int-or-string": true}});
    schemars::json_schema!({"type": "object", "properties": {"requests": quantities, "limits": quantities}})
}
