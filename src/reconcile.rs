//! One pass over one resource: observe, plan, act, report.

use std::time::Duration;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::Client;
use kube::api::DynamicObject;
use kube::runtime::reflector::Store;
use serde::Deserialize;
use tracing::{info, warn};

use crate::act::{Actor, Applied, Caches, Keyring, Outcome};
use crate::api::{Kind, RedisBackup, Status};
use crate::desired::Desired;
use crate::error::Error;
use crate::jobs::{Backups, Bootstrapper};
use crate::links::{Links, Wake};
use crate::metrics;
use crate::observe::{Observed, observe};
use crate::plan::{self, Plan, Step, events};

/// How long until the next pass, unless a watch or a server asks for one sooner.
const AT_REST: Duration = Duration::from_secs(10);
const WHILE_BUSY: Duration = Duration::from_secs(1);

/// What every pass over the resources of one kind shares.
pub struct Surroundings {
    pub client: Client,
    pub kind: Kind,
    pub default_image: String,
    pub caches: Caches,
    pub backups: Store<RedisBackup>,
}

/// What is kept between passes over one resource. None of it is progress: it saves requests, keeps the
/// servers in reach while their password changes, and holds jobs that can be started over.
pub struct Reconciler {
    links: Links,
    keyring: Keyring,
    applied: Applied,
    conditions: metrics::Conditions,
    backups: Backups,
    bootstrapper: Bootstrapper,
    wake: Wake,
}

impl Reconciler {
    pub fn new(wake: Wake) -> Reconciler {
        Reconciler {
            links: Links::new(wake.clone()),
            backups: Backups::default(),
            bootstrapper: Bootstrapper::default(),
            wake,
            keyring: Keyring::default(),
            applied: Applied::default(),
            conditions: metrics::Conditions::default(),
        }
    }

    /// Runs a pass, and returns how long the next one can wait.
    pub async fn pass(&mut self, around: &Surroundings, resource: &DynamicObject) -> Result<Duration, Error> {
        let want = Desired::new(around.kind, resource, &around.default_image)?;
        let actor = Actor { client: &around.client, want: &want };
        let last_status = Status::deserialize(&resource.data["status"]).unwrap_or_default();
        let secrets = actor.keep_secrets(&mut self.keyring, last_status.bootstrapped).await;
        let mut seen =
            observe(&around.client, &want, last_status, &mut self.links, &self.keyring.credentials).await?;
        let secrets = secrets.map(|secrets| seen.secrets = secrets);

        // Clients are waiting for these, so they come before anything that might fail.
        for (seat, role) in plan::labels::corrections(&seen) {
            actor.label(&seen.pods[&seat], role).await?;
        }
        if seen.provisional {
            return Ok(Duration::ZERO);
        }

        let backups =
            self.backups.pass(actor, &seen, &around.backups, &self.keyring.credentials, &self.wake).await;
        seen.backups.is_running = self.backups.is_busy();
        let backups = backups.map(|backups| seen.backups = backups);
        seen.attempt = self.bootstrapper.observe(&want, &seen);
        let want = Desired { external_addresses: seen.external_addresses(&want.names), ..want };
        let actor = Actor { client: &around.client, want: &want };

        let plan = plan::plan(&want, &seen);
        let failure = match secrets {
            Ok(()) => self.carry_out(actor, &around.caches, &seen, &plan).await.and(backups).err(),
            Err(error) => Some(error),
        };
        let status =
            plan::status::status(&want, &seen, &plan.step, failure.as_ref(), &Time(Timestamp::now()));
        self.conditions.publish(&want.names, &status);
        if status != seen.status {
            if let Some(error) = &failure {
                warn!("{error}");
            }
            // Events first: the new status would hide that they are due.
            for event in events::since_last_status(&want, &seen, &status) {
                actor.record(&event).await?;
            }
            actor.write_status(&status).await?;
        }
        let is_quiet = failure.is_none() && (plan.step == Step::Settled || plan.sizes.is_none());
        Ok(if is_quiet { AT_REST } else { WHILE_BUSY })
    }

    async fn carry_out(
        &mut self,
        actor: Actor<'_>,
        caches: &Caches,
        seen: &Observed,
        plan: &Plan,
    ) -> Result<(), Error> {
        // A manifest that Kubernetes refuses must not keep the servers from being joined.
        let applied = match &plan.sizes {
            Some(sizes) => actor.apply(sizes, caches, &mut self.applied).await,
            None => Ok(()),
        };
        if plan.step.is_action() && (applied.is_ok() || matches!(plan.step, Step::Tell(_))) {
            info!("{}", plan.step.describe(&actor.want.names));
            if plan.step == Step::Fill {
                self.bootstrapper.start(actor, seen, &self.keyring.credentials, &self.wake);
            }
            let outcome = actor.take(&plan.step, seen, &mut self.links).await?;
            if let Some(event) =
                events::after(actor.want, seen, &plan.step).filter(|_| outcome == Outcome::Done)
            {
                actor.record(&event).await?;
            }
        }
        applied
    }
}
