//! The operator's own metrics. They are in the default registry, which `/metrics` serves.

use std::sync::LazyLock;
use std::time::Duration;

use prometheus::{
    HistogramVec, IntCounterVec, IntGauge, IntGaugeVec, register_histogram_vec, register_int_counter_vec,
    register_int_gauge, register_int_gauge_vec,
};

use crate::api::{Kind, Status};
use crate::names::Names;

const VALID: &str = "its name and labels are valid, and it is registered once";

static LEADER: LazyLock<IntGauge> = LazyLock::new(|| {
    register_int_gauge!("redoubt_operator_leader", "Whether this replica holds the Lease.").expect(VALID)
});

static PASS_TIME: LazyLock<HistogramVec> = LazyLock::new(|| {
    let (help, buckets) =
        ("How long passes over resources take.", vec![0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0]);
    register_histogram_vec!("redoubt_operator_pass_duration_seconds", help, &["kind"], buckets).expect(VALID)
});

static FAILED_PASSES: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let help = "Passes that the API server cut short, by an error or by its silence.";
    register_int_counter_vec!("redoubt_operator_failed_passes_total", help, &["kind"]).expect(VALID)
});

static CONDITIONS: LazyLock<IntGaugeVec> = LazyLock::new(|| {
    let (help, labels) =
        ("Whether a resource's condition is true.", ["kind", "namespace", "resource", "condition"]);
    register_int_gauge_vec!("redoubt_resource_condition", help, &labels).expect(VALID)
});

static BOOTSTRAPPING: LazyLock<IntGaugeVec> = LazyLock::new(|| {
    let (help, labels) =
        ("Whether a resource's restore or import has yet to end.", ["kind", "namespace", "resource"]);
    register_int_gauge_vec!("redoubt_resource_bootstrapping", help, &labels).expect(VALID)
});

static LAST_BACKUP: LazyLock<IntGaugeVec> = LazyLock::new(|| {
    let (help, labels) =
        ("When a resource's last good backup was completed.", ["kind", "namespace", "resource"]);
    register_int_gauge_vec!("redoubt_backup_last_success_timestamp_seconds", help, &labels).expect(VALID)
});

/// Says whether this replica leads.
pub fn set_leading(is_leading: bool) {
    LEADER.set(is_leading.into());
}

pub(crate) fn count_pass(kind: Kind, took: Duration, has_failed: bool) {
    let labels = [kind.resource().kind];
    PASS_TIME.with_label_values(&labels).observe(took.as_secs_f64());
    FAILED_PASSES.with_label_values(&labels).inc_by(has_failed.into());
}

/// The series of one resource's status. They end when this is dropped, with the resource or with the Lease.
#[derive(Default)]
pub(crate) struct Conditions(Vec<[String; 4]>);

impl Conditions {
    pub fn publish(&mut self, names: &Names, status: &Status) {
        let kind = names.kind.resource().kind;
        let resource = [&kind, &names.namespace, &names.resource];
        let is_bootstrapping = status.bootstrap.as_ref().is_some_and(|it| !it.phase.is_over());
        BOOTSTRAPPING.with_label_values(&resource).set(is_bootstrapping.into());
        if let Some(time) = status.backup.as_ref().and_then(|backup| backup.last_success_time.as_ref()) {
            LAST_BACKUP.with_label_values(&resource).set(time.0.as_second());
        }
        for condition in &status.conditions {
            let labels = [&kind, &names.namespace, &names.resource, &condition.type_].map(String::clone);
            CONDITIONS.with_label_values(&labels).set((condition.status == "True").into());
            if !self.0.contains(&labels) {
                self.0.push(labels);
            }
        }
    }
}

impl Drop for Conditions {
    fn drop(&mut self) {
        for labels in &self.0 {
            // An earlier resource of the same name may have taken the series with it.
            _ = CONDITIONS.remove_label_values(labels);
            _ = BOOTSTRAPPING.remove_label_values(&labels[..3]);
            _ = LAST_BACKUP.remove_label_values(&labels[..3]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::{BootstrapStatus, Phase};

    #[test]
    fn a_resource_counts_as_bootstrapping_until_its_copy_has_ended() {
        let names = Names { kind: Kind::Cluster, namespace: "shop".into(), resource: "db".into() };
        let mut conditions = Conditions::default();
        for (phase, value) in [(None, 0), (Some(Phase::Copying), 1), (Some(Phase::Complete), 0)] {
            let bootstrap = phase.map(|phase| BootstrapStatus { phase, ..Default::default() });
            conditions.publish(&names, &Status { bootstrap, ..Default::default() });
            assert_eq!(
                BOOTSTRAPPING.with_label_values(&["RedisCluster", "shop", "db"]).get(),
                value,
                "{phase:?}"
            );
        }
    }
}
