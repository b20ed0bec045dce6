//! The `RedisSentinel` resource.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{CommonSpec, Status};

/// The shape and settings that the operator maintains.
#[derive(CustomResource, Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[kube(
    group = "redoubt.dev",
    version = "v1",
    kind = "RedisSentinel",
    shortname = "rds",
    category = "redoubt",
    doc = "One primary and its replicas, with Sentinels that fail it over.",
    namespaced,
    status = "Status",
    scale(
        spec_replicas_path = ".spec.replicas",
        status_replicas_path = ".status.replicas",
        label_selector_path = ".status.selector"
    ),
    printcolumn(
        name = "Ready",
        type_ = "string",
        json_path = r#".status.conditions[?(@.type=="Ready")].status"#
    ),
    printcolumn(
        name = "State",
        type_ = "string",
        json_path = r#".status.conditions[?(@.type=="Ready")].reason"#
    ),
    printcolumn(name = "Primary", type_ = "string", json_path = ".status.shards[0].primary"),
    printcolumn(name = "Pods", type_ = "string", json_path = ".status.readyPods"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(
        name = "Message",
        type_ = "string",
        json_path = r#".status.conditions[?(@.type=="Ready")].message"#
    )
)]
#[serde(rename_all = "camelCase")]
pub struct RedisSentinelSpec {
    /// The number of data pods, the primary included. `kubectl scale` sets it too.
    #[serde(default = "super::common::number::<3>")]
    #[schemars(extend("x-kubernetes-validations" = [
        {"rule": "self >= 1 && self <= 16", "message": "set replicas, the number of data pods, between 1 and 16"},
    ]))]
    pub replicas: i32,

    /// The number of Sentinels. A failover needs a majority of them.
    #[serde(default = "super::common::number::<3>")]
    #[schemars(extend("x-kubernetes-validations" = [
        {"rule": "self >= 3", "message": "set sentinels to 3 or more: with fewer, losing one leaves no majority to fail over"},
        {"rule": "self <= 15", "message": "set sentinels to 15 or fewer"},
    ]))]
    pub sentinels: i32,

    /// The name by which clients ask the Sentinels for the primary. It cannot be changed.
    #[serde(default = "default_master_name")]
    #[schemars(length(max = 64), extend("x-kubernetes-validations" = [
        {"rule": "self.matches('^[-_.a-zA-Z0-9]+$')", "message": "use only letters, digits, '-', '_' and '.' in masterName"},
        {"rule": "self == oldSelf", "message": "masterName cannot be changed: clients find the primary by it"},
    ]))]
    pub master_name: String,

    #[serde(flatten)]
    pub common: CommonSpec,
}

fn default_master_name() -> String {
    "mymaster".into()
}
