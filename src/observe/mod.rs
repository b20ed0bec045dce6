//! Reads the live state of a resource: what Kubernetes says of its objects, and what each server says of itself.

mod external;
mod kubernetes;
mod report;
mod servers;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use std::time::Duration;

use futures::future::join_all;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;

pub use report::*;

use crate::api::{BackupStatus, Status};
use crate::credentials::Credentials;
use crate::desired::Desired;
use crate::error::Error;
use crate::links::Links;
use crate::manifests::Revision;
use crate::names::{Group, Seat};
use crate::secrets;
use crate::transfer::{Failure, Progress};

#[derive(Clone, Debug, Default)]
pub struct Observed {
    pub sets: BTreeMap<Group, Set>,
    pub pods: BTreeMap<Seat, Pod>,
    /// Claims that are not being deleted.
    pub claims: BTreeMap<Seat, Claim>,
    pub secrets: Secrets,
    pub exposed: external::Exposed,
    /// The pods that have been asked to become primaries.
    pub nominees: Vec<Seat>,
    pub backups: Backups,
    /// The present attempt at a restore or an import.
    pub attempt: Option<Attempt>,
    /// Some server has not answered, but it is too soon to call it silent.
    pub provisional: bool,
    /// The status that the last pass left.
    pub status: Status,
    /// How long that status has said `Ready`.
    pub ready_for: Duration,
}

/// The state of the Secrets, once the operator has brought its own up to date.
#[derive(Clone, Debug, Default)]
pub struct Secrets {
    /// The SHA-256 of each users file, by its key.
    pub users_files: BTreeMap<String, String>,
    /// A reason and a message, if a Secret that the spec names is at fault.
    pub problem: Option<(&'static str, String)>,
}

impl Secrets {
    /// The digest of the users file that a pod should have.
    pub fn users_file(&self, pod: &Pod) -> Option<&String> {
        self.users_files.get(&secrets::users_file(pod.seat.group))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Backups {
    pub is_running: bool,
    pub last_schedule_time: Option<Time>,
    /// Those that have ended, the last at the end.
    pub finished: Vec<BackupStatus>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Attempt {
    Running(Progress),
    Failed { failure: Failure, may_retry: bool },
    Succeeded,
}

/// A StatefulSet.
#[derive(Clone, Debug)]
pub struct Set {
    pub size: u32,
    /// The revision that a new pod would get. Unknown until Kubernetes has caught up with the last edit.
    pub revision: Option<Revision>,
    /// The bytes that a new claim would ask for.
    pub claim_size: Option<u64>,
    pub deleting: bool,
}

#[derive(Clone, Debug)]
pub struct Claim {
    pub size: u64,
    /// Whether the resource owns it, so that it is deleted along with the resource.
    pub owned: bool,
}

#[derive(Clone, Debug)]
pub struct Pod {
    pub seat: Seat,
    pub name: String,
    pub uid: String,
    pub ip: Option<IpAddr>,
    pub node: Option<String>,
    pub node_ip: Option<String>,
    pub revision: Revision,
    pub resizing: Resizing,
    /// The digest of the users file for which its kubelet was last prompted.
    pub refreshed_for: Option<String>,
    /// The kubelet's verdict, by which Services and disruption budgets go.
    pub ready: bool,
    pub deleting: bool,
    /// Why Kubernetes cannot run it.
    pub trouble: Option<String>,
    /// The role in which the Services send it clients.
    pub label: Option<Role>,
    /// The server's own account, or why there is none.
    pub report: Result<Report, String>,
}

/// How far the kubelet is with the last change of a pod's resources.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resizing {
    Done,
    UnderWay,
    /// Its node has no room for the new resources.
    Infeasible,
}

impl Observed {
    pub fn pods_of(&self, group: Group) -> impl Iterator<Item = &Pod> {
        self.pods.range(group.seat(0)..=group.seat(u32::MAX)).map(|(_, pod)| pod)
    }

    /// The pods that answered as cluster nodes.
    pub fn nodes(&self) -> impl Iterator<Item = (&Pod, &Node)> + Clone {
        self.pods.values().filter_map(|pod| Some((pod, pod.cluster_node()?)))
    }

    /// The pods that answered as Sentinels.
    pub fn sentinels(&self) -> impl Iterator<Item = (&Pod, &Sentinel)> {
        self.pods.values().filter_map(|pod| match &pod.report.as_ref().ok()?.view {
            View::Sentinel(sentinel) => Some((pod, sentinel)),
            _ => None,
        })
    }
}

impl Pod {
    pub fn cluster_node(&self) -> Option<&Node> {
        match &self.report.as_ref().ok()?.view {
            View::Node(node) => Some(node),
            _ => None,
        }
    }
}

/// Observes a resource whose last status is `status`.
pub async fn observe(
    client: &kube::Client,
    want: &Desired,
    status: Status,
    links: &mut Links,
    credentials: &Credentials,
) -> Result<Observed, Error> {
    let mut seen = kubernetes::observe(client, want).await?;
    if want.external_access.is_some() || !status.external_addresses.is_empty() {
        seen.exposed = external::observe(client, want, &seen).await?;
    }
    // Kubernetes learns late that a container has started, so every pod with an address is asked.
    let address = |pod: &Pod| Some((pod.seat, SocketAddr::new(pod.ip?, pod.seat.group.port())));
    links.update(seen.pods.values().filter_map(address), credentials);
    let directives = &Vec::from_iter(want.directives.running_values(&status.directives).into_keys());
    let reports = links
        .iter_mut()
        .map(|(&seat, link)| async move { (seat, servers::report(want, seat, link, directives).await) });
    for (seat, report) in join_all(reports).await {
        seen.pods.entry(seat).and_modify(|pod| pod.report = report);
    }
    let ready = status.conditions.iter().find(|it| it.type_ == "Ready" && it.status == "True");
    let ready_for =
        ready.and_then(|it| Timestamp::now().duration_since(it.last_transition_time.0).try_into().ok());
    Ok(Observed {
        provisional: links.any_overdue(),
        ready_for: ready_for.unwrap_or_default(),
        status,
        ..seen
    })
}
