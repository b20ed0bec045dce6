//! Reads the API server. Tests poll through this, because starting `kubectl` for each look is costly.

use std::sync::LazyLock;

use kube::api::{ApiResource, DynamicObject, ListParams};
use kube::core::GroupVersion;
use kube::{Api, Client};
use serde_json::{Value, json};
use tokio::runtime::{Builder, Runtime};

use super::tool::{assert_on_testbed, testbed};

static CONNECTION: LazyLock<(Runtime, Client)> = LazyLock::new(|| {
    assert_on_testbed();
    let runtime = Builder::new_current_thread().enable_all().build().expect("a runtime");
    let client = runtime.block_on(Client::try_default()).expect("the testbed's kubeconfig");
    (runtime, client)
});

/// All objects of a kind in a namespace.
pub fn list(api_version: &str, kind: &str, namespace: &str) -> Vec<Value> {
    let (runtime, client) = &*CONNECTION;
    let resource =
        ApiResource::from_gvk(&api_version.parse::<GroupVersion>().expect("a version").with_kind(kind));
    let api = Api::<DynamicObject>::namespaced_with(client.clone(), namespace, &resource);
    let listed = runtime.block_on(api.list(&ListParams::default())).expect("the API server answers");
    listed.into_iter().map(|object| json!(object)).collect()
}

/// A pod, as it was when it was read.
#[derive(Clone, Debug)]
pub struct Pod(pub Value);

impl Pod {
    fn text(&self, pointer: &str) -> &str {
        self.0.pointer(pointer).and_then(Value::as_str).unwrap_or_default()
    }

    pub fn name(&self) -> &str {
        self.text("/metadata/name")
    }

    pub fn uid(&self) -> &str {
        self.text("/metadata/uid")
    }

    pub fn ip(&self) -> &str {
        self.text("/status/podIP")
    }

    pub fn node(&self) -> &str {
        self.text("/spec/nodeName")
    }

    pub fn role(&self) -> &str {
        self.text("/metadata/labels/redoubt.dev~1role")
    }

    /// `None` for a Sentinel.
    pub fn shard(&self) -> Option<usize> {
        self.text("/metadata/labels/redoubt.dev~1shard").parse().ok()
    }

    /// The port for clients.
    pub fn port(&self) -> u16 {
        if self.shard().is_some() { 6379 } else { 26379 }
    }

    pub fn restarts(&self) -> u64 {
        self.0["status"]["containerStatuses"][0]["restartCount"].as_u64().unwrap_or_default()
    }

    pub fn is_stopping(&self) -> bool {
        !self.0["metadata"]["deletionTimestamp"].is_null()
    }

    pub fn container(&self) -> &Value {
        &self.0["spec"]["containers"][0]
    }

    /// Changes whenever the server's process does.
    pub fn process(&self) -> &str {
        self.text("/status/containerStatuses/0/containerID").trim_start_matches("containerd://")
    }

    pub fn is_ready(&self) -> bool {
        let mut conditions = self.0["status"]["conditions"].as_array().into_iter().flatten();
        !self.is_stopping() && conditions.any(|it| it["type"] == "Ready" && it["status"] == "True")
    }

    /// `kill -9`. The kubelet then restarts the container.
    pub fn kill(&self) {
        self.signal("KILL");
    }

    pub fn signal(&self, name: &str) {
        testbed(&format!("exec {} ctr -n k8s.io tasks kill --signal {name} {}", self.node(), self.process()));
    }
}
