//! A Sentinel's settings, with the one parser that both its config file and its commands use.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::Identity;
use crate::wire::is_word;

/// What a Sentinel takes from the process around it.
#[derive(Clone, Debug)]
pub struct Options {
    /// The port on which it listens.
    pub port: u16,
    pub identity: Identity,
    /// The user whose passwords those below are, unless it is the default one.
    pub user: Option<&'static str>,
    /// Presented to other Sentinels unless `sentinel-pass` is set. Each is tried, so that a rotation has
    /// an overlap.
    pub sentinel_passwords: Vec<Vec<u8>>,
    /// Presented to servers, likewise, unless the group has an `auth-pass`.
    pub server_passwords: Vec<Vec<u8>>,
    /// Whether a path names a program that can be run.
    pub is_executable: fn(&str) -> bool,
}

impl Options {
    /// For a Sentinel that has no passwords and can run no script.
    pub fn new(port: u16, identity: Identity) -> Self {
        Self {
            port,
            identity,
            user: None,
            sentinel_passwords: Vec::new(),
            server_passwords: Vec::new(),
            is_executable: |_| false,
        }
    }
}

/// Why a setting was refused.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// No option has that name and that number of values.
    Unknown,
    Invalid(String),
    /// The named kind of script cannot be run.
    NotExecutable(&'static str),
}

/// Settings of the whole Sentinel.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Settings {
    pub resolve_hostnames: bool,
    pub announce_hostnames: bool,
    pub announce_ip: Option<String>,
    pub announce_port: u16,
    pub user: Option<String>,
    pub password: Option<String>,
    /// A lost link whose redial is refused marks the instance down without waiting.
    pub down_on_refusal: bool,
    /// How long a discovered member may be gone before it is forgotten; zero for never.
    pub retire_after: Duration,
    pub deny_scripts_reconfig: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            resolve_hostnames: false,
            announce_hostnames: false,
            announce_ip: None,
            announce_port: 0,
            user: None,
            password: None,
            down_on_refusal: true,
            retire_after: Duration::from_secs(3600),
            deny_scripts_reconfig: true,
        }
    }
}

impl Settings {
    /// The one setting that only the config file may change.
    pub const DENY_SCRIPTS: &str = "deny-scripts-reconfig";

    pub fn set(&mut self, name: &str, value: &str) -> Result<(), Refusal> {
        match name {
            "resolve-hostnames" => self.resolve_hostnames = yes_or_no(value)?,
            "announce-hostnames" => self.announce_hostnames = yes_or_no(value)?,
            "announce-ip" if value.is_empty() || is_word(value) => self.announce_ip = non_empty(value),
            "announce-ip" => return Err(invalid(value)),
            "announce-port" => self.announce_port = value.parse().map_err(|_| invalid(value))?,
            "sentinel-user" => self.user = non_empty(value),
            "sentinel-pass" => self.password = non_empty(value),
            "down-on-refusal" => self.down_on_refusal = yes_or_no(value)?,
            "retire-after-milliseconds" => self.retire_after = milliseconds(value, 0)?,
            Self::DENY_SCRIPTS => self.deny_scripts_reconfig = yes_or_no(value)?,
            _ => return Err(Refusal::Unknown),
        }
        Ok(())
    }

    pub fn values(&self) -> [(&'static str, String); 9] {
        let flag = |value| if value { "yes" } else { "no" }.to_owned();
        [
            ("resolve-hostnames", flag(self.resolve_hostnames)),
            ("announce-hostnames", flag(self.announce_hostnames)),
            ("announce-ip", self.announce_ip.clone().unwrap_or_default()),
            ("announce-port", self.announce_port.to_string()),
            ("sentinel-user", self.user.clone().unwrap_or_default()),
            ("sentinel-pass", self.password.clone().unwrap_or_default()),
            ("down-on-refusal", flag(self.down_on_refusal)),
            ("retire-after-milliseconds", self.retire_after.as_millis().to_string()),
            (Self::DENY_SCRIPTS, flag(self.deny_scripts_reconfig)),
        ]
    }
}

/// Settings of one group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct GroupSettings {
    /// How many Sentinels must find the primary down. `None` means a majority.
    pub quorum: Option<usize>,
    pub down_after: Duration,
    pub failover_timeout: Duration,
    /// `None` means one at a time, or all at once in a managed group.
    pub parallel_syncs: Option<usize>,
    /// How long a primary that has restarted may go on loading; zero for no limit.
    pub reboot_down_after: Duration,
    pub user: Option<String>,
    pub password: Option<String>,
    pub notification_script: Option<String>,
    pub reconfig_script: Option<String>,
    /// From a command's name in capitals to the name that the servers know it by.
    pub renamed: BTreeMap<String, String>,
}

/// One of a group's options, as a line would set it.
pub(crate) struct Value {
    pub option: &'static str,
    pub values: Vec<String>,
    pub is_default: bool,
}

impl GroupSettings {
    pub fn new(timing: &Timing) -> Self {
        Self {
            quorum: None,
            down_after: timing.default_down_after,
            failover_timeout: timing.default_failover_timeout,
            parallel_syncs: None,
            reboot_down_after: Duration::ZERO,
            user: None,
            password: None,
            notification_script: None,
            reconfig_script: None,
            renamed: BTreeMap::new(),
        }
    }

    pub fn set(&mut self, name: &str, values: &[String], options: &Options) -> Result<(), Refusal> {
        let script = |path: &str, kind| match non_empty(path) {
            Some(path) if !(options.is_executable)(&path) => Err(Refusal::NotExecutable(kind)),
            path => Ok(path),
        };
        match (name, values) {
            ("quorum", [value]) => self.quorum = Some(count(value)?),
            ("down-after-milliseconds", [value]) => self.down_after = milliseconds(value, 1)?,
            ("failover-timeout", [value]) => self.failover_timeout = milliseconds(value, 1)?,
            ("parallel-syncs", [value]) => self.parallel_syncs = Some(count(value)?),
            ("master-reboot-down-after-period", [value]) => self.reboot_down_after = milliseconds(value, 0)?,
            ("auth-user", [value]) => self.user = non_empty(value),
            ("auth-pass", [value]) => self.password = non_empty(value),
            ("notification-script", [path]) => self.notification_script = script(path, "Notification")?,
            ("client-reconfig-script", [path]) => {
                self.reconfig_script = script(path, "Client reconfiguration")?;
            }
            ("rename-command", [from, to]) if from.is_empty() || to.is_empty() => return Err(invalid("")),
            ("rename-command", [from, to]) if from.eq_ignore_ascii_case(to) => {
                self.renamed.remove(&from.to_ascii_uppercase());
            }
            ("rename-command", [from, to]) => {
                self.renamed.insert(from.to_ascii_uppercase(), to.clone());
            }
            _ => return Err(Refusal::Unknown),
        }
        Ok(())
    }

    /// Every option but the quorum.
    pub fn values(&self) -> Vec<Value> {
        let defaults = Self::new(&Timing::default()).single_values();
        let single = self.single_values().into_iter().zip(defaults).map(|((option, value), (_, default))| {
            Value { option, is_default: value == default, values: vec![value] }
        });
        let renamed = self.renamed.iter().map(|(from, to)| Value {
            option: "rename-command",
            values: vec![from.clone(), to.clone()],
            is_default: false,
        });
        // No value stands for an unset `parallel-syncs`.
        single.filter(|value| value.option != "parallel-syncs" || !value.is_default).chain(renamed).collect()
    }

    pub fn single_values(&self) -> [(&'static str, String); 8] {
        let time = |value: Duration| value.as_millis().to_string();
        let text = |value: &Option<String>| value.clone().unwrap_or_default();
        [
            ("down-after-milliseconds", time(self.down_after)),
            ("failover-timeout", time(self.failover_timeout)),
            ("parallel-syncs", self.parallel_syncs.unwrap_or_default().to_string()),
            ("master-reboot-down-after-period", time(self.reboot_down_after)),
            ("auth-user", text(&self.user)),
            ("auth-pass", text(&self.password)),
            ("notification-script", text(&self.notification_script)),
            ("client-reconfig-script", text(&self.reconfig_script)),
        ]
    }

    /// The name by which the group's servers know `command`.
    pub fn command<'a>(&'a self, command: &'a str) -> &'a str {
        self.renamed.get(command).map_or(command, String::as_str)
    }
}

/// The periods that `SENTINEL DEBUG` can change. The defaults are Redis's.
#[derive(Clone, Debug)]
pub(crate) struct Timing {
    pub info_period: Duration,
    pub ping_period: Duration,
    pub ask_period: Duration,
    pub publish_period: Duration,
    pub default_down_after: Duration,
    pub default_failover_timeout: Duration,
    pub tilt_trigger: Duration,
    pub tilt_period: Duration,
    pub reconfigure_timeout: Duration,
    pub reconnect_period: Duration,
    pub election_timeout: Duration,
    pub script_max_runtime: Duration,
    pub script_retry_delay: Duration,
}

impl Default for Timing {
    fn default() -> Self {
        let seconds = Duration::from_secs;
        Self {
            info_period: seconds(10),
            ping_period: seconds(1),
            ask_period: seconds(1),
            publish_period: seconds(2),
            default_down_after: seconds(30),
            default_failover_timeout: seconds(180),
            tilt_trigger: seconds(2),
            tilt_period: seconds(30),
            reconfigure_timeout: seconds(10),
            reconnect_period: seconds(15),
            election_timeout: seconds(10),
            script_max_runtime: seconds(60),
            script_retry_delay: seconds(30),
        }
    }
}

impl Timing {
    pub fn by_name(&mut self) -> [(&'static str, &mut Duration); 13] {
        [
            ("INFO-PERIOD", &mut self.info_period),
            ("PING-PERIOD", &mut self.ping_period),
            ("ASK-PERIOD", &mut self.ask_period),
            ("PUBLISH-PERIOD", &mut self.publish_period),
            ("DEFAULT-DOWN-AFTER", &mut self.default_down_after),
            ("DEFAULT-FAILOVER-TIMEOUT", &mut self.default_failover_timeout),
            ("TILT-TRIGGER", &mut self.tilt_trigger),
            ("TILT-PERIOD", &mut self.tilt_period),
            ("SLAVE-RECONF-TIMEOUT", &mut self.reconfigure_timeout),
            ("MIN-LINK-RECONNECT-PERIOD", &mut self.reconnect_period),
            ("ELECTION-TIMEOUT", &mut self.election_timeout),
            ("SCRIPT-MAX-RUNTIME", &mut self.script_max_runtime),
            ("SCRIPT-RETRY-DELAY", &mut self.script_retry_delay),
        ]
    }
}

fn invalid(value: &str) -> Refusal {
    Refusal::Invalid(value.to_owned())
}

fn non_empty(value: &str) -> Option<String> {
    (!value.is_empty()).then(|| value.to_owned())
}

fn yes_or_no(value: &str) -> Result<bool, Refusal> {
    match value.to_ascii_lowercase().as_str() {
        "yes" => Ok(true),
        "no" => Ok(false),
        _ => Err(invalid(value)),
    }
}

fn count(value: &str) -> Result<usize, Refusal> {
    value.parse().ok().filter(|&count| count > 0).ok_or_else(|| invalid(value))
}

/// A time of at least `least` milliseconds. Small multiples of it cannot overflow a `Duration`.
pub(crate) fn milliseconds(value: &str, least: i64) -> Result<Duration, Refusal> {
    let parsed = value.parse::<i64>().ok().filter(|&count| count >= least);
    parsed.map(|count| Duration::from_millis(count.unsigned_abs())).ok_or_else(|| invalid(value))
}
