//! Reads the addresses at which the pods' own Services are reached from outside.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Service;
use kube::{Client, ResourceExt};

use super::Observed;
use crate::desired::Desired;
use crate::error::Error;
use crate::names::{EXTERNAL_SUFFIX, Names, Seat};

/// For each seat that has a Service, its host and port if it has them yet.
pub type Exposed = BTreeMap<Seat, Option<(String, u16)>>;

pub async fn observe(client: &Client, want: &Desired, seen: &Observed) -> Result<Exposed, Error> {
    let read = |service: Service| {
        let seat = want.names.seat_of(service.name_any().strip_suffix(EXTERNAL_SUFFIX)?)?;
        let given = want.external_access.as_ref().and_then(|access| access.host.clone());
        Some((seat, address(service, given.or_else(|| seen.pods.get(&seat)?.node_ip.clone()))))
    };
    Ok(super::kubernetes::list(client, &want.names).await?.into_iter().filter_map(read).collect())
}

fn address(service: Service, node: Option<String>) -> Option<(String, u16)> {
    let spec = service.spec?;
    let port = spec.ports?.into_iter().next()?;
    let (host, port) = match spec.type_.as_deref()? {
        "LoadBalancer" => {
            let ingress = service.status?.load_balancer?.ingress?.into_iter().next()?;
            (ingress.ip.or(ingress.hostname)?, port.port)
        }
        _ => (node?, port.node_port?),
    };
    Some((host, port.try_into().ok()?))
}

impl Observed {
    /// What the directive `external-addresses` should be, spelt as the servers report it.
    pub fn external_addresses(&self, names: &Names) -> String {
        let known =
            self.exposed.iter().filter_map(|(&seat, address)| Some((names.pod(seat), address.as_ref()?)));
        let by_name = BTreeMap::from_iter(known);
        Vec::from_iter(by_name.iter().map(|(name, (host, port))| format!("{name}={host}:{port}"))).join(" ")
    }
}
