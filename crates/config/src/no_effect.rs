//! Directives of Redis 6, 7 and 8 and of Valkey that do nothing here.
//!
//! They are accepted, remembered and shown, so that stock files and tools work. Where ignoring one
//! would leave the server less safe than its owner believes, only its default is accepted.

use crate::directive::{Directive, Flags, Slot};
use crate::kinds::{Bool, Kind, parse_memory};

/// What the value of such a directive must look like.
#[derive(Clone, Copy)]
pub(crate) enum Shape {
    YesNo,
    /// An integer, or a size with a unit.
    Number,
    /// Anything.
    Words,
    /// Only the default is accepted, for the reason given.
    Refused(&'static str),
}

use Shape::{Number, Refused, Words, YesNo};

impl Shape {
    /// Checks a value and returns it as `CONFIG GET` shows it.
    pub(crate) fn normalize(self, words: &[Vec<u8>], default: &str) -> Result<Vec<u8>, String> {
        let text = words.join(&b' ');
        match self {
            YesNo => {
                let mut value = false;
                Bool.set(&mut value, words)?;
                Ok(Bool.show(&value))
            }
            Number if redoubt_resp::parse_i64(&text).is_some() => Ok(text),
            Number => parse_memory(&text)
                .map(|bytes| bytes.to_string().into_bytes())
                .ok_or_else(|| "argument couldn't be parsed into an integer".into()),
            Words => Ok(text),
            Refused(_) if text.eq_ignore_ascii_case(default.as_bytes()) => Ok(default.into()),
            Refused(reason) => Err(reason.into()),
        }
    }
}

const NO_RDMA: Shape = Refused("this server does not speak RDMA; remove the directive");
const NO_MODULES: Shape = Refused("this server does not load modules; remove the directive");

type Row = (&'static str, &'static str, Shape);

const LIVE: &[Row] = &[
    ("active-defrag-cycle-max", "25", Number),
    ("active-defrag-cycle-min", "1", Number),
    ("active-defrag-cycle-us", "500", Number),
    ("active-defrag-max-scan-fields", "1000", Number),
    ("active-defrag-threshold-upper", "100", Number),
    ("activerehashing", "yes", YesNo),
    ("aof-load-corrupt-tail-max-size", "0", Number),
    ("availability-zone", "", Words),
    ("cluster-announce-client-ipv4", "", Words),
    ("cluster-announce-client-ipv6", "", Words),
    ("cluster-announce-client-port", "0", Number),
    ("cluster-announce-client-tls-port", "0", Number),
    ("cluster-announce-tls-port", "0", Number),
    ("cluster-blacklist-ttl", "60", Number),
    ("cluster-compatibility-sample-ratio", "0", Number),
    ("cluster-config-save-behavior", "sync", Words),
    ("cluster-manual-failover-timeout", "5000", Number),
    ("cluster-slot-migration-handoff-max-lag-bytes", "1048576", Number),
    ("cluster-slot-migration-log-max-len", "1000", Number),
    ("cluster-slot-migration-write-pause-timeout", "10000", Number),
    ("commandlog-large-reply-max-len", "128", Number),
    ("commandlog-large-request-max-len", "128", Number),
    ("commandlog-reply-larger-than", "1048576", Number),
    ("commandlog-request-larger-than", "1048576", Number),
    ("crash-log-enabled", "yes", YesNo),
    ("crash-memcheck-enabled", "yes", YesNo),
    ("dual-channel-replication-enabled", "no", YesNo),
    ("dynamic-hz", "yes", YesNo),
    ("extended-redis-compatibility", "no", YesNo),
    ("hide-user-data-from-log", "no", YesNo),
    ("ignore-warnings", "", Words),
    ("import-mode", "no", YesNo),
    ("jemalloc-bg-thread", "yes", YesNo),
    ("list-compress-depth", "0", Number),
    ("loading-process-events-interval-bytes", "2097152", Number),
    ("locale-collate", "", Words),
    ("log-timestamp-format", "legacy", Words),
    ("max-new-connections-per-cycle", "10", Number),
    ("max-new-tls-connections-per-cycle", "1", Number),
    ("prefetch-batch-max-size", "16", Number),
    ("proc-title-template", "{title} {listen-addr} {server-mode}", Words),
    ("propagation-error-behavior", "ignore", Words),
    ("rdb-del-sync-files", "no", YesNo),
    ("rdb-version-check", "strict", Words),
    ("rdma-bind", "", Words),
    ("rdma-completion-vector", "-1", Number),
    ("rdma-port", "0", NO_RDMA),
    ("rdma-rx-size", "1048576", Number),
    ("repl-disable-tcp-nodelay", "no", YesNo),
    ("replica-full-sync-buffer-limit", "0", Number),
    ("replica-ignore-disk-write-errors", "no", YesNo),
    ("replica-lazy-flush", "no", YesNo),
    ("sanitize-dump-payload", "no", Words),
    ("slot-migration-max-failover-repl-bytes", "0", Number),
    ("stream-idmp-duration", "100", Number),
    ("stream-idmp-maxsize", "100", Number),
    ("tls-auth-clients-user", "off", Words),
    ("tls-auto-reload-interval", "0", Number),
    ("tls-ciphers", "", Words),
    ("tls-ciphersuites", "", Words),
    ("tls-dh-params-file", "", Words),
    ("tls-prefer-server-ciphers", "no", YesNo),
    ("tls-session-cache-size", "20480", Number),
    ("tls-session-cache-timeout", "300", Number),
    ("tls-session-caching", "yes", YesNo),
];

const RESTART: &[Row] = &[
    ("always-show-logo", "no", YesNo),
    ("aof-rewrite-cpulist", "", Words),
    ("bgsave-cpulist", "", Words),
    ("bio-cpulist", "", Words),
    ("cluster-databases", "1", Refused("a cluster has only database 0; remove the directive")),
    ("enable-module-command", "no", Words),
    ("hash-seed", "", Words),
    ("io-threads", "1", Number),
    ("io-threads-do-reads", "no", YesNo),
    ("mptcp", "no", YesNo),
    ("repl-mptcp", "no", YesNo),
    ("server-cpulist", "", Words),
    ("set-proc-title", "yes", YesNo),
    ("socket-mark-id", "0", Number),
    ("supervised", "no", Words),
    ("syslog-enabled", "no", YesNo),
    ("syslog-facility", "local0", Words),
    ("syslog-ident", "redis", Words),
    ("unixsocketgroup", "", Words),
];

const SENSITIVE: &[Row] = &[("tls-client-key-file-pass", "", Words), ("tls-key-file-pass", "", Words)];

/// Meant for tests, or dropped by later versions of Redis.
const HIDDEN: &[Row] = &[
    ("cluster-ping-interval", "0", Number),
    ("enable-debug-assert", "no", YesNo),
    ("events-per-io-thread", "2", Number),
    ("gopher-enabled", "no", YesNo),
    ("lazyexpire-nested-arbitrary-keys", "yes", YesNo),
    ("list-max-ziplist-entries", "512", Number),
    ("list-max-ziplist-value", "64", Number),
    ("loadmodule", "", NO_MODULES),
    ("lookahead", "16", Number),
    ("lua-enable-deprecated-api", "no", YesNo),
    ("lua-enable-insecure-api", "no", YesNo),
    ("lua-replicate-commands", "yes", YesNo),
    ("repl-rdb-channel", "yes", YesNo),
    ("use-exit-on-panic", "no", YesNo),
    ("vset-force-single-threaded-execution", "no", YesNo),
    ("watchdog-period", "0", Number),
];

fn aliases(name: &str) -> &'static [&'static str] {
    match name {
        "aof-rewrite-cpulist" => &["aof_rewrite_cpulist"],
        "bgsave-cpulist" => &["bgsave_cpulist"],
        "bio-cpulist" => &["bio_cpulist"],
        "replica-lazy-flush" => &["slave-lazy-flush"],
        "server-cpulist" => &["server_cpulist"],
        _ => &[],
    }
}

pub(crate) fn directives() -> impl Iterator<Item = Directive> {
    let groups = [
        (LIVE, Flags::LIVE),
        (RESTART, Flags::empty()),
        (SENSITIVE, Flags::LIVE | Flags::SENSITIVE),
        (HIDDEN, Flags::LIVE | Flags::HIDDEN),
    ];
    groups.into_iter().flat_map(|(rows, flags)| {
        rows.iter().map(move |&(name, default, shape)| Directive {
            name,
            aliases: aliases(name),
            default,
            flags,
            slot: Slot::NoEffect(shape),
        })
    })
}
