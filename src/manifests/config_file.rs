//! The configuration files that pods mount.

use serde_json::json;

use super::pod::{DATA_FOLDER, PASSWORD_FOLDER};
use super::{Manifest, Part};
use crate::api::Kind;
use crate::desired::Desired;
use crate::names::{Group, HTTP_PORT, digest};

/// How long a stopping primary keeps serving while it waits for a replica to hand over to, in seconds.
pub const SHUTDOWN_TIMEOUT: u32 = 25;

pub fn config_map(want: &Desired) -> Manifest {
    let server = Group::Shard(0);
    let mut data = json!({file_name(server): fixed_part(want, server) + &want.directives.live_lines()});
    if want.names.kind == Kind::Sentinel {
        let timeout = want.failure_timeout.as_millis();
        let live = format!("sentinel down-after-milliseconds {} {timeout}\n", want.master_name);
        data[file_name(Group::Sentinels)] = (fixed_part(want, Group::Sentinels) + &live).into();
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
        format!("port {}", group.port()),
        format!("http-port {HTTP_PORT}"),
        "protected-mode no".into(),
        format!("dir {DATA_FOLDER}"),
        format!("state-file {DATA_FOLDER}/state.conf"),
        format!("deployment-id {}", names.deployment_id()),
    ];
    if want.password.secret().is_some() {
        lines.push(format!("password-file {PASSWORD_FOLDER}/password"));
        lines.push(format!("previous-password-file {PASSWORD_FOLDER}/previousPassword"));
    }
    if group == Group::Sentinels {
        lines.push(format!("sentinel manage {}", want.master_name));
        lines.push(format!("sentinel failover-timeout {} 10000", want.master_name));
        return lines.join("\n") + "\n";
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
