//! The `RedisCluster` resource.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{CommonSpec, Status};

/// The shape and settings that the operator maintains.
#[derive(CustomResource, Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[kube(
    group = "redoubt.dev",
    version = "v1",
    kind = "RedisCluster",
    shortname = "rdc",
    category = "redoubt",
    doc = "Data spread over shards, for clients that speak Redis Cluster.",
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
    printcolumn(name = "Shards", type_ = "integer", json_path = ".status.replicas"),
    printcolumn(name = "Pods", type_ = "string", json_path = ".status.readyPods"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(
        name = "Message",
        type_ = "string",
        json_path = r#".status.conditions[?(@.type=="Ready")].message"#
    )
)]
#[serde(rename_all = "camelCase")]
pub struct RedisClusterSpec {
    /// The number of shards. Changing it, here or with `kubectl scale`, moves slots while clients write.
    #[serde(default = "super::common::number::<3>")]
    #[schemars(extend("x-kubernetes-validations" = [
        {"rule": "self >= 1 && self <= 1000", "message": "set replicas, the number of shards, between 1 and 1000"},
    ]))]
    pub replicas: i32,

    /// Copies of each shard besides its primary. With 0, a shard cannot fail over.
    #[serde(default = "super::common::number::<1>")]
    #[schemars(extend("x-kubernetes-validations" = [
        {"rule": "self >= 0 && self <= 15", "message": "set followersPerShard between 0 and 15"},
    ]))]
    pub followers_per_shard: i32,

    #[serde(flatten)]
    pub common: CommonSpec,
}
