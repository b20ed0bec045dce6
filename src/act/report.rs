//! Writes the status, and records events.

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1 as events;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::Api;
use kube::api::{DynamicObject, ObjectMeta, Patch, PatchParams, PostParams};
use serde_json::json;
use tracing::info;

use super::Actor;
use crate::api::Status;
use crate::error::{Error, tolerate};
use crate::names::{MANAGER, digest};
use crate::plan::events::Event;

/// The API server's limit on an event's message, in bytes.
const LONGEST_NOTE: usize = 1024;

impl Actor<'_> {
    pub async fn write_status(self, status: &Status) -> Result<(), Error> {
        let (names, owner) = (&self.want.names, &self.want.owner);
        let api = Api::<DynamicObject>::namespaced_with(
            self.client.clone(),
            &names.namespace,
            &names.kind.resource(),
        );
        let patch =
            Patch::Apply(json!({"apiVersion": owner.api_version, "kind": owner.kind, "status": status}));
        let written = api.patch_status(&names.resource, &PatchParams::apply(MANAGER).force(), &patch).await;
        tolerate(&[404], written).map(drop).map_err(Error::kubernetes("write the status"))
    }

    /// The event's name follows from its content, so a pass that is repeated does not record it twice.
    pub async fn record(self, Event { severity, reason, message, occasion }: &Event) -> Result<(), Error> {
        let (names, owner) = (&self.want.names, &self.want.owner);
        let name =
            format!("{}.{}", names.resource, digest(&format!("{} {reason} {message} {occasion}", owner.uid)));
        let event = events::Event {
            metadata: ObjectMeta { name: Some(name), ..ObjectMeta::default() },
            regarding: Some(ObjectReference {
                api_version: Some(owner.api_version.clone()),
                kind: Some(owner.kind.clone()),
                namespace: Some(names.namespace.clone()),
                name: Some(owner.name.clone()),
                uid: Some(owner.uid.clone()),
                ..ObjectReference::default()
            }),
            type_: Some(format!("{severity:?}")),
            reason: Some(reason.to_string()),
            action: Some(reason.to_string()),
            note: Some(message[..message.floor_char_boundary(LONGEST_NOTE)].into()),
            event_time: Some(MicroTime(Timestamp::now())),
            reporting_controller: Some(MANAGER.into()),
            reporting_instance: Some(MANAGER.into()),
            ..events::Event::default()
        };
        let created = self.api::<events::Event>().create(&PostParams::default(), &event).await;
        if tolerate(&[409], created).map_err(Error::kubernetes("record an event"))?.is_some() {
            info!("{reason}: {message}");
        }
        Ok(())
    }
}
