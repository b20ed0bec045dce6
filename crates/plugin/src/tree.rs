//! What `status` knows of a resource. `-o json` prints exactly this.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use redoubt_operator::api::{BackupsStatus, BootstrapStatus, Kind};
use redoubt_operator::names::label;
use redoubt_operator::slots::SLOT_COUNT;
use serde::Serialize;

use crate::gauges::Gauges;
use crate::session::Resource;

pub const SLOTS: u64 = SLOT_COUNT as u64;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Tree {
    pub kind: Kind,
    pub name: String,
    pub ready: bool,
    pub degraded: bool,
    pub state: String,
    pub message: String,
    pub shards: Vec<Shard>,
    pub sentinels: Vec<Member>,
    /// How many slots have yet to move to the shards that should have them.
    pub slots_to_move: u64,
    pub backup: Option<BackupsStatus>,
    pub bootstrap: Option<BootstrapStatus>,
}

#[derive(Serialize)]
pub struct Shard {
    pub shard: u32,
    pub slots: Option<u16>,
    pub pods: Vec<Member>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Member {
    pub name: String,
    /// `primary`, `replica`, `sentinel`, `syncing` or `unready`.
    pub role: &'static str,
    pub node: Option<String>,
    pub zone: Option<String>,
    pub external_address: Option<String>,
    pub keys: Option<u64>,
    pub memory_bytes: Option<u64>,
    pub max_memory_bytes: Option<u64>,
    /// How much of its primary's stream a replica lacks.
    pub lag_bytes: Option<u64>,
    /// A snapshot's size is not known beforehand, so this compares a syncing replica's memory with its primary's.
    pub sync_percent: Option<u64>,
}

impl Tree {
    /// `zones` are by node.
    pub fn new(resource: &Resource, pods: &[(Pod, Gauges)], zones: &BTreeMap<String, String>) -> Tree {
        let (status, ready) = (&resource.status, resource.condition("Ready"));
        let members = |shard: Option<u32>| {
            let own = pods
                .iter()
                .filter(|(pod, _)| pod.labels().get(label::SHARD).and_then(|it| it.parse().ok()) == shard);
            let primary = own
                .clone()
                .find(|(pod, _)| role_label(pod) == Some(label::PRIMARY))
                .map(|(_, gauges)| gauges);
            Vec::from_iter(own.map(|(pod, gauges)| Member::new(resource, pod, gauges, primary, zones)))
        };
        let wanted = resource.spec["replicas"].as_u64().unwrap_or(1).max(1);
        let share =
            |shard: u64| if shard < wanted { SLOTS / wanted + u64::from(shard < SLOTS % wanted) } else { 0 };
        let surplus =
            status.shards.iter().filter_map(|it| u64::from(it.slots?).checked_sub(share(it.shard.into())));
        Tree {
            kind: resource.kind,
            name: resource.name.clone(),
            ready: ready.is_some_and(|it| it.status == "True"),
            degraded: resource.condition("Degraded").is_some_and(|it| it.status == "True"),
            state: ready.map_or("Unknown", |it| &it.reason).into(),
            message: ready.map_or("the operator has not seen this spec yet", |it| &it.message).into(),
            shards: status
                .shards
                .iter()
                .map(|it| Shard { shard: it.shard, slots: it.slots, pods: members(Some(it.shard)) })
                .collect(),
            sentinels: members(None),
            slots_to_move: surplus.sum(),
            backup: status.backup.clone(),
            bootstrap: status.bootstrap.clone().filter(|it| !it.phase.is_over()),
        }
    }
}

impl Member {
    fn new(
        resource: &Resource,
        pod: &Pod,
        gauges: &Gauges,
        primary: Option<&Gauges>,
        zones: &BTreeMap<String, String>,
    ) -> Member {
        let role = match role_label(pod) {
            _ if gauges.get("redis_master_sync_in_progress") == Some(1) => "syncing",
            Some(label::PRIMARY) => label::PRIMARY,
            Some(label::REPLICA) => label::REPLICA,
            _ if pod.labels().contains_key(label::SERVING) => "sentinel",
            _ => "unready",
        };
        let against_primary =
            |wanted, metric| gauges.get(metric).zip(primary?.get(metric)).filter(|_| role == wanted);
        let node = pod.spec.as_ref().and_then(|spec| spec.node_name.clone());
        let memory_bytes =
            gauges.get("redis_memory_used_bytes").filter(|_| pod.labels().contains_key(label::SHARD));
        Member {
            name: pod.name_any(),
            role,
            zone: node.as_ref().and_then(|node| zones.get(node)).cloned(),
            node,
            external_address: resource.status.external_addresses.get(&pod.name_any()).cloned(),
            keys: memory_bytes.map(|_| gauges.get("redis_db_keys").unwrap_or(0)),
            memory_bytes,
            max_memory_bytes: gauges.get("redis_memory_max_bytes").filter(|&limit| limit > 0),
            lag_bytes: against_primary(label::REPLICA, "redis_master_repl_offset")
                .map(|(own, whole)| whole.saturating_sub(own)),
            sync_percent: against_primary("syncing", "redis_memory_used_bytes")
                .map(|(own, whole)| (100 * own / whole.max(1)).min(99)),
        }
    }
}

fn role_label(pod: &Pod) -> Option<&str> {
    pod.labels().get(label::ROLE).map(String::as_str)
}
