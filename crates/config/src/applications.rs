//! The directives that an application may set on a server that has system users.
//!
//! They tune what commands do or record. None can break the topology, lose a copy or open a file.

use redoubt_resp::glob_match;

use crate::{Config, Directive};

const PATTERNS: &[&str] = &[
    "*-max-listpack-*",
    "acllog-max-len",
    "active-expire-effort",
    "hll-sparse-max-bytes",
    "latency-*",
    "lazyfree-*",
    "lfu-*",
    "maxmemory-policy",
    "maxmemory-samples",
    "notify-keyspace-events",
    "set-max-intset-entries",
    "slowlog-*",
    "stream-node-*",
    "tcp-keepalive",
    "timeout",
    "tracking-table-max-keys",
];

impl Directive {
    /// Whether any user may set it even where there are system users. The copies of a shard then share its value.
    pub fn is_for_applications(&self) -> bool {
        self.has_effect()
            && PATTERNS.iter().any(|pattern| glob_match(pattern.as_bytes(), self.name.as_bytes()))
    }
}

impl Config {
    /// The `CONFIG SET` that gives another server this one's value of every directive for applications.
    pub fn application_settings(&self) -> Vec<Vec<u8>> {
        self.command_that_sets(Directive::all().iter())
    }

    /// The same for only those that differ from the main file, if any does.
    pub fn changed_application_settings(&self) -> Option<Vec<Vec<u8>>> {
        let base = self.sources.without_state.as_deref()?;
        Some(self.command_that_sets(self.differences(base))).filter(|words| words.len() > 2)
    }

    fn command_that_sets(&self, directives: impl Iterator<Item = &'static Directive>) -> Vec<Vec<u8>> {
        let pairs =
            directives.filter(|it| it.is_for_applications()).flat_map(|it| [it.name.into(), it.value(self)]);
        [b"CONFIG".into(), b"SET".into()].into_iter().chain(pairs).collect()
    }
}
