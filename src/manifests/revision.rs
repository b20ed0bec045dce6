//! Tells whether a pod was made from the current template, and if not, whether it can be changed in place.

use k8s_openapi::api::core::v1::{PodTemplateSpec, ResourceRequirements};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde_json::json;

use crate::names::{CONTAINER, digest};

/// Digests of the two parts of a pod template. A pod inherits them as annotations.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Revision {
    /// What only a new pod can change.
    pub fixed: String,
    /// The server's requests and limits.
    pub resources: String,
}

impl Revision {
    pub const FIXED: &str = "redoubt.dev/template";
    pub const RESOURCES: &str = "redoubt.dev/resources";

    pub fn read(metadata: &ObjectMeta) -> Revision {
        let read =
            |key| metadata.annotations.as_ref().and_then(|all| all.get(key)).cloned().unwrap_or_default();
        Revision { fixed: read(Self::FIXED), resources: read(Self::RESOURCES) }
    }

    /// Annotates a finished template with its revision.
    pub(super) fn stamp(template: &mut PodTemplateSpec) {
        let mut fixed = template.clone();
        let resources = take_resources(&mut fixed);
        template.metadata.get_or_insert_default().annotations.get_or_insert_default().extend([
            (Self::FIXED.into(), digest(&json!(fixed).to_string())),
            (Self::RESOURCES.into(), digest(&json!(resources).to_string())),
        ]);
    }
}

pub(super) fn take_resources(template: &mut PodTemplateSpec) -> ResourceRequirements {
    let mut containers = template.spec.iter_mut().flat_map(|spec| &mut spec.containers);
    containers.find(|it| it.name == CONTAINER).and_then(|server| server.resources.take()).unwrap_or_default()
}
