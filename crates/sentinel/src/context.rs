//! What all of a Sentinel's groups share: the time, the epoch, host names and the queue of effects.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use redoubt_replication::Address;

use crate::scripts::Scripts;
use crate::settings::{Settings, Timing};
use crate::wire::Stamp;
use crate::{Effect, Epoch, LAST_EPOCH, Options, Severity};

/// How often a host name may be looked up.
const RESOLVE_PERIOD: Duration = Duration::from_secs(1);

pub(crate) struct Context {
    pub now: Duration,
    pub id: String,
    pub options: Options,
    pub settings: Settings,
    pub timing: Timing,
    pub current_epoch: Epoch,
    /// When this process last stalled, if it still distrusts its own observations.
    pub tilt_since: Option<Duration>,
    pub faults: Faults,
    pub rng: fastrand::Rng,
    pub scripts: Scripts,
    pub effects: VecDeque<Effect>,
    /// State has changed that is not on disk yet.
    pub unsaved: bool,
    pub wake_at: Duration,
    boot: u64,
    serial: u64,
    names: BTreeMap<String, Name>,
}

/// The crashes that `SENTINEL SIMULATE-FAILURE` has armed.
#[derive(Clone, Copy, Default)]
pub(crate) struct Faults {
    pub after_election: bool,
    pub after_promotion: bool,
}

#[derive(Default)]
struct Name {
    /// The last answer. A failed or hanging lookup leaves it, so that failover does not depend on DNS.
    ip: Option<IpAddr>,
    in_flight: bool,
    ask_after: Duration,
}

impl Context {
    pub fn new(now: Duration, options: Options, mut rng: fastrand::Rng) -> Self {
        Self {
            now,
            id: (0..40).map(|_| rng.digit(16)).collect(),
            options,
            settings: Settings::default(),
            timing: Timing::default(),
            current_epoch: 0,
            tilt_since: None,
            faults: Faults::default(),
            boot: rng.u64(..),
            rng,
            scripts: Scripts::default(),
            effects: VecDeque::new(),
            unsaved: true,
            wake_at: now,
            serial: 0,
            names: BTreeMap::new(),
        }
    }

    /// A number that this process has not used before.
    pub fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    /// How servers and rosters know this Sentinel.
    pub fn own_name(&self) -> &str {
        self.options.identity.member.as_ref().unwrap_or(&self.id)
    }

    pub fn stamp(&mut self) -> Stamp {
        Stamp { boot: self.boot, serial: self.next_serial() }
    }

    pub fn since(&self, time: Duration) -> Duration {
        self.now.saturating_sub(time)
    }

    /// Whether `deadline` has come. If not, the Sentinel is woken for it.
    pub fn is_due(&mut self, deadline: Duration) -> bool {
        if deadline > self.now {
            self.wake_at = self.wake_at.min(deadline);
        }
        deadline <= self.now
    }

    /// Whether something last done at `last` is due again.
    pub fn is_due_again(&mut self, last: Option<Duration>, period: Duration) -> bool {
        last.is_none_or(|last| self.is_due(last + period))
    }

    pub fn event(&mut self, severity: Severity, channel: &'static str, message: String) {
        self.effects.push_back(Effect::Event { severity, channel, message });
    }

    pub fn observe_epoch(&mut self, epoch: Epoch) {
        if epoch > self.current_epoch {
            self.current_epoch = epoch;
            self.unsaved = true;
            self.event(Severity::Warning, "+new-epoch", epoch.to_string());
            if epoch == LAST_EPOCH {
                log::warn!("Epoch {epoch} is the last, so no failover can follow it");
            }
        }
    }

    /// The epoch to stand in. One beyond the last could be neither loaded from the saved lines nor read by a peer.
    pub fn next_epoch(&self) -> Option<Epoch> {
        (self.current_epoch < LAST_EPOCH).then(|| self.current_epoch + 1)
    }

    /// Whether `host` is an IP address, or a name that the settings allow.
    pub fn accepts_host(&self, host: &str) -> bool {
        self.settings.resolve_hostnames || host.parse::<IpAddr>().is_ok()
    }

    /// Where `address` is, as far as is known now.
    pub fn locate(&self, address: &Address) -> Option<SocketAddr> {
        let ip = address.host.parse().ok().or_else(|| self.names.get(&address.host)?.ip)?;
        Some(SocketAddr::new(ip, address.port))
    }

    /// Like [`Self::locate`], and starts a fresh lookup if the host is a name.
    pub fn resolve(&mut self, address: &Address) -> Option<SocketAddr> {
        if self.settings.resolve_hostnames && address.host.parse::<IpAddr>().is_err() {
            let name = self.names.entry(address.host.clone()).or_default();
            if !name.in_flight && self.now >= name.ask_after {
                name.in_flight = true;
                self.effects.push_back(Effect::Resolve(address.host.clone()));
            }
        }
        self.locate(address)
    }

    /// Records the end of a lookup, and says whether it changed the name's address.
    pub fn on_resolved(&mut self, host: &str, ip: Option<IpAddr>) -> bool {
        let Some(name) = self.names.get_mut(host) else { return false };
        name.in_flight = false;
        name.ask_after = self.now + RESOLVE_PERIOD;
        let changed = ip.is_some() && ip != name.ip;
        name.ip = ip.or(name.ip);
        changed
    }

    pub fn is_same_place(&self, a: &Address, b: &Address) -> bool {
        a.port == b.port
            && (a.host.eq_ignore_ascii_case(&b.host)
                || self.locate(a).is_some_and(|place| Some(place) == self.locate(b)))
    }

    /// `address` with its host name replaced by its IP address, where that is known.
    pub fn numeric(&self, address: &Address) -> Address {
        self.locate(address).map_or_else(|| address.clone(), Address::from)
    }

    /// `address` as clients, servers and peers are told it.
    pub fn announced(&self, address: &Address) -> Address {
        if self.settings.announce_hostnames { address.clone() } else { self.numeric(address) }
    }
}
