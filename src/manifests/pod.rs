//! The pod template. It passes the `restricted` Pod Security Standard.

use k8s_openapi::DeepMerge;
use k8s_openapi::api::core::v1::PodTemplateSpec;
use serde_json::{Value, json};

use super::{Revision, config_file};
use crate::api::Kind;
use crate::desired::Desired;
use crate::names::{BUS_PORT, CONTAINER, DATA_VOLUME, Group, HTTP_PORT};

pub const DATA_FOLDER: &str = "/data";
pub const PASSWORD_FOLDER: &str = "/run/secrets/redoubt";
pub const TLS_FOLDER: &str = "/run/secrets/redoubt-tls";
const CONFIG_FOLDER: &str = "/etc/redoubt";
/// The image's user and group.
const USER: u32 = 65532;

pub fn template(want: &Desired, group: Group) -> PodTemplateSpec {
    let labels = want.names.group_labels(group);
    // Preferences only: a cluster with fewer nodes than copies must still run them all.
    let spread = ["topology.kubernetes.io/zone", "kubernetes.io/hostname"].map(|key| {
        json!({"weight": 100, "podAffinityTerm": {"topologyKey": key, "labelSelector": {"matchLabels": labels}}})
    });
    let mut volumes = vec![json!({"name": "config", "configMap": {"name": want.names.with("config")}})];
    let secret =
        |volume, name: &str| json!({"name": volume, "secret": {"secretName": name, "defaultMode": 0o440}});
    volumes.push(secret("auth", &want.names.internal_secret()));
    volumes.extend(want.tls.as_ref().map(|tls| secret("tls", &tls.secret_name)));
    if want.storage.is_none() {
        volumes.push(json!({"name": DATA_VOLUME, "emptyDir": {}}));
    }
    let ours = json!({
        "metadata": {"annotations": {"redoubt.dev/config": config_file::restart_digest(want, group)}},
        "spec": {
            "containers": [container(want, group)],
            "volumes": volumes,
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "terminationGracePeriodSeconds": 2 * config_file::SHUTDOWN_TIMEOUT + 10,
            "securityContext": {
                "runAsNonRoot": true,
                "runAsUser": USER,
                "runAsGroup": USER,
                "fsGroup": USER,
                "fsGroupChangePolicy": "OnRootMismatch",
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "affinity": {"podAntiAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": spread}},
            "topologySpreadConstraints": [{
                "maxSkew": 1,
                "topologyKey": "kubernetes.io/hostname",
                "whenUnsatisfiable": "ScheduleAnyway",
                "labelSelector": {"matchLabels": want.names.labels()},
            }],
        },
    });
    let mut template: PodTemplateSpec =
        serde_json::from_value(ours).expect("the template above is well formed");
    template.merge_from(want.pod_template.clone());
    let merged_labels = template.metadata.get_or_insert_default().labels.get_or_insert_default();
    merged_labels.extend(labels.into_iter().map(|(key, value)| (key.to_string(), value)));
    Revision::stamp(&mut template);
    template
}

fn container(want: &Desired, group: Group) -> Value {
    let file = format!("{CONFIG_FOLDER}/{}", config_file::file_name(group));
    let mut args = vec![file.as_str()];
    let mut ports = vec![("http", HTTP_PORT)];
    let mut resources = json!(want.resources);
    match (want.names.kind, group) {
        (_, Group::Sentinels) => {
            args.push("--sentinel");
            ports.push(("sentinel", group.port()));
            resources = json!({"requests": {"cpu": "10m", "memory": "32Mi"}, "limits": {"memory": "128Mi"}});
        }
        (Kind::Sentinel, _) => {
            args.extend(["--replica-announce-ip", "$(POD_IP)"]);
            ports.push(("redis", group.port()));
        }
        (Kind::Cluster, _) => {
            args.extend(["--cluster-announce-ip", "$(POD_IP)", "--failure-domain", "$(NODE_NAME)"]);
            ports.extend([("redis", group.port()), ("bus", BUS_PORT)]);
        }
    }
    args.extend(["--member-name", "$(POD_NAME)"]);

    let mut mounts = vec![
        json!({"name": DATA_VOLUME, "mountPath": DATA_FOLDER}),
        json!({"name": "config", "mountPath": CONFIG_FOLDER, "readOnly": true}),
        json!({"name": "auth", "mountPath": PASSWORD_FOLDER, "readOnly": true}),
    ];
    let fields = [("POD_NAME", "metadata.name"), ("POD_IP", "status.podIP"), ("NODE_NAME", "spec.nodeName")];
    let mut env = Vec::from(
        fields.map(|(name, path)| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}})),
    );
    if want.password.secret().is_some() {
        // So that `kubectl exec POD -- redoubt-cli` needs no password on its command line.
        env.push(json!({"name": "REDOUBT_PASSWORD_FILE", "value": format!("{PASSWORD_FOLDER}/password")}));
    }
    if want.tls.is_some() {
        mounts.push(json!({"name": "tls", "mountPath": TLS_FOLDER, "readOnly": true}));
        env.push(json!({"name": "REDOUBT_TLS_DIR", "value": TLS_FOLDER}));
    }
    let ports: Vec<_> = ports
        .iter()
        .map(|(name, port)| json!({"name": name, "containerPort": port, "protocol": "TCP"}))
        .collect();
    let probe = |path, period, failures| {
        json!({
            "httpGet": {"path": path, "port": "http"},
            "periodSeconds": period,
            "timeoutSeconds": 3,
            "failureThreshold": failures,
        })
    };
    json!({
        "name": CONTAINER,
        "image": want.image,
        "command": ["redoubt-server"],
        "args": args,
        "env": env,
        "ports": ports,
        "resources": resources,
        "volumeMounts": mounts,
        "readinessProbe": probe("/readyz", 1, 3),
        // Patient, because killing a server that is merely slow costs its data.
        "livenessProbe": probe("/livez", 10, 12),
        // A server that refuses to start says why in its last lines, which then reach a condition.
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": {
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"]},
        },
    })
}
