//! The cluster's share of the configuration.

use std::time::Duration;

use redoubt_cluster::{Address, Secret, Settings, Voting};
use redoubt_config::{ClusterVoters, Config, SystemUser};

/// How far above the client port the bus listens, unless `cluster-port` says otherwise.
pub const BUS_OFFSET: u16 = 10_000;

/// A longer timeout is as good as none, and this one can be multiplied without overflow.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

pub fn bus_port(config: &Config) -> Result<u16, String> {
    match (config.cluster_port, config.peer_port()) {
        (0, port) => port.checked_add(BUS_OFFSET).filter(|_| port != 0).ok_or_else(|| {
            format!("the cluster bus listens {BUS_OFFSET} above the port, which {port} does not allow; set cluster-port")
        }),
        (port, _) => Ok(port),
    }
}

/// The passwords that peers may have: more than one while it is being rotated.
pub fn passwords(config: &Config) -> Vec<&[u8]> {
    if config.has_system_users() {
        return config.system_passwords(SystemUser::Replication).iter().map(Vec::as_slice).collect();
    }
    let others = config.file_passwords().iter().map(Vec::as_slice);
    let mut passwords: Vec<_> =
        [&config.masterauth[..], &config.requirepass].into_iter().chain(others).collect();
    passwords.retain(|password| !password.is_empty());
    passwords.dedup();
    passwords
}

pub fn of(config: &Config) -> Result<Settings, String> {
    let announced = |port, actual| if port == 0 { actual } else { port };
    let node_timeout = Duration::from_millis(config.cluster_node_timeout).min(LONGEST_TIMEOUT);
    let max_data_age = (config.cluster_replica_validity_factor > 0).then(|| {
        let factor = u32::try_from(config.cluster_replica_validity_factor).unwrap_or(u32::MAX);
        Duration::from_secs(config.repl_ping_replica_period) + node_timeout * factor
    });
    let buffer_limit = config.client_output_buffer_limit.replica.hard;
    Ok(Settings {
        address: Address {
            ip: config.cluster_announce_ip.as_str().into(),
            port: announced(config.cluster_announce_port, config.peer_port()),
            bus_port: announced(config.cluster_announce_bus_port, bus_port(config)?),
        },
        hostname: config.cluster_announce_hostname.as_str().into(),
        nodename: config.cluster_announce_human_nodename.as_str().into(),
        member_name: config.member_name.as_str().into(),
        failure_domain: config.failure_domain.as_str().into(),
        secret: (!config.deployment_id.is_empty())
            .then(|| Secret::new(&config.deployment_id, &passwords(config))),
        node_timeout,
        max_data_age,
        require_full_coverage: config.cluster_require_full_coverage,
        allow_replica_migration: config.cluster_allow_replica_migration,
        migration_barrier: config.cluster_migration_barrier,
        migration_buffer_limit: usize::try_from(buffer_limit).ok().filter(|&limit| limit > 0),
        no_failover: config.cluster_replica_no_failover,
        voting: match config.cluster_voters {
            ClusterVoters::Committed => Voting::Committed,
            ClusterVoters::Primaries => Voting::Primaries,
        },
        fast_failover: config.cluster_fast_failover,
        restart_guard: config.cluster_restart_guard,
    })
}
