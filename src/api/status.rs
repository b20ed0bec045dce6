//! The status of either kind.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{BackupsStatus, BootstrapStatus};

/// What the operator last observed.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Status {
    /// The generation of the spec that this status describes.
    pub observed_generation: i64,

    /// `Ready`: the spec is fully met. `Available`: all data is being served. `Progressing`: a change is under
    /// way. `Degraded`: something is wrong. `FaultTolerant`: it would keep serving without any one node.
    /// `BackedUp`: the last backup succeeded.
    /// `Durable`: the promise of `durability: Sync` is in force.
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,

    /// The number of shards of a RedisCluster, or of data pods of a RedisSentinel.
    #[schemars(with = "i32")]
    pub replicas: u32,

    /// Pods that are joined and in sync, out of all that there should be.
    pub ready_pods: String,

    /// Selects the pods that `replicas` counts, for autoscalers.
    pub selector: String,

    /// The shards. A RedisSentinel has one.
    pub shards: Vec<ShardStatus>,

    /// Whether all data has been served at some time. Starting empty after that is reported as a loss.
    pub bootstrapped: bool,

    /// The directives from `config` that pods may hold. One that leaves `config` is set back to its default.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub directives: Vec<String>,

    /// The resource's backups.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<BackupsStatus>,

    /// How far the restore or the import is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bootstrap: Option<BootstrapStatus>,

    /// Where clients from outside reach each pod, or `pending`.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub external_addresses: BTreeMap<String, String>,
}

/// A primary and its replicas.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ShardStatus {
    /// The shard's number, as in the label `redoubt.dev/shard`.
    #[schemars(with = "i32")]
    pub shard: u32,

    /// The pod that serves as primary, if one does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub primary: Option<String>,

    /// The replicas that are in sync.
    #[serde(default)]
    pub replicas: Vec<String>,

    /// How many of a cluster's 16384 slots the shard owns.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>")]
    pub slots: Option<u16>,

    /// Identifies the last change of primary that was reported in an event.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_promotion: Option<String>,
}
