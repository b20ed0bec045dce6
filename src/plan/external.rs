//! Keeps the servers' idea of their outside addresses in line with the pods' own Services.

use std::collections::BTreeMap;

use super::{Order, Step, sizes};
use crate::desired::Desired;
use crate::observe::Observed;

pub fn maintain(want: &Desired, seen: &Observed) -> Option<Step> {
    let addresses = seen.external_addresses(&want.names);
    let misinformed = seen.pods.values().filter(|pod| {
        let known = pod.report.as_ref().ok().and_then(|report| report.external_addresses.as_ref());
        !pod.deleting && known.is_some_and(|known| *known != addresses)
    });
    let sizes = sizes::standing(want, seen);
    // A pod that is leaving keeps its Service, since it may have clients to hand over.
    let unwanted = seen.exposed.keys().find(|seat| {
        let is_gone =
            sizes.get(&seat.group).is_none_or(|&size| seat.ordinal >= size) && !seen.pods.contains_key(seat);
        want.external_access.is_none() || is_gone
    });
    Step::tell(misinformed.map(|pod| (pod.seat, Order::Advertise(addresses.clone()))))
        .or(unwanted.map(|&seat| Step::DeleteService(seat)))
}

pub fn await_addresses(want: &Desired, seen: &Observed) -> Option<Step> {
    want.external_access.as_ref()?;
    let &seat = seen.pods.keys().find(|seat| seen.exposed.get(seat).is_none_or(Option::is_none))?;
    Some(Step::Wait(format!(
        "waiting for the Service {} to get an address",
        want.names.external_service(seat)
    )))
}

pub fn status(want: &Desired, seen: &Observed) -> BTreeMap<String, String> {
    let shown = |address: &Option<(String, u16)>| match address {
        Some((host, port)) if host.contains(':') => format!("[{host}]:{port}"),
        Some((host, port)) => format!("{host}:{port}"),
        None => "pending".into(),
    };
    seen.exposed.iter().map(|(&seat, address)| (want.names.pod(seat), shown(address))).collect()
}
