//! Watches Kubernetes, and schedules passes. Passes over different resources run concurrently.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::channel::mpsc;
use futures::future::join_all;
use futures::{Stream, StreamExt, TryStreamExt};
use k8s_openapi::api::core::v1::Pod;
use kube::api::{ApiResource, DynamicObject};
use kube::core::PartialObjectMeta;
use kube::runtime::controller::{self, Action, Controller};
use kube::runtime::reflector::{ObjectRef, Store, store::Writer};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, ResourceExt};
use tokio::time::{Instant, sleep_until, timeout};
use tracing::{Instrument, info_span, warn};

use crate::act::Caches;
use crate::api::{Kind, RedisBackup};
use crate::error::Error;
use crate::jobs::strays;
use crate::manifests::Part;
use crate::metrics;
use crate::names::{self, label};
use crate::reconcile::{Reconciler, Surroundings};

/// The least time between the starts of two passes over one resource, so that a burst of news shares a pass.
const PACE: Duration = Duration::from_millis(100);
/// Requests to the API server have no timeout of their own.
const LONGEST_PASS: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(2);

/// Watches carry only metadata. A pass reads the rest afresh.
type Watched = PartialObjectMeta<DynamicObject>;
type Name = ObjectRef<Watched>;

/// Runs the resources in `namespaces`, or in all if there are none, until it is dropped.
pub async fn run(client: &Client, namespaces: &[String], default_image: &str) {
    let scopes = if namespaces.is_empty() {
        vec![None]
    } else {
        namespaces.iter().map(|it| Some(it.as_str())).collect()
    };
    let resources =
        scopes.iter().flat_map(|&scope| Kind::ALL.map(|kind| control(client, scope, kind, default_image)));
    let strays = scopes.iter().map(|&scope| strays::control(client.clone(), backups_in(client, scope)));
    futures::join!(join_all(resources), join_all(strays));
}

fn backups_in(client: &Client, namespace: Option<&str>) -> Api<RedisBackup> {
    namespace.map_or_else(|| Api::all(client.clone()), |namespace| Api::namespaced(client.clone(), namespace))
}

async fn control(client: &Client, namespace: Option<&str>, kind: Kind, default_image: &str) {
    let watch = |resource: ApiResource, labels: &str| watch(client, namespace, resource, labels);
    let ours = names::selector(&names::kind_labels(kind));
    let owner = move |object: Watched| {
        Some(
            Name::new_with(object.labels().get(label::INSTANCE)?, kind.resource())
                .within(&object.namespace()?),
        )
    };

    let (resources, changes) = watch(kind.resource(), "");
    let reconcilers = Arc::new(Reconcilers::default());
    let changes = changes.inspect_ok({
        let (reconcilers, resources) = (reconcilers.clone(), resources.clone());
        move |_| reconcilers.drop_deleted(&resources)
    });
    let mut controller = Controller::for_stream_with(changes, resources, kind.resource());
    let mut caches = Caches::new();
    for part in Part::ALL {
        let (cache, changes) = watch(part.resource(), &ours);
        caches.insert(part, cache);
        controller = controller.watches_stream_with(changes, owner, part.resource());
    }
    let pods = ApiResource::erase::<Pod>(&());
    controller = controller.watches_stream_with(watch(pods.clone(), &ours).1, owner, pods);

    let (backups, writer) = kube::runtime::reflector::store();
    let changes = watcher(backups_in(client, namespace), watcher::Config::default())
        .modify(|it| it.metadata.managed_fields = None);
    let changes = changes.reflect(writer).default_backoff().touched_objects();
    controller = controller.watches_stream(changes, move |backup: RedisBackup| {
        let source = Some(&backup.spec.source).filter(|source| source.kind == kind)?;
        Some(Name::new_with(&source.name, kind.resource()).within(&backup.namespace()?))
    });

    let (wake, woken) = mpsc::unbounded();
    let around =
        Surroundings { client: client.clone(), kind, default_image: default_image.into(), caches, backups };
    let passes = controller.reconcile_on(woken).run(
        move |resource, around| {
            let name = Name::from_obj_with(&*resource, kind.resource());
            let span = info_span!("pass", of = %format!("{}/{}", resource.namespace().unwrap_or_default(), name.name));
            let reconciler = reconcilers.of(resource.uid().unwrap_or_default(), &name, &wake);
            async move { Ok::<_, Infallible>(pass(&mut *reconciler.lock().await, &around, &name).await) }.instrument(span)
        },
        |_, never, _| match *never {},
        Arc::new(around),
    );
    passes
        .for_each(async |outcome| {
            if let Err(controller::Error::QueueError(error)) = outcome {
                warn!("cannot watch the API server: {error}");
            }
        })
        .await;
}

fn watch(
    client: &Client,
    namespace: Option<&str>,
    resource: ApiResource,
    labels: &str,
) -> (Store<Watched>, impl Stream<Item = Result<Watched, watcher::Error>> + use<>) {
    let api = match namespace {
        Some(namespace) => Api::<Watched>::namespaced_with(client.clone(), namespace, &resource),
        None => Api::all_with(client.clone(), &resource),
    };
    let writer = Writer::new(resource);
    let cache = writer.as_reader();
    let changes = watcher(api, watcher::Config::default().labels(labels)).modify(|object| {
        (object.metadata.managed_fields, object.metadata.annotations) = (None, None);
    });
    (cache, changes.reflect(writer).default_backoff().touched_objects())
}

async fn pass(reconciler: &mut Reconciler, around: &Surroundings, name: &Name) -> Action {
    let started = Instant::now();
    let namespace = name.namespace.as_deref().unwrap_or_default();
    let api =
        Api::<DynamicObject>::namespaced_with(around.client.clone(), namespace, &around.kind.resource());
    let attempt = async {
        match api.get_opt(&name.name).await.map_err(Error::kubernetes("read the resource"))? {
            // There is no finalizer: owner references remove what should go, with or without the operator.
            Some(resource) if resource.metadata.deletion_timestamp.is_none() => {
                reconciler.pass(around, &resource).await.map(Action::requeue)
            }
            _ => Ok(Action::await_change()),
        }
    };
    let outcome = timeout(LONGEST_PASS, attempt).await;
    metrics::count_pass(around.kind, started.elapsed(), !matches!(outcome, Ok(Ok(_))));
    sleep_until(started + PACE).await;
    match outcome {
        Ok(Ok(action)) => return action,
        Ok(Err(error)) => warn!("{error}"),
        Err(_) => warn!("the API server did not answer in time"),
    }
    Action::requeue(RETRY)
}

/// A reconciler for each resource, by its uid.
#[derive(Default)]
struct Reconcilers(Mutex<HashMap<String, (Name, SharedReconciler)>>);

type SharedReconciler = Arc<tokio::sync::Mutex<Reconciler>>;

impl Reconcilers {
    fn of(&self, uid: String, name: &Name, wake: &mpsc::UnboundedSender<Name>) -> SharedReconciler {
        let mut all = self.0.lock().expect("nothing panics under this lock");
        let (_, reconciler) = all.entry(uid).or_insert_with(|| {
            let (wake, own_name) = (wake.clone(), name.clone());
            // Sending fails only once the controller has stopped.
            let reconciler = Reconciler::new(Arc::new(move || drop(wake.unbounded_send(own_name.clone()))));
            (name.clone(), Arc::new(reconciler.into()))
        });
        reconciler.clone()
    }

    fn drop_deleted(&self, resources: &Store<Watched>) {
        let mut all = self.0.lock().expect("nothing panics under this lock");
        all.retain(|uid, (name, _)| {
            resources.get(name).is_some_and(|it| it.metadata.uid.as_ref() == Some(uid))
        });
    }
}
