//! Replication's share of the configuration.

use std::time::Duration;

use redoubt_config::{Config, SystemUser};
use redoubt_replication::{BufferLimit, Durability, Settings};

pub(super) fn of(config: &Config) -> Settings {
    let given = |text: &String| (!text.is_empty()).then(|| text.clone());
    let limit = config.client_output_buffer_limit.replica;
    let (user, passwords) = match config.peer_login(SystemUser::Replication) {
        _ if !config.masterauth.is_empty() => (given(&config.masteruser), vec![config.masterauth.clone()]),
        (user, passwords) => (user.map(String::from).or(given(&config.masteruser)), passwords.to_vec()),
    };
    Settings {
        member: given(&config.member_name),
        deployment: given(&config.deployment_id),
        announced_host: given(&config.replica_announce_ip),
        announced_port: if config.replica_announce_port > 0 {
            config.replica_announce_port
        } else {
            config.peer_port()
        },
        user,
        passwords,
        priority: config.replica_priority,
        read_only: config.replica_read_only,
        announced: config.replica_announced,
        backlog_size: config.repl_backlog_size,
        backlog_ttl: (config.repl_backlog_ttl > 0).then(|| Duration::from_secs(config.repl_backlog_ttl)),
        ping_period: Duration::from_secs(config.repl_ping_replica_period),
        timeout: Duration::from_secs(config.repl_timeout),
        min_replicas: config.min_replicas_to_write,
        max_lag: Duration::from_secs(config.min_replicas_max_lag),
        diskless: config.repl_diskless_sync,
        sync_delay: Duration::from_secs(config.repl_diskless_sync_delay),
        sync_batch: config.repl_diskless_sync_max_replicas,
        buffer_limit: BufferLimit {
            hard: limit.hard,
            soft: limit.soft,
            soft_period: Duration::from_secs(limit.soft_seconds),
        },
        pacing: config.repl_sync_pacing,
        assume_field_expiry: config.repl_assume_field_expiry,
        durability: match config.durability {
            redoubt_config::Durability::Async => Durability::Async,
            redoubt_config::Durability::Sync => Durability::Sync,
        },
        durability_timeout: Duration::from_millis(config.durability_timeout),
        flaw: None,
    }
}
