//! Pods that start only when the test lets them, by a scheduling gate.

use serde_json::{Value, json};

use super::{Db, Kind, ensure, eventually};

impl Db {
    /// As [`Db::create`], but each pod that is replaced from then on waits for [`Db::admit`].
    pub fn create_gated(kind: Kind, mut spec: Value) -> Db {
        spec["podTemplate"]["spec"]["schedulingGates"] = json!([{"name": "redoubt.dev/test"}]);
        let db = Db::prepare(kind);
        db.apply("db", spec).run();
        db.admit_all();
        db
    }

    /// Lets every pod start, and waits until all has healed.
    pub fn admit_all(&self) {
        eventually(|| {
            let gated = self.pods().into_iter().filter(|pod| pod.0["spec"]["schedulingGates"].is_array());
            gated.for_each(|pod| self.admit(pod.name()));
            self.condition("Ready", true, "Healthy")
        });
        self.wait_until_healed();
    }

    pub fn admit(&self, pod: &str) {
        eventually(|| {
            ensure(self.pod(pod).0["spec"]["schedulingGates"].is_array(), "the pod is not at the gate")
        });
        let patch = json!({"spec": {"schedulingGates": null}});
        self.kubectl(&format!("patch pod {pod} --type merge --patch")).json(&patch).run();
    }
}
