//! Reads StatefulSets, pods and claims. They come from the API server, never from a cache: a step planned on a
//! stale pod could evict the last good copy.

use std::fmt::Debug;

use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{self as core, ContainerStatus, PersistentVolumeClaim};
use kube::api::ListParams;
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;

use super::{Claim, Observed, Pod, Resizing, Role, Set};
use crate::desired::Desired;
use crate::error::Error;
use crate::manifests::Revision;
use crate::names::{self, CONTAINER, DATA_VOLUME, Names, PROMOTE, REFRESHED_FOR, Seat, label};
use crate::quantity;

pub async fn observe(client: &Client, want: &Desired) -> Result<Observed, Error> {
    let names = &want.names;
    let (sets, pods) =
        futures::try_join!(list::<StatefulSet>(client, names), list::<core::Pod>(client, names))?;
    let mut seen = Observed::default();
    for set in sets {
        seen.sets.extend(names.group_of(&set.name_any()).map(|group| (group, read_set(set))));
    }
    for pod in pods {
        seen.nominees
            .extend(names.seat_of(&pod.name_any()).filter(|_| pod.annotations().contains_key(PROMOTE)));
        seen.pods.extend(names.seat_of(&pod.name_any()).map(|seat| (seat, read_pod(seat, pod))));
    }
    if want.storage.is_some() {
        for claim in list::<PersistentVolumeClaim>(client, names).await? {
            let name = claim.name_any();
            let seat = name.strip_prefix(DATA_VOLUME).and_then(|rest| names.seat_of(rest.strip_prefix('-')?));
            if let (Some(seat), None) = (seat, &claim.metadata.deletion_timestamp) {
                let owned = claim.owner_references().iter().any(|owner| owner.uid == want.owner.uid);
                seen.claims.insert(seat, Claim { size: claim_size(&claim).unwrap_or(0), owned });
            }
        }
    }
    Ok(seen)
}

pub(super) async fn list<K>(client: &Client, names: &Names) -> Result<Vec<K>, Error>
where
    K: Resource<Scope = NamespaceResourceScope, DynamicType = ()> + Clone + Debug + DeserializeOwned,
{
    let ours = ListParams::default().labels(&names::selector(&names.labels()));
    let listed = Api::<K>::namespaced(client.clone(), &names.namespace).list(&ours).await;
    Ok(listed.map_err(Error::kubernetes(format!("list {}", K::plural(&()))))?.items)
}

fn read_set(set: StatefulSet) -> Set {
    let (spec, status) = (set.spec.unwrap_or_default(), set.status.unwrap_or_default());
    Set {
        size: spec.replicas.unwrap_or(0).unsigned_abs(),
        revision: (spec.template.metadata.as_ref().map(Revision::read))
            .filter(|_| status.observed_generation == set.metadata.generation),
        claim_size: spec.volume_claim_templates.iter().flatten().find_map(claim_size),
        deleting: set.metadata.deletion_timestamp.is_some(),
    }
}

fn claim_size(claim: &PersistentVolumeClaim) -> Option<u64> {
    quantity::bytes(&claim.spec.as_ref()?.resources.as_ref()?.requests.as_ref()?.get("storage")?.0)
}

fn read_pod(seat: Seat, mut pod: core::Pod) -> Pod {
    let status = pod.status.take().unwrap_or_default();
    let condition = |name| status.conditions.iter().flatten().find(|condition| condition.type_ == name);
    let container = status.container_statuses.iter().flatten().find(|container| container.name == CONTAINER);
    let unschedulable = condition("PodScheduled").filter(|scheduled| scheduled.status == "False");
    let label = |key| pod.labels().get(key).map(String::as_str);
    Pod {
        seat,
        name: pod.name_any(),
        uid: pod.uid().unwrap_or_default(),
        ip: status.pod_ip.as_ref().and_then(|ip| ip.parse().ok()),
        node: pod.spec.as_ref().and_then(|spec| spec.node_name.clone()),
        node_ip: status.host_ip.clone(),
        revision: Revision::read(&pod.metadata),
        resizing: match (condition("PodResizePending"), condition("PodResizeInProgress")) {
            (Some(pending), _) if pending.reason.as_deref() == Some("Infeasible") => Resizing::Infeasible,
            (None, None)
                if status.observed_generation.is_none_or(|it| Some(it) == pod.metadata.generation) =>
            {
                Resizing::Done
            }
            _ => Resizing::UnderWay,
        },
        refreshed_for: pod.annotations().get(REFRESHED_FOR).cloned(),
        ready: condition("Ready").is_some_and(|ready| ready.status == "True"),
        deleting: pod.metadata.deletion_timestamp.is_some(),
        trouble: unschedulable
            .map(|scheduled| {
                format!("cannot be scheduled: {}", scheduled.message.as_deref().unwrap_or_default())
            })
            .or_else(|| container.and_then(container_trouble)),
        label: label(label::SERVING).map(|_| match label(label::ROLE) {
            Some(label::PRIMARY) => Role::Primary,
            Some(label::REPLICA) => Role::Replica,
            _ => Role::Sentinel,
        }),
        report: Err("has no address yet".into()),
    }
}

fn container_trouble(container: &ContainerStatus) -> Option<String> {
    let waiting = container.state.as_ref()?.waiting.as_ref()?;
    let reason =
        waiting.reason.as_deref().filter(|it| !["ContainerCreating", "PodInitializing"].contains(it))?;
    let last_words = || {
        let exit = container.last_state.as_ref()?.terminated.as_ref()?;
        exit.message.as_deref().and_then(|log| log.lines().last()).or(exit.reason.as_deref())
    };
    let detail = (reason == "CrashLoopBackOff").then(last_words).flatten().or(waiting.message.as_deref());
    Some(format!("cannot start: {reason}: {}", detail.unwrap_or_default()))
}
