//! Reaches the API server as kubectl would, and finds resources there.

use std::process::Command;

use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::api::{DynamicObject, ListParams};
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Api, Client, Config, ResourceExt};
use redoubt_operator::api::{Kind, Status};
use serde::Deserialize;
use serde_json::Value;

use crate::Result;

#[derive(clap::Args)]
#[command(next_help_heading = "As in kubectl")]
pub struct Flags {
    /// The namespace. By default, that of the context.
    #[arg(short, long, global = true)]
    namespace: Option<String>,
    /// The kubeconfig file. By default, $KUBECONFIG or ~/.kube/config.
    #[arg(long, global = true)]
    kubeconfig: Option<String>,
    /// The context in it.
    #[arg(long, global = true)]
    context: Option<String>,
    /// The cluster in it.
    #[arg(long, global = true)]
    cluster: Option<String>,
    /// The user in it.
    #[arg(long, global = true)]
    user: Option<String>,
}

pub struct Session {
    pub client: Client,
    pub namespace: String,
    flags: Flags,
}

/// A RedisCluster or a RedisSentinel, as it was when it was read.
pub struct Resource {
    pub kind: Kind,
    pub name: String,
    pub generation: i64,
    pub spec: Value,
    pub status: Status,
}

impl Session {
    pub async fn open(flags: Flags) -> Result<Session> {
        let options = KubeConfigOptions {
            context: flags.context.clone(),
            cluster: flags.cluster.clone(),
            user: flags.user.clone(),
        };
        let config = match (&flags.kubeconfig, &options) {
            (Some(path), _) => Config::from_custom_kubeconfig(Kubeconfig::read_from(path)?, &options).await?,
            (None, KubeConfigOptions { context: None, cluster: None, user: None }) => Config::infer().await?,
            (None, _) => Config::from_kubeconfig(&options).await?,
        };
        let namespace = flags.namespace.clone().unwrap_or_else(|| config.default_namespace.clone());
        Ok(Session { client: config.try_into()?, namespace, flags })
    }

    pub fn api<K: kube::Resource<Scope = NamespaceResourceScope, DynamicType = ()>>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.namespace)
    }

    pub fn resources(&self, kind: Kind) -> Api<DynamicObject> {
        Api::namespaced_with(self.client.clone(), &self.namespace, &kind.resource())
    }

    /// kubectl itself, aimed at the same place.
    pub fn kubectl(&self) -> Command {
        let Flags { kubeconfig, context, cluster, user, .. } = &self.flags;
        let flags = [("kubeconfig", kubeconfig), ("context", context), ("cluster", cluster), ("user", user)];
        let mut kubectl = Command::new("kubectl");
        kubectl.args(flags.iter().filter_map(|(flag, value)| Some(format!("--{flag}={}", value.as_ref()?))));
        kubectl.arg(format!("--namespace={}", self.namespace));
        kubectl
    }

    pub async fn all(&self) -> Result<Vec<Resource>> {
        let mut all = Vec::new();
        for kind in Kind::ALL {
            let listed = self.resources(kind).list(&ListParams::default()).await?;
            all.extend(listed.into_iter().map(|object| Resource::new(kind, object)));
        }
        Ok(all)
    }

    /// Takes `NAME` or `KIND/NAME`.
    pub async fn find(&self, text: &str) -> Result<Resource> {
        let (word, name) =
            text.split_once('/').map_or((None, text), |(word, name)| (Some(word.to_lowercase()), name));
        let kinds: &[_] = match word.as_deref().map(|word| word.trim_end_matches(".redoubt.dev")) {
            None => &Kind::ALL,
            Some("rdc" | "rediscluster" | "redisclusters") => &[Kind::Cluster],
            Some("rds" | "redissentinel" | "redissentinels") => &[Kind::Sentinel],
            Some(other) => return Err(format!("{other:?} is neither rediscluster nor redissentinel").into()),
        };
        let mut found = Vec::new();
        for &kind in kinds {
            found.extend(self.resources(kind).get_opt(name).await?.map(|object| Resource::new(kind, object)));
        }
        match (found.pop(), found.is_empty()) {
            (Some(resource), true) => Ok(resource),
            (Some(_), false) => {
                Err(format!("there are two resources named {name:?}; say rdc/{name} or rds/{name}").into())
            }
            (None, _) => Err(format!("{text:?} not found in namespace {:?}", self.namespace).into()),
        }
    }

    pub async fn reread(&self, resource: &Resource) -> Result<Resource> {
        Ok(Resource::new(resource.kind, self.resources(resource.kind).get(&resource.name).await?))
    }
}

impl Resource {
    pub fn new(kind: Kind, object: DynamicObject) -> Resource {
        Resource {
            kind,
            name: object.name_any(),
            generation: object.metadata.generation.unwrap_or_default(),
            spec: object.data["spec"].clone(),
            status: Status::deserialize(&object.data["status"]).unwrap_or_default(),
        }
    }

    /// As kubectl names it in its messages.
    pub fn title(&self) -> String {
        format!("{}.redoubt.dev/{}", self.kind.resource().kind.to_lowercase(), self.name)
    }

    /// A condition, if it describes the present spec.
    pub fn condition(&self, name: &str) -> Option<&Condition> {
        self.status
            .conditions
            .iter()
            .find(|it| it.type_ == name && self.status.observed_generation == self.generation)
    }
}
