//! The Services. They select by the role labels, which the operator keeps current.

use serde_json::json;

use super::{Manifest, Part};
use crate::api::Kind;
use crate::desired::Desired;
use crate::names::{HTTP_PORT, SENTINEL_PORT, SERVER_PORT, Seat, label};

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

/// A pod's own Service, if the spec asks for those. It stays open while the pod is not ready, as its address does.
pub fn external(want: &Desired, seat: Seat) -> Option<Manifest> {
    let (access, names) = (want.external_access.as_ref()?, &want.names);
    let spec = json!({
        "type": access.service_type,
        "selector": {"statefulset.kubernetes.io/pod-name": names.pod(seat)},
        "publishNotReadyAddresses": true,
        "ports": [{"name": "redis", "port": seat.group.port(), "targetPort": seat.group.external_port(), "protocol": "TCP"}],
    });
    let labels = names.group_labels(seat.group);
    let mut service =
        Manifest::new(want, Part::Service, names.external_service(seat), labels, json!({"spec": spec}));
    service.object["metadata"]["annotations"] = json!(access.annotations);
    Some(service)
}
