//! Labels, evicts and resizes pods. Each request names the pod's uid, so it cannot reach a successor.

use k8s_openapi::api::core::v1 as core;
use kube::api::{DeleteParams, EvictParams, Patch, PatchParams, Preconditions};
use serde_json::{Value, json};
use tracing::info;

use super::{Actor, Outcome};
use crate::error::{Error, tolerate};
use crate::manifests::{self, Revision};
use crate::names::{CONTAINER, PROMOTE, REFRESHED_FOR, label};
use crate::observe::{Pod, Role};

/// The API server's answers when a pod is gone, or another has its name.
const GONE: [u16; 3] = [404, 409, 422];

impl Actor<'_> {
    pub async fn label(self, pod: &Pod, role: Option<Role>) -> Result<(), Error> {
        let name = match role {
            Some(Role::Primary) => Some(label::PRIMARY),
            Some(Role::Replica) => Some(label::REPLICA),
            Some(Role::Sentinel) | None => None,
        };
        self.patch_metadata(pod, "labels", json!({label::ROLE: name, label::SERVING: role.map(|_| "true")}))
            .await
    }

    pub(super) async fn evict(self, pod: &Pod) -> Result<Outcome, Error> {
        let preconditions = Some(Preconditions { uid: Some(pod.uid.clone()), resource_version: None });
        let delete_options = Some(DeleteParams { preconditions, ..DeleteParams::default() });
        let evicted = self
            .api::<core::Pod>()
            .evict(&pod.name, &EvictParams { delete_options, ..Default::default() })
            .await;
        // 429 is the disruption budget's refusal.
        let evicted =
            tolerate(&[404, 409, 429], evicted).map_err(Error::kubernetes(format!("evict {}", pod.name)))?;
        Ok(evicted.map_or(Outcome::PutOff, |_| Outcome::Done))
    }

    /// Where Kubernetes refuses, the pod loses its revision, so that it is replaced instead.
    pub(super) async fn resize(self, pod: &Pod) -> Result<Outcome, Error> {
        let mut resources = json!(manifests::resources(self.want, pod.seat.group));
        resources["$patch"] = "replace".into();
        let patch = Patch::Strategic(json!({
            "metadata": {"uid": pod.uid},
            "spec": {"containers": [{"name": CONTAINER, "resources": resources}]},
        }));
        match self
            .api::<core::Pod>()
            .patch_subresource("resize", &pod.name, &PatchParams::default(), &patch)
            .await
        {
            Ok(_) => {
                let revision = manifests::revision(self.want, pod.seat.group).resources;
                self.patch_metadata(pod, "annotations", json!({Revision::RESOURCES: revision})).await?;
                Ok(Outcome::Done)
            }
            Err(kube::Error::Api(refusal)) if [403, 422].contains(&refusal.code) => {
                info!("{} cannot be resized in place: {}", pod.name, refusal.message);
                self.patch_metadata(pod, "annotations", json!({Revision::FIXED: null})).await?;
                Ok(Outcome::PutOff)
            }
            Err(error) => Err(Error::kubernetes(format!("resize {}", pod.name))(error)),
        }
    }

    pub(super) async fn refresh(self, pod: &Pod, users_file: Option<&String>) -> Result<(), Error> {
        self.patch_metadata(pod, "annotations", json!({REFRESHED_FOR: users_file})).await
    }

    pub(super) async fn end_nomination(self, pod: &Pod) -> Result<(), Error> {
        self.patch_metadata(pod, "annotations", json!({PROMOTE: null})).await
    }

    async fn patch_metadata(self, pod: &Pod, field: &str, entries: Value) -> Result<(), Error> {
        let patch = Patch::Merge(json!({"metadata": {"uid": pod.uid, field: entries}}));
        let patched =
            self.api::<core::Pod>().patch_metadata(&pod.name, &PatchParams::default(), &patch).await;
        tolerate(&GONE, patched)
            .map(drop)
            .map_err(Error::kubernetes(format!("set the {field} of {}", pod.name)))
    }
}
