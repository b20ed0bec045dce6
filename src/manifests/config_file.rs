//! The configuration files that pods mount.

use redoubt_config::quote;
use serde_json::json;

use super::pod::{DATA_FOLDER, PASSWORD_FOLDER, TLS_FOLDER};
use super::{Manifest, Part};
use crate::api::{ClientAuth, Kind};
use crate::desired::Desired;
use crate::names::{Group, HTTP_PORT, digest};
use crate::secrets::{self, PASSWORD, PREVIOUS_PASSWORD};

/// How long a stopping primary keeps serving while it waits for a replica to hand over to, in seconds.
pub const SHUTDOWN_TIMEOUT: u32 = 25;

pub fn config_map(want: &Desired) -> Manifest {
    let server = Group::Shard(0);
    // So that a pod that restarts while the operator is away still has them.
    let addresses = match want.external_access {
        Some(_) => format!("external-addresses {}\n", quote(want.external_addresses.as_bytes())),
        None => String::new(),
    };
    let mut data =
        json!({file_name(server): fixed_part(want, server) + &want.directives.live_lines() + &addresses});
    if want.names.kind == Kind::Sentinel {
        let timeout = want.failure_timeout.as_millis();
        let live = format!("sentinel down-after-milliseconds {} {timeout}\n", want.master_name);
        data[file_name(Group::Sentinels)] = (fixed_part(want, Group::Sentinels) + &live + &addresses).into();
    }
    Manifest::new(
        want,
        Part::ConfigMap,
        want.names.with("config"),
        want.names.labels(),
        json!({"data": data}),
    )
}

pub fn file_name(group: Group) -> String {
    format!("{}.conf", group.component())
}

/// Changes when the file does in a way that only a restart applies.
pub fn restart_digest(want: &Desired, group: Group) -> String {
    digest(&fixed_part(want, group))
}

fn fixed_part(want: &Desired, group: Group) -> String {
    let names = &want.names;
    let mut lines = vec![
        format!("http-port {HTTP_PORT}"),
        "protected-mode no".into(),
        format!("dir {DATA_FOLDER}"),
        format!("state-file {DATA_FOLDER}/state.conf"),
        format!("deployment-id {}", names.deployment_id()),
        format!("system-passwords-dir {PASSWORD_FOLDER}"),
        format!("users-file {PASSWORD_FOLDER}/{}", secrets::users_file(group)),
    ];
    lines.extend(listening(want, group));
    lines.extend(want.external_access.as_ref().map(|_| format!("external-port {}", group.external_port())));
    if want.password.secret().is_some() {
        lines.push(format!("password-file {PASSWORD_FOLDER}/{PASSWORD}"));
        lines.push(format!("previous-password-file {PASSWORD_FOLDER}/{PREVIOUS_PASSWORD}"));
    }
    if group == Group::Sentinels {
        lines.push(format!("sentinel manage {}", want.master_name));
        lines.push(format!("sentinel failover-timeout {} 10000", want.master_name));
        return lines.join("\n") + "\n" + &want.directives.sentinel_lines();
    }
    lines.extend([
        format!("shutdown-timeout {SHUTDOWN_TIMEOUT}"),
        format!("appendonly {}", if want.storage.is_some() { "yes" } else { "no" }),
    ]);
    match names.kind {
        Kind::Sentinel => lines.push("sentinel-supervised yes".into()),
        Kind::Cluster => lines.extend([
            "cluster-enabled yes".into(),
            format!("cluster-config-file {DATA_FOLDER}/nodes.conf"),
            "cluster-allow-replica-migration no".into(),
        ]),
    }
    lines.join("\n") + "\n" + &want.directives.fixed_lines()
}

/// With TLS, the usual port takes nothing else.
fn listening(want: &Desired, group: Group) -> Vec<String> {
    let Some(tls) = &want.tls else { return vec![format!("port {}", group.port())] };
    let client_auth = match tls.client_auth {
        ClientAuth::None => "no",
        ClientAuth::Optional => "optional",
        ClientAuth::Required => "yes",
    };
    let mut lines = vec![
        "port 0".into(),
        format!("tls-port {}", group.port()),
        format!("tls-cert-file {TLS_FOLDER}/tls.crt"),
        format!("tls-key-file {TLS_FOLDER}/tls.key"),
        format!("tls-ca-cert-file {TLS_FOLDER}/ca.crt"),
        format!("tls-auth-clients {client_auth}"),
        "tls-replication yes".into(),
    ];
    lines.extend((want.names.kind == Kind::Cluster).then(|| "tls-cluster yes".into()));
    lines
}
