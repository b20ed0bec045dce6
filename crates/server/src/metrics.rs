//! `/metrics`: INFO, under the names that `redis_exporter` gives its fields, so that existing dashboards work.

use std::collections::BTreeMap;

use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};

/// Fields that become `redis_<field>`.
const GAUGES: &[&str] = &[
    "aof_enabled",
    "aof_rewrite_in_progress",
    "aof_rewrite_scheduled",
    "aof_last_bgrewrite_status",
    "aof_last_write_status",
    "blocked_clients",
    "cluster_enabled",
    "connected_clients",
    "connected_slaves",
    "lazyfree_pending_objects",
    "master_last_io_seconds_ago",
    "master_repl_offset",
    "master_sync_in_progress",
    "mem_clients_normal",
    "mem_clients_slaves",
    "mem_fragmentation_bytes",
    "mem_fragmentation_ratio",
    "pubsub_channels",
    "pubsub_patterns",
    "pubsubshard_channels",
    "rdb_bgsave_in_progress",
    "rdb_changes_since_last_save",
    "rdb_last_bgsave_status",
    "second_repl_offset",
    "sentinel_masters",
    "sentinel_tilt",
    "slave_priority",
    "slave_repl_offset",
    "tracking_clients",
    "uptime_in_seconds",
];

/// Fields with another name after `redis_`. One that ends in `_total` is a counter.
const RENAMED: &[(&str, &str)] = &[
    ("aof_base_size", "aof_base_size_bytes"),
    ("aof_current_size", "aof_current_size_bytes"),
    // The exporter ends this one in `_sec`, which promtool refuses.
    ("aof_last_rewrite_time_sec", "aof_last_rewrite_duration_seconds"),
    ("client_output_buffer_limit_disconnections", "client_output_buffer_limit_disconnections_total"),
    ("client_query_buffer_limit_disconnections", "client_query_buffer_limit_disconnections_total"),
    ("evicted_clients", "evicted_clients_total"),
    ("evicted_keys", "evicted_keys_total"),
    ("expired_keys", "expired_keys_total"),
    ("keyspace_hits", "keyspace_hits_total"),
    ("keyspace_misses", "keyspace_misses_total"),
    ("loading", "loading_dump_file"),
    ("master_link_status", "master_link_up"),
    ("maxclients", "config_maxclients"),
    ("maxmemory", "memory_max_bytes"),
    ("rdb_last_save_time", "rdb_last_save_timestamp_seconds"),
    ("rejected_connections", "rejected_connections_total"),
    ("repl_backlog_active", "repl_backlog_is_active"),
    ("repl_backlog_histlen", "repl_backlog_history_bytes"),
    ("repl_backlog_size", "replication_backlog_bytes"),
    ("sync_full", "replica_resyncs_full"),
    ("sync_partial_err", "replica_partial_resync_denied"),
    ("sync_partial_ok", "replica_partial_resync_accepted"),
    ("total_commands_processed", "commands_processed_total"),
    ("total_connections_received", "connections_received_total"),
    ("total_net_input_bytes", "net_input_bytes_total"),
    ("total_net_output_bytes", "net_output_bytes_total"),
    ("total_net_repl_input_bytes", "net_repl_input_bytes_total"),
    ("total_net_repl_output_bytes", "net_repl_output_bytes_total"),
    ("total_system_memory", "total_system_memory_bytes"),
    ("used_cpu_sys", "cpu_sys_seconds_total"),
    ("used_cpu_user", "cpu_user_seconds_total"),
    ("used_memory", "memory_used_bytes"),
    ("used_memory_dataset", "memory_used_dataset_bytes"),
    ("used_memory_overhead", "memory_used_overhead_bytes"),
    ("used_memory_peak", "memory_used_peak_bytes"),
    ("used_memory_rss", "memory_used_rss_bytes"),
    ("used_memory_startup", "memory_used_startup_bytes"),
];

/// Fields named `<prefix><label's value>` that hold `part=value,...`: the prefix, the label, and for each part
/// its metric and the factor to that metric's unit.
type Listing = (&'static str, &'static str, &'static [(&'static str, &'static str, f64)]);

const LISTINGS: &[Listing] = &[
    (
        "cmdstat_",
        "cmd",
        &[
            ("calls", "commands_total", 1.0),
            ("usec", "commands_duration_seconds_total", 1e-6),
            ("rejected_calls", "commands_rejected_calls_total", 1.0),
            ("failed_calls", "commands_failed_calls_total", 1.0),
        ],
    ),
    ("errorstat_", "err", &[("count", "errors_total", 1.0)]),
    (
        "",
        "db",
        &[
            ("keys", "db_keys", 1.0),
            ("expires", "db_keys_expiring", 1.0),
            ("avg_ttl", "db_avg_ttl_seconds", 1e-3),
        ],
    ),
];

/// Turns the text of INFO into Prometheus's text format. Numbers in the section `Redoubt` become `redoubt_<field>`.
pub fn render(info: &str) -> prometheus::Result<String> {
    let (mut metrics, mut section, mut all) = (Metrics::default(), "", BTreeMap::new());
    for line in info.lines() {
        section = line.strip_prefix("# ").unwrap_or(section);
        let Some((field, value)) = line.split_once(':') else { continue };
        all.insert(field, value);
        let renamed = RENAMED.iter().find(|(known, _)| *known == field).map(|&(_, name)| name);
        match (number(value), renamed.or(GAUGES.contains(&field).then_some(field))) {
            (Some(value), _) if section == "Redoubt" => {
                metrics.set(&format!("redoubt_{field}"), field, &[], value)?
            }
            (Some(value), Some(name)) => metrics.set(&format!("redis_{name}"), field, &[], value)?,
            (Some(value), None) if field.starts_with("cluster_") => {
                metrics.set(&format!("redis_{field}"), field, &[], value)?
            }
            _ => metrics.add_parts(field, value)?,
        }
    }
    let labels =
        ["role", "redis_version", "redoubt_version", "redis_mode", "run_id", "tcp_port", "maxmemory_policy"];
    let labels = labels.map(|field| (field, all.get(field).copied().unwrap_or_default()));
    metrics.set("redis_instance_info", "run_id", &labels, 1.0)?;
    metrics.set("redis_up", "run_id", &[], 1.0)?;
    TextEncoder::new().encode_to_string(&metrics.registry.gather())
}

fn number(text: &str) -> Option<f64> {
    match text {
        "ok" | "up" => Some(1.0),
        "err" | "down" | "fail" => Some(0.0),
        _ => text.parse().ok(),
    }
}

#[derive(Default)]
struct Metrics {
    registry: Registry,
    counters: BTreeMap<String, CounterVec>,
    gauges: BTreeMap<String, GaugeVec>,
}

impl Metrics {
    fn add_parts(&mut self, field: &str, value: &str) -> prometheus::Result<()> {
        let parts: BTreeMap<_, _> = value.split(',').filter_map(|part| part.split_once('=')).collect();
        let part = |name| parts.get(name).copied();
        for &(prefix, label, names) in LISTINGS {
            for &(name, metric, factor) in names {
                if let (Some(subject), Some(value)) =
                    (field.strip_prefix(prefix), part(name).and_then(number))
                {
                    self.set(&format!("redis_{metric}"), name, &[(label, subject)], value * factor)?;
                }
            }
        }
        if let (Some(ip), Some(port), Some(state)) = (part("ip"), part("port"), part("state")) {
            let labels = [("slave_ip", ip), ("slave_port", port), ("slave_state", state)];
            for (name, metric) in [
                ("offset", "redis_connected_slave_offset_bytes"),
                ("lag", "redis_connected_slave_lag_seconds"),
            ] {
                self.set(metric, name, &labels, part(name).and_then(number).unwrap_or(0.0))?;
            }
        }
        Ok(())
    }

    fn set(
        &mut self,
        name: &str,
        field: &str,
        labels: &[(&str, &str)],
        value: f64,
    ) -> prometheus::Result<()> {
        let (label_names, values): (Vec<_>, Vec<_>) = labels.iter().copied().unzip();
        let options = Opts::new(name, format!("From {field} in INFO."));
        if name.ends_with("_total") {
            let counters = register(&self.registry, &mut self.counters, name, || {
                CounterVec::new(options, &label_names)
            })?;
            counters.get_metric_with_label_values(&values)?.inc_by(value);
        } else {
            let gauges =
                register(&self.registry, &mut self.gauges, name, || GaugeVec::new(options, &label_names))?;
            gauges.get_metric_with_label_values(&values)?.set(value);
        }
        Ok(())
    }
}

/// The family called `name`, which is made and registered on first use.
fn register<'a, T: prometheus::core::Collector + Clone + 'static>(
    registry: &Registry,
    known: &'a mut BTreeMap<String, T>,
    name: &str,
    make: impl FnOnce() -> prometheus::Result<T>,
) -> prometheus::Result<&'a T> {
    if !known.contains_key(name) {
        let family = make()?;
        registry.register(Box::new(family.clone()))?;
        known.insert(name.into(), family);
    }
    Ok(&known[name])
}
