//! Builds the Kubernetes objects of a resource, with no I/O.

mod config_file;
mod pod;
mod revision;
mod services;
mod stateful_set;

use std::collections::BTreeMap;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ConfigMap, ResourceRequirements, Secret, Service};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::api::ApiResource;
use serde_json::{Value, json};

pub use revision::Revision;

use crate::desired::Desired;
use crate::names::{Group, Labels};
use crate::secrets::Data;

/// The kinds of object that the operator applies and watches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Part {
    Service,
    ConfigMap,
    Budget,
    StatefulSet,
}

impl Part {
    pub const ALL: [Part; 4] = [Part::Service, Part::ConfigMap, Part::Budget, Part::StatefulSet];

    pub fn resource(self) -> ApiResource {
        match self {
            Part::Service => ApiResource::erase::<Service>(&()),
            Part::ConfigMap => ApiResource::erase::<ConfigMap>(&()),
            Part::Budget => ApiResource::erase::<PodDisruptionBudget>(&()),
            Part::StatefulSet => ApiResource::erase::<StatefulSet>(&()),
        }
    }
}

/// An object for server-side apply.
#[derive(Debug)]
pub struct Manifest {
    pub part: Part,
    pub name: String,
    pub object: Value,
}

impl Manifest {
    fn new(want: &Desired, part: Part, name: String, labels: Labels, mut object: Value) -> Manifest {
        let resource = part.resource();
        object["apiVersion"] = resource.api_version.into();
        object["kind"] = resource.kind.into();
        object["metadata"] = metadata(want, &name, labels);
        Manifest { part, name, object }
    }
}

/// Everything the resource consists of, with StatefulSets of the given sizes.
/// Services come first, so that a clash of names stops the rest, and pods come after what they mount.
pub fn all(want: &Desired, sizes: &BTreeMap<Group, u32>) -> Vec<Manifest> {
    let mut all = services::all(want);
    all.push(config_file::config_map(want));
    for (&group, &size) in sizes {
        all.push(stateful_set::budget(want, group));
        all.push(stateful_set::stateful_set(want, group, size));
    }
    let seats = sizes.iter().flat_map(|(&group, &size)| (0..size).map(move |ordinal| group.seat(ordinal)));
    all.extend(seats.filter_map(|seat| services::external(want, seat)));
    all
}

/// The revision of a group's pods that the spec asks for.
pub fn revision(want: &Desired, group: Group) -> Revision {
    Revision::read(&pod::template(want, group).metadata.unwrap_or_default())
}

/// The requests and limits of the server's container in a group's pods.
pub fn resources(want: &Desired, group: Group) -> ResourceRequirements {
    revision::take_resources(&mut pod::template(want, group))
}

/// A Secret that belongs to the resource.
pub fn secret(want: &Desired, name: &str, data: &Data) -> Secret {
    let secret = json!({"metadata": metadata(want, name, want.names.labels()), "stringData": data});
    serde_json::from_value(secret).expect("the Secret above is well formed")
}

fn metadata(want: &Desired, name: &str, labels: Labels) -> Value {
    json!({"name": name, "namespace": want.names.namespace, "labels": labels, "ownerReferences": [want.owner]})
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Kind;

    fn object(kind: Kind, spec: Value, part: Part, name: &str) -> Value {
        let want = Desired::of(kind, spec);
        assert_eq!(want.mistake, None);
        let found = all(&want, &want.sizes).into_iter().find(|it| it.part == part && it.name == name);
        found.unwrap_or_else(|| panic!("no {part:?} {name}")).object
    }

    fn template(spec: Value) -> Value {
        object(Kind::Cluster, spec, Part::StatefulSet, "db-shard-0")["spec"]["template"].take()
    }

    #[test]
    fn only_edits_that_need_a_restart_replace_pods() {
        let revision = |spec| revision(&Desired::of(Kind::Cluster, spec), Group::Shard(0));
        let before = revision(json!({}));
        for (spec, replaces, resizes) in [
            (json!({"replicas": 5, "followersPerShard": 2}), false, false),
            (json!({"config": {"maxmemory-policy": "allkeys-lru"}}), false, false),
            (json!({"failureTimeout": "9s"}), false, false),
            (
                json!({"auth": {"secretName": "other", "users": [{"name": "a", "secretName": "a", "rules": ""}]}}),
                false,
                false,
            ),
            (json!({"config": {"databases": 4}}), true, false),
            (json!({"image": "redoubt:2"}), true, false),
            (json!({"resources": {"limits": {"memory": "1Gi"}}}), false, true),
        ] {
            let after = revision(spec.clone());
            assert_eq!(
                (after.fixed != before.fixed, after.resources != before.resources),
                (replaces, resizes),
                "{spec}"
            );
        }
    }

    #[test]
    fn a_pod_template_is_merged_but_cannot_change_the_selected_labels() {
        let template = template(json!({"podTemplate": {
            "metadata": {"labels": {"team": "payments", "redoubt.dev/shard": "7"}},
            "spec": {"containers": [{"name": "server", "env": [{"name": "TZ", "value": "UTC"}]}]},
        }}));
        assert_eq!(template["metadata"]["labels"]["team"], "payments");
        assert_eq!(template["metadata"]["labels"]["redoubt.dev/shard"], "0");
        let [container] = template["spec"]["containers"].as_array().unwrap().as_slice() else {
            panic!("the containers were not merged by name");
        };
        assert_eq!(container["image"], "redoubt:1");
        let variables: Vec<_> = container["env"].as_array().unwrap().iter().map(|it| &it["name"]).collect();
        assert_eq!(variables, ["POD_NAME", "POD_IP", "NODE_NAME", "REDOUBT_PASSWORD_FILE", "TZ"]);
    }

    #[test]
    fn a_newline_in_a_value_adds_no_directive() {
        let spec = json!({"config": {"proc-title-template": "a\nport 1"}});
        let config = object(Kind::Sentinel, spec, Part::ConfigMap, "db-config");
        assert!(
            !config["data"]["server.conf"].as_str().unwrap().lines().any(|line| line.starts_with("port 1"))
        );
    }
}
