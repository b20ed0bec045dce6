//! The table of directives that have an effect. To add one, add a line.
//!
//! A line reads `field: Type = "default", Kind, FLAGS, "alias"...;`. The directive's name is the
//! field's with dashes, and the default is written as `CONFIG SET` would take it. Directives that are
//! accepted but do nothing are in `no_effect.rs`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use crate::credentials::Credentials;
use crate::directive::{Directive, Flags, Slot};
use crate::external::ExternalAddresses;
use crate::kinds::*;
use crate::load::Sources;
use crate::values::*;

/// Can be changed while the server runs.
const LIVE: Flags = Flags::LIVE;
/// Read only at start.
const RESTART: Flags = Flags::empty();
/// Holds a secret, so it is kept out of logs, `MONITOR` and the slow log.
const SENSITIVE: Flags = Flags::SENSITIVE;
/// `CONFIG SET` needs `enable-protected-configs`.
const PROTECTED: Flags = Flags::PROTECTED;
/// For tests: `CONFIG GET` shows it only when asked by its exact name.
const HIDDEN: Flags = Flags::HIDDEN;

const INT: i64 = i32::MAX as i64;
const LONG: i64 = i64::MAX;
const MB: u64 = 1 << 20;
const HUGE: u64 = i64::MAX as u64;

macro_rules! directives {
    ($($(#[$doc:meta])* $field:ident: $type:ty = $default:literal, $kind:expr, $flags:expr $(, $alias:literal)*;)*) => {
        /// The value of every directive. Field names are directive names in snake case.
        #[derive(Clone)]
        pub struct Config {
            $($(#[$doc])* pub $field: $type,)*
            /// Where this configuration came from, and the lines that other parts interpret.
            pub sources: Sources,
            /// The values given to directives that have no effect.
            pub(crate) no_effect: BTreeMap<&'static str, Vec<u8>>,
            /// What the files of passwords and users hold.
            pub credentials: Credentials,
        }

        impl Config {
            /// Every field at its type's zero, before the defaults are applied.
            pub(crate) fn blank() -> Self {
                Self {
                    $($field: Default::default(),)*
                    sources: Sources::default(),
                    no_effect: BTreeMap::new(),
                    credentials: Credentials::default(),
                }
            }
        }

        pub(crate) fn directives() -> Vec<Directive> {
            vec![$(Directive {
                name: stringify!($field).replace('_', "-").leak(),
                aliases: &[$($alias),*],
                default: $default,
                flags: $flags,
                slot: Slot::Field {
                    set: |config, words| Kind::<$type>::set(&$kind, &mut config.$field, words),
                    show: |config| Kind::<$type>::show(&$kind, &config.$field),
                    lines: |config| Kind::<$type>::lines(&$kind, &config.$field),
                },
            }),*]
        }
    };
}

directives! {
    // Network
    /// Addresses to listen on. `*` and `::*` mean all; a leading `-` makes one optional.
    bind: Vec<String> = "* -::*", Addresses, LIVE;
    /// The local address of outgoing links; empty lets the system choose.
    bind_source_addr: String = "", Text, LIVE;
    /// 0 turns TCP off. A Sentinel defaults to 26379.
    port: u16 = "6379", Int(0, 65535), LIVE;
    /// Serves `/metrics`, `/livez` and `/readyz`; 0 turns it off.
    http_port: u16 = "0", Int(0, 65535), RESTART;
    /// Clients that connect here are given `external-addresses`; 0 turns it off. It speaks TLS if `port` is 0.
    external_port: u16 = "0", Int(0, 65535), RESTART;
    /// Where clients from outside reach each member: `member=host:port`, separated by spaces.
    external_addresses: ExternalAddresses = "", Compound, LIVE;
    /// Lets INGEST fill the node, and keeps clients, expiry and eviction from changing it meanwhile.
    ingest_mode: IngestMode = "off", Choice, LIVE;
    unixsocket: String = "", Text, RESTART;
    unixsocketperm: u32 = "0", Octal, RESTART;
    tcp_backlog: u32 = "511", Int(0, INT), RESTART;
    /// Seconds; 0 turns it off.
    tcp_keepalive: u64 = "300", Int(0, INT), LIVE;
    /// Seconds after which an idle client is closed; 0 is never.
    timeout: u64 = "0", Int(0, INT), LIVE;
    protected_mode: bool = "yes", Bool, LIVE;
    maxclients: usize = "10000", Int(1, u32::MAX as i64), LIVE;
    client_query_buffer_limit: u64 = "1gb", Memory(MB, HUGE), LIVE;
    client_output_buffer_limit: OutputBufferLimits = "normal 0 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60", Compound, LIVE;
    proto_max_bulk_len: u64 = "512mb", Memory(MB, HUGE), LIVE;

    // The process
    daemonize: bool = "no", Bool, RESTART;
    pidfile: String = "", Text, RESTART;
    loglevel: LogLevel = "notice", Choice, LIVE;
    log_format: LogFormat = "legacy", Choice, LIVE;
    /// Empty means standard output.
    logfile: String = "", Text, RESTART;
    databases: usize = "16", Int(1, INT), RESTART;
    /// Background ticks per second.
    hz: u32 = "10", Clamped(1, 500), LIVE;
    /// Seconds that a shutdown waits for replicas to catch up.
    shutdown_timeout: u64 = "10", Int(0, INT), LIVE;
    shutdown_on_sigint: ShutdownFlags = "default", Compound, LIVE;
    shutdown_on_sigterm: ShutdownFlags = "default", Compound, LIVE;
    /// Takes `CONFIG REWRITE` and a Sentinel's state, so that the main file can be read-only. Absolute once loaded.
    state_file: String = "", Text, RESTART;
    disable_thp: bool = "yes", Bool, RESTART;
    oom_score_adj: OomScoreMode = "no", Choice, LIVE;
    oom_score_adj_values: OomScores = "0 200 800", Compound, LIVE;

    // Membership
    /// This node's stable name, which outlives its address.
    member_name: String = "", Word, RESTART;
    /// Peers that state another deployment's id are refused.
    deployment_id: String = "", Word, RESTART;
    /// Whether a reply waits until a majority of the shard's copies hold the write.
    durability: Durability = "async", Choice, LIVE;
    /// For how many milliseconds clients wait for that majority.
    durability_timeout: u64 = "5000", Int(1, INT), LIVE;
    /// Whether a primary hands over to a replica before it stops.
    handover_on_sigterm: bool = "yes", Bool, LIVE;
    /// A supervised primary that restarts stays closed until Sentinels confirm it.
    sentinel_supervised: SentinelSupervised = "auto", Choice, RESTART;
    /// Whether a supervised primary takes writes only under a lease.
    sentinel_lease: bool = "yes", Bool, LIVE;

    // Security
    requirepass: Vec<u8> = "", Bytes, LIVE | SENSITIVE;
    /// Holds the default user's password, which this node also presents to its peers.
    password_file: String = "", Text, RESTART;
    /// Holds a second accepted password during a rotation. The file may be absent.
    previous_password_file: String = "", Text, RESTART;
    /// Holds a password for each system user. With it, only they may change the topology.
    system_passwords_dir: String = "", Text, RESTART;
    /// Declares users as an `aclfile` does, but is never written, and is read again when it changes.
    users_file: String = "", Text, RESTART;
    aclfile: String = "", Text, RESTART;
    acllog_max_len: usize = "128", Int(0, LONG), LIVE;
    acl_pubsub_default: ChannelsDefault = "resetchannels", Choice, LIVE;
    enable_protected_configs: Gate = "no", Choice, RESTART;
    enable_debug_command: Gate = "no", Choice, RESTART;

    // TLS
    /// 0 turns it off.
    tls_port: u16 = "0", Int(0, 65535), LIVE;
    tls_cert_file: String = "", Text, LIVE;
    tls_key_file: String = "", Text, LIVE;
    /// What this node shows when it dials; empty means the same as when it is dialled.
    tls_client_cert_file: String = "", Text, LIVE;
    tls_client_key_file: String = "", Text, LIVE;
    tls_ca_cert_file: String = "", Text, LIVE;
    tls_ca_cert_dir: String = "", Text, LIVE;
    tls_auth_clients: TlsClientAuth = "yes", Choice, LIVE;
    /// Empty means `TLSv1.2 TLSv1.3`.
    tls_protocols: String = "", Text, LIVE;
    tls_replication: bool = "no", Bool, LIVE;
    tls_cluster: bool = "no", Bool, LIVE;

    // Memory
    /// 0 is no limit.
    maxmemory: u64 = "0", Memory(0, u64::MAX), LIVE;
    maxmemory_policy: MaxmemoryPolicy = "noeviction", Choice, LIVE;
    maxmemory_samples: usize = "5", Int(1, 64), LIVE;
    maxmemory_eviction_tenacity: u32 = "10", Int(0, 100), LIVE;
    maxmemory_clients: ClientsMemory = "0", Compound, LIVE;
    lfu_log_factor: u32 = "10", Int(0, INT), LIVE;
    /// Minutes.
    lfu_decay_time: u32 = "1", Int(0, INT), LIVE;
    active_expire_effort: u32 = "1", Int(1, 10), LIVE;
    activedefrag: bool = "yes", Bool, LIVE;
    /// Less wasted memory than this is left alone.
    active_defrag_ignore_bytes: u64 = "8mb", Memory(1, HUGE), LIVE;
    /// Per cent of the used memory; less waste than this is left alone.
    active_defrag_threshold_lower: u32 = "30", Int(0, 1000), LIVE;
    lazyfree_lazy_eviction: bool = "yes", Bool, LIVE;
    lazyfree_lazy_expire: bool = "yes", Bool, LIVE;
    lazyfree_lazy_server_del: bool = "yes", Bool, LIVE;
    lazyfree_lazy_user_del: bool = "yes", Bool, LIVE;
    lazyfree_lazy_user_flush: bool = "no", Bool, LIVE;

    // Data types
    hash_max_listpack_entries: usize = "512", Int(0, LONG), LIVE, "hash-max-ziplist-entries";
    hash_max_listpack_value: usize = "64", Memory(0, HUGE), LIVE, "hash-max-ziplist-value";
    list_max_listpack_size: i64 = "-2", Int(-INT - 1, INT), LIVE, "list-max-ziplist-size";
    set_max_intset_entries: usize = "512", Int(0, LONG), LIVE;
    set_max_listpack_entries: usize = "128", Int(0, LONG), LIVE;
    set_max_listpack_value: usize = "64", Memory(0, HUGE), LIVE;
    zset_max_listpack_entries: usize = "128", Int(0, LONG), LIVE, "zset-max-ziplist-entries";
    zset_max_listpack_value: usize = "64", Memory(0, HUGE), LIVE, "zset-max-ziplist-value";
    hll_sparse_max_bytes: usize = "3000", Memory(0, HUGE), LIVE;
    stream_node_max_bytes: usize = "4096", Memory(0, HUGE), LIVE;
    stream_node_max_entries: usize = "100", Int(0, LONG), LIVE;

    // Scripts
    /// Milliseconds that a script runs before other clients are told `BUSY`; 0 is never.
    busy_reply_threshold: u64 = "5000", Int(0, LONG), LIVE, "lua-time-limit";
    /// The most memory that each of the two Lua interpreters may hold; 0 is no limit.
    script_max_memory: u64 = "1gb", Memory(0, HUGE), LIVE;

    // Observation
    notify_keyspace_events: KeyspaceEvents = "", Compound, LIVE;
    /// Microseconds; negative turns the slow log off.
    slowlog_log_slower_than: i64 = "10000", Int(-1, LONG), LIVE, "commandlog-execution-slower-than";
    slowlog_max_len: usize = "128", Int(0, LONG), LIVE, "commandlog-slow-execution-max-len";
    /// Milliseconds; 0 turns the monitor off.
    latency_monitor_threshold: u64 = "0", Int(0, LONG), LIVE;
    latency_tracking: bool = "yes", Bool, LIVE;
    latency_tracking_info_percentiles: Vec<f64> = "50 99 99.9", Percentiles, LIVE;
    tracking_table_max_keys: usize = "1000000", Int(0, LONG), LIVE;

    // Snapshots
    /// The folder for data files. Absolute once loaded.
    dir: PathBuf = ".", Folder, LIVE | PROTECTED;
    dbfilename: String = "dump.rdb", FileName("dbfilename"), LIVE | PROTECTED;
    save: Vec<SavePoint> = "3600 1 300 100 60 10000", SavePoints, LIVE;
    stop_writes_on_bgsave_error: bool = "yes", Bool, LIVE;
    rdbcompression: bool = "yes", Bool, LIVE;
    rdbchecksum: bool = "yes", Bool, RESTART;
    /// Whose format holds hashes with field expiry; neither family reads the other's.
    rdb_field_expiry_format: FieldExpiryFormat = "redis", Choice, LIVE;
    rdb_save_incremental_fsync: bool = "yes", Bool, LIVE;
    /// Microseconds to wait after each key saved; negative means one microsecond every so many keys.
    rdb_key_save_delay: i64 = "0", Int(-INT - 1, INT), LIVE | HIDDEN;
    /// Microseconds to wait after each key loaded; negative means one microsecond every so many keys.
    key_load_delay: i64 = "0", Int(-INT - 1, INT), LIVE | HIDDEN;

    // The append-only file
    appendonly: bool = "no", Bool, LIVE;
    appendfilename: String = "appendonly.aof", FileName("appendfilename"), RESTART;
    appenddirname: String = "appendonlydir", FileName("appenddirname"), RESTART;
    appendfsync: AppendFsync = "everysec", Choice, LIVE;
    no_appendfsync_on_rewrite: bool = "no", Bool, LIVE;
    auto_aof_rewrite_percentage: u64 = "100", Int(0, INT), LIVE;
    auto_aof_rewrite_min_size: u64 = "64mb", Memory(0, HUGE), LIVE;
    aof_load_truncated: bool = "yes", Bool, LIVE;
    /// Whether a start with `appendonly yes` and no such file loads the snapshot.
    aof_load_rdb_if_missing: bool = "yes", Bool, LIVE;
    aof_use_rdb_preamble: bool = "yes", Bool, LIVE;
    aof_timestamp_enabled: bool = "no", Bool, LIVE;
    aof_rewrite_incremental_fsync: bool = "yes", Bool, LIVE;
    aof_disable_auto_gc: bool = "no", Bool, LIVE | HIDDEN;

    // Replication
    /// The primary to follow. `REPLICAOF` keeps it current, so that a rewrite records it.
    replicaof: Option<Endpoint> = "", Primary, RESTART, "slaveof";
    masterauth: Vec<u8> = "", Bytes, LIVE | SENSITIVE, "primaryauth";
    masteruser: String = "", Text, LIVE | SENSITIVE, "primaryuser";
    replica_serve_stale_data: bool = "yes", Bool, LIVE, "slave-serve-stale-data";
    replica_read_only: bool = "yes", Bool, LIVE, "slave-read-only";
    /// Lower wins an election; 0 never does.
    replica_priority: u32 = "100", Int(0, INT), LIVE, "slave-priority";
    replica_announced: bool = "yes", Bool, LIVE;
    replica_announce_ip: String = "", Word, LIVE, "slave-announce-ip";
    replica_announce_port: u16 = "0", Int(0, 65535), LIVE, "slave-announce-port";
    replica_ignore_maxmemory: bool = "yes", Bool, LIVE, "slave-ignore-maxmemory";
    repl_backlog_size: u64 = "1mb", Memory(1, HUGE), LIVE;
    /// Seconds; 0 keeps the backlog for ever.
    repl_backlog_ttl: u64 = "3600", Int(0, LONG), LIVE;
    /// Seconds.
    repl_ping_replica_period: u64 = "10", Int(1, INT), LIVE, "repl-ping-slave-period";
    /// Seconds.
    repl_timeout: u64 = "60", Int(1, INT), LIVE;
    repl_diskless_load: DisklessLoad = "swapdb", Choice, LIVE;
    repl_diskless_sync: bool = "yes", Bool, LIVE;
    /// Seconds.
    repl_diskless_sync_delay: u64 = "0", Int(0, INT), LIVE;
    repl_diskless_sync_max_replicas: usize = "0", Int(0, INT), LIVE;
    /// Whether writers slow down rather than overrun the buffer of a replica in a full sync.
    repl_sync_pacing: bool = "yes", Bool, LIVE;
    /// Whether a Redis replica of unknown version is taken to read hash field expiry.
    repl_assume_field_expiry: bool = "no", Bool, LIVE;
    /// Whether a replicated command that fails stops the link.
    repl_stop_on_error: bool = "yes", Bool, LIVE;
    min_replicas_to_write: usize = "0", Int(0, INT), LIVE, "min-slaves-to-write";
    /// Seconds.
    min_replicas_max_lag: u64 = "10", Int(0, INT), LIVE, "min-slaves-max-lag";

    // Cluster
    cluster_enabled: bool = "no", Bool, RESTART;
    cluster_config_file: String = "nodes.conf", Text, RESTART;
    /// The bus port; 0 means `port` plus 10000.
    cluster_port: u16 = "0", Int(0, 65535), RESTART;
    /// Milliseconds.
    cluster_node_timeout: u64 = "15000", Int(0, LONG), LIVE;
    cluster_replica_validity_factor: u64 = "10", Int(0, INT), LIVE, "cluster-slave-validity-factor";
    cluster_replica_no_failover: bool = "no", Bool, LIVE, "cluster-slave-no-failover";
    cluster_migration_barrier: usize = "1", Int(0, INT), LIVE;
    cluster_allow_replica_migration: bool = "yes", Bool, LIVE;
    cluster_require_full_coverage: bool = "yes", Bool, LIVE;
    cluster_allow_reads_when_down: bool = "no", Bool, LIVE;
    cluster_allow_pubsubshard_when_down: bool = "yes", Bool, LIVE;
    /// 0 is no limit.
    cluster_link_sendbuf_limit: u64 = "0", Memory(0, u64::MAX), LIVE;
    cluster_announce_ip: String = "", Word, LIVE;
    cluster_announce_port: u16 = "0", Int(0, 65535), LIVE;
    cluster_announce_bus_port: u16 = "0", Int(0, 65535), LIVE;
    cluster_announce_hostname: String = "", Hostname, LIVE;
    cluster_announce_human_nodename: String = "", Word, LIVE;
    cluster_preferred_endpoint_type: EndpointType = "ip", Choice, LIVE;
    cluster_slot_stats_enabled: bool = "no", Bool, LIVE;
    /// The machine or zone whose loss would take this node with it.
    failure_domain: String = "", Word, LIVE;
    cluster_voters: ClusterVoters = "committed", Choice, LIVE;
    /// Whether a refused redial starts the vote without waiting for the node timeout.
    cluster_fast_failover: bool = "yes", Bool, LIVE;
    /// Whether a restarted primary waits to learn that no replica holds more.
    cluster_restart_guard: bool = "yes", Bool, LIVE;
}
