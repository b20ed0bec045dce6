//! The Services. They select by the role labels, which the operator keeps current.

use serde_json::json;

use super::{Manifest, Part};
use crate::api::Kind;
use crate::desired::Desired;
use crate::names::{HTTP_PORT, SENTINEL_PORT, SERVER_PORT, label};

pub fn all(want: &Desired) -> Vec<Manifest> {
    let names = &want.names;
    let service =
        |name, spec| Manifest::new(want, Part::Service, name, names.labels(), json!({"spec": spec}));
    let port = |name, number| json!({"name": name, "port": number, "targetPort": number, "protocol": "TCP"});
    let selecting = |labels: &[_], port| json!({"selector": names.labels_and(labels), "ports": [port]});

    let entry = match names.kind {
        Kind::Cluster => (label::SERVING, "true"),
        Kind::Sentinel => (label::ROLE, label::PRIMARY),
    };
    let mut services = vec![
        service(names.resource.clone(), selecting(&[entry], port("redis", SERVER_PORT))),
        service(
            names.with("replicas"),
            selecting(&[(label::ROLE, label::REPLICA)], port("redis", SERVER_PORT)),
        ),
        service(
            names.with("pods"),
            json!({
                "clusterIP": "None",
                "publishNotReadyAddresses": true,
                "selector": names.labels(),
                "ports": [port("http", HTTP_PORT)],
            }),
        ),
    ];
    if names.kind == Kind::Sentinel {
        let spec = selecting(
            &[(label::COMPONENT, "sentinel"), (label::SERVING, "true")],
            port("sentinel", SENTINEL_PORT),
        );
        services.push(service(names.with("sentinel"), spec));
    }
    services
}
