//! Carries out what was planned. Nothing here decides anything.

mod objects;
mod orders;
mod ownership;
mod pods;
mod report;
mod secrets;

use std::fmt::Debug;

use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Service};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::api::{DeleteParams, Patch, PatchParams};
use kube::{Api, Client, Resource};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

pub use objects::{Applied, Caches};
pub use secrets::Keyring;

use crate::desired::Desired;
use crate::error::{Error, tolerate};
use crate::links::Links;
use crate::names::Seat;
use crate::observe::Observed;
use crate::plan::Step;

/// Acts on one resource.
#[derive(Clone, Copy)]
pub struct Actor<'a> {
    pub client: &'a Client,
    pub want: &'a Desired,
}

/// Whether a step took effect. One that is put off is planned again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Done,
    PutOff,
}

/// What a namespaced object must offer to be read and written.
trait Object:
    Resource<Scope = NamespaceResourceScope, DynamicType = ()> + Clone + Debug + DeserializeOwned
{
}
impl<K: Resource<Scope = NamespaceResourceScope, DynamicType = ()> + Clone + Debug + DeserializeOwned> Object
    for K
{
}

impl Actor<'_> {
    pub async fn take(self, step: &Step, seen: &Observed, links: &mut Links) -> Result<Outcome, Error> {
        let (names, owner) = (&self.want.names, &self.want.owner);
        match step {
            // A size is applied with the rest of its StatefulSet.
            Step::Settled | Step::Wait(_) | Step::Hold { .. } | Step::SetSize(..) => {}
            // The reconciler keeps the job.
            Step::Fill => {}
            Step::EndNomination(seat) => self.end_nomination(&seen.pods[seat]).await?,
            Step::DeleteService(seat) => {
                self.delete::<Service>(&names.external_service(*seat), DeleteParams::background()).await?
            }
            Step::Tell(orders) => self.tell(orders, links).await?,
            Step::Evict(seat) => return self.evict(&seen.pods[seat]).await,
            Step::Resize(seat) => return self.resize(&seen.pods[seat]).await,
            Step::Refresh(seats) => {
                for pod in seats.iter().map(|seat| &seen.pods[seat]) {
                    self.refresh(pod, seen.secrets.users_file(pod)).await?;
                }
            }
            Step::DeleteSet(group) => {
                self.delete::<PodDisruptionBudget>(&names.set(*group), DeleteParams::background()).await?;
                self.delete::<StatefulSet>(&names.set(*group), DeleteParams::background()).await?;
            }
            Step::ReplaceSet(group) => {
                self.delete::<StatefulSet>(&names.set(*group), DeleteParams::orphan()).await?
            }
            Step::DeleteClaim(seat) => {
                self.delete::<PersistentVolumeClaim>(&names.claim(*seat), DeleteParams::background()).await?;
            }
            Step::GrowClaim(seat) => {
                let size = self.want.storage.as_ref().map(|storage| &storage.size);
                self.patch_claim(*seat, json!({"spec": {"resources": {"requests": {"storage": size}}}}))
                    .await?;
            }
            Step::OwnClaim(seat) => {
                let reference = json!({"apiVersion": owner.api_version, "kind": owner.kind, "name": owner.name, "uid": owner.uid});
                self.patch_claim(*seat, json!({"metadata": {"ownerReferences": [reference]}})).await?;
            }
            Step::DisownClaim(seat) => {
                let removal = json!({"uid": owner.uid, "$patch": "delete"});
                self.patch_claim(*seat, json!({"metadata": {"ownerReferences": [removal]}})).await?;
            }
        }
        Ok(Outcome::Done)
    }

    fn api<K: Object>(self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.want.names.namespace)
    }

    async fn patch_claim(self, seat: Seat, patch: Value) -> Result<(), Error> {
        let (api, name) = (self.api::<PersistentVolumeClaim>(), self.want.names.claim(seat));
        let patched = api.patch(&name, &PatchParams::default(), &Patch::Strategic(patch)).await;
        tolerate(&[404], patched).map(drop).map_err(Error::kubernetes(format!("change the claim {name}")))
    }

    async fn delete<K: Object>(self, name: &str, how: DeleteParams) -> Result<(), Error> {
        let deleted = self.api::<K>().delete(name, &how).await;
        tolerate(&[404], deleted)
            .map(drop)
            .map_err(Error::kubernetes(format!("delete {} {name}", K::kind(&()))))
    }
}
