//! Work that outlasts a pass: backups, restores and imports. A pass starts a job, and later ones look in on it.
//!
//! A job ends with the operator, or when its Lease is lost. The next leader starts it over, from what the statuses say.

mod backups;
mod bootstrap;
mod record;
mod schedule;
pub mod strays;

use futures::FutureExt;
use futures::future::RemoteHandle;
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client};

pub use backups::Backups;
pub use bootstrap::Bootstrapper;
pub use schedule::Schedule;

use crate::credentials::{Credentials, texts};
use crate::desired::Desired;
use crate::error::Error;
use crate::links::Wake;
use crate::names::SERVER_PORT;
use crate::observe::{Observed, Pod};
use crate::secrets::Data;
use crate::slots::Slots;
use crate::transfer::{Failure, Result, Server, Shard, Side};

/// A task that is cancelled when this is dropped.
struct Job<T> {
    task: RemoteHandle<T>,
    outcome: Option<T>,
}

impl<T: Send + 'static> Job<T> {
    fn spawn(work: impl Future<Output = T> + Send + 'static, wake: Wake) -> Job<T> {
        let (work, task) = work.remote_handle();
        tokio::spawn(work.map(move |()| wake()));
        Job { task, outcome: None }
    }

    /// It keeps its outcome, since the pass that first sees that may fail to record it.
    fn outcome(&mut self) -> Option<&T> {
        if self.outcome.is_none() {
            self.outcome = (&mut self.task).now_or_never();
        }
        self.outcome.as_ref()
    }
}

/// The shards that hold data, if each has a primary and no slot is on the move.
fn shards(want: &Desired, seen: &Observed, credentials: &Credentials) -> Option<Vec<Shard>> {
    let (kind, access) = (want.names.kind, credentials.access()?);
    if !seen.is_available(kind) || seen.nodes().any(|(_, node)| node.migrating) {
        return None;
    }
    let server = |pod: &Pod| {
        let (name, host) = (pod.name.clone(), pod.ip?.to_string());
        Some(Server { name, side: Side::Ours, host, port: SERVER_PORT, access: access.clone() })
    };
    let shard = |primary: &Pod| {
        Some(Shard {
            slots: primary.slots().cloned().unwrap_or_else(Slots::all),
            primary: server(primary)?,
            replicas: seen.replicas(primary.seat.group).filter_map(server).collect(),
        })
    };
    seen.primaries(kind).map(shard).collect()
}

/// The Secrets of a resource's namespace.
#[derive(Clone)]
struct Secrets(Api<Secret>);

impl Secrets {
    fn of(client: &Client, want: &Desired) -> Secrets {
        Secrets(Api::namespaced(client.clone(), &want.names.namespace))
    }

    async fn read(&self, name: &str) -> Result<Data> {
        let secret = self.0.get_opt(name).await.map_err(Error::kubernetes(format!("read the Secret {name}")));
        let secret = secret.map_err(|error| Failure::new(error.reason(), error.to_string()))?;
        let missing = || Failure::new("NoCredentials", format!("Secret {name} does not exist; create it"));
        texts(secret.as_slice()).remove(name).ok_or_else(missing)
    }
}
