//! The engine's own fields of INFO.

use redoubt_store::memory;

use super::{Fields, Section};
use crate::observe::memory::Breakdown;
use crate::pubsub::Topic;
use crate::{Client, ClientKind, Engine, REDIS_VERSION, VERSION};

pub(super) fn write(engine: &mut Engine, section: Section, fields: &mut Fields) {
    match section {
        Section::Server => server(engine, fields),
        Section::Clients => clients(engine, fields),
        Section::Memory => memory(engine, fields),
        Section::Stats => {
            traffic(engine, fields);
            activity(engine, fields);
        }
        Section::CommandStats => command_stats(engine, fields),
        Section::LatencyStats => latency_stats(engine, fields),
        Section::ErrorStats => {
            for (code, count) in &engine.stats.errors_by_code {
                fields.add(format_args!("errorstat_{code}"), format_args!("count={count}"));
            }
        }
        Section::Cluster => fields.flag("cluster_enabled", engine.config.cluster_enabled),
        Section::Redoubt => {
            fields.add("member_name", &engine.config.member_name);
            fields.add("deployment_id", &engine.config.deployment_id);
        }
        Section::Keyspace => keyspace(engine, fields),
        Section::Persistence | Section::Replication | Section::Cpu | Section::Modules | Section::Sentinel => {
        }
    }
}

fn server(engine: &Engine, fields: &mut Fields) {
    let (config, uptime) = (&engine.config, engine.clock.uptime().as_secs());
    fields.add("redis_version", REDIS_VERSION);
    // Tools look for it. Zeros are what Redis reports when built outside a repository.
    fields.add("redis_git_sha1", "00000000");
    fields.add("server_name", "redoubt");
    fields.add("redoubt_version", VERSION);
    fields.add("redis_mode", engine.mode());
    fields.add("arch_bits", usize::BITS);
    fields.add("tcp_port", if config.port == 0 { config.tls_port } else { config.port });
    fields.add("server_time_usec", engine.clock.wall().as_micros());
    fields.add("uptime_in_seconds", uptime);
    fields.add("uptime_in_days", uptime / 86_400);
    fields.add("hz", config.hz);
    fields.add("configured_hz", config.hz);
    fields.add("lru_clock", engine.usage_clock().with_idle(0));
    fields.add("config_file", config.sources.file.clone().unwrap_or_default().display());
    fields.flag("io_threads_active", false);
}

fn clients(engine: &Engine, fields: &mut Fields) {
    let count = |test: fn(&Client) -> bool| engine.clients.iter().filter(|client| test(client)).count();
    let largest = |size: fn(&Client) -> usize| engine.clients.iter().map(size).max().unwrap_or(0);
    fields.add("connected_clients", count(|client| client.kind != ClientKind::Replica));
    fields.add("maxclients", engine.config.maxclients);
    fields.add("client_recent_max_input_buffer", largest(|client| client.input.capacity));
    fields.add("client_recent_max_output_buffer", largest(|client| client.unsent_len()));
    fields.add("blocked_clients", engine.waiters.len());
    fields.add("tracking_clients", engine.tracking.client_count());
    fields.add("pubsub_clients", count(Client::is_subscribed));
    fields.add("watching_clients", count(|client| client.watches.len() > 0));
    fields.add("clients_in_timeout_table", engine.waiters.with_deadline());
    fields.add("total_watched_keys", engine.watchers.len());
    fields.add("total_blocking_keys", engine.waiters.key_count());
}

fn memory(engine: &mut Engine, fields: &mut Fields) {
    let used = memory::used();
    let breakdown = Breakdown::of(engine);
    fields.bytes("used_memory", used as u64);
    fields.bytes("used_memory_peak", breakdown.peak as u64);
    fields.add("used_memory_peak_perc", format_args!("{:.2}%", breakdown.peak_percentage()));
    fields.add("used_memory_overhead", breakdown.overhead());
    fields.add("used_memory_startup", breakdown.startup);
    fields.add("used_memory_dataset", breakdown.dataset());
    fields.add("used_memory_dataset_perc", format_args!("{:.2}%", breakdown.dataset_percentage()));
    engine.scripts.add_memory_fields(fields);
    fields.bytes("maxmemory", engine.config.maxmemory);
    fields.add("maxmemory_policy", engine.config.maxmemory_policy);
    fields.add("mem_not_counted_for_evict", engine.uncounted_memory());
    fields.add("mem_clients_normal", breakdown.clients);
    fields.add("mem_allocator", "mimalloc");
    fields.flag("active_defrag_running", engine.defrag.next_slice().is_some());
    fields.add("lazyfree_pending_objects", engine.reaper.pending_objects());
    fields.add("lazyfreed_objects", engine.reaper.freed_objects());
}

fn traffic(engine: &Engine, fields: &mut Fields) {
    let (stats, [commands, bytes @ ..]) = (&engine.stats, engine.stats.rates());
    fields.add("total_connections_received", stats.connections_received);
    fields.add("total_commands_processed", stats.commands);
    fields.add("instantaneous_ops_per_sec", commands.round());
    fields.add("total_net_input_bytes", stats.bytes_in);
    fields.add("total_net_output_bytes", stats.bytes_out);
    fields.add("total_net_repl_input_bytes", stats.replication_bytes_in);
    fields.add("total_net_repl_output_bytes", stats.replication_bytes_out);
    for (name, rate) in ["input", "output", "input_repl", "output_repl"].into_iter().zip(bytes) {
        fields.add(format_args!("instantaneous_{name}_kbps"), format_args!("{:.2}", rate / 1024.0));
    }
    fields.add("rejected_connections", stats.connections_rejected);
    fields.add("total_error_replies", stats.errors);
    fields.add("total_reads_processed", stats.reads);
    fields.add("total_writes_processed", stats.writes);
    fields.add("client_query_buffer_limit_disconnections", stats.query_limit_disconnections);
    fields.add("client_output_buffer_limit_disconnections", stats.output_limit_disconnections);
    fields.add("eventloop_cycles", stats.loop_cycles);
}

fn activity(engine: &Engine, fields: &mut Fields) {
    let (stats, tracking) = (&engine.stats, &engine.tracking);
    fields.add("expired_subkeys", stats.expired_fields);
    fields.add("expired_keys", stats.expired_keys);
    fields.add("expire_cycle_cpu_milliseconds", stats.sweep_time.as_millis());
    fields.add("evicted_keys", stats.evicted_keys);
    fields.add("evicted_clients", stats.evicted_clients);
    fields.add("evicted_scripts", stats.evicted_scripts);
    fields.add("expired_time_cap_reached_count", stats.sweeps_cut_short);
    fields.add("slave_expires_tracked_keys", engine.expiry.local_keys.len());
    for (span, time) in ["total", "current"].into_iter().zip(stats.time_over_maxmemory) {
        fields.add(format_args!("{span}_eviction_exceeded_time"), time.as_millis());
    }
    // Nothing forks, but alerting rules expect the figure.
    fields.add("latest_fork_usec", 0);
    fields.add("keyspace_hits", stats.hits);
    fields.add("keyspace_misses", stats.misses);
    fields.add("pubsub_channels", engine.subscribers.of(Topic::Channel).len());
    fields.add("pubsub_patterns", engine.subscribers.of(Topic::Pattern).len());
    fields.add("pubsubshard_channels", engine.subscribers.of(Topic::ShardChannel).len());
    fields.add("tracking_total_keys", tracking.key_count());
    fields.add("tracking_total_items", tracking.read_count());
    fields.add("tracking_total_prefixes", tracking.prefix_count());
    for (kind, count) in ["auth", "cmd", "key", "channel"].into_iter().zip(stats.acl_denials) {
        fields.add(format_args!("acl_access_denied_{kind}"), count);
    }
}

fn command_stats(engine: &Engine, fields: &mut Fields) {
    for command in engine.table.with_subcommands() {
        let stats = engine.stats.of(command);
        let (calls, micros, rejected, failed) =
            (stats.calls, stats.nanos / 1000, stats.rejected, stats.failed);
        if calls + rejected > 0 {
            let each = micros as f64 / calls.max(1) as f64;
            fields.add(
                format_args!("cmdstat_{}", command.name),
                format_args!("calls={calls},usec={micros},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"),
            );
        }
    }
}

fn latency_stats(engine: &Engine, fields: &mut Fields) {
    for command in engine.table.with_subcommands().filter(|_| engine.config.latency_tracking) {
        if let Some(latencies) = &engine.stats.of(command).latencies {
            let describe =
                |&rank| format!("p{rank}={:.3}", latencies.value_at_percentile(rank) as f64 / 1000.0);
            let percentiles: Vec<_> =
                engine.config.latency_tracking_info_percentiles.iter().map(describe).collect();
            fields.add(format_args!("latency_percentiles_usec_{}", command.name), percentiles.join(","));
        }
    }
}

fn keyspace(engine: &Engine, fields: &mut Fields) {
    for (number, db) in engine.keyspace.dbs().iter().enumerate().filter(|(_, db)| !db.is_empty()) {
        let mean_ttl = db.mean_expiry().unwrap_or(0).saturating_sub(engine.clock.now());
        fields.add(
            format_args!("db{number}"),
            format_args!("keys={},expires={},avg_ttl={mean_ttl}", db.len(), db.expiring()),
        );
    }
}
