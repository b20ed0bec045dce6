//! What a resource of either kind asks for, checked and with its defaults filled in.

use std::collections::BTreeMap;
use std::time::Duration;

use k8s_openapi::api::core::v1::{PodTemplateSpec, ResourceRequirements};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{OwnerReference, Time};
use kube::ResourceExt;
use kube::api::DynamicObject;
use serde::Deserialize;
use serde_json::Value;

use crate::api::{
    Backup, Bootstrap, BootstrapStatus, CommonSpec, Durability, ExternalAccess, Kind, Phase,
    RedisClusterSpec, RedisSentinelSpec, Storage, Tls, User,
};
use crate::directives::Directives;
use crate::jobs::Schedule;
use crate::names::{ACCEPT_LOSS, END_BOOTSTRAP, Group, Names};
use crate::quantity;

/// The share of the memory limit that data may fill. The rest is for buffers, snapshots and the allocator.
const MAXMEMORY_PERCENT: u64 = 70;

#[derive(Clone, Debug)]
pub struct Desired {
    pub names: Names,
    pub owner: OwnerReference,
    pub generation: i64,
    pub created: Option<Time>,
    /// How many pods each group should have.
    pub sizes: BTreeMap<Group, u32>,
    /// What the Sentinels call the group. Empty for a cluster.
    pub master_name: String,
    pub failure_timeout: Duration,
    pub storage: Option<Storage>,
    pub durability: Durability,
    /// The value of the annotation [`ACCEPT_LOSS`].
    pub accepted_loss: Option<String>,
    pub password: Password,
    pub users: Vec<User>,
    pub tls: Option<Tls>,
    pub image: String,
    pub resources: Option<ResourceRequirements>,
    pub pod_template: PodTemplateSpec,
    pub directives: Directives,
    pub backup: Option<Backup>,
    pub schedule: Option<Schedule>,
    pub bootstrap: Option<Bootstrapping>,
    pub external_access: Option<ExternalAccess>,
    /// The value of `external-addresses`, once the Services have been observed.
    pub external_addresses: String,
    pub paused: bool,
    /// A mistake that the CRD's rules cannot catch. While there is one, no edit reaches the pods.
    pub mistake: Option<String>,
}

/// A restore or an import. The status remembers it, so it outlasts its field.
#[derive(Clone, Debug)]
pub struct Bootstrapping {
    pub source: Bootstrap,
    pub phase: Phase,
    /// Removing an import from the spec asks for the cut-over.
    pub is_in_spec: bool,
    pub is_abandoned: bool,
}

impl Bootstrapping {
    fn of(resource: &DynamicObject, spec: &CommonSpec) -> serde_json::Result<Option<Bootstrapping>> {
        let recorded = Option::<BootstrapStatus>::deserialize(&resource.data["status"]["bootstrap"])?;
        let given = spec.bootstrap.clone().filter(|given| *given != Bootstrap::default());
        let (is_in_spec, phase) = (given.is_some(), recorded.as_ref().map(|it| it.phase).unwrap_or_default());
        let is_abandoned = resource.annotations().get(END_BOOTSTRAP).is_some_and(|value| value == "true");
        Ok(given.or(recorded.map(|it| it.source)).map(|source| Bootstrapping {
            source,
            phase,
            is_in_spec,
            is_abandoned,
        }))
    }

    /// The value of `ingest-mode`.
    pub fn mode(&self) -> &'static str {
        match self.source.follow {
            _ if self.phase.is_over() => "off",
            Some(_) => "follow",
            None => "restore",
        }
    }
}

/// Where the password comes from: the name of a Secret.
#[derive(Clone, Debug)]
pub enum Password {
    None,
    Generated(String),
    Supplied(String),
}

impl Password {
    pub fn secret(&self) -> Option<&str> {
        match self {
            Password::None => None,
            Password::Generated(secret) | Password::Supplied(secret) => Some(secret),
        }
    }
}

impl Desired {
    pub fn new(kind: Kind, resource: &DynamicObject, default_image: &str) -> serde_json::Result<Desired> {
        let spec = &resource.data["spec"];
        let (sizes, master_name, common) = match kind {
            Kind::Cluster => {
                let spec = RedisClusterSpec::deserialize(spec)?;
                let copies = spec.followers_per_shard.unsigned_abs() + 1;
                let shards = (0..spec.replicas.unsigned_abs()).map(|shard| (Group::Shard(shard), copies));
                (shards.collect(), String::new(), spec.common)
            }
            Kind::Sentinel => {
                let spec = RedisSentinelSpec::deserialize(spec)?;
                let sizes = [(Group::Shard(0), spec.replicas), (Group::Sentinels, spec.sentinels)];
                (
                    sizes.map(|(group, size)| (group, size.unsigned_abs())).into(),
                    spec.master_name,
                    spec.common,
                )
            }
        };
        let names = Names {
            kind,
            namespace: resource.namespace().unwrap_or_default(),
            resource: resource.name_any(),
        };
        let failure_timeout = parse_duration(&common.failure_timeout)
            .ok_or_else(|| serde::de::Error::custom("failureTimeout is not a duration such as 3s"))?;
        let bootstrap = Bootstrapping::of(resource, &common)?;
        let directives = directives(kind, &common, failure_timeout, bootstrap.as_ref());
        let schedule =
            common.backup.as_ref().and_then(|it| it.schedule.as_deref()).map(Schedule::parse).transpose();
        let pod_template = pod_template(common.pod_template.into());
        Ok(Desired {
            owner: kube::Resource::controller_owner_ref(resource, &kind.resource())
                .map(|owner| OwnerReference { block_owner_deletion: Some(true), ..owner })
                .ok_or_else(|| serde::de::Error::missing_field("metadata.uid"))?,
            generation: resource.metadata.generation.unwrap_or_default(),
            created: resource.creation_timestamp(),
            sizes,
            master_name,
            failure_timeout,
            storage: common.storage,
            durability: common.durability,
            accepted_loss: resource.annotations().get(ACCEPT_LOSS).cloned(),
            password: match (common.auth.enabled, common.auth.secret_name) {
                (false, _) => Password::None,
                (true, None) => Password::Generated(names.with("auth")),
                (true, Some(secret)) => Password::Supplied(secret),
            },
            users: common.auth.users,
            tls: common.tls,
            image: common.image.unwrap_or_else(|| default_image.into()),
            resources: common.resources,
            paused: common.paused,
            mistake: directives
                .as_ref()
                .err()
                .or(pod_template.as_ref().err())
                .or(schedule.as_ref().err())
                .cloned(),
            backup: common.backup,
            schedule: schedule.unwrap_or_default(),
            bootstrap,
            external_access: common.external_access,
            external_addresses: String::new(),
            directives: directives.unwrap_or_default(),
            pod_template: pod_template.unwrap_or_default(),
            names,
        })
    }

    /// How many pods a group should have: none, if the spec has no such group.
    pub fn size(&self, group: Group) -> u32 {
        self.sizes.get(&group).copied().unwrap_or(0)
    }

    /// Whether a restore or an import has yet to end.
    pub fn is_bootstrapping(&self) -> bool {
        self.bootstrap.as_ref().is_some_and(|it| !it.phase.is_over())
    }

    pub fn shards(&self) -> impl Iterator<Item = Group> {
        self.sizes.keys().copied().filter(|group| *group != Group::Sentinels)
    }
}

/// The user's directives over the defaults that follow from other fields.
fn directives(
    kind: Kind,
    spec: &CommonSpec,
    failure_timeout: Duration,
    bootstrap: Option<&Bootstrapping>,
) -> Result<Directives, String> {
    let mut defaults = vec![("save", String::new())];
    defaults.extend(bootstrap.map(|it| ("ingest-mode", it.mode().into())));
    let memory_limit = spec.resources.as_ref().and_then(|resources| resources.limits.as_ref()?.get("memory"));
    if let Some(limit) = memory_limit {
        let bytes = quantity::bytes(&limit.0)
            .ok_or_else(|| format!("resources.limits.memory: {:?} is not a quantity such as 2Gi", limit.0))?;
        defaults.push(("maxmemory", (bytes / 100 * MAXMEMORY_PERCENT).to_string()));
        defaults.push(("maxmemory-clients", "25%".into()));
    }
    if kind == Kind::Cluster {
        defaults.push(("cluster-node-timeout", failure_timeout.as_millis().to_string()));
        defaults.push(("cluster-require-full-coverage", "no".into()));
    }
    if spec.durability == Durability::Sync {
        defaults.push(("durability", "sync".into()));
    }
    let given = spec.config.iter().map(|(name, value)| match value {
        Value::String(text) => (name.as_str(), text.clone()),
        number => (name.as_str(), number.to_string()),
    });
    Directives::check(defaults, given.collect())
}

/// Reads a pod template. The library skips fields that it does not know, which would hide a misspelling.
fn pod_template(given: Value) -> Result<PodTemplateSpec, String> {
    let template = PodTemplateSpec::deserialize(&given).map_err(|error| format!("podTemplate: {error}"))?;
    match first_dropped(&given, &serde_json::json!(template)) {
        Some(path) => Err(format!("podTemplate{path} is not a field of a pod template")),
        None => Ok(template),
    }
}

/// The path of a field that `given` has and `kept` lacks.
fn first_dropped(given: &Value, kept: &Value) -> Option<String> {
    match given {
        Value::Object(fields) => fields
            .iter()
            .find_map(|(name, field)| first_dropped(field, &kept[name]).map(|path| format!(".{name}{path}"))),
        Value::Array(items) => items.iter().enumerate().find_map(|(index, item)| {
            first_dropped(item, &kept[index]).map(|path| format!("[{index}]{path}"))
        }),
        scalar => (kept.is_null() && !scalar.is_null()).then(String::new),
    }
}

fn parse_duration(text: &str) -> Option<Duration> {
    let (number, unit) = [("ms", 1), ("s", 1000), ("m", 60_000)]
        .into_iter()
        .find_map(|(suffix, unit)| Some((text.strip_suffix(suffix)?, unit)))?;
    Some(Duration::from_millis(u64::from(number.parse::<u32>().ok()?) * unit))
}

#[cfg(test)]
impl Desired {
    /// A resource named `db` with this spec.
    pub fn of(kind: Kind, spec: Value) -> Desired {
        let metadata = serde_json::json!({"name": "db", "namespace": "shop", "uid": "1", "generation": 1});
        let resource = serde_json::json!({"metadata": metadata, "spec": spec});
        Desired::new(kind, &serde_json::from_value(resource).unwrap(), "redoubt:1").unwrap()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn mistakes_are_named() {
        for (spec, words) in [
            (json!({"config": {"maxmemroy": "1gb"}}), "maxmemroy"),
            (json!({"config": {"maxmemory": "plenty"}}), "maxmemory"),
            (json!({"config": {"SlaveOf": "elsewhere 6379"}}), "the operator sets"),
            (json!({"podTemplate": {"spec": {"nodeSelecter": {"a": "b"}}}}), "podTemplate.spec.nodeSelecter"),
            (json!({"config": {"tls-port": 6380}}), "set spec.tls"),
            (json!({"podTemplate": {"spec": {"containers": 3}}}), "podTemplate: invalid type"),
            (json!({"resources": {"limits": {"memory": "2GB"}}}), "resources.limits.memory"),
        ] {
            let mistake = Desired::of(Kind::Cluster, spec.clone()).mistake.unwrap_or_default();
            assert!(mistake.contains(words), "{spec}: {mistake:?}");
        }
    }

    #[test]
    fn maxmemory_follows_the_memory_limit_unless_it_is_set() {
        let maxmemory = |config| {
            let spec = json!({"resources": {"limits": {"memory": "1G"}}, "config": config});
            Desired::of(Kind::Sentinel, spec).directives.running_values(&[])["maxmemory"].clone()
        };
        assert_eq!(maxmemory(json!({})), "700000000");
        assert_eq!(maxmemory(json!({"maxmemory": "1mb"})), "1048576");
        assert_eq!(maxmemory(json!({"maxmemory": 4u64 << 30})), "4294967296");
    }
}
