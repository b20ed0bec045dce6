//! Applies manifests, but only those that have changed or whose objects have.

use std::collections::{BTreeMap, HashMap};

use kube::Api;
use kube::api::{DynamicObject, ObjectMeta, Patch, PatchParams};
use kube::core::PartialObjectMeta;
use kube::runtime::reflector::{ObjectRef, Store};
use serde_json::json;

use super::{Actor, ownership};
use crate::error::Error;
use crate::manifests::{self, Manifest, Part};
use crate::names::{Group, MANAGER, digest};

/// The metadata of the operator's objects, kept current by watches.
pub type Caches = HashMap<Part, Store<PartialObjectMeta<DynamicObject>>>;

/// For each object, a digest of the manifest last applied and of the version of the object that this gave.
#[derive(Default)]
pub struct Applied(HashMap<(Part, String), String>);

impl Actor<'_> {
    pub async fn apply(
        self,
        sizes: &BTreeMap<Group, u32>,
        caches: &Caches,
        applied: &mut Applied,
    ) -> Result<(), Error> {
        for manifest in manifests::all(self.want, sizes) {
            let name = ObjectRef::new_with(&manifest.name, manifest.part.resource())
                .within(&self.want.names.namespace);
            let cached =
                caches[&manifest.part].get(&name).map(|object| fingerprint(&manifest, &object.metadata));
            let key = (manifest.part, manifest.name.clone());
            if cached.is_none() || cached.as_ref() != applied.0.get(&key) {
                let metadata = self.apply_one(&manifest).await?;
                // An edit by hand may have slipped in just before, and then the next pass must apply it again.
                match metadata.managed_fields.clone().and_then(ownership::reclaimed) {
                    Some(_) => applied.0.remove(&key),
                    None => applied.0.insert(key, fingerprint(&manifest, &metadata)),
                };
            }
        }
        Ok(())
    }

    async fn apply_one(self, Manifest { part, name, object }: &Manifest) -> Result<ObjectMeta, Error> {
        let resource = part.resource();
        let api =
            Api::<DynamicObject>::namespaced_with(self.client.clone(), &self.want.names.namespace, &resource);
        let failed = || Error::kubernetes(format!("apply {} {name}", resource.kind));
        if let Some(existing) = api.get_metadata_opt(name).await.map_err(failed())? {
            self.check_ours(&resource.kind, &existing.metadata)?;
            if let Some(entries) = existing.metadata.managed_fields.and_then(ownership::reclaimed) {
                let metadata =
                    json!({"resourceVersion": existing.metadata.resource_version, "managedFields": entries});
                let patch = Patch::Merge(json!({"metadata": metadata}));
                api.patch_metadata(name, &PatchParams::default(), &patch).await.map_err(failed())?;
            }
        }
        let applied =
            api.patch_metadata(name, &PatchParams::apply(MANAGER).force(), &Patch::Apply(object)).await;
        Ok(applied.map_err(failed())?.metadata)
    }

    /// An object is ours if the resource controls it, or if nothing does and it has the resource's labels.
    pub(super) fn check_ours(self, kind: &str, metadata: &ObjectMeta) -> Result<(), Error> {
        let has_label = |(key, value): (&&str, &String)| {
            metadata.labels.as_ref().and_then(|all| all.get(*key)) == Some(value)
        };
        let is_ours =
            match metadata.owner_references.iter().flatten().find(|owner| owner.controller == Some(true)) {
                Some(controller) => controller.uid == self.want.owner.uid,
                None => self.want.names.labels().iter().all(has_label),
            };
        let name = metadata.name.clone().unwrap_or_default();
        is_ours.then_some(()).ok_or_else(|| Error::NameTaken { kind: kind.into(), name })
    }
}

/// Where an object has a generation, that leaves out the changes of its status.
fn fingerprint(manifest: &Manifest, metadata: &ObjectMeta) -> String {
    let version =
        metadata.generation.map(|generation| generation.to_string()).or(metadata.resource_version.clone());
    digest(&format!("{} {:?} {version:?}", manifest.object, metadata.uid))
}
