//! Access from outside Kubernetes.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A Service for each pod.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "!has(self.host) || self.type == 'NodePort'", "message": "remove host: a load balancer has an address of its own"},
]))]
pub struct ExternalAccess {
    /// The type of the Services.
    #[serde(rename = "type")]
    pub service_type: ServiceType,

    /// The name or address by which clients reach the node ports. The default is the address of each pod's node.
    #[schemars(length(max = 253), pattern("^[-_.:a-zA-Z0-9]+$"))]
    pub host: Option<String>,

    /// Put on each Service, such as those that configure a cloud's load balancer.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
}

/// How a Service is reached from outside.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
pub enum ServiceType {
    NodePort,
    LoadBalancer,
}
