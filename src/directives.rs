//! The `redis.conf` directives that a spec sets, checked by the server's own parser.

use std::collections::BTreeMap;

use redoubt_config::{Config, Directive, SetError, quote};

/// Directives that the operator sets itself, or that would take a pod out of its reach.
pub const OWNED: &[&str] = &[
    "aclfile",
    "appendonly",
    "bind",
    "cluster-allow-replica-migration",
    "cluster-announce-bus-port",
    "cluster-announce-ip",
    "cluster-announce-port",
    "cluster-config-file",
    "cluster-enabled",
    "cluster-node-timeout",
    "cluster-port",
    "daemonize",
    "dbfilename",
    "deployment-id",
    "dir",
    "durability",
    "external-addresses",
    "external-port",
    "failure-domain",
    "handover-on-sigterm",
    "http-port",
    "ingest-mode",
    "logfile",
    "masterauth",
    "masteruser",
    "member-name",
    "password-file",
    "port",
    "previous-password-file",
    "protected-mode",
    "replica-announce-ip",
    "replica-announce-port",
    "replicaof",
    "requirepass",
    "sentinel-supervised",
    "shutdown-timeout",
    "state-file",
    "system-passwords-dir",
    "users-file",
];

/// Values by directive, both spelt as `CONFIG GET` shows them.
pub type Values = BTreeMap<String, String>;

/// Directives that the Sentinels take too. They have no `CONFIG SET`, so a change replaces them.
const FOR_SENTINELS: [&str; 2] = ["log-format", "tls-protocols"];

#[derive(Clone, Debug, Default)]
pub struct Directives {
    /// Those that a running server can change.
    live: Values,
    /// Those that need a restart.
    fixed: Values,
}

impl Directives {
    /// Checks the user's directives, and lays them over the operator's `defaults`.
    pub fn check(defaults: Vec<(&str, String)>, given: Vec<(&str, String)>) -> Result<Directives, String> {
        for (name, _) in &given {
            let directive = find(name)?.name();
            if OWNED.contains(&directive) {
                return Err(format!("config: remove {name}, which the operator sets itself"));
            }
            if directive.starts_with("tls-") && directive != "tls-protocols" {
                return Err(format!("config: remove {name}, and set spec.tls instead"));
            }
        }
        let (mut config, mut checked) = (Config::default(), Directives::default());
        for (name, value) in defaults.into_iter().chain(given) {
            let directive = find(name)?;
            config.set(name, &value).map_err(|error| match error {
                SetError::Refused { reason, .. } => format!("config: {name} cannot be {value:?}: {reason}"),
                unknown => unknown.to_string(),
            })?;
            let values = if directive.is_live() { &mut checked.live } else { &mut checked.fixed };
            values.insert(directive.name().into(), shown(directive, &config));
        }
        Ok(checked)
    }

    /// The values that running servers should have. A directive that is only in `earlier` has its default.
    pub fn running_values(&self, earlier: &[String]) -> Values {
        let mut values = self.live.clone();
        for name in earlier.iter().filter(|name| !self.sets(name)) {
            values.extend(find(name).map(|directive| (name.clone(), shown(directive, &Config::default()))));
        }
        values
    }

    /// Whether the live directive `name` is among these.
    pub fn sets(&self, name: &str) -> bool {
        self.live.contains_key(name)
    }

    pub fn live_lines(&self) -> String {
        lines(&self.live)
    }

    pub fn sentinel_lines(&self) -> String {
        let mut values = self.live.clone();
        values.retain(|name, _| FOR_SENTINELS.contains(&name.as_str()));
        lines(&values)
    }

    pub fn fixed_lines(&self) -> String {
        lines(&self.fixed)
    }
}

fn find(name: &str) -> Result<&'static Directive, String> {
    Directive::find(name.as_bytes()).ok_or_else(|| {
        format!(
            "config: {name:?} is not a directive that can be set here; the nearest is {}",
            Directive::nearest_name(name)
        )
    })
}

fn shown(directive: &Directive, config: &Config) -> String {
    String::from_utf8_lossy(&directive.value(config)).into_owned()
}

fn lines(values: &Values) -> String {
    values.iter().map(|(name, value)| format!("{name} {}\n", quote(value.as_bytes()))).collect()
}
