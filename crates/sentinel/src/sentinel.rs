//! One Sentinel: its groups, and the inputs and effects that its shell exchanges with it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use redoubt_replication::Address;

use crate::context::Context;
use crate::directives::Layout;
use crate::group::Group;
use crate::link::Key;
use crate::wire::Hello;
use crate::{Directive, DirectiveError, Effect, Epoch, LinkId, Options, ScriptId, ScriptOutcome, Severity};

/// The longest time between two ticks.
const TICK: Duration = Duration::from_millis(100);
const RETRY_SAVE_AFTER: Duration = Duration::from_secs(1);

/// A Sentinel. After every call that takes the time, carry out its effects and note its next deadline.
pub struct Sentinel {
    pub(crate) cx: Context,
    pub(crate) groups: BTreeMap<Key, Group>,
    pub(crate) layout: Layout,
    /// The groups with news that they have not acted on. They act once for all the inputs of one turn.
    with_news: BTreeSet<Key>,
    /// When to try again, if the last save failed.
    retry_save_at: Option<Duration>,
}

/// Where one group stands, as this Sentinel sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupSummary {
    pub name: String,
    pub primary: Option<Address>,
    pub config_epoch: Epoch,
    /// The epoch that this Sentinel has been elected to lead, while it does.
    pub leads: Option<Epoch>,
}

impl Sentinel {
    /// Starts from the `sentinel ...` lines of its configuration. `seed` must differ at every start.
    pub fn new(
        now: Duration,
        options: Options,
        seed: u64,
        lines: &[Directive],
    ) -> Result<Self, DirectiveError> {
        let cx = Context::new(now, options, fastrand::Rng::with_seed(seed));
        let mut sentinel = Self {
            cx,
            groups: BTreeMap::new(),
            layout: Layout::of(lines),
            with_news: BTreeSet::new(),
            retry_save_at: None,
        };
        sentinel.load(lines)?;
        // Members that were restored are not news.
        sentinel.cx.effects.clear();
        sentinel.cx.scripts = Default::default();
        for group in sentinel.groups.values_mut() {
            group.start(&mut sentinel.cx);
        }
        sentinel.tick(now);
        Ok(sentinel)
    }

    /// Replaces what the process around it decides. Open links keep the credentials that they have shown.
    pub fn set_options(&mut self, options: Options) {
        self.cx.options = options;
    }

    /// When [`Self::tick`] must next be called.
    pub fn next_deadline(&self) -> Duration {
        self.cx.wake_at
    }

    /// Does whatever is due.
    pub fn tick(&mut self, now: Duration) {
        self.set_time(now);
        let cx = &mut self.cx;
        cx.wake_at = now + TICK;
        if cx.tilt_since.is_some_and(|since| cx.since(since) >= cx.timing.tilt_period) {
            cx.tilt_since = None;
            cx.event(Severity::Warning, "-tilt", "#tilt mode exited".to_owned());
        }
        self.advance();
    }

    /// A gap between inputs means that the process has stalled, as ticks would have filled it.
    pub(crate) fn set_time(&mut self, now: Duration) {
        let cx = &mut self.cx;
        if now.saturating_sub(cx.now) > cx.timing.tilt_trigger {
            cx.tilt_since = Some(now);
            cx.event(Severity::Warning, "+tilt", "#tilt mode entered".to_owned());
        }
        cx.now = now;
    }

    pub(crate) fn advance(&mut self) {
        let cx = &mut self.cx;
        self.with_news.clear();
        self.groups.values_mut().for_each(|group| group.advance(cx));
        cx.scripts.advance(cx.now, &cx.timing, &mut cx.effects);
    }

    pub fn next_effect(&mut self) -> Option<Effect> {
        while let Some(key) = self.with_news.pop_first() {
            self.groups.get_mut(&key).into_iter().for_each(|group| group.advance(&mut self.cx));
        }
        if self.cx.unsaved && self.retry_save_at.is_none_or(|at| at <= self.cx.now) {
            self.cx.unsaved = false;
            return Some(Effect::Save(self.lines()));
        }
        self.cx.effects.pop_front()
    }

    /// Reports how [`Effect::Save`] went. Until a save succeeds, this Sentinel casts no vote.
    pub fn on_saved(&mut self, succeeded: bool) {
        self.retry_save_at = (!succeeded).then_some(self.cx.now + RETRY_SAVE_AFTER);
        self.cx.unsaved = !succeeded;
        if succeeded {
            self.groups.values_mut().for_each(Group::on_saved);
            self.advance();
        }
    }

    /// Makes a save the next effect, even if the last one has only just failed.
    pub(crate) fn save_now(&mut self) {
        (self.cx.unsaved, self.retry_save_at) = (true, None);
    }

    /// Gives an input to one group, if that still exists.
    pub(crate) fn with_group<T>(
        &mut self,
        key: Key,
        input: impl FnOnce(&mut Group, &mut Context) -> T,
    ) -> Option<T> {
        let group = self.groups.get_mut(&key)?;
        self.with_news.insert(key);
        Some(input(group, &mut self.cx))
    }

    pub(crate) fn group_named(&self, name: &str) -> Option<Key> {
        self.groups.iter().find(|(_, group)| group.name == name).map(|(&key, _)| key)
    }

    /// Adds a group whose primary is at `primary`, or a managed group if that is `None`.
    pub(crate) fn add_group(&mut self, name: &str, primary: Option<Address>) -> Key {
        let key = self.cx.next_serial();
        self.groups.insert(key, Group::new(&mut self.cx, key, name.to_owned(), primary));
        key
    }

    /// A dial has succeeded. `local_ip` is this end's address, which hellos announce.
    pub fn on_connected(&mut self, now: Duration, link: LinkId, local_ip: IpAddr) {
        self.set_time(now);
        self.with_group(link.group, |group, cx| group.on_connected(cx, link, local_ip));
    }

    pub fn on_data(&mut self, now: Duration, link: LinkId, bytes: &[u8]) {
        self.set_time(now);
        let hellos = self.with_group(link.group, |group, cx| group.on_data(cx, link, bytes));
        hellos.into_iter().flatten().for_each(|hello| self.take_hello(hello));
    }

    /// A link has closed, or a dial has failed for any reason but a refusal.
    pub fn on_closed(&mut self, now: Duration, link: LinkId) {
        self.set_time(now);
        self.with_group(link.group, |group, cx| group.on_closed(cx, link));
    }

    /// Nothing listens at the address that was dialled.
    pub fn on_refused(&mut self, now: Duration, link: LinkId) {
        self.set_time(now);
        self.with_group(link.group, |group, cx| group.on_refused(cx, link));
    }

    /// A peer has published `message` on this Sentinel's own hello channel.
    pub fn on_hello(&mut self, now: Duration, message: &[u8]) {
        self.set_time(now);
        Hello::parse(message).into_iter().for_each(|hello| self.take_hello(hello));
    }

    fn take_hello(&mut self, hello: Hello) {
        if let Some(key) = self.group_named(&hello.group) {
            self.with_group(key, |group, cx| group.on_hello(cx, hello));
        }
    }

    /// Reports the end of [`Effect::Resolve`].
    pub fn on_resolved(&mut self, now: Duration, host: &str, ip: Option<IpAddr>) {
        self.set_time(now);
        if self.cx.on_resolved(host, ip) {
            self.groups.values_mut().for_each(Group::on_name_resolved);
            self.advance();
        }
    }

    pub fn on_script_started(&mut self, script: ScriptId, process: u32) {
        self.cx.scripts.on_started(script, process);
    }

    pub fn on_script_ended(&mut self, now: Duration, script: ScriptId, outcome: ScriptOutcome) {
        self.set_time(now);
        let cx = &mut self.cx;
        cx.effects.extend(cx.scripts.on_ended(now, &cx.timing, script, outcome));
        cx.wake_at = now;
    }

    pub fn groups(&self) -> impl Iterator<Item = GroupSummary> {
        self.groups.values().map(|group| GroupSummary {
            name: group.name.clone(),
            primary: group.primary_address().map(|address| self.cx.announced(address)),
            config_epoch: group.config_epoch,
            leads: group.led_epoch(),
        })
    }

    /// Whether this Sentinel can vote in every group and direct clients, and if not, why.
    pub fn readiness(&self) -> Result<(), String> {
        if !self.is_saved() {
            return Err("its state cannot be saved".to_owned());
        }
        self.groups.values().try_for_each(Group::readiness)
    }

    /// The fields of `INFO sentinel`, with their values.
    pub fn info(&self, now: Duration) -> Vec<(String, String)> {
        let cx = &self.cx;
        let tilted_for = cx.tilt_since.map_or(-1, |since| i128::from(now.saturating_sub(since).as_secs()));
        let faults = u8::from(cx.faults.after_election) | u8::from(cx.faults.after_promotion) << 1;
        let totals = [
            ("sentinel_masters", self.groups.len().to_string()),
            ("sentinel_tilt", u8::from(cx.tilt_since.is_some()).to_string()),
            ("sentinel_tilt_since_seconds", tilted_for.to_string()),
            ("sentinel_running_scripts", cx.scripts.running().to_string()),
            ("sentinel_scripts_queue_length", cx.scripts.queued().to_string()),
            ("sentinel_simulate_failure_flags", faults.to_string()),
        ];
        let groups = self.groups.values().enumerate();
        let groups = groups.map(|(index, group)| (format!("master{index}"), group.describe_briefly(cx)));
        totals.map(|(name, value)| (name.to_owned(), value)).into_iter().chain(groups).collect()
    }

    pub(crate) fn is_saved(&self) -> bool {
        self.retry_save_at.is_none()
    }
}
